"""`--model.image_size` with a height and a width, and the advice to raise it."""

import re
from pathlib import Path

import onnxruntime
import pytest
from photos import SETTINGS, SMALL, write_defects, write_photos, write_weights
from PIL import Image

from rqda_torch.lightning import ImageClassifier
from rqda_torch.lightning.cli import main


@pytest.fixture(autouse=True)
def _files(_seeded_and_in_a_scratch_folder):
    write_weights()
    write_photos("photos", (5, 6, 7))


def seen():
    return (
        ImageClassifier.load_from_checkpoint("model.ckpt").preprocessing(Image.new("RGB", (9, 9))).shape[1:]
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [["64x32"], ["64", "32"], ["64,32"], ["[64, 32]"]])
def test_a_height_and_a_width(size):
    main(["fit", *SMALL, "--model.image_size", *size, "photos"])
    assert seen() == (64, 32)


@pytest.mark.download
@pytest.mark.parametrize("backbone", ["timm/test_vit", "facebook/dinov2-small"])
def test_a_transformer_takes_them_and_exports(backbone):
    options = {"image_size": (64, 32), "pretrained": "timm" not in backbone, "patches": True}
    model = ImageClassifier.from_images("photos", backbone, **options)
    model.save("model.ckpt")
    assert (seen(), model.predict_images("photos/猫").classes) == ((64, 32), ["猫"] * 7)
    if "timm" in backbone:
        assert onnxruntime.InferenceSession(model.export_onnx("model.onnx")[0]).get_inputs()[0].shape[2:] == [
            64,
            32,
        ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image_size": [3, 32, 32]}, "one number, or a height and a width"),
        ({"image_size": [32, 0]}, "image_size must be"),
        ({"backbone": "torchvision/vit_b_32", "image_size": [64, 32]}, "takes only squares"),
    ],
)
def test_a_size_that_cannot_work_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ImageClassifier(**SETTINGS | {"weights": None, "pretrained": False} | options)


@pytest.mark.slow
def test_large_photos_and_a_high_error_bring_a_flag_that_works(capsys):
    def advice(*options):
        main(["fit", *SMALL, *options])
        return re.findall(
            r"photos of (\d+) × (\d+) pixels.*(--model.image_size) (\w+)", capsys.readouterr().err
        )

    write_defects("plates", (20, 12), size=(64, 256))
    assert advice("plates") == [("256", "64", "--model.image_size", "128x32")]
    assert "--model.image_size 128x32" in Path("model.html").read_text("utf-8")
    assert advice("plates", "--model.image_size=256x32") == []
    for path in Path("photos").glob("*/*"):
        Image.open(path).resize((256, 256)).save(path)
    assert advice("photos") == []  # They are large, but easy.
