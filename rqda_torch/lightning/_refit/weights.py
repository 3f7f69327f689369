"""Tell whether weights changed, lend a module other weights, and allow for sharded ones."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from rqda_torch._core.devices import plain_tensors
from rqda_torch._core.statistics.hashes import group_hash
from rqda_torch.lightning._refit.lookup import is_a

_CHUNK = 2**20
_INTEGERS = {1: torch.int8, 2: torch.int16}  # By size. Anything wider is read as int32.


@cache
def _multipliers(device: torch.device) -> Tensor:
    return group_hash(torch.arange(_CHUNK, device=device))


@plain_tensors()
def fingerprint(tensors: Iterable[Tensor]) -> int:
    """A hash of the bits, the same on any device. Only one number for each million leaves the device."""
    sums = []
    for tensor in tensors:
        if nn.parameter.is_lazy(tensor):
            continue
        local = tensor.detach()
        local = local.to_local() if hasattr(local, "to_local") else local
        local = local.values() if local.is_sparse and local.is_coalesced() else local.to_dense()
        if local.numel() and not local.is_meta:
            flat = local.reshape(-1).contiguous()
            bits = flat.as_strided(flat.shape, (1,)).view(_INTEGERS.get(local.element_size(), torch.int32))
            sums += [(part * _multipliers(bits.device)[: len(part)]).sum() for part in bits.split(_CHUNK)]
    joined = torch.stack([total.to(sums[0].device) for total in sums]).tolist() if sums else []
    return zlib.crc32(repr(joined).encode())


def is_sharded(module: nn.Module) -> bool:
    """Whether its forward pass needs all ranks."""
    wrappers = ("FSDPModule", "FullyShardedDataParallel")
    return any(is_a(child, name) for child in module.modules() for name in wrappers) or any(
        hasattr(parameter, "to_local") for parameter in module.parameters()
    )


def reshard(module: nn.Module) -> None:
    """FSDP2 keeps a root's gathered weights after a forward pass that no backward pass follows."""
    for child in module.modules():
        if is_a(child, "FSDPModule"):
            child.reshard()  # type: ignore[operator]


@contextmanager
def borrowed(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Give `module` for a while the weights of `state` that are not its own, such as their running mean."""
    others = [
        (own, state[name])
        for name, own in chain(module.named_parameters(), module.named_buffers())
        if type(state.get(name)) is Tensor
        and not hasattr(own, "to_local")
        and state[name].shape == own.shape
        and state[name].data_ptr() != own.data_ptr()
    ]
    before = [own.detach().clone() for own, _ in others]
    try:
        for own, value in others:
            own.data.copy_(value)
        yield
    finally:
        for (own, _), value in zip(others, before, strict=True):
            own.data.copy_(value)
