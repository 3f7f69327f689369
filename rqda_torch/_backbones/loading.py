"""Pretrained image networks without their classifiers, each with its own preprocessing."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torchvision
from torch import nn
from torchvision.models.vision_transformer import interpolate_embeddings

from rqda_torch._backbones import transformers_models
from rqda_torch._core.inputs import as_integer
from rqda_torch._data.preprocessing import LARGEST_SIZE, Preprocessing, pair

_State = dict[str, Any]
_Size = int | list[int]

# torchvision publishes DenseNet's and ViT's weights under names that its modules no longer have.
_PUBLISHED_NAMES = {
    r"(denselayer\d+\.(?:norm|conv))\.([12])\.": r"\1\2.",
    r"\.mlp\.linear_1\.": ".mlp.0.",
    r"\.mlp\.linear_2\.": ".mlp.3.",
}


def load(
    name: str,
    weights: str | None = None,
    image_size: int | Sequence[int] | None = None,
    pretrained: bool = True,
    config: dict[str, Any] | None = None,
) -> tuple[nn.Module, Preprocessing]:
    """The named network. If its weights cannot be had this raises; it never falls back to random ones.

    `config` is that of a `transformers` model, as a checkpoint keeps it.
    """
    library, _, model = name.partition("/")
    if not (model or config or transformers_models.is_folder(name)):
        raise ValueError(
            'backbone must be "timm/NAME", "torchvision/NAME", a Hugging Face model such as '
            f'"facebook/dinov2-small", or a folder that holds one, not {name!r}'
        )
    size = None if image_size is None else _as_size(image_size)
    state = None if weights is None else _read_weights(Path(weights).expanduser())
    download = pretrained and state is None
    if library in _BUILDERS and model:
        try:
            network, own = _BUILDERS[library](model, state, download, size)
        except _WrongWeightsError as error:
            raise ValueError(f"{weights} does not hold weights of {name}: {error}") from None
    else:
        network, own = transformers_models.load(name, state, download, config)
    if size is not None:
        resize = [round(pair(own.resize)[1] * side / own.shape[1]) for side in pair(size)]
        own = replace(own, size=size, resize=resize[0] if isinstance(size, int) else resize)
    return network, own


def _as_size(image_size: Any) -> _Size:
    """One side of a square, or a height and a width that differ."""
    given = list(image_size) if isinstance(image_size, list | tuple) else [image_size]
    if len(given) not in (1, 2):
        raise ValueError(f"image_size must be one number, or a height and a width, not {image_size!r}")
    sides = [as_integer(side, "image_size", 1) for side in given]
    if max(sides) > LARGEST_SIZE:
        raise ValueError(f"image_size may be at most {LARGEST_SIZE:,}, not {max(sides):,}")
    return sides[0] if sides[0] == sides[-1] else sides


class _WrongWeightsError(ValueError):
    pass


def _read_weights(path: Path) -> _State:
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


def _load_by_name(network: nn.Module, state: _State) -> None:
    """Take the weights that `network` has, and leave the rest, such as a classifier."""
    expected = network.state_dict()
    required = (key for key in expected if not key.endswith("num_batches_tracked"))
    if wrong := [key for key in required if key not in state or state[key].shape != expected[key].shape]:
        raise _WrongWeightsError(f"{len(wrong)} are missing or of another shape, such as {wrong[0]!r}")
    expected.update({key: state[key] for key in expected.keys() & state.keys()})
    network.load_state_dict(expected)


def _unavailable(name: str, error: Exception) -> OSError:
    return OSError(
        f"cannot get the pretrained weights of {name} ({error}). "
        "Check the network, or pass a local file as weights"
    )


def _timm(
    model: str, state: _State | None, download: bool, image_size: _Size | None
) -> tuple[nn.Module, Preprocessing]:
    try:
        import timm
    except ImportError as error:
        raise ImportError(f"the backbone timm/{model} needs timm: pip install timm") from error
    if not timm.is_model(model):
        raise ValueError(f"timm has no model named {model!r}; see timm.list_models(pretrained=True)")
    try:
        config = timm.models.get_pretrained_cfg(model)
    except RuntimeError as error:
        raise ValueError(f"timm has no weights named {model!r}: {error}") from None
    options: dict[str, Any] = {"num_classes": 0}
    if image_size and config and config.fixed_input_size:
        options["img_size"] = image_size

    network = None
    if state is not None:  # timm renames old keys, and resamples position embeddings.
        with suppress(RuntimeError, KeyError):
            # It is strict only if the weights are said to have the model's number of classes.
            overlay = {
                "state_dict": _without_timm_classifier(state, config),
                "num_classes": 0,
                "custom_load": False,
            }
            network = timm.create_model(model, pretrained=True, pretrained_cfg_overlay=overlay, **options)
            network.pretrained_cfg.pop("state_dict")  # type: ignore[union-attr,operator]
    if network is None:
        try:
            network = timm.create_model(model, pretrained=download, **options)
        except Exception as error:
            raise (_unavailable(f"timm/{model}", error) if download else error) from error
        if state is not None:
            _load_by_name(network, state)

    data = timm.data.resolve_model_data_config(network)
    size = list(data["input_size"][1:])
    resize = [int(side / data["crop_pct"]) for side in size]
    sizes: tuple[Any, Any] = (size[0], resize[0]) if size[0] == size[1] else (size, resize)
    return network, Preprocessing(
        *sizes, [*data["mean"]], [*data["std"]], data["interpolation"], data["crop_mode"]
    )


def _without_timm_classifier(state: _State, config: Any) -> _State:
    layers = getattr(config, "classifier", None) or ()
    layers = (layers,) if isinstance(layers, str) else layers
    return {key: value for key, value in state.items() if key.rpartition(".")[0] not in layers}


def _torchvision(
    model: str, state: _State | None, download: bool, image_size: _Size | None
) -> tuple[nn.Module, Preprocessing]:
    architecture, _, tag = model.partition(".")
    if architecture not in torchvision.models.list_models(torchvision.models):
        raise ValueError(
            f"torchvision has no classifier named {architecture!r}; see torchvision.models.list_models()"
        )
    variants = torchvision.models.get_model_weights(architecture).__members__
    if (variant := variants.get(tag or "DEFAULT")) is None:
        raise ValueError(f"torchvision's {architecture} has no weights {tag!r}; it has {list(variants)}")
    own, is_transformer = variant.transforms(), architecture.startswith("vit_")

    sized = {"image_size": own.crop_size[0]} if is_transformer else {}
    try:
        network = torchvision.models.get_model(architecture, weights=variant if download else None, **sized)
    except OSError as error:
        raise _unavailable(f"torchvision/{model}", error) from error
    network = _without_classifier(network)
    if state is not None:
        for published, current in _PUBLISHED_NAMES.items():
            state = {re.sub(published, current, key): value for key, value in state.items()}
        _load_by_name(network, state)
    if is_transformer and image_size not in (None, network.image_size):
        network = _resized_transformer(network, architecture, image_size)
    return network, Preprocessing(
        own.crop_size[0], own.resize_size[0], [*own.mean], [*own.std], own.interpolation.value
    )


def _without_classifier(network: Any) -> Any:
    for name in ("aux1", "aux2", "AuxLogits"):  # GoogLeNet and Inception, made as their weights expect.
        if hasattr(network, name):
            setattr(network, name, None)
            network.transform_input = True
    linears = [name for name, child in network.named_modules() if isinstance(child, nn.Linear)]
    if linears:
        network.set_submodule(linears[-1], nn.Identity())
    else:  # SqueezeNet classifies with a convolution.
        network.classifier = nn.AdaptiveAvgPool2d(1)
    return network


def _resized_transformer(network: Any, architecture: str, image_size: Any) -> nn.Module:
    if not isinstance(image_size, int):
        raise ValueError(f"torchvision's {architecture} takes only squares, so image_size must be one number")
    if image_size < network.patch_size:
        raise ValueError(f"{architecture} needs an image_size of at least {network.patch_size}")
    image_size -= image_size % network.patch_size  # `FitToPatches` shrinks the images to that.
    resized = _without_classifier(torchvision.models.get_model(architecture, image_size=image_size))
    resized.load_state_dict(interpolate_embeddings(image_size, network.patch_size, network.state_dict()))
    return resized


_BUILDERS = {"timm": _timm, "torchvision": _torchvision}
