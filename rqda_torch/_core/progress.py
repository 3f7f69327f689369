"""Progress bars: only on a terminal or in a notebook, and for a fit only once it has proved slow."""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from rqda_torch._core.ranks import rank_and_size

T = TypeVar("T")

_DELAY = 3.0  # seconds
_STARTED: ContextVar[float | None] = ContextVar("started", default=None)
_IS_ALLOWED: ContextVar[bool] = ContextVar("is_allowed", default=True)


def is_shown(stream: Any) -> bool:
    """Whether a bar belongs on `stream`. TQDM_DISABLE is tqdm's own switch."""
    if not _IS_ALLOWED.get() or os.environ.get("TQDM_DISABLE") or rank_and_size()[0] != 0:
        return False
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (hasattr(stream, "isatty") and stream.isatty())


@contextmanager
def allowed(is_allowed: bool) -> Iterator[None]:
    """With False, no bar appears inside the block."""
    token = _IS_ALLOWED.set(is_allowed and _IS_ALLOWED.get())
    try:
        yield
    finally:
        _IS_ALLOWED.reset(token)


def bar(items: Any, title: str, total: int | None, **options: Any) -> Any:
    """A tqdm bar that leaves no line behind."""
    from tqdm.auto import tqdm  # Here, so that importing the package needs only torch and NumPy.

    return tqdm(items, title, total, leave=False, disable=not is_shown(sys.stderr), **options)


@contextmanager
def timed_fit() -> Iterator[None]:
    token = _STARTED.set(time.monotonic() if is_shown(sys.stderr) else None)
    try:
        yield
    finally:
        _STARTED.reset(token)


def track(items: Sequence[T], step: str) -> Iterator[T]:
    """Yield `items`, with a bar named after the `step` if the fit around them has passed its delay."""
    started = _STARTED.get()
    for done, item in enumerate(items):
        if started is not None and time.monotonic() - started >= _DELAY:
            yield from bar(items[done:], f"Fitting the head: {step}", len(items), initial=done)
            return
        yield item
