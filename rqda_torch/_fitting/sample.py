"""The rows that leave-one-out scores."""

from dataclasses import dataclass
from statistics import harmonic_mean

import torch
from torch import Tensor

from rqda_torch._fitting.frame import Frame

_SCORED_ROWS = 2**14  # In all classes together. It bounds the time and memory of leave-one-out.


@dataclass(frozen=True)
class Sample:
    """N rows, sorted by class."""

    residuals: Tensor  # (N, d): each row less its class mean
    owners: Tensor  # (N,): class of each row
    weights: Tensor  # (N,)


def scored_rows(sizes: list[int]) -> int:
    """Most rows of a class to score. The small classes set the noise, so many more would tell little."""
    typical = round(harmonic_mean([max(size, 5) for size in sizes]))
    wanted = max(3 * typical, min(256, 2048 // len(sizes)))
    return max(8, min(wanted, 4096, _SCORED_ROWS // len(sizes)))


def evenly_spread(residuals: Tensor, most: int) -> Tensor:
    """Rows evenly spaced by distance from the mean: a choice that order, scale and offset cannot change."""
    steps = torch.arange(min(most, len(residuals)), device=residuals.device)
    if len(residuals) <= most:
        return steps
    return residuals.norm(dim=1).argsort(stable=True)[(2 * steps + 1) * len(residuals) // (2 * most)]


def draw_sample(frame: Frame) -> Sample:
    most = scored_rows([len(each.rows) for each in frame.classes])
    residuals, weights = [], []
    for each in frame.classes:
        chosen = evenly_spread(each.residuals(), most)
        residuals.append(each.rows[chosen] - each.mean)
        weights.append(each.weights[chosen])
    owners = torch.repeat_interleave(torch.tensor(list(map(len, weights)), device=frame.means.device))
    return Sample(frame.rotate(torch.cat(residuals)), owners, torch.cat(weights))
