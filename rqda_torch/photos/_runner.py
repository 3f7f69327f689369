"""Where a backbone runs: on one device in this process, or on all the devices of a Lightning `Trainer`.

The trainer only starts the processes and connects them. Lightning is not imported here.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from rqda_torch._core import ranks

T = TypeVar("T")

# By Lightning's names: the dtype of the weights, and that of autocast. None changes nothing.
PRECISIONS = {
    "32-true": (None, None),
    "64-true": (torch.float64, None),
    "16-true": (torch.float16, None),
    "bf16-true": (torch.bfloat16, None),
    "16-mixed": (None, torch.float16),
    "bf16-mixed": (None, torch.bfloat16),
}


def best_device() -> torch.device:
    """Return a GPU if there is one, and otherwise the CPU."""
    has_mps = torch.backends.mps.is_available()
    return torch.device("cuda" if torch.cuda.is_available() else "mps" if has_mps else "cpu")


def default_batch_size() -> int:
    """On a CPU, the activations of a small batch stay in the processor's cache."""
    return 64 if torch.cuda.is_available() else 8


@dataclass(frozen=True)
class Runner:
    """The device, the precision and the batches of one job."""

    device: torch.device
    precision: str = "32-true"
    strategy: Any = None  # Lightning's, if there are several processes.
    batch_size: int = 8
    num_workers: int = 0
    shows_progress: bool = False

    @classmethod
    def of(cls, trainer: Any, device: torch.device, **options: Any) -> "Runner":
        """Return the runner of a `Trainer`, of another runner, or of `device` if `trainer` is None."""
        if trainer is None or isinstance(trainer, cls):
            return replace(trainer or cls(device), **options)
        if trainer.precision not in PRECISIONS:
            raise ValueError(f"the precision must be one of {', '.join(PRECISIONS)}, not {trainer.precision}")
        strategy = trainer.strategy if trainer.world_size > 1 else None
        return cls(trainer.strategy.root_device, trainer.precision, strategy, **options)

    @property
    def dtype(self) -> torch.dtype | None:
        return PRECISIONS[self.precision][0]

    def autocast(self) -> AbstractContextManager[Any]:
        if (dtype := PRECISIONS[self.precision][1]) is None:
            return nullcontext()
        return torch.autocast(self.device.type, torch.bfloat16 if self.device.type == "cpu" else dtype)

    def run(self, work: "Callable[[Runner, list[int]], Iterator[T]]", indices: list[int]) -> Iterator[T]:
        """Yield all that `work` yields for the `indices`. Each process does a share, and gets it all."""
        if self.strategy is None:
            yield from work(self, indices)
        elif not is_spawned(self.strategy):
            # The other processes run the whole program, and arrive here too.
            self.strategy.launcher.launch(lambda: None)
            yield from self._exchange(work, indices)
        else:  # The results come back through a file, since they could overflow the launcher's pipe.
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "results")
                self.strategy.launcher.launch(self._write_results, work, indices, path)
                with path.open("rb") as file:
                    while file.peek(1):
                        yield pickle.load(file)

    def _exchange(self, work: Callable[..., Iterator[T]], indices: list[int]) -> Iterator[T]:
        self.strategy.setup_environment()
        rank, size = ranks.rank_and_size()
        wanted = sorted(set().union(*ranks.gather(indices)))  # Their caches may lack different images.
        own = work(replace(self, device=self.strategy.root_device), wanted[rank::size])
        while results := [result for result in ranks.gather(next(own, None)) if result is not None]:
            yield from results

    def _write_results(self, work: Callable[..., Iterator[Any]], indices: list[int], path: Path) -> None:
        with path.open("ab") as file:
            for result in self._exchange(work, indices):
                if ranks.is_first():
                    pickle.dump(result, file)


def is_spawned(strategy: Any) -> bool:
    """Whether a Lightning strategy runs its work in other processes, while this one waits."""
    return "MultiProcessing" in type(strategy.launcher).__name__
