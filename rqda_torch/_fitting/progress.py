"""One progress bar for a fit, shown only once the fit has proved slow."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch.distributed as dist

T = TypeVar("T")

_DELAY = 3.0  # seconds
_STARTED: ContextVar[float | None] = ContextVar("started", default=None)


@contextmanager
def timed_fit() -> Iterator[None]:
    is_first_rank = not (dist.is_available() and dist.is_initialized() and dist.get_rank())
    token = _STARTED.set(time.monotonic() if is_first_rank else None)
    try:
        yield
    finally:
        _STARTED.reset(token)


def track(items: Sequence[T], step: str) -> Iterator[T]:
    """Yield `items`, with a bar named after the `step` if the fit around them has passed its delay."""
    started = _STARTED.get()
    for done, item in enumerate(items):
        if started is not None and time.monotonic() - started >= _DELAY:
            from tqdm.auto import tqdm  # Here, so that importing the package needs only torch and NumPy.

            yield from tqdm(items[done:], f"Fitting the head: {step}", len(items), leave=False, initial=done)
            return
        yield item
