"""Where and how the float64 work runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch


def float64_device(device: torch.device) -> torch.device:
    """The device that does float64 work on behalf of `device`. MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off, but only if it is on: an exported graph then holds no autocast region."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def is_recording() -> bool:
    """Whether a compiler or tracer is making a graph, which may not depend on values or on the batch size."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Make tensors with no history that a later backward pass may save, even inside inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield
