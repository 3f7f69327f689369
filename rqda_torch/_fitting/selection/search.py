"""Choose κ, γ₀, the rank and the biases from held-out scores, which assume no distribution."""

from dataclasses import replace

import torch
from torch import Tensor

from rqda_torch._fitting.calibration.temperature import Objective
from rqda_torch._fitting.covariance.pooled import TOO_FEW_TO_TUNE, PooledBasis
from rqda_torch._fitting.covariance.spectra import class_gammas, decompose
from rqda_torch._fitting.loo import truncation
from rqda_torch._fitting.loo.sampled_classes import sample_classes
from rqda_torch._fitting.loo.scored_rows import ScoredRows, build_sample, choose_rows
from rqda_torch._fitting.loo.scores import ScoreTables, pooled_distances
from rqda_torch._fitting.selection import nearest_mean
from rqda_torch._fitting.selection.candidates import (
    CandidateScores,
    balanced_objective,
    candidate_weights,
    evaluate_candidates,
)
from rqda_torch._fitting.tuning import Tuning
from rqda_torch._rule.error_estimators import HeldOutEstimator

# The grids are densest where pretrained features end up, so they act as the prior of the choice.
_POOLINGS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)  # κ s
_RATIOS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # γ₀ / κ
_TOO_FEW_TO_SEE = 10  # Rows a class, below which a real signal often fails to show.


def tune(
    basis: PooledBasis, gamma: float | None, pooling: float | None, max_rank: int | str | None
) -> Tuning:
    """Choose κ with γ = 0, where a candidate needs no decomposition; then γ₀ at that κ; then the rank."""
    is_tiny = gamma is None and all(len(each.rows) <= TOO_FEW_TO_TUNE for each in basis.classes)
    if is_tiny or not any(each.can_hold_out for each in basis.classes):
        return nearest_mean.tune(basis, pooling)
    sample, given_pooling = build_sample(basis, list(choose_rows(basis))), pooling
    objective = balanced_objective(
        basis, sample, sample_classes(basis, sample, 1.0 if pooling is None else pooling)
    )
    candidates = basis.means.new_zeros(0, 4)
    if pooling is None:
        pooling, candidates = _choose_pooling(basis, sample, objective)
        objective = balanced_objective(basis, sample, sample_classes(basis, sample, pooling))

    grid, gammas = _candidate_gammas(basis, gamma, pooling)
    cuts, keep_whole = truncation.candidate_ranks(
        truncation.highest_ranks(basis), len(basis.pooled), max_rank
    )
    tables = ScoreTables(
        basis, sample, objective.rivals, pooling, gammas, cuts, None if keep_whole else cuts[-1]
    )
    trial = evaluate_candidates(tables.whole(), objective)
    candidates = torch.cat([candidates, _listed(torch.full_like(grid, pooling), grid, trial)])
    best = int((candidate_weights(trial, objective).cumsum(0) < 0.5).sum())  # the median

    if trial.inverse_temperatures[best] == 0 and objective.rows < _TOO_FEW_TO_SEE * (~basis.is_stray).sum():
        return nearest_mean.tune(basis, given_pooling)
    scales = tables.restoring_scales(best)
    ranks: list[int | None] = [*cuts, None] if keep_whole else [*cuts]
    if cuts and grid[best] > 0:
        trial = evaluate_candidates(tables.cut(best, scales)[: len(ranks)], objective)
        kept = truncation.fewest_that_will_do(trial, objective)
        version = kept
    else:
        kept, version = best, len(ranks) - 1
    distances = tables.for_estimate(best, scales)[version]
    rank, scales = ranks[version], scales[version].clone()

    inverse_temperature, offsets = trial.inverse_temperatures[kept], trial.biases[kept].clone()
    table = objective.rivals.table
    logits = offsets[table] - inverse_temperature * distances
    error_estimator = HeldOutEstimator.nearest(
        logits.T, table.T, sample.targets, sample.weights, offsets, sample.rows, objective.rows
    )
    # Nothing of a class of one row or one group was held out, so its recall is that of a guess.
    error_estimator = replace(
        error_estimator, doubt=error_estimator.doubt.masked_fill(basis.effective_sizes <= 1, 1)
    )
    return Tuning(
        pooling, tables.spectra, gammas[best], inverse_temperature, error_estimator, candidates, scales, rank
    )


def _candidate_gammas(basis: PooledBasis, gamma: float | None, pooling: float) -> tuple[Tensor, Tensor]:
    """The values of γ₀ to try, `(G,)`, and each class's γ at them, `(G, K)`."""
    if gamma is None:
        # Theorem 4 would hold every class to what a stray class can afford. So that one goes without.
        grid, has_gamma = basis.counts.new_tensor(_RATIOS) * (pooling or 1.0), ~basis.is_stray
    else:
        grid, has_gamma = basis.counts.new_tensor([gamma]), torch.ones_like(basis.is_stray)
    basis = basis.with_rarest_among(has_gamma)
    gammas = class_gammas(basis, decompose(basis, basis.rarest, pooling), grid, basis.effective_sizes - 1)
    return grid, torch.where(has_gamma, gammas, 0)


def _choose_pooling(basis: PooledBasis, sample: ScoredRows, objective: Objective) -> tuple[float, Tensor]:
    """κ, and the candidates that were tried."""
    poolings = basis.counts.new_tensor(_POOLINGS)
    trial = evaluate_candidates(pooled_distances(basis, sample, objective.rivals, poolings), objective)
    centre = candidate_weights(trial, objective) @ poolings.log()
    return float(centre.exp()), _listed(poolings, torch.zeros_like(poolings), trial)


def _listed(poolings: Tensor, gammas: Tensor, trial: CandidateScores) -> Tensor:
    return torch.stack([poolings, gammas, trial.losses, trial.errors], 1)
