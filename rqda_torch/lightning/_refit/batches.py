"""Find the inputs and labels in a batch, and the features in a backbone's output."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from rqda_torch._backbones import transformers_stages

_INPUT_KEYS = ("image", "images", "img", "pixel_values", "x", "input", "inputs", "features", "data")
_LABEL_KEYS = ("label", "labels", "y", "target", "targets")
_REMEDY = "For any other batch, give RQDARefitCallback embed=lambda module, batch: (features, labels)"


def describe(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return f"a {type(value).__name__} with keys {list(value)}"
    if isinstance(value, list | tuple):
        return f"a {type(value).__name__} of length {len(value)}"
    return f"an object of type {type(value).__name__}"


def inputs_of(batch: Any) -> Any:
    return batch if isinstance(batch, Tensor) else _field(batch, 0, _INPUT_KEYS, "inputs")


def labels_of(batch: Any) -> Any:
    return _field(batch, 1, _LABEL_KEYS, "labels")


def groups_of(batch: Any, key: str | int) -> Any:
    is_sequence = isinstance(batch, list | tuple)
    if isinstance(batch, Mapping) and key in batch:
        return batch[key]
    if is_sequence and isinstance(key, int) and -len(batch) <= key < len(batch):
        return batch[key]
    if isinstance(key, str) and key in getattr(batch, "_fields", ()):
        return getattr(batch, key)
    raise ValueError(f"groups={key!r} is not in the batch, which is {describe(batch)}")


def _field(batch: Any, position: int, keys: tuple[str, ...], what: str) -> Any:
    if isinstance(batch, Mapping):
        if found := [key for key in keys if key in batch]:
            return batch[found[0]]
    elif isinstance(batch, list | tuple) and len(batch) > position:
        return batch[position]
    raise ValueError(
        f"cannot find the {what} in the batch, which is {describe(batch)}. Expected (inputs, labels, ...), "
        f"or a dict with one of the keys {', '.join(keys)}. {_REMEDY}"
    )


def features_of(backbone: Any, inputs: Any) -> Tensor:
    """Run `backbone`. Of an image model of the `transformers` library, this is its embedding."""
    is_library_model = transformers_stages.is_library_model(backbone)
    if is_library_model and (encoder := transformers_stages.image_encoder(backbone)) is not None:
        return transformers_stages.embed(encoder, inputs)
    output = backbone(inputs)
    if not isinstance(output, Tensor):
        raise TypeError(
            f"expected a tensor of features, but the backbone returned {describe(output)}. {_REMEDY}"
        )
    already_pooled = output.ndim > 2 and output.shape[2:].numel() == 1
    return output.flatten(1) if already_pooled else output
