"""Backbones by name, against their own libraries."""

import re

import numpy as np
import pytest
import timm
import torch
import torchvision
from helpers import assert_close, assert_same_state
from PIL import Image
from safetensors.torch import save_file

from rqda_torch.lightning import ImageClassifier


def photo():
    return Image.fromarray(np.random.default_rng(0).integers(0, 255, (300, 260, 3), dtype=np.uint8))


def test_a_torchvision_backbone_from_a_file_with_its_own_preprocessing():
    network = torchvision.models.resnet18(num_classes=7).eval()
    torch.save(network.state_dict(), "weights.pt")
    module = ImageClassifier("torchvision/resnet18", weights="weights.pt")
    image = torchvision.models.ResNet18_Weights.DEFAULT.transforms()(photo())
    assert_close(module.preprocessing(photo()), image)
    assert_close(network.fc(module.backbone(image[None])), network(image[None]), 1e-5)


@pytest.mark.parametrize("crop_mode", ["center", "squash", "border"])
@pytest.mark.parametrize("input_size", [(3, 64, 64), (3, 48, 96)])
def test_the_pixels_are_those_of_timms_own_transform(crop_mode, input_size, monkeypatch):
    config = timm.models.get_pretrained_cfg("test_resnet").to_dict()
    config = timm.data.resolve_data_config(
        pretrained_cfg=config | {"crop_mode": crop_mode, "input_size": input_size}
    )
    monkeypatch.setattr(timm.data, "resolve_model_data_config", lambda _: config)
    module = ImageClassifier("timm/test_resnet", pretrained=False)
    assert_close(module.preprocessing(photo()), timm.data.create_transform(**config)(photo()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "current", "published"),
    [
        ("densenet121", r"(denselayer\d+\.(?:norm|conv))([12])", r"\1.\2"),
        ("vit_b_32", r"mlp\.([03])", lambda match: f"mlp.linear_{1 + int(match[1]) // 3}"),
        ("mnasnet0_5", "^", ""),  # It refuses a state without a version.
    ],
)
def test_torchvisions_published_files(name, current, published):
    state = torchvision.models.get_model(name).state_dict()
    torch.save({re.sub(current, published, key): value for key, value in state.items()}, "old.pt")
    loaded = ImageClassifier(f"torchvision/{name}", "old.pt").backbone.state_dict()
    assert all(torch.equal(value, state[name]) for name, value in loaded.items())


@pytest.mark.slow
def test_a_transformer_from_a_file_at_another_size():
    torch.save(timm.create_model("test_vit").state_dict(), "vit.pt")
    overlay = {"file": "vit.pt", "custom_load": False}
    expected = timm.create_model("test_vit", True, pretrained_cfg_overlay=overlay, img_size=96, num_classes=0)
    assert_same_state(
        ImageClassifier("timm/test_vit", "vit.pt", 96).backbone.state_dict(), expected.state_dict()
    )
    module = ImageClassifier("torchvision/vit_b_32", image_size=96, pretrained=False)
    assert module.backbone(module.preprocessing(photo())[None]).shape == (1, 768)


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
        (["timm/resnet18", None, 100_000], "image_size may be at most 4,096"),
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
