"""Heat maps lie where the defect is, in the frame of the whole upright image."""

from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers as hf
from helpers import assert_close
from photos import SETTINGS, SMALL, write_weights
from PIL import Image

from rqda_torch import ImprovedRQDAHead
from rqda_torch.lightning import ImageClassifier
from rqda_torch.lightning.cli import main
from rqda_torch.photos._attribution import attribute
from rqda_torch.vision import PooledStages

pytestmark = pytest.mark.filterwarnings("ignore")
VIT = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "intermediate_size": 16}
# A random network sees little of a red spot but its colour, so only this one is made to ignore the camera.
PRETRAINED = {"backbone": "timm/resnet18.a1_in1k", "weights": None}
NETWORKS = {
    "timm CNN": lambda: timm.create_model("test_resnet"),
    "timm transformer": lambda: timm.create_model("test_vit", img_size=128),
    "torchvision transformer": lambda: torchvision.models.VisionTransformer(128, 16, 4, 2, 16, 16),
    "torchvision Swin": lambda: torchvision.models.SwinTransformer([4, 4], 12, [1] * 4, [1] * 4, [1, 1]),
    "transformers": lambda: hf.ViTModel(hf.ViTConfig(**VIT, image_size=128, patch_size=16)),
}


def plate(spot=None, size=(160, 96), seed=0):
    image = Image.fromarray(np.random.default_rng(seed).integers(95, 105, (*size[::-1], 3), "u1"))
    if spot is not None:
        image.paste((255, 0, 0), (spot[0] - 8, spot[1] - 8, spot[0] + 8, spot[1] + 8))
    return image


def hottest(heat):
    """Its x and y."""
    return np.array(np.unravel_index(heat.argmax(), heat.shape)[::-1])


@pytest.fixture(autouse=True)
def _files(_seeded_and_in_a_scratch_folder):
    write_weights()
    for index in range(24):
        path = Path("plates", "spot" if index % 2 else "ok", f"{index}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        plate((45 + 3 * index, 25 + index * 7 % 45) if index % 2 else None, seed=index).save(path)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [[2, 3], [4]], ids=["maps", "embedding"])
@pytest.mark.parametrize("name", NETWORKS)
def test_any_kind_of_network_points_at_the_defect(name, stages):
    images, labels = 1 + 0.05 * torch.randn(24, 3, 128, 128), torch.arange(24) % 2
    images[1::2, 0, 32:64, 96:] += 3
    backbone = PooledStages(NETWORKS[name]().eval(), stages, image_size=128).requires_grad_(False)
    head = ImprovedRQDAHead(backbone.out_features, gamma=1e-3).fit(
        backbone.standardise(backbone(images)), labels
    )
    heat = attribute(backbone, head, images[1], torch.tensor([-1.0, 1]))
    assert (np.abs((hottest(heat) + 0.5) * 128 / len(heat) - [112, 48]) <= 20).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"views": ["mirror", "flip"]},
        {"image_size": [96, 160]},
        {"preprocessing": {"crop_mode": "center", "resize": 128}},
        pytest.param(PRETRAINED | {"stages": None, "ignore_camera": True}, marks=pytest.mark.download),
    ],
    ids=["whole", "views", "wide", "cropped", "camera ignored"],
)
def test_the_map_covers_the_whole_upright_image(options):
    settings = SETTINGS | {"image_size": 128, "stages": [1, 2], "patches": False, "ignore_camera": False}
    model, image = ImageClassifier.from_images("plates", **settings | options), plate((105, 25))
    exif = Image.Exif()
    exif[0x0112] = 6  # The camera was turned.
    image.transpose(Image.Transpose.ROTATE_90).save("turned.png", exif=exif)
    result = model.predict_images([image, np.array(image), "turned.png"], heat_maps=True)
    assert (result.classes, len(result.heat_maps[1:])) == (["spot"] * 3, 2)
    for heat in result.heat_maps:
        assert heat.shape == (96, 160)
        assert (np.abs(hottest(heat) - [105, 25]) <= 10).all()
    assert model.predict_images(image).heat_maps is None


@pytest.mark.slow
def test_a_plain_backbone_in_inference_mode_gives_the_same_map():
    model = ImageClassifier(**SETTINGS | {"image_size": 96}).fit_images("plates")
    model.save("model.ckpt")
    expected = model.predict_images(plate((40, 40)), heat_maps=True).heat_maps[0]
    with torch.inference_mode():
        loaded = ImageClassifier.load_from_checkpoint("model.ckpt")
        assert_close(loaded.predict_images(plate((40, 40)), heat_maps=True).heat_maps[0], expected, 1e-3)
    assert expected.std() > 0
    assert all(each.grad is None for each in model.parameters())


@pytest.mark.slow
def test_predict_writes_an_overlay_for_each_image_and_spoils_none(capsys):
    main(
        [
            "fit",
            "plates",
            *SMALL,
            "--model.image_size=128",
            "--model.stages=[1,2]",
            "--model.ignore_camera=false",
        ]
    )
    Path("new/deep").mkdir(parents=True)
    for name in ("a.png", "a.jpg", "deep/a.png"):
        plate((105, 25)).save(Path("new", name))
    Path("new/broken.png").write_text("not an image")
    with pytest.raises(SystemExit, match="broken.png"):
        main(["predict", "--ckpt_path=model.ckpt", "--images=new", "--heat_maps=maps"])
    written = sorted(path.as_posix() for path in Path("maps").rglob("*.*"))
    assert written == ["maps/a.jpg.heat.jpg", "maps/a.png.heat.jpg", "maps/deep/a.heat.jpg"]
    change = np.abs(np.array(Image.open(written[2]), float) - np.array(plate((105, 25)))).sum(2)
    assert change[60:, :60].mean() < 20 < 60 < change[20:30, 100:110].mean()
    for command, message in (
        (["predict", "--ckpt_path=model.ckpt", "--images=new", "--heat_maps=model.ckpt"], "is a file"),
        (["fit", "plates", "--heat_maps=maps"], "is for predict"),
    ):
        with pytest.raises(SystemExit, match=message):
            main(command)
