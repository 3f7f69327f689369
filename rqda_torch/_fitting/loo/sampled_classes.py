"""The classes that each row is scored against: all of them if that is cheap, else its nearest and a few more.

Against its nearest rivals alone, a row of a hard task seems further from its own class than from the
others, and the fit would see no signal. So the further classes are cut into runs by their distance, and one
class stands for each run: the row's own if it is there, else the middle one. That is a sampled softmax.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import whitening
from rqda_torch._fitting.loo.scored_rows import ScoredRows, evenly_spread
from rqda_torch._progress import track

_PAIRS = 2**19  # Of a member of a set and a class. It bounds the time and memory of the scores.
_FEWEST_RIVALS = 32
_SINGLE_SHARE = 0.65
REACH_PROBES = 4096
_BLOCK_ELEMENTS = 2**22


@dataclass(frozen=True)
class SampledClasses:
    """M of K classes for each of N rows, its own among them. Scores are laid out as `(G, M, N)`."""

    table: Tensor  # (M, N), ascending down each column
    targets: Tensor  # (N,), sorted
    classes: int
    importance_weights: Tensor | None = None  # (M, N): how many classes each entry counts as, if not 1

    @classmethod
    def of(cls, blocks: Iterable[Tensor], targets: Tensor, classes: int, count: int) -> "SampledClasses":
        """`count` for each row, from consecutive `blocks` `(n, K)` of the rows' distances."""
        ends = _run_ends(count, classes).to(targets.device)
        sizes = ends.diff(prepend=ends.new_zeros(1))
        tables, start = [], 0
        for distances in blocks:
            own, order = targets[start : start + len(distances), None], distances.argsort(dim=1, stable=True)
            own_runs = torch.searchsorted(ends, (order == own).nonzero()[:, 1:].contiguous(), right=True)
            tables.append(order[:, ends - 1 - sizes // 2].scatter_(1, own_runs, own))
            start += len(distances)
        table, runs = torch.cat(tables).T.contiguous().sort(0)
        return cls(table, targets, classes, sizes[runs].double())

    @classmethod
    def everyone(cls, targets: Tensor, classes: int) -> "SampledClasses":
        return cls(
            torch.arange(classes, device=targets.device)[:, None].expand(-1, len(targets)), targets, classes
        )

    @property
    def is_complete(self) -> bool:
        return len(self.table) == self.classes

    @cached_property
    def own(self) -> Tensor:
        """`(1, 1, N)`: where each row's own class is."""
        return (self.table < self.targets).sum(0)[None, None]

    @cached_property
    def _by_class(self) -> tuple[Tensor, Tensor]:
        flat = self.table.flatten()
        return flat.argsort(stable=True), flat.bincount(minlength=self.classes)

    @cached_property
    def by_pair(self) -> tuple[Tensor, Tensor, Tensor]:
        """The order that sorts the flat table by owner * K + rival; those keys; and the count of each."""
        keys, order = (self.targets * self.classes + self.table).flatten().sort(stable=True)
        keys, lengths = keys.unique_consecutive(return_counts=True)
        return order, keys, lengths

    def pairs(self, step: str) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each class that is a rival or the owner of some rows, those rows, and its slot in each of them."""
        order, lengths = self._by_class
        for k, flat in enumerate(track(order.split(lengths.tolist()), step)):
            if len(flat):
                yield k, flat % len(self.targets), flat // len(self.targets)

    def counted(self, logits: Tensor) -> Tensor:
        """`logits` `(G, M, N)`, raised so that each entry's odds are those of all that it stands for."""
        return logits if self.importance_weights is None else logits + self.importance_weights.log()

    def mean(self, values: Tensor) -> Tensor:
        """Of `values` `(G, M, N)` over all classes, `(G, N)`."""
        return (
            values.mean(1)
            if self.importance_weights is None
            else (values * self.importance_weights).sum(1) / self.classes
        )

    def spread(self, values: Tensor) -> Tensor:
        """A value for each class, `(G, K)`, laid out to broadcast against scores."""
        return values[:, :, None] if self.is_complete else values[:, self.table]

    def collect(self, values: Tensor) -> Tensor:
        """Sum `(G, M, N)` by class, `(G, K)`. Unlike `index_add`, this is deterministic."""
        if self.is_complete:
            return values.sum(2)
        order, lengths = self._by_class
        return torch.segment_reduce(values.flatten(1).T[order], "sum", lengths=lengths).T


def _run_ends(count: int, classes: int) -> Tensor:
    """Where each of `count` runs ends. The nearest are of one class each, and the rest grow geometrically."""
    single = math.ceil(_SINGLE_SHARE * count)
    runs = count - single
    growth = [round((classes - count + 1) ** ((run + 1) / runs)) + single + run for run in range(runs)]
    return torch.tensor([*range(1, single + 1), *growth], device="cpu")


def rival_count(members: int, classes: int) -> int:
    return min(classes, max(_FEWEST_RIVALS, _PAIRS // members))


def sample_classes(basis: PooledBasis, sample: ScoredRows, pooling: float) -> SampledClasses:
    """By the distance at γ = 0, less each class's reach."""
    classes = len(basis.classes)
    count = rival_count(sum(batch.rows.numel() for batch in sample.batches), classes)
    if count >= classes:
        return SampledClasses.everyone(sample.targets, classes)
    scale = whitening(basis, pooling)
    means = basis.means * scale
    lengths = means.square().sum(1)

    def distances(index: Tensor) -> Tensor:
        """Less the row's squared length. From its own class, it is as if the mean had not seen the row."""
        targets, residuals = sample.targets[index], sample.residuals[sample.own_residuals[index]] * scale
        sizes = basis.effective_sizes[targets].clamp(min=2)
        unseen = residuals.square().sum(1) * ((sizes / (sizes - 1)).square() - 1)
        table = torch.addmm(lengths, residuals.add_(means[targets]), means.T, alpha=-2)
        return table.scatter_add_(1, targets[:, None], unseen[:, None])

    # A class that was no row's rival would get a bias without bound, and win every new row. A class's
    # reach is how near its nearest rows are, and allowing for it makes all rivals about equally often.
    probes = evenly_spread(sample.residuals.norm(dim=1)[sample.own_residuals], REACH_PROBES)
    rank, reaches = len(probes) * count // (2 * classes), torch.zeros_like(lengths)
    if rank:
        probed = distances(probes).scatter_(1, sample.targets[probes, None], torch.nan)
        probed = probed.sub_(probed.nanmean(1, keepdim=True)).nan_to_num_(torch.inf)
        reaches = probed.topk(rank, dim=0, largest=False).values[-1]

    blocks = torch.arange(len(sample.targets), device=scale.device).split(
        max(1, _BLOCK_ELEMENTS // max(classes, len(scale)))
    )
    tables = (distances(block).sub_(reaches) for block in track(blocks, "finding similar classes"))
    return SampledClasses.of(tables, sample.targets, classes, count)
