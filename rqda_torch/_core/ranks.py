"""Exchange small Python values between ranks. All of it also works in a single process."""

import os
from typing import Any, TypeVar

import torch.distributed as dist

from rqda_torch._core.devices import plain_tensors

T = TypeVar("T")


def rank_and_size() -> tuple[int, int]:
    return (
        (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)
    )


def is_first() -> bool:
    """Whether this process is the one to print and to write files, even before the ranks have connected."""
    rank, size = rank_and_size()
    return rank == 0 if size > 1 else os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


def gather(value: T) -> list[T]:
    """Every rank's `value`, in rank order."""
    values: list[Any] = [value] * rank_and_size()[1]
    if len(values) > 1:
        with plain_tensors():
            dist.all_gather_object(values, value)
    return values
