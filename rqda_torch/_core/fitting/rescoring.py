"""The leave-one-out distances of every training sample, under a fit that was made from those samples."""

import torch
from torch import Tensor

from rqda_torch._core.batching import run_numbers, sort_by
from rqda_torch._core.fit import Fit
from rqda_torch._core.fitting import pipeline
from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.fitting.dependence import blocks, synthetic
from rqda_torch._core.fitting.loo.scored_rows import ScoredRows
from rqda_torch._core.fitting.loo.scores import exact_scores
from rqda_torch._core.fitting.training_set import TrainingSet
from rqda_torch._core.labelled import Labelled
from rqda_torch._core.progress import timed_fit
from rqda_torch._core.statistics.hashes import content_hash
from rqda_torch.statistics import ClassStatistics

_MOST_SHIFT = 0.3  # Of a class mean, in standard errors. Another sample of the class would be off by 1.4.


@timed_fit()
def held_out_distances(fit: Fit, statistics: ClassStatistics, batch: Labelled) -> Tensor:
    """Return `(n, K)` for a `batch` that `statistics` has kept whole. NaN where a sample has none."""
    data = TrainingSet.of(statistics.summary())
    _check_rows(fit, statistics.counts, data)
    basis = _basis_of(fit, data)
    data = basis.data
    pooling, gammas = float(fit.pooling) * basis.variance, fit.gammas * basis.variance
    scored = ScoredRows.of(basis, torch.arange(len(data.rows), device=gammas.device))
    scores = exact_scores(basis, scored, pooling, gammas, int(fit.rank) or None)
    distances = scores.T.mul_(fit.rule.scales).clamp_(min=0).sqrt_()

    positions = _find_rows(batch, data)
    is_scored = (positions >= 0) & (batch.weights > 0) & data.can_hold_out[data.classes.ids[positions]]
    return distances[positions].masked_fill_(~is_scored[:, None], torch.nan)


def _find_rows(batch: Labelled, data: TrainingSet) -> Tensor:
    """`(n,)`: where the training set has each sample of `batch` under the same label, or -1."""
    count = len(data.rows)
    labels = torch.cat([data.labels[data.classes.ids], batch.labels])
    hashes = torch.cat([content_hash(data.rows), *(content_hash(chunk) for _, chunk in batch.chunks())])
    order = sort_by(labels, hashes)  # It is stable, so a run of equal samples starts with the training set's.
    runs = run_numbers(labels[order], hashes[order])
    firsts = torch.empty_like(order).scatter_(0, order, order[torch.searchsorted(runs, runs)])[count:]
    return firsts.where(firsts < count, -1)


def _check_rows(fit: Fit, counts: Tensor, data: TrainingSet) -> None:
    """Raise ValueError unless the class sizes and means are the fit's. Other rounding is allowed."""
    needed = "out-of-fold scores need the samples that the head was fitted on"
    if not torch.allclose(counts, fit.counts):
        raise ValueError(
            f"{needed}, but the classes have {counts[:20].tolist()} samples here, "
            f"and had {fit.counts[:20].tolist()}"
        )
    is_other = (_mean_shifts(fit, data) > _MOST_SHIFT) & ~fit.dependence.thinned
    if is_other.any():
        raise ValueError(
            f"{needed}, but those of class {int(fit.labels[is_other][0])} have another mean. "
            "To score other samples, call the head"
        )


def _mean_shifts(fit: Fit, data: TrainingSet) -> Tensor:
    """`(K,)`: how far the mean of each class is from the fit's, in standard errors."""
    rule = fit.rule
    shifts = (data.means - rule.centre) * rule.unit - rule.means / rule.whitening @ rule.axes
    return (shifts.square().mean(1) * fit.effective_sizes).sqrt()  # The pooled variance is 1.


def _basis_of(fit: Fit, data: TrainingSet) -> PooledBasis:
    """Return the basis as the fit had it: without synthetic samples, and with its blocks."""
    basis = pipeline.loo_basis(data, fit.settings)
    decided = fit.dependence
    real_rows, thresholds = decided.real_rows, decided.thresholds.where(decided.blocked, torch.inf)
    if not decided.is_recorded:  # Format 2. Where it dropped samples, the mean has moved.
        has_moved = decided.related & (_mean_shifts(fit, data) > _MOST_SHIFT / 100)
        real_rows = synthetic.count_real_rows(basis, has_moved)
    if real_rows.any():
        basis = pipeline.loo_basis(synthetic.without_synthetic_rows(basis, real_rows)[0], fit.settings)
    if not decided.is_recorded:
        thresholds = blocks.propose(basis).thresholds.where(decided.related, torch.inf)
    if not thresholds.isfinite().any():
        return basis
    data = blocks.with_blocks(basis, thresholds)
    if decided.trusts_rows:
        return blocks.in_basis(basis, blocks.narrowed(data))
    return pipeline.loo_basis(blocks.thinned(basis, data) if decided.drops_neighbours else data, fit.settings)
