"""The classes that each row is scored against: all of them if that is cheap, else its nearest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.progress import track
from rqda_torch._fitting.sample import Sample, evenly_spread
from rqda_torch._fitting.spectra import whitening

_PAIRS = 2**19  # Of a member of a set and a class. It bounds the time and memory of the scores.
_FEWEST_RIVALS = 32
REACH_PROBES = 4096
_BLOCK_ELEMENTS = 2**22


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


def nearest_rivals(frame: Frame, sample: Sample, pooling: float, count: int | None = None) -> Rivals:
    """The `count` classes that are nearest to each row at γ = 0, each measured by its own reach."""
    classes = len(frame.classes)
    count = count or rival_count(sum(batch.rows.numel() for batch in sample.batches), classes)
    if count >= classes:
        return Rivals.everyone(sample.owners, classes)
    scale = whitening(frame, pooling)
    means = frame.means * scale
    lengths = means.square().sum(1)

    def distances(index: Tensor, own: float) -> Tensor:
        owners = sample.owners[index]
        rows = torch.addcmul(means[owners], sample.residuals[sample.own_residuals[index]], scale)
        return torch.addmm(lengths, rows, means.T, alpha=-2).scatter_(1, owners[:, None], own)

    # A class that was no row's rival would get a bias without bound, and win every new row. A class's
    # reach is how near its nearest rows are, and allowing for it makes all rivals about equally often.
    probes = evenly_spread(sample.residuals.norm(dim=1)[sample.own_residuals], REACH_PROBES)
    rank, reaches = len(probes) * count // (2 * classes), torch.zeros_like(lengths)
    if rank:
        probed = distances(probes, torch.nan)
        probed = probed.sub_(probed.nanmean(1, keepdim=True)).nan_to_num_(torch.inf)
        reaches = probed.topk(rank, dim=0, largest=False).values[-1]

    blocks = torch.arange(len(sample.owners), device=scale.device).split(
        max(1, _BLOCK_ELEMENTS // max(classes, len(scale)))
    )
    nearest = [
        distances(block, -torch.inf).sub_(reaches).topk(count, largest=False).indices
        for block in track(blocks, "near classes")
    ]
    return Rivals(torch.cat(nearest).sort().values.T.contiguous(), sample.owners, classes)
