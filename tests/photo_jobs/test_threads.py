"""Threads that share one model get the answers of a single thread."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import assert_close
from photos import SETTINGS, write_defects, write_weights

from rqda_torch.lightning import ImageClassifier

pytestmark = pytest.mark.filterwarnings("ignore")


def tiny_transformer():
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "intermediate_size": 16}
    transformers.ViTModel(transformers.ViTConfig(**sizes, image_size=32, patch_size=8)).save_pretrained("vit")
    return ImageClassifier.from_images("plates", "./vit", patches=False)


MODELS = {
    "patch features": lambda: ImageClassifier.from_images("plates", **SETTINGS, patches=True, views="flip"),
    "plain torchvision": lambda: ImageClassifier(
        "torchvision/squeezenet1_1", image_size=48, pretrained=False
    ).fit_images("plates"),
    "transformers": tiny_transformer,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_predictions_and_heat_maps(name):
    write_weights(), write_defects("plates", (24, 12), size=(32, 32))
    model, paths = MODELS[name](), sorted(Path("plates").glob("*/*"))
    # Enough images for the fast copy of the backbone; a few with heat maps; and the bare forward pass.
    jobs = [
        lambda: model.predict_images(paths * 2).logits,
        *(
            lambda some=paths[start::18]: torch.stack([*model.predict_images(some, heat_maps=True).heat_maps])
            for start in range(3)
        ),
        lambda: model(torch.ones(2, 3, *model.preprocessing.shape)),
    ]
    expected = [job() for job in jobs]
    with ThreadPoolExecutor(5) as pool:
        for actual, alone in zip(pool.map(lambda job: job(), jobs * 4), expected * 4, strict=True):
            assert_close(actual, alone, 1e-5)
