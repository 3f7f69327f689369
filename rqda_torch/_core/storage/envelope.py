"""The envelope of everything saved: a format version, and a checksum for each entry."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

FORMAT_VERSION = 4
_SAVED_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)


def checksum(tensor: Tensor) -> int:
    """CRC-32 of a tensor's dtype, shape and bytes."""
    header = zlib.crc32(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
    if tensor.is_meta or tensor.numel() == 0:
        return header
    flat = tensor.detach().cpu().contiguous().view(-1)
    return zlib.crc32(flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data, header)


def seal(entries: Mapping[str, Tensor]) -> dict[str, Tensor]:
    sums = [[zlib.crc32(name.encode()), checksum(tensor)] for name, tensor in entries.items()]
    return {
        "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
        "checksums": torch.tensor(sums, device="cpu"),
        **{name: tensor.contiguous() for name, tensor in entries.items()},
    }


def with_saved_dtypes(entries: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Undo a loader's casts, where they lost nothing: each entry gets the dtype that matches its checksum."""
    restored = {**entries, "checksums": entries["checksums"].long()}
    sums = dict(restored["checksums"].view(-1, 2).tolist())
    for name, tensor in entries.items():
        if (expected := sums.get(zlib.crc32(name.encode()))) is not None:
            casts = (tensor.to(dtype) for dtype in _SAVED_DTYPES)
            restored[name] = next((cast for cast in casts if checksum(cast) == expected), tensor)
    return restored


class DamagedStateError(ValueError):
    """An entry of a saved state is missing, or fails its checksum."""


class SealedState:
    """Reads what `seal` wrote. An entry that is missing or has changed raises a ValueError that names it."""

    def __init__(self, state: Mapping[str, Any], what: str) -> None:
        if not isinstance(state, Mapping):
            raise TypeError(f"expected the state_dict of the {what}, not a {type(state).__name__}")
        self._state, self._what = state, what
        self._read = {"format_version", "checksums"}
        version = self._tensor("format_version")
        if version.numel() != 1 or not version >= 1:
            raise self._damaged("format_version", "is not a version number")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"the saved {what} has format version {int(version)}, which is newer than the "
                f"format version {FORMAT_VERSION} that this release reads; upgrade rqda-torch"
            )
        self.version = int(version)
        sums = self._tensor("checksums")
        if sums.dtype != torch.int64 or sums.shape[1:] != (2,):
            raise self._damaged("checksums", "has the wrong dtype or shape")
        self._sums = dict(sums.tolist())

    def __getitem__(self, name: str) -> Tensor:
        tensor = self._tensor(name)
        if self._sums.get(zlib.crc32(name.encode())) != checksum(tensor):
            found = f"{tensor.dtype}, shape {tuple(tensor.shape)}"
            raise self._damaged(name, f"({found}) differs from its record in 'checksums'")
        self._read.add(name)
        return tensor

    def unread(self) -> Iterable[str]:
        return (name for name in self._state if name not in self._read)

    def _tensor(self, name: str) -> Tensor:
        value = self._state.get(name)
        if not isinstance(value, Tensor):
            raise self._damaged(name, "is missing" if value is None else "is not a tensor")
        return value.as_subclass(Tensor)

    def _damaged(self, name: str, fault: str) -> DamagedStateError:
        return DamagedStateError(f"the saved {self._what} is damaged: the entry {name!r} {fault}")
