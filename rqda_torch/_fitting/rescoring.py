"""The held-out distances of every training row, under a fit that was made from those rows."""

import torch
from torch import Tensor

from rqda_torch._checks.labelled import Labelled
from rqda_torch._fitting import pipeline
from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.dependence import blocks, synthetic
from rqda_torch._fitting.loo.sampled_classes import SampledClasses
from rqda_torch._fitting.loo.scored_rows import build_sample
from rqda_torch._fitting.loo.scores import ScoreTables
from rqda_torch._fitting.training_set import ClassRows
from rqda_torch._progress import timed_fit
from rqda_torch._rule.fit import Fit
from rqda_torch._statistics.hashes import content_hash
from rqda_torch.statistics import ClassStatistics

_MOST_SHIFT = 0.3  # Of a class mean, in standard errors. Another sample of the class would be off by 1.4.


@timed_fit()
def held_out_distances(
    fit: Fit, statistics: ClassStatistics, batch: Labelled, settings: pipeline.Settings
) -> Tensor:
    """`(n, K)` for the rows of `batch`, all of which `statistics` has kept. NaN where a row has none."""
    classes = pipeline.list_classes(statistics)
    _check_rows(fit, statistics.counts, classes)
    basis = _frame_of(fit, classes, settings)
    everything = [torch.arange(len(each.rows), device=fit.biases.device) for each in basis.classes]
    sample = build_sample(basis, everything)
    rivals = SampledClasses.everyone(sample.targets, len(basis.classes))
    pooling, gammas = float(fit.pooling) * basis.variance, fit.gammas[None] * basis.variance
    cuts = [int(fit.rank)] if fit.rank else []
    tables = ScoreTables(basis, sample, rivals, pooling, gammas, cuts, keep=0)
    distances = tables.measured(0, fit.rule.scales.expand(len(cuts) + 1, -1))[0].T

    hashes = torch.cat([content_hash(chunk) for _, chunk in batch.chunks()])
    result = distances.new_full((len(hashes), len(basis.classes)), torch.nan)
    for each, own in zip(basis.classes, distances.split([len(index) for index in everything]), strict=True):
        known, order = content_hash(each.rows).sort()
        rows = ((batch.labels == each.label) & (batch.weights > 0)).nonzero()[:, 0]
        places = torch.searchsorted(known, hashes[rows]).clamp(max=len(known) - 1)
        is_scored = (known[places] == hashes[rows]) & each.can_hold_out
        result[rows[is_scored]] = own[order[places[is_scored]]]
    return result


def _check_rows(fit: Fit, counts: Tensor, classes: list[ClassRows]) -> None:
    """By the sizes and means of the classes, so that features may be recomputed with other rounding."""
    needed = "held-out scores need the rows that the head was fitted on"
    if not torch.allclose(counts, fit.counts):
        raise ValueError(
            f"{needed}, but the classes have {counts[:20].tolist()} rows here, "
            f"and had {fit.counts[:20].tolist()}"
        )
    is_other = (_mean_shifts(fit, classes) > _MOST_SHIFT) & ~fit.dependence.thinned
    if is_other.any():
        raise ValueError(
            f"{needed}, but those of class {int(fit.labels[is_other][0])} have another mean. "
            "To score other rows, call the head"
        )


def _mean_shifts(fit: Fit, classes: list[ClassRows]) -> Tensor:
    """`(K,)`: how far the mean of each class is from the fit's, in standard errors."""
    rule = fit.rule
    means = (torch.stack([each.mean for each in classes]) - rule.centre) * rule.unit
    shifts = means - rule.means / rule.whitening @ rule.axes  # The pooled variance is 1.
    return (shifts.square().mean(1) * fit.effective_sizes).sqrt()


def _frame_of(fit: Fit, classes: list[ClassRows], settings: pipeline.Settings) -> PooledBasis:
    """With the synthetic rows and the blocks that the fit decided on."""
    basis = pipeline.loo_basis(classes, settings)
    decided = fit.dependence
    real_rows, thresholds = decided.real_rows, decided.thresholds.where(decided.blocked, torch.inf)
    if not decided.is_recorded:  # Format 2. Where it dropped rows, the mean has moved.
        has_moved = decided.related & (_mean_shifts(fit, classes) > _MOST_SHIFT / 100)
        real_rows = synthetic.count_real_rows(basis, has_moved.nonzero()[:, 0].tolist())
    if real_rows.any():
        basis = pipeline.loo_basis(synthetic.without_synthetic_rows(basis, real_rows)[0], settings)
    if not decided.is_recorded:
        thresholds = blocks.propose(basis).thresholds.where(decided.related, torch.inf)
    if thresholds.isfinite().any():
        basis = pipeline.loo_basis(blocks.with_blocks(basis, thresholds), settings)
    return basis
