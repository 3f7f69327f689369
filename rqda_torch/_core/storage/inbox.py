"""Receive a head's state from loaders that set one tensor at a time, as transformers and accelerate do.

They never call `load_state_dict`. They follow each key to a buffer of a submodule, compare shapes, cast to
that buffer's dtype, and assign. A fit has no buffers, and its shapes are not known in advance. So each entry
has a stand-in that takes any shape, and the entries are handed on once all have arrived.
"""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Inbox(nn.Module):
    """Its buffers are None, so that casts, DDP and weight averaging pass over them."""

    def __init__(self, names: Iterable[str], receive: Callable[[dict[str, Tensor]], None]) -> None:
        """`receive` is a method of the module that holds this one."""
        super().__init__()
        self._buffers = _Slots(dict.fromkeys(names))
        self._buffers.arrived, self._buffers.receive = {}, weakref.WeakMethod(receive)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_buffers", ()):
            # Every saved dtype survives a cast to float64, and the checksums tell which it was.
            return torch.empty(0, dtype=torch.float64, device="cpu").as_subclass(_StandIn)
        return super().__getattr__(name)

    def _load_from_state_dict(self, *_: Any) -> None:
        """The module that holds this one has read all the entries."""


class _Slots(dict[str, Tensor | None]):
    arrived: dict[str, Tensor]
    receive: weakref.WeakMethod[Callable[[dict[str, Tensor]], None]]

    def __setitem__(self, name: str, tensor: Tensor | None) -> None:
        if tensor is not None:
            self.arrived[name] = tensor
        if self.arrived.keys() >= self.keys() and (receive := self.receive()) is not None:
            entries, self.arrived = self.arrived, {}
            receive(entries)


class _AnyShape:
    def __eq__(self, other: object) -> bool:
        return isinstance(other, torch.Size)


class _StandIn(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    shape = _AnyShape()  # type: ignore[assignment]
