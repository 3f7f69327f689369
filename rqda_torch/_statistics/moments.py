"""Weighted means and centred scatter."""

from dataclasses import dataclass

import torch
from torch import Tensor

_GRAM_BLOCK = 256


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
    """`rows.T @ rows`, with up to half of the work saved by symmetry."""
    width = rows.shape[1]
    product = rows.new_empty(width, width)
    for start in range(0, width, _GRAM_BLOCK):
        stop = start + _GRAM_BLOCK
        product[start:stop, start:] = rows[:, start:stop].T @ rows[:, start:]
        product[stop:, start:stop] = product[start:stop, stop:].T
    return product


def weighted_mean(rows: Tensor, weights: Tensor) -> Tensor:
    """Taken about the first row, so that a constant column keeps its value exactly."""
    first = rows[0].double()
    return first + (weights / weights.sum()) @ (rows - first)
