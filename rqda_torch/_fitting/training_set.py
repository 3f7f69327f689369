"""The classes that a fit starts from, and which of their rows are related."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rqda_torch._statistics.moments import Moments, gram, weighted_mean
from rqda_torch._statistics.summary import Summary

_DISCRETE_WIDTH = 8  # With fewer features than this, independent rows may well be equal.
_FEW_ROWS = 8


@dataclass(frozen=True)
class ClassRows:
    """One class. A unit is one of its groups, or a row that has no group."""

    label: int
    rows: Tensor  # (n, p): the distinct rows that the statistics kept
    weights: Tensor  # (n,)
    groups: Tensor  # (n,): the hash of each row's group, or 0
    dropped: Moments | None  # of the other rows
    count: float
    mean: Tensor  # (p,)
    neighbours: Tensor | None = None  # (L, 2), sorted: a unit, and another that must be left out with it

    @classmethod
    def of(cls, label: int, summary: Summary, mean: Tensor) -> "ClassRows":
        kept, all_dropped = summary.contents()
        rows, _, weights, groups, _ = kept.where(kept.labels == label)
        dropped, total, seen = (
            all_dropped.get(label),
            float(summary.counts()[label]),
            int(summary.seen[label]),
        )
        # Weights are frequencies, but a class never counts for less than its rows: weights may sum to 1.
        boost = max(seen / total, 1.0)
        if dropped is not None and boost > 1:
            dropped = Moments(dropped.weight * boost, dropped.mean, dropped.scatter * boost)
        count = max(total, float(seen))
        return cls(label, rows, weights * boost, groups, dropped, count, mean)

    def only(self, kept: Tensor | slice) -> "ClassRows":
        """The class as if it had no rows but `rows[kept]`."""
        rows, weights = self.rows[kept], self.weights[kept]
        weights = weights / weights.mean().clamp(max=1)
        mean = weighted_mean(rows, weights)
        return ClassRows(self.label, rows, weights, self.groups[kept], None, float(weights.sum()), mean)

    @property
    def degrees(self) -> float:
        """m, the divisor of the covariance."""
        return self.count - 1 if self.count > 1 else 1.0

    @cached_property
    def units(self) -> Tensor:
        """`(n,)`: the unit of each row, counted from 0. The rows of a group are next to each other."""
        starts = self.groups == 0
        starts[0] = True
        starts[1:] |= self.groups.diff() != 0
        return starts.cumsum(0) - 1

    @cached_property
    def can_hold_out(self) -> bool:
        return bool(self.units[-1] > 0)

    @cached_property
    def removable(self) -> Tensor:
        """`(n,)`: the weight that leaves with each row. Its copies go too, or they would flatter it."""
        if not self.can_hold_out:
            return torch.zeros_like(self.weights)
        if len(self.rows) <= _FEW_ROWS and len(self.mean) >= _DISCRETE_WIDTH:
            return self.weights
        # In discrete data one value can be most of a class, and without it the class would be another one.
        return torch.where(self.groups == 0, self.weights.clamp(max=max(self.count / 4, 1)), self.weights)

    def by_unit(self, values: Tensor) -> Tensor:
        """Sum `values` `(n, ...)` over each unit."""
        return torch.segment_reduce(values, "sum", lengths=self.units.bincount())

    def by_block(self, values: Tensor) -> Tensor:
        """For each unit, the sum of `values` `(n,)` over its block: itself and its near neighbours."""
        own = self.by_unit(values)
        if self.neighbours is None:
            return own
        lengths = self.neighbours[:, 0].bincount(minlength=len(own))
        return own + torch.segment_reduce(own[self.neighbours[:, 1]], "sum", lengths=lengths)

    @cached_property
    def effective_sizes(self) -> float:
        """The effective number of independent rows: a row that leaves with g - 1 others counts 1 / g."""
        if not self.can_hold_out:
            return 1.0
        kept = (self.by_unit(self.weights) / self.by_block(self.removable)).sum()
        return float(kept if self.dropped is None else kept * self.count / self.weights.sum())

    def residuals(self) -> Tensor:
        return self.rows - self.mean

    def root_weights(self) -> Tensor:
        """`(n, 1)`: what turns the residuals into a root R of the covariance, S = RᵀR."""
        return (self.weights / self.degrees).sqrt()[:, None]

    def variances(self) -> Tensor:
        """The diagonal of the covariance, `(p,)`."""
        scatter = self.weights @ self.residuals().square_()
        if self.dropped is not None:
            scatter += (
                self.dropped.scatter.diagonal() + self.dropped.weight * (self.dropped.mean - self.mean) ** 2
            )
        return scatter / self.degrees

    def covariance(self) -> Tensor:
        """S, `(p, p)`."""
        covariance = gram(self.residuals().mul_(self.root_weights()))
        if self.dropped is not None:
            step = self.dropped.mean - self.mean
            covariance += torch.addr(self.dropped.scatter, step, step * self.dropped.weight) / self.degrees
        return covariance
