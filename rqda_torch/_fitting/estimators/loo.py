"""Choose κ, γ₀ and the biases from leave-one-out scores, which assume no distribution."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.estimators import Tuning
from rqda_torch._fitting.estimators.calibration import calibrate
from rqda_torch._fitting.estimators.loo_scores import class_scores, pooled_scores
from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.sample import draw_sample
from rqda_torch._fitting.spectra import class_gammas, decompose
from rqda_torch._rule.evidence import HeldOutEvidence, balance

# The grids are densest where pretrained features end up, so they act as the prior of the choice.
_POOLINGS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)  # κ s
_RATIOS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # γ₀ / κ
_BATCH_ELEMENTS = 2**19


@dataclass(frozen=True)
class _Trial:
    """G calibrated candidates."""

    slopes: Tensor  # (G,)
    biases: Tensor  # (G, K)
    losses: Tensor  # (G,): class-balanced Brier score
    errors: Tensor  # (G,): balanced error, by counting


def tune(frame: Frame, gamma: float | None, pooling: float | None) -> Tuning:
    """Choose κ with γ = 0, where a candidate needs no decomposition, and then γ₀ at that κ."""
    sample = draw_sample(frame)
    owners, classes = sample.owners, len(frame.counts)
    weights, sizes = balance(sample.weights, owners, classes)
    rows = float(classes**2 / sizes.reciprocal().sum())
    batch = max(1, _BATCH_ELEMENTS // (len(owners) * classes))

    tried = []
    if pooling is None:
        poolings = weights.new_tensor(_POOLINGS)
        batches = (pooled_scores(frame, sample, part).sqrt_() for part in poolings.split(batch))
        trial = _judge(batches, owners, weights / classes, rows)
        pooling = float((_beliefs(trial, rows) @ poolings.log()).exp())
        tried.append(torch.stack([poolings, torch.zeros_like(poolings), trial.losses, trial.errors], 1))

    grid = weights.new_tensor(_RATIOS) * (pooling or 1.0) if gamma is None else weights.new_tensor([gamma])
    spectra = [decompose(frame, k, pooling) for k in range(classes)]
    gammas = class_gammas(frame, spectra[frame.rarest], grid, frame.counts - 1)
    distances = class_scores(frame, sample, pooling, spectra, gammas).sqrt_()
    trial = _judge(distances.split(batch), owners, weights / classes, rows)
    tried.append(torch.stack([torch.full_like(grid, pooling), grid, trial.losses, trial.errors], 1))

    best = int((_beliefs(trial, rows).cumsum(0) < 0.5).sum())  # the median
    slope, offsets = trial.slopes[best], trial.biases[best].clone()
    evidence = HeldOutEvidence(offsets - slope * distances[best], owners, weights, offsets)
    return Tuning(pooling, spectra, gammas[best], slope, evidence, torch.cat(tried))


def _judge(batches: Iterable[Tensor], owners: Tensor, weights: Tensor, rows: float) -> _Trial:
    """Calibrate and score candidates, whose distances come in `batches` of `(G, N, K)`."""
    parts, guess = [], None
    for distances in batches:
        slopes, biases, guess = calibrate(distances, owners, weights, rows, guess)
        logits = (biases[:, None] - slopes[:, None, None] * distances).mT.contiguous()
        probabilities = logits.softmax(1)
        own = probabilities.take_along_dim(owners[None, None], 1)[:, 0]
        brier = 1 - 2 * own + probabilities.square().sum(1)
        wrong = torch.where(slopes[:, None] > 0, (own < probabilities.amax(1)).to(own), 1 - own)
        parts.append((slopes, biases, brier @ weights, wrong @ weights))
    return _Trial(*map(torch.cat, zip(*parts, strict=True)))


def _beliefs(trial: _Trial, rows: float) -> Tensor:
    """`(G,)` weights by exp(-rows * loss). With few rows, their centre is steadier than their peak."""
    usable = (trial.slopes > 0) | (trial.slopes == 0).all()
    return torch.where(usable, -rows * trial.losses, -torch.inf).softmax(0)
