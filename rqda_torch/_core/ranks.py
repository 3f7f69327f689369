"""Exchange small Python values between ranks. Both functions also work in a single process."""

from typing import Any, TypeVar

import torch.distributed as dist

from rqda_torch._core.devices import plain_tensors

T = TypeVar("T")


def rank_and_size() -> tuple[int, int]:
    return (
        (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)
    )


def gather(value: T) -> list[T]:
    """Every rank's `value`, in rank order."""
    values: list[Any] = [value] * rank_and_size()[1]
    if len(values) > 1:
        with plain_tensors():
            dist.all_gather_object(values, value)
    return values
