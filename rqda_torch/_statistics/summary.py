"""The bounded summary of one class: some rows, and the moments of the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._statistics.hashes import content_hash
from rqda_torch._statistics.moments import Moments, weighted_mean

_FEWEST_GROUPS = 8  # In a sample, however large they are.


class Rows(NamedTuple):
    values: Tensor  # (n, p); float32 if they came so, which halves the memory of a large fit
    weights: Tensor  # (n,)
    groups: Tensor  # (n,): the hash of each row's group, or 0

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        return cls(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def take(self, index: Tensor) -> "Rows":
        return Rows(*(column.index_select(0, index) for column in self))

    def to(self, device: torch.device) -> "Rows":
        return Rows(*(column.to(device) for column in self))


class ClassSummary:
    """Distinct rows with their total weights, and the moments of the rows that did not fit.

    A row's key is the hash of its group, or of its content if it has no group. Every row is kept until
    there are more than both `sample_size` and the number of features. From then on, only the rows of
    smallest key are: `sample_size` of them, and the rest of the last group. A row that ends among those was
    never dropped on the way, so the result depends neither on the order of the rows nor on how they were
    split. Tensors are never changed in place, so summaries may share them.
    """

    def __init__(self, sample_size: int) -> None:
        self.sample_size = sample_size
        self.seen = 0  # Rows added, repeats included, whatever their weights.
        self._dropped: Moments | None = None
        self._parts: list[Rows] = []
        self._unsorted = 0
        self._bar: Tensor | None = None  # The largest key of a full sample, which is then the first part.

    def add(self, rows: Rows, seen: int, dropped: Moments | None = None) -> None:
        self._parts.append(rows)
        self._unsorted += len(rows.values)
        self.seen += seen
        if dropped is not None:
            self._dropped = dropped.merged(self._dropped)
        kept = max(self.sample_size, len(self._parts[0].values))
        most = max(kept // (2 if self._bar is None else 8), 256)
        if self._unsorted > most:
            self._sift()
            if self._unsorted > most // 2:
                self._compact()

    def contents(self) -> tuple[Rows, Moments | None]:
        """The kept rows in the order of their keys, and the moments of the others."""
        if len(self._parts) > 1 or self._unsorted:
            self._compact()
        return self._parts[0], self._dropped

    def weight(self) -> Tensor:
        rows, dropped = self.contents()
        return rows.weights.sum() if dropped is None else rows.weights.sum() + dropped.weight

    def mean(self) -> Tensor:
        rows, dropped = self.contents()
        mean = weighted_mean(rows.values, rows.weights)
        return mean if dropped is None else mean.lerp(dropped.mean, dropped.weight / self.weight())

    def moments(self) -> Moments:
        rows, dropped = self.contents()
        return Moments.of(rows.values, rows.weights).merged(dropped)

    def _drop(self, rows: Rows) -> None:
        if len(rows.values):
            self._dropped = Moments.of(rows.values, rows.weights).merged(self._dropped)

    def _sift(self) -> None:
        """Drop new rows that cannot enter the sample: rebuilding it often would fragment the heap."""
        if self._bar is None:
            return
        rows = Rows.joined(self._parts[1:])
        enters = _keys(rows.groups, content_hash(rows.values)) <= self._bar
        self._drop(rows.take((~enters).nonzero()[:, 0]))
        self._parts[1:], self._unsorted = [rows.take(enters.nonzero()[:, 0])], int(enters.sum())

    def _compact(self) -> None:
        rows = Rows.joined(self._parts)
        order, keys, totals = _distinct(rows)
        rows.weights[order] = totals
        outgrown = self._dropped is not None or len(order) > rows.values.shape[1]
        different, fewest = keys.unique_consecutive(), min(_FEWEST_GROUPS, self.sample_size)
        if outgrown and len(order) > self.sample_size and len(different) >= fewest:
            self._bar = keys[self.sample_size - 1].maximum(different[fewest - 1])
            self._drop(rows.take(order[keys > self._bar]))
            order = order[keys <= self._bar]
        self._parts, self._unsorted = [rows.take(order)], 0


def _keys(groups: Tensor, hashes: Tensor) -> Tensor:
    return torch.where(groups == 0, hashes, groups)


def _distinct(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """One position for each distinct row of each group, by key; their keys; and their total weights."""
    hashes = content_hash(rows.values)
    by_content = hashes.argsort(stable=True)
    keys, by_key = _keys(rows.groups, hashes)[by_content].sort(stable=True)
    order = by_content[by_key]
    is_first = torch.ones_like(order, dtype=torch.bool)
    is_first[1:] = (keys.diff() != 0) | (hashes[order].diff() != 0)
    repeats = (is_first.cumsum(0) - 1).bincount()
    return order[is_first], keys[is_first], torch.segment_reduce(rows.weights[order], "sum", lengths=repeats)
