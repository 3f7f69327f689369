"""Refuse work that cannot fit in memory before it starts."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def capacity(device: torch.device) -> float:
    """Bytes of memory that `device` has in all, or infinity if the platform does not say."""
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(values: float, device: torch.device, job: str) -> None:
    """Raise MemoryError unless `values` float64 numbers fit on `device`."""
    needed, limit = 8 * values, capacity(device)
    if needed > limit:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, but {device} has {limit / 1e9:,.1f} GB. "
            "Use fewer features (pool or project them) or fewer classes"
        )
