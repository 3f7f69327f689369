"""Pretrained image networks without their classifiers, each with its own preprocessing."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torchvision
from torch import nn

from rqda_torch._checks.inputs import as_integer
from rqda_torch._vision.images import Preprocessing


def load(
    name: str, weights: str | None, image_size: int | None, pretrained: bool
) -> tuple[nn.Module, Preprocessing]:
    """The named network. If its weights cannot be had this raises; it never falls back to random ones."""
    library, _, model = name.partition("/")
    if library not in ("timm", "torchvision") or not model:
        raise ValueError(f'backbone must be "timm/NAME" or "torchvision/NAME", not {name!r}')
    if image_size is not None:
        as_integer(image_size, "image_size", 1)
    state = None if weights is None else _read_weights(Path(weights).expanduser())
    download = pretrained and weights is None
    network, own = _timm(model, download, image_size) if library == "timm" else _torchvision(model, download)
    if state is not None:
        expected = network.state_dict()
        required = (key for key in expected if not key.endswith("num_batches_tracked"))
        if wrong := [k for k in required if k not in state or state[k].shape != expected[k].shape]:
            raise ValueError(
                f"{weights} does not hold weights of {name}: {len(wrong)} are missing or of "
                f"another shape, such as {wrong[0]!r}"
            )
        network.load_state_dict(state, strict=False)  # The file may also hold a classifier.
    if image_size is not None:
        own = replace(own, size=image_size, resize=round(own.resize * image_size / own.size))
    return network, own


def _read_weights(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"the weights file {path} does not exist")
    try:
        if path.suffix == ".safetensors":
            from safetensors.torch import load_file

            return load_file(path)
        state = torch.load(path, map_location="cpu", weights_only=True)
        return {key.removeprefix("module."): value for key, value in state.get("state_dict", state).items()}
    except Exception as error:
        raise ValueError(f"cannot read a state_dict from {path}: {error}") from error


def _unavailable(name: str, error: Exception) -> OSError:
    return OSError(
        f"cannot get the pretrained weights of {name} ({error}). "
        "Check the network, or pass a local file as weights"
    )


def _timm(model: str, download: bool, image_size: int | None) -> tuple[nn.Module, Preprocessing]:
    try:
        import timm
    except ImportError as error:
        raise ImportError(f"the backbone timm/{model} needs timm: pip install timm") from error
    if not timm.is_model(model):
        raise ValueError(f"timm has no model named {model!r}; see timm.list_models(pretrained=True)")
    config = timm.models.get_pretrained_cfg(model)
    resized = {"img_size": image_size} if image_size and config and config.fixed_input_size else {}
    try:
        network = timm.create_model(model, pretrained=download, num_classes=0, **resized)  # type: ignore[arg-type]
    except Exception as error:
        raise (_unavailable(f"timm/{model}", error) if download else error) from error
    data = timm.data.resolve_model_data_config(network)
    size = data["input_size"][-1]
    return network, Preprocessing(
        size, int(size / data["crop_pct"]), [*data["mean"]], [*data["std"]], data["interpolation"]
    )


def _torchvision(model: str, download: bool) -> tuple[nn.Module, Preprocessing]:
    architecture, _, tag = model.partition(".")
    if architecture not in torchvision.models.list_models(torchvision.models):
        raise ValueError(
            f"torchvision has no classifier named {architecture!r}; see torchvision.models.list_models()"
        )
    variants = torchvision.models.get_model_weights(architecture).__members__
    if (variant := variants.get(tag or "DEFAULT")) is None:
        raise ValueError(f"torchvision's {architecture} has no weights {tag!r}; it has {list(variants)}")
    own = variant.transforms()
    # Some variants of the vision transformers have another input size.
    sized = {"image_size": own.crop_size[0]} if architecture.startswith("vit_") else {}
    try:
        network = torchvision.models.get_model(architecture, weights=variant if download else None, **sized)
    except OSError as error:
        raise _unavailable(f"torchvision/{model}", error) from error
    for name in ("aux1", "aux2", "AuxLogits"):  # GoogLeNet and Inception, made as their weights expect.
        if hasattr(network, name):
            setattr(network, name, None)
            network.transform_input = True
    linears = [name for name, child in network.named_modules() if isinstance(child, nn.Linear)]
    if linears:
        network.set_submodule(linears[-1], nn.Identity())
    else:  # SqueezeNet classifies with a convolution.
        network.classifier = nn.AdaptiveAvgPool2d(1)
    return network, Preprocessing(
        own.crop_size[0], own.resize_size[0], [*own.mean], [*own.std], own.interpolation.value
    )
