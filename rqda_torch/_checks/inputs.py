"""Turn features, labels and settings, as people have them, into checked values."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Tensor | np.ndarray

_CHUNK_ELEMENTS = 2**22
_LARGEST_VALUE = 1e100  # Sums of squares of larger values could overflow float64.


def as_array(data: Any, name: str) -> Array:
    """`data` as a real tensor or array. An existing one, which may be memory-mapped, is not copied."""
    if isinstance(data, list | tuple) and data and all(isinstance(item, Tensor) for item in data):
        if len({item.shape for item in data}) > 1:
            raise ValueError(f"{name} holds tensors of different shapes; join batches with torch.cat")
        data = torch.stack(list(data))
    if isinstance(data, Tensor):
        if data.is_complex():
            raise TypeError(f"{name} must be real numbers, not {data.dtype}")
        return data if data.layout == torch.strided else data.to_dense()
    if hasattr(data, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    try:
        array = np.asarray(data)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        hint = "; rqda_torch.sklearn.ImprovedRQDAClassifier takes string labels" if name == "labels" else ""
        raise TypeError(f"{name} must be real numbers, not {array.dtype}{hint}")
    return array


def to_tensor(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Convert to float32 or float64 on `device`, whatever the strides, byte order or write flag."""
    if isinstance(array, np.ndarray):
        array = np.require(array, np.float64 if dtype == torch.float64 else np.float32, ["C", "W", "A"])
        if any(stride < 0 for stride in array.strides):  # A reversed axis of length 1 counts as contiguous.
            array = array.copy()
        array = torch.from_numpy(array)
    if array.device.type == "mps":
        array = array.to(device)
    return array.to(device, dtype)


def check_width(shape: tuple[int, ...], in_features: int) -> None:
    if not shape or shape[-1] != in_features:
        hint = ". Pool feature maps first, e.g. features.mean((2, 3))" if len(shape) > 2 else ""
        raise ValueError(
            f"features have the wrong width: expected {in_features} columns (in_features), "
            f"but the shape is {tuple(shape)}{hint}"
        )


def as_rows(features: Any, in_features: int) -> Array:
    """Training features as a `(rows, in_features)` tensor or array."""
    rows = as_array(features, "features")
    shape = tuple(rows.shape)
    if shape == (0,):
        return rows.reshape(0, in_features)
    if len(shape) != 2:
        hint = (
            "Pool them first: features.mean((2, 3)) for maps, features.mean(1) for tokens"
            if len(shape) > 2
            else "Use features.reshape(1, -1) for one row, or reshape(-1, 1) for one column"
        )
        raise ValueError(f"features must have shape (rows, {in_features}), not {shape}. {hint}")
    check_width(shape, in_features)
    return rows.detach() if isinstance(rows, Tensor) else rows


def float64_chunks(rows: Array, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
    step = max(1, _CHUNK_ELEMENTS // rows.shape[1])
    for start in range(0, len(rows), step):
        span = slice(start, start + step)
        yield span, to_tensor(rows[span], torch.float64, device)


def check_finite(rows: Array, device: torch.device) -> None:
    for span, chunk in float64_chunks(rows, device):
        low, high = chunk.aminmax()
        if not (low > -_LARGEST_VALUE and high < _LARGEST_VALUE):
            row, column = (~(chunk.abs() < _LARGEST_VALUE)).nonzero()[0].tolist()
            value = chunk[row, column].item()
            if math.isfinite(value):
                cause = f"a value too large to square ({value:g})"
            else:
                cause = "NaN" if math.isnan(value) else "an infinite value"
            raise ValueError(
                f"features must be finite, but row {span.start + row} has {cause} in column {column}"
            )


def _as_column(data: Any, name: str, length: int, device: torch.device) -> Tensor:
    array = as_array(data, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        hint = "; for one-hot labels pass labels.argmax(1)" if name == "labels" and array.ndim == 2 else ""
        raise ValueError(f"{name} must hold one value per row, but the shape is {tuple(array.shape)}{hint}")
    if len(array) != length:
        raise ValueError(f"features have {length} rows, but the length of {name} is {len(array)}")
    return to_tensor(array, torch.float64, device).detach()


def _require(valid: Tensor, values: Tensor, rule: str) -> None:
    if not valid.all():
        row = int((~valid).nonzero()[0])
        raise ValueError(f"{rule}, but row {row} has {values[row].item():.15g}")


def as_labels(labels: Any, length: int, num_classes: int, device: torch.device) -> Tensor:
    values = _as_column(labels, "labels", length, device)
    _require(values == values.round(), values, "labels must be whole numbers")
    in_range = (values >= 0) & (values < num_classes)
    _require(in_range, values, f"labels must be in the range 0 to {num_classes - 1} (num_classes - 1)")
    return values.long()


def as_weights(sample_weight: Any, length: int, device: torch.device) -> Tensor:
    if sample_weight is None:
        return torch.ones(length, dtype=torch.float64, device=device)
    values = _as_column(sample_weight, "sample_weight", length, device)
    _require((values >= 0) & values.isfinite(), values, "sample_weight must be finite and not negative")
    return values


def as_integer(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def as_regulariser(value: Any, name: str) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f'{name} must be "auto" or a finite number that is not negative, not {value!r}')
    return number


def as_priors(priors: Any, num_classes: int) -> str | tuple[float, ...]:
    expected = f'priors must be "uniform", "empirical" or {num_classes} positive weights, one per class'
    if isinstance(priors, str):
        if priors not in ("uniform", "empirical"):
            raise ValueError(f"{expected}, not {priors!r}")
        return priors
    weights = to_tensor(as_array(priors, "priors"), torch.float64, torch.device("cpu"))
    if weights.shape != (num_classes,) or not ((weights > 0) & weights.isfinite()).all():
        raise ValueError(f"{expected}, not {weights.tolist()}")
    return tuple(weights.tolist())
