"""The classes that each row is scored against: all of them if that is cheap, else its nearest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.progress import track
from rqda_torch._fitting.sample import Sample
from rqda_torch._fitting.spectra import whitening

_PAIRS = 2**19  # Of a member of a set and a class. It bounds the time and memory of the scores.
_FEWEST_RIVALS = 32
_BLOCK_ELEMENTS = 2**23


@dataclass(frozen=True)
class Rivals:
    """M of K classes for each of N rows, its own among them. Scores are laid out as `(G, M, N)`."""

    table: Tensor  # (M, N), ascending down each column
    owners: Tensor  # (N,), sorted
    classes: int

    @classmethod
    def everyone(cls, owners: Tensor, classes: int) -> "Rivals":
        return cls(
            torch.arange(classes, device=owners.device)[:, None].expand(-1, len(owners)), owners, classes
        )

    @property
    def is_complete(self) -> bool:
        return len(self.table) == self.classes

    @cached_property
    def own(self) -> Tensor:
        """`(1, 1, N)`: where each row's own class is."""
        return (self.table < self.owners).sum(0)[None, None]

    @cached_property
    def _by_class(self) -> tuple[Tensor, Tensor]:
        flat = self.table.flatten()
        return flat.argsort(stable=True), flat.bincount(minlength=self.classes)

    @cached_property
    def by_pair(self) -> tuple[Tensor, Tensor, Tensor]:
        """The order that sorts the flat table by owner * K + rival; those keys; and the count of each."""
        keys, order = (self.owners * self.classes + self.table).flatten().sort(stable=True)
        keys, lengths = keys.unique_consecutive(return_counts=True)
        return order, keys, lengths

    def pairs(self, step: str) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each class that is a rival or the owner of some rows, those rows, and its slot in each of them."""
        order, lengths = self._by_class
        for k, flat in enumerate(track(order.split(lengths.tolist()), step)):
            if len(flat):
                yield k, flat % len(self.owners), flat // len(self.owners)

    def spread(self, values: Tensor) -> Tensor:
        """A value for each class, `(G, K)`, laid out to broadcast against scores."""
        return values[:, :, None] if self.is_complete else values[:, self.table]

    def collect(self, values: Tensor) -> Tensor:
        """Sum `(G, M, N)` by class, `(G, K)`. Unlike `index_add`, this is deterministic."""
        if self.is_complete:
            return values.sum(2)
        order, lengths = self._by_class
        return torch.segment_reduce(values.flatten(1).T[order], "sum", lengths=lengths).T


def rival_count(members: int, classes: int) -> int:
    return min(classes, max(_FEWEST_RIVALS, _PAIRS // members))


def nearest_rivals(frame: Frame, sample: Sample, pooling: float, allowances: Tensor | None = None, count: int | None = None) -> Rivals:
    """The `count` classes of least √q - allowance, at γ = 0.

    The noise in the mean of a small class adds to every distance from it. Its bias will make up for
    that, so without `allowances` `(K,)` the expected noise is taken off.
    """
    classes = len(frame.classes)
    count = count or rival_count(sum(batch.rows.numel() for batch in sample.batches), classes)
    if count >= classes:
        return Rivals.everyone(sample.owners, classes)
    scale = whitening(frame, pooling)
    means = frame.means * scale
    if allowances is None:
        typical = (sample.residuals.square().mean(0) * scale.square()).sum()
        allowances = (typical * (1 + 1 / frame.independent)).sqrt()
    step = max(1, _BLOCK_ELEMENTS // max(classes, len(scale)))
    nearest = []
    for start in track(range(0, len(sample.owners), step), "near classes"):
        owners = sample.owners[start : start + step]
        rows = sample.residuals[sample.own_residuals[start : start + step]] * scale + means[owners]
        distances = torch.cdist(rows, means).sub_(allowances).scatter_(1, owners[:, None], -torch.inf)
        nearest.append(distances.topk(count, largest=False).indices.sort().values)
    return Rivals(torch.cat(nearest).T.contiguous(), sample.owners, classes)
