"""The classes that a fit starts from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._statistics.moments import Moments, gram
from rqda_torch._statistics.summary import ClassSummary


@dataclass(frozen=True)
class ClassRows:
    """One class, in the units of the features."""

    label: int
    rows: Tensor  # (n, p): the distinct rows that the statistics kept
    weights: Tensor  # (n,)
    dropped: Moments | None  # of the other rows
    count: float
    mean: Tensor  # (p,)

    @classmethod
    def of(cls, label: int, summary: ClassSummary) -> "ClassRows":
        (rows, weights, _), dropped = summary.contents()
        total = float(summary.weight())
        # Weights are frequencies, but a class never counts for less than its rows: weights may sum to 1.
        boost = max(summary.seen / total, 1.0)
        if dropped is not None and boost > 1:
            dropped = Moments(dropped.weight * boost, dropped.mean, dropped.scatter * boost)
        return cls(label, rows, weights * boost, dropped, max(total, float(summary.seen)), summary.mean())

    @property
    def degrees(self) -> float:
        """m, the divisor of the covariance."""
        return self.count - 1 if self.count > 1 else 1.0

    def residuals(self) -> Tensor:
        return self.rows - self.mean

    def root_weights(self) -> Tensor:
        """`(n, 1)`: what turns the residuals into a root R of the covariance, S = RᵀR."""
        return (self.weights / self.degrees).sqrt()[:, None]

    def spread(self) -> float:
        """The trace of the covariance."""
        if self.dropped is not None:
            return float(self.covariance().trace())
        return float(self.residuals().mul_(self.root_weights()).square().sum())

    def covariance(self) -> Tensor:
        """S, `(p, p)`."""
        covariance = gram(self.residuals().mul_(self.root_weights()))
        if self.dropped is not None:
            step = self.dropped.mean - self.mean
            covariance += torch.addr(self.dropped.scatter, step, step * self.dropped.weight) / self.degrees
        return covariance
