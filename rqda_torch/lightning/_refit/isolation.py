"""Run a pass over the data that the training around it cannot notice."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from rqda_torch.lightning._refit import ranks

_SEARCH_DEPTH = 6
_SEARCH_WIDTH = 64  # A longer container holds data, not transforms.


@contextmanager
def fixed_seed(device: torch.device) -> Iterator[None]:
    """Seed the global generators, so that random augmentation repeats, and then put their states back."""
    with isolate_rng(include_cuda=device.type == "cuda"):
        random.seed(0)
        np.random.seed(0)
        torch.default_generator.manual_seed(0)
        if device.type == "cuda":
            torch.cuda.manual_seed(0)
        with ExitStack() as stack:
            if device.type == "mps":
                stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            yield


@contextmanager
def rewound_generators(*owners: Any) -> Iterator[None]:
    """Put back the states of the generators that data sets, transforms or modules keep for themselves."""
    with ExitStack() as stack:
        seen: set[int] = set()
        for owner in owners:
            for rewind in _rewinders(owner, _SEARCH_DEPTH, seen):
                stack.callback(rewind)
        yield


def _rewinders(value: Any, depth: int, seen: set[int]) -> Iterator[Callable[[], Any]]:
    if depth < 0 or id(value) in seen or isinstance(value, ModuleType | type | random.SystemRandom):
        return
    seen.add(id(value))
    if isinstance(value, torch.Generator | np.random.RandomState):
        state: Any = value.get_state()
        yield partial(value.set_state, state)
    elif isinstance(value, np.random.Generator):
        yield partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif isinstance(value, random.Random):
        yield partial(value.setstate, value.getstate())
    else:
        children = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", {})
        if len(children) <= _SEARCH_WIDTH:
            for child in list(children.values() if isinstance(children, dict) else children):
                yield from _rewinders(child, depth - 1, seen)


@contextmanager
def evaluation_mode(module: nn.Module) -> Iterator[None]:
    """Set the flags directly and restore them one by one: `train()` is recursive, and often overridden."""
    flags = [(child, child.training) for child in module.modules()]
    try:
        for child, _ in flags:
            child.training = False
        yield
    finally:
        for child, flag in flags:
            child.training = flag


@contextmanager
def first_rank_buffers(module: nn.Module) -> Iterator[None]:
    """Lend every rank the buffers of rank 0, whose model is the one saved, and then restore its own.

    Under DDP, BatchNorm statistics differ between ranks after each step.
    """
    own = {name: buffer.detach().clone() for name, buffer in module.named_buffers()}
    rank, size = ranks.rank_and_size()

    def load(values: dict[str, torch.Tensor]) -> None:
        for name, buffer in module.named_buffers():
            if name in values and values[name].shape == buffer.shape:
                buffer.data.copy_(values[name])

    try:
        if size > 1:
            load(ranks.gather({name: value.cpu() for name, value in own.items() if rank == 0})[0])
        yield
    finally:
        load(own)
