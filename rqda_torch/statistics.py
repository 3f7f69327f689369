"""Streaming, mergeable class moments."""

from collections.abc import Mapping
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from rqda_torch._checks import inputs, memory
from rqda_torch._checks.devices import float64_device, plain_tensors
from rqda_torch._statistics.summary import ClassSummary, Moments
from rqda_torch._storage.envelope import SealedState, seal
from rqda_torch._storage.statistics import read_summaries, write_summaries

__all__ = ["ClassStatistics"]


class ClassStatistics:
    """All that a head needs of its training rows, in float64 and in bounded memory.

    Each class has a count, a mean and a centred scatter, and keeps a sample of its rows for leave-one-out
    scoring. Batch size, row order and sharding do not change the result.

    Args:
        in_features: Width of a row.
        num_classes: Labels run from 0 to `num_classes - 1`.
        sample_size: Rows that a large class keeps. By default 4,096, or fewer above 16 classes.
        device: Where the statistics live and are computed. The CPU stands in for MPS.
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        sample_size: int | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self.in_features = inputs.as_integer(in_features, "in_features", 1)
        self.num_classes = inputs.as_integer(num_classes, "num_classes", 2)
        if sample_size is None:
            sample_size = min(4096, max(64, 2**16 // self.num_classes))
        self.sample_size = inputs.as_integer(sample_size, "sample_size", 2)
        self.device = float64_device(torch.device(device))
        self._classes: dict[int, ClassSummary] = {}

    @plain_tensors()
    def update(self, features: Any, labels: Any, sample_weight: Any = None) -> Self:
        """Add `features` `(n, in_features)` with `labels` `(n,)`. A bad batch is refused whole.

        A weight of 2 in `sample_weight` `(n,)` is the same as passing the row twice.
        """
        rows = inputs.as_rows(features, self.in_features)
        labels = inputs.as_labels(labels, len(rows), self.num_classes, self.device)
        weights = inputs.as_weights(sample_weight, len(rows), self.device)
        if len(rows) > self.in_features:
            self._require_memory(labels)
        inputs.check_finite(rows, self.device)
        for span, chunk in inputs.float64_chunks(rows, self.device):
            counted = weights[span].nonzero()[:, 0]
            owners, order = labels[span][counted].sort(stable=True)
            present, sizes = owners.unique_consecutive(return_counts=True)
            for label, index in zip(present.tolist(), counted[order].split(sizes.tolist()), strict=True):
                self._summary(label).add(chunk.index_select(0, index), weights[span][index], len(index))
        return self

    @plain_tensors()
    def merge(self, other: "ClassStatistics") -> Self:
        """Add everything that `other` has seen. `other` is unchanged."""
        if not isinstance(other, ClassStatistics):
            raise TypeError(f"can only merge ClassStatistics, not a {type(other).__name__}")
        for name in ("in_features", "num_classes", "sample_size"):
            if getattr(self, name) != getattr(other, name):
                raise ValueError(
                    f"cannot merge statistics that differ in {name}: "
                    f"{getattr(self, name)} here, {getattr(other, name)} in the other"
                )
        for label, summary in other._classes.items():
            self._add(label, summary.seen, *summary.contents())
        return self

    def all_reduce(self, group: "dist.ProcessGroup | None" = None) -> Self:
        """Replace these statistics, on every rank, by the merge of all ranks'. Every rank must call it.

        Ranks send their moments and bounded samples in turn, so all end with the same bits.
        Without a process group this does nothing.
        """
        if not (dist.is_available() and dist.is_initialized()):
            return self
        shards = []
        for source in dist.get_process_group_ranks(group or dist.group.WORLD):
            mine = source == dist.get_rank()
            message = [{k: v.cpu() for k, v in self.state_dict().items()} if mine else None]
            with plain_tensors():
                dist.broadcast_object_list(message, src=source, group=group)
            shards.append(ClassStatistics.from_state_dict(message[0] or {}, device=self.device))
            if len(shards) == 2:
                shards[0].merge(shards.pop())
        self._classes = shards[0]._classes
        return self

    @property
    def counts(self) -> Tensor:
        """Rows in each class, or their total weight: float64, `(num_classes,)`."""
        counts = self._zeros(self.num_classes)
        for label, summary in self._classes.items():
            counts[label] = summary.weight()
        return counts

    @property
    def means(self) -> Tensor:
        """Class means, `(num_classes, in_features)`; zero for a class with no rows."""
        means = self._zeros(self.num_classes, self.in_features)
        for label, summary in self._classes.items():
            means[label] = summary.mean()
        return means

    def scatter(self, label: int) -> Tensor:
        """The centred scatter of a class, `(in_features, in_features)`: `count - 1` times its covariance."""
        if not 0 <= label < self.num_classes:
            raise ValueError(f"label must be in the range 0 to {self.num_classes - 1}, not {label}")
        summary = self._classes.get(int(label))
        return summary.moments().scatter if summary else self._zeros(self.in_features, self.in_features)

    def summaries(self) -> dict[int, ClassSummary]:
        """What is kept of each class that has rows, by label. It serves the fit, and is not public API."""
        return dict(sorted(self._classes.items()))

    @plain_tensors()
    def state_dict(self) -> dict[str, Tensor]:
        """Tensors for `torch.save`. Unlike a head's state, they include the sampled training rows."""
        sizes = [self.in_features, self.num_classes, self.sample_size]
        return seal({"sizes": torch.tensor(sizes, device="cpu"), **write_summaries(self.summaries())})

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any], *, device: torch.device | str = "cpu") -> Self:
        """Open saved statistics, ready to be fitted or added to."""
        saved = SealedState(state, "statistics")
        in_features, num_classes, sample_size = saved["sizes"].tolist()
        self = cls(in_features, num_classes, sample_size=sample_size, device=device)
        with plain_tensors():
            self._classes = dict(read_summaries(saved, sample_size, self.device))
        return self

    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        """Replace these statistics by saved ones of the same width and number of classes."""
        loaded = self.from_state_dict(state, device=self.device)
        if (loaded.in_features, loaded.num_classes) != (self.in_features, self.num_classes):
            raise ValueError(f"cannot load {loaded} into {self}")
        self.sample_size, self._classes = loaded.sample_size, loaded._classes
        return self

    def __getstate__(self) -> dict[str, Tensor]:
        return self.state_dict()

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        device = next((value.device for name, value in state.items() if name.endswith(".rows")), "cpu")
        self.__dict__ = self.from_state_dict(state, device=device).__dict__

    def __repr__(self) -> str:
        return f"ClassStatistics(in_features={self.in_features}, num_classes={self.num_classes})"

    def _summary(self, label: int) -> ClassSummary:
        return self._classes.setdefault(label, ClassSummary(self.sample_size))

    def _add(self, label: int, seen: int, rows: Tensor, weights: Tensor, dropped: Moments | None) -> None:
        if dropped is not None:
            dropped = dropped.to(self.device)
        self._summary(label).add(rows.to(self.device), weights.to(self.device), seen, dropped)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def _require_memory(self, labels: Tensor) -> None:
        kept = labels.bincount().clamp(max=self.sample_size + self.in_features).sum()
        memory.require(float(kept) * self.in_features, self.device, f"Adding this batch to {self}")
