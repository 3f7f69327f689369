"""The bounded summary of one class: some rows, and the moments of the others."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    weight: Tensor  # ()
    mean: Tensor  # (p,)
    scatter: Tensor  # (p, p), centred

    @classmethod
    def of(cls, rows: Tensor, weights: Tensor) -> "Moments":
        mean = weighted_mean(rows, weights)
        centred = (rows - mean).mul_(weights.sqrt()[:, None])
        return cls(weights.sum(), mean, gram(centred))

    def to(self, device: torch.device) -> "Moments":
        return Moments(self.weight.to(device), self.mean.to(device), self.scatter.to(device))

    def merged(self, other: "Moments | None") -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque."""
        if other is None:
            return self
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        scatter = (self.scatter + other.scatter).addr_(step, step * (self.weight * share))
        return Moments(weight, self.mean + step * share, scatter)


def gram(rows: Tensor) -> Tensor:
    """`rows.T @ rows`, with a quarter of the work saved by symmetry."""
    half = rows.shape[1] // 2
    left, right = rows[:, :half], rows[:, half:]
    product = rows.new_empty(rows.shape[1], rows.shape[1])
    torch.mm(left.T, rows, out=product[:half])
    product[half:, :half], product[half:, half:] = product[:half, half:].T, right.T @ right
    return product


def weighted_mean(rows: Tensor, weights: Tensor) -> Tensor:
    """Taken about the first row, so that a constant column keeps its value exactly."""
    return rows[0] + (weights / weights.sum()) @ (rows - rows[0])


def _scramble(bits: Tensor) -> Tensor:
    for multiplier in (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x14057B7EF767814F):
        bits = bits * multiplier
        bits = bits ^ ((bits >> 32) & 0xFFFFFFFF)
    return bits


def content_hash(rows: Tensor) -> Tensor:
    """A 64-bit hash of each float64 row. Saved statistics depend on it, so it must never change."""
    bits = (rows + 0.0).view(torch.int64)  # Adding zero turns -0.0 into 0.0.
    keys = _scramble(torch.arange(1, rows.shape[1] + 1, device=rows.device)) | 1
    return _scramble((bits >> 32).bitwise_xor_(bits).mul_(keys).sum(1))


class ClassSummary:
    """Distinct rows with their total weights, and the moments of the rows that did not fit.

    Every row is kept until there are more than both `sample_size` and the number of features. From then
    on, only the `sample_size` rows of smallest content hash are. A row that ends among those was never
    dropped on the way, so the result depends neither on the order of the rows nor on how they were split.
    Tensors are never changed in place, so summaries may share them.
    """

    def __init__(self, sample_size: int) -> None:
        self.sample_size = sample_size
        self.seen = 0  # Rows added, repeats included, whatever their weights.
        self._dropped: Moments | None = None
        self._parts: list[tuple[Tensor, Tensor]] = []
        self._unsorted = 0
        self._bar: Tensor | None = None  # The largest hash of a full sample, which is then the first part.

    def add(self, rows: Tensor, weights: Tensor, seen: int, dropped: Moments | None = None) -> None:
        self._parts.append((rows, weights))
        self._unsorted += len(rows)
        self.seen += seen
        if dropped is not None:
            self._dropped = dropped.merged(self._dropped)
        most = max(self.sample_size // (2 if self._bar is None else 8), 256)
        if self._unsorted > most:
            self._sift()
            if self._unsorted > most // 2:
                self._compact()

    def contents(self) -> tuple[Tensor, Tensor, Moments | None]:
        """The kept rows `(n, p)` in hash order, their weights `(n,)`, and the moments of the others."""
        if self._unsorted:
            self._compact()
        return *self._parts[0], self._dropped

    def weight(self) -> Tensor:
        _, weights, dropped = self.contents()
        return weights.sum() if dropped is None else weights.sum() + dropped.weight

    def mean(self) -> Tensor:
        rows, weights, dropped = self.contents()
        mean = weighted_mean(rows, weights)
        return mean if dropped is None else mean.lerp(dropped.mean, dropped.weight / self.weight())

    def moments(self) -> Moments:
        rows, weights, dropped = self.contents()
        return Moments.of(rows, weights).merged(dropped)

    def _drop(self, rows: Tensor, weights: Tensor, index: Tensor) -> None:
        if len(index):
            self._dropped = Moments.of(rows.index_select(0, index), weights[index]).merged(self._dropped)

    def _sift(self) -> None:
        """Drop new rows that cannot enter the sample: rebuilding it often would fragment the heap."""
        if self._bar is None:
            return
        rows, weights = map(torch.cat, zip(*self._parts[1:], strict=True))
        enters = content_hash(rows) <= self._bar
        self._drop(rows, weights, (~enters).nonzero()[:, 0])
        self._parts[1:], self._unsorted = [(rows[enters], weights[enters])], int(enters.sum())

    def _compact(self) -> None:
        rows, weights = map(torch.cat, zip(*self._parts, strict=True))
        hashes, order = content_hash(rows).sort(stable=True)
        hashes, repeats = hashes.unique_consecutive(return_counts=True)
        if len(repeats) < len(order):
            totals = torch.segment_reduce(weights[order], "sum", lengths=repeats)
            order = order[repeats.cumsum(0) - repeats]
            weights[order] = totals
        keep = self.sample_size
        if len(order) > (max(keep, rows.shape[1]) if self._dropped is None else keep):
            self._drop(rows, weights, order[keep:])
            order, self._bar = order[:keep], hashes[keep - 1].clone()
        self._parts, self._unsorted = [(rows.index_select(0, order), weights[order])], 0
