"""Calibrate candidates on their held-out distances, and weigh them against each other."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.calibration.temperature import Objective, calibrate
from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.loo.sampled_classes import SampledClasses
from rqda_torch._fitting.loo.scored_rows import ScoredRows
from rqda_torch._progress import track
from rqda_torch._rule.error_estimators import balanced_size

_BATCH_ELEMENTS = 2**19
_LEAST_RIDGE = 1e-6  # Pins the bias of a class that overlaps no other, and the sum of the biases.


@dataclass(frozen=True)
class CandidateScores:
    """G calibrated candidates."""

    inverse_temperatures: Tensor  # (G,)
    biases: Tensor  # (G, K)
    briers: Tensor  # (G, N): the Brier score of each row
    losses: Tensor  # (G,): their class-balanced mean
    errors: Tensor  # (G,): balanced error, by counting


def balanced_objective(basis: PooledBasis, sample: ScoredRows, rivals: SampledClasses) -> Objective:
    classes = rivals.classes
    rows = balanced_size(sample.rows * ~basis.is_stray)
    ridges = torch.full_like(sample.rows, _LEAST_RIDGE / classes)
    votes = sample.weights * ~basis.is_stray[sample.targets]
    return Objective(rivals, sample.weights / classes, rows, ridges, votes=votes / votes.sum())


def evaluate_candidates(distances: Tensor, objective: Objective) -> CandidateScores:
    """Calibrate and score candidates from their `distances` `(G, M, N)`."""
    rivals, guess = objective.rivals, None
    inverse_temperatures, biases, briers, mistakes = [], [], [], []
    for batch in track(distances.split(max(1, _BATCH_ELEMENTS // rivals.table.numel())), "calibrating"):
        inverse_temperature, bias, guess = calibrate(batch, objective, guess)
        masses = rivals.counted(rivals.spread(bias) - inverse_temperature[:, None, None] * batch).softmax(1)
        probabilities = masses if rivals.importance_weights is None else masses / rivals.importance_weights
        own = probabilities.take_along_dim(rivals.own, 1)[:, 0]
        inverse_temperatures.append(inverse_temperature)
        biases.append(bias)
        briers.append(1 - 2 * own + (masses * probabilities).sum(1))
        mistakes.append(
            torch.where(inverse_temperature[:, None] > 0, (own < probabilities.amax(1)).to(own), 1 - own)
        )
    brier, weights = torch.cat(briers), objective.votes
    return CandidateScores(
        torch.cat(inverse_temperatures),
        torch.cat(biases),
        brier,
        brier @ weights,
        torch.cat(mistakes) @ weights,
    )


def candidate_weights(trial: CandidateScores, objective: Objective) -> Tensor:
    """`(G,)` weights by exp(-rows * loss). With few rows, their centre is steadier than their peak."""
    usable = (trial.inverse_temperatures > 0) | (trial.inverse_temperatures == 0).all()
    return torch.where(usable, -objective.rows * trial.losses, -torch.inf).softmax(0)
