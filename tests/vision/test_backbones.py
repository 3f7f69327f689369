"""Image folders, and backbones by name."""

import unicodedata
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
from helpers import assert_close
from PIL import Image
from safetensors.torch import save_file

from rqda_torch._vision.images import Images, Preprocessing, find_classes
from rqda_torch.lightning import ImageClassifier

GREY = np.arange(0, 256, 4, dtype=np.uint8).reshape(8, 8)


def rotated():
    image = Image.fromarray(np.rot90(GREY))
    exif = image.getexif()
    exif[0x0112] = 6
    image.save("image.png", exif=exif)


WRITERS = {
    **{
        mode: lambda mode=mode: Image.fromarray(GREY).convert(mode).save("image.png")
        for mode in ("L", "LA", "P", "RGB", "RGBA")
    },
    "16-bit": lambda: Image.fromarray(GREY.astype(np.uint16) * 257).save("image.png"),
    "16-bit big-endian": lambda: Image.fromarray((GREY.astype(np.uint16) * 257).astype(">u2")).save(
        "image.tif"
    ),
    "float": lambda: Image.fromarray(GREY / np.float32(255)).save("image.tif"),
    "CMYK": lambda: Image.fromarray(GREY).convert("CMYK").save("image.tif"),
    "black on transparent": lambda: Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY])).save(
        "image.png"
    ),
    "EXIF": rotated,
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_every_kind_of_image_gives_the_same_pixels(write):
    write()
    images = Images(list(Path().glob("image.*")), [0], Preprocessing(8, 8, [0] * 3, [1] * 3, "bilinear"))
    assert_close(images[0][0], np.stack([GREY / 255] * 3), 1e-6)


def test_classes_skip_what_is_hidden_and_compose_accents():
    decomposed = unicodedata.normalize("NFD", "bébé")
    for name in (
        f"{decomposed}/A.JPG",
        "猫/deep/b.Png",
        "猫/._b.png",
        "猫/.cache/c.png",
        "猫/notes.txt",
        ".git/d.png",
        "__MACOSX/e.png",
    ):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    Path("猫/deep/loop").symlink_to("..")
    assert find_classes(".") == {"bébé": [Path(decomposed, "A.JPG")], "猫": [Path("猫/deep/b.Png")]}


def photo():
    return Image.fromarray(np.random.default_rng(0).integers(0, 255, (300, 260, 3), dtype=np.uint8))


def test_a_torchvision_backbone_from_a_file_with_its_own_preprocessing():
    network = torchvision.models.resnet18(num_classes=7).eval()
    torch.save(network.state_dict(), "weights.pt")
    module = ImageClassifier("torchvision/resnet18", weights="weights.pt")
    image = torchvision.models.ResNet18_Weights.DEFAULT.transforms()(photo())
    assert_close(module.preprocessing(photo()), image)
    assert_close(network.fc(module.backbone(image[None])), network(image[None]), 1e-5)


def test_a_timm_backbone_from_a_file_with_its_own_preprocessing():
    network = timm.create_model("test_vit.r160_in1k").eval()
    save_file(network.state_dict(), "weights.safetensors")
    module = ImageClassifier("timm/test_vit.r160_in1k", weights="weights.safetensors")
    image = timm.data.create_transform(**timm.data.resolve_model_data_config(network))(photo())
    assert_close(module.preprocessing(photo()), image)
    assert_close(network.head(module.backbone(image[None])), network(image[None]), 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["resnet18"], "timm/NAME"),
        (["timm/resnet19"], "no model named"),
        (["torchvision/resnet18.V9"], "IMAGENET1K_V1"),
        (["timm/resnet18", "absent.pt"], "absent.pt does not exist"),
        (["timm/resnet18", "other.pt"], "does not hold weights of timm/resnet18"),
    ],
)
def test_a_wrong_backbone_is_named(arguments, message):
    torch.save(torch.nn.Linear(2, 2).state_dict(), "other.pt")
    with pytest.raises((OSError, ValueError), match=message):
        ImageClassifier(*arguments)


def test_weights_that_cannot_be_had_stop_the_run(monkeypatch):
    def offline(*args, **kwargs):
        raise ConnectionError("offline")

    monkeypatch.setattr(timm, "create_model", offline)
    with pytest.raises(OSError, match="cannot get the pretrained weights of timm/resnet18.a1_in1k"):
        ImageClassifier()
