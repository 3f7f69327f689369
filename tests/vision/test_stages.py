"""Pooled stages, against forward hooks on the layers by name."""

import copy

import onnxruntime
import pytest
import timm
import torch
import torchvision
from helpers import assert_close, assert_same_state
from torch import nn
from torchvision.models import SwinTransformer, VisionTransformer

from rqda_torch import ImprovedRQDAHead
from rqda_torch._backbones.copies import fast_copy
from rqda_torch.lightning import ImageClassifier
from rqda_torch.vision import PooledStages

IMAGES = torch.randn(12, 3, 64, 64, generator=torch.Generator().manual_seed(0))
LAYOUTS = {
    "maps": lambda x: x.flatten(2),
    "last": lambda x: x.flatten(1, 2).mT,
    "tokens": lambda x: x[:, 1:].mT,
}
# A network; the layers that end its stages 2 and 3; its classifier; and how the outputs are laid out.
NETWORKS = {
    "timm CNN": (lambda: timm.create_model("test_resnet"), "layer2", "layer3", "fc", "maps"),
    "timm transformer": (
        lambda: timm.create_model("test_vit", img_size=64, depth=8), "blocks.3", "blocks.5", "head", "tokens"
    ),
    "timm Swin": (
        lambda: timm.create_model("swin_tiny_patch4_window7_224", img_size=64, embed_dim=24, window_size=2),
        "layers.1", "layers.2", "head.fc", "last",
    ),
    "ResNet": (torchvision.models.resnet18, "layer2", "layer3", "fc", "maps"),
    "MobileNet": (torchvision.models.mobilenet_v3_small, "features.3", "features.8", "classifier.3", "maps"),
    "ViT": (
        lambda: VisionTransformer(64, 16, 8, 2, 16, 16),
        "encoder.layers.encoder_layer_3", "encoder.layers.encoder_layer_5", "heads.head", "tokens",
    ),
    "Swin": (
        lambda: SwinTransformer([4, 4], 12, [1] * 4, [1] * 4, [2, 2]),
        "features.3", "features.5", "head", "last"
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_stages_are_pooled_from_the_right_layers(name):
    build, second, third, classifier, layout = NETWORKS[name]
    network, seen = build(), {}
    before = copy.deepcopy(network.state_dict())
    pooled = PooledStages(network, spreads=[3], image_size=64)
    assert network.training
    assert_same_state(network.state_dict(), before)

    actual = copy.deepcopy(pooled.eval())(IMAGES)
    for layer in (second, third):
        network.get_submodule(layer).register_forward_hook(
            lambda _, x, y, layer=layer: seen.update({layer: y})
        )
    network.get_submodule(classifier).register_forward_hook(lambda _, x, y: seen.update(embedding=x[0]))
    network.eval()(IMAGES)
    early, late = (LAYOUTS[layout](seen[layer]) for layer in (second, third))
    assert_close(
        actual,
        torch.cat([early.mean(2), late.mean(2), seen["embedding"], late.std(2, correction=0)], 1),
        1e-4,
    )
    assert pooled.out_features == actual.shape[1]


def test_an_image_and_its_mirror_give_one_row():
    network = timm.create_model("test_resnet").eval()
    plain, mirrored = PooledStages(network), PooledStages(network, views="mirror")
    assert_close(mirrored(IMAGES), (plain(IMAGES) + plain(IMAGES.flip(3))) / 2, 1e-6)


def test_standardised_stages_weigh_alike_and_keep_their_scales():
    pooled = PooledStages(timm.create_model("test_resnet"), [1, 4]).eval()
    rows = pooled.standardise(pooled(IMAGES))
    assert_close(pooled(IMAGES), rows, 1e-4)
    assert [0.3 < block.mean() < 1 for block in rows.var(0).split([*pooled.blocks.values()])] == [True, True]
    fresh = PooledStages(timm.create_model("test_resnet"), [1, 4]).eval()
    fresh.load_state_dict(pooled.state_dict())
    assert torch.equal(fresh(IMAGES), pooled(IMAGES))


class OnMps(torch.Tensor):
    pass


class SimulatedMps(torch.overrides.TorchFunctionMode):
    """An `OnMps` says that it is on that device, and like it refuses float64."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.device.__get__ and isinstance(args[0], OnMps):
            return torch.device("mps")
        if func is torch.Tensor.to and isinstance(args[1], torch.device):
            result = args[0].as_subclass(OnMps if args[1].type == "mps" else torch.Tensor)
        else:
            result = func(*args, **(kwargs or {}))
        assert not (isinstance(result, OnMps) and result.dtype == torch.float64)
        return result


def test_standardise_needs_no_float64_on_mps():
    pooled = PooledStages(timm.create_model("test_resnet"), [1, 4]).eval()
    rows, expected = pooled(IMAGES), copy.deepcopy(pooled).standardise(pooled(IMAGES))
    pooled.scales = pooled.scales.as_subclass(OnMps)
    with SimulatedMps():
        result = pooled.standardise(rows.as_subclass(OnMps))
        assert result.device.type == pooled.scales.device.type == "mps"
    assert torch.equal(result, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["timm transformer", "ResNet"])
def test_onnx_with_the_head(name):
    pooled = PooledStages(NETWORKS[name][0](), spreads=[2], centres=[3], image_size=64)
    with torch.no_grad():
        for _ in range(3):  # Untrained BatchNorm statistics would shrink the features to nothing.
            pooled(IMAGES)
        rows = pooled.standardise(pooled.eval()(IMAGES))
    head = ImprovedRQDAHead(pooled.out_features, 4).fit(rows, torch.arange(12) % 4)
    model = nn.Sequential(pooled, head).eval()
    torch.onnx.export(
        model, (IMAGES[:2],), "model.onnx", input_names=["x"], dynamic_shapes=[{0: "n"}], verbose=False
    )
    (logits,) = onnxruntime.InferenceSession("model.onnx").run(None, {"x": IMAGES.numpy()})
    assert_close(logits, model(IMAGES).detach(), 0.05)


@pytest.mark.parametrize("name", ["timm CNN", "timm transformer", "ResNet"])
def test_the_fast_copy_gives_the_same_features(name):
    pooled = PooledStages(NETWORKS[name][0](), spreads=[1], image_size=64)
    pooled(IMAGES)
    fast = fast_copy(pooled, [64, 64])
    assert not [each for each in fast.modules() if isinstance(each, nn.BatchNorm2d)]
    assert_close(fast(IMAGES).detach(), pooled.eval()(IMAGES).detach(), 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"stages": [5]}, r"stages, \[1, 2, 3, 4\]"), ({"views": "crop"}, "mirror and flip")],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        PooledStages(timm.create_model("test_resnet"), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "size", "layer", "layout"),
    [
        (torchvision.models.resnet18, (256, 512), "layer1", "maps"),  # 64 channels, and 64 rows
        (torchvision.models.resnet18, (256, 256), "layer1", "maps"),
        (NETWORKS["Swin"][0], (32, 64), "features.1", "last"),
        (NETWORKS["Swin"][0], (48, 48), "features.1", "last"),  # 12 rows, columns and channels
    ],
)
def test_the_channels_are_found_whatever_the_sides(build, size, layer, layout):
    network, images, seen = build().eval(), torch.randn(1, 3, *size), []
    actual = PooledStages(network, [1], image_size=size)(images)
    network.get_submodule(layer).register_forward_hook(lambda _, x, y: seen.append(y))
    network(images)
    assert_close(actual, LAYOUTS[layout](seen[0]).mean(2), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [None, [2, 4]])
@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("timm/vit_tiny_patch16_224", 45),
        ("timm/test_vit", 45),
        ("timm/test_convnext", 35),
        ("torchvision/vit_b_32", 70),
    ],
)
def test_every_pixel_counts_at_a_size_that_is_no_multiple_of_the_patch(name, size, stages):
    model = ImageClassifier(name, image_size=size, pretrained=False, stages=stages)
    assert model.preprocessing.shape == [size, size]
    images = torch.randn(1, 3, size, size, requires_grad=True)
    rows = fast_copy(model.backbone, [size, size])(images)
    assert_close(rows, model.backbone(images), 1e-4)
    (rows * torch.randn_like(rows)).sum().backward()
    assert images.grad.abs().sum(1).min() > 0
