"""The steps of a fit, in order."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.caveats import fit_caveats
from rqda_torch._core.decisions.targets import with_operating_point
from rqda_torch._core.error_estimators import HeldOutEstimator, is_possible
from rqda_torch._core.fit import CalibrationFolds, Dependence, Fit, OODScores, Source
from rqda_torch._core.fitting.covariance.pooled import PooledBasis, pooled_basis
from rqda_torch._core.fitting.dependence import blocks, synthetic
from rqda_torch._core.fitting.gaussian import improved
from rqda_torch._core.fitting.loo.ruled_out import with_possible_rivals
from rqda_torch._core.fitting.memory import require_memory
from rqda_torch._core.fitting.selection import search
from rqda_torch._core.fitting.training_set import TrainingSet
from rqda_torch._core.fitting.tuning import Tuning, build_rule
from rqda_torch._core.notices import warn
from rqda_torch._core.operating_point import OperatingPoint, decision_priors
from rqda_torch._core.progress import timed_fit
from rqda_torch._core.settings import Settings
from rqda_torch.exceptions import IgnoredGroupsWarning
from rqda_torch.statistics import ClassStatistics

# Synthetic samples bring a class's naive error near 0, so classes above this are spared the rank test.
_FLAWLESS = 0.05
_NOTICEABLE = 0.01  # Added to a doubled estimate, since one near 0 doubles by chance.


class _Outcome(NamedTuple):
    basis: PooledBasis  # of the rule
    scoring: PooledBasis  # in the same units, with the folds that its estimates come from
    tuning: Tuning
    dependence: Dependence


@timed_fit()
def fit(statistics: ClassStatistics, settings: Settings, point: OperatingPoint) -> Fit:
    """The fit of the estimator that `settings` name. It warns of all that makes its estimates doubtful."""
    counts, data = statistics.counts, TrainingSet.of(statistics.summary())
    _check_classes(data)
    require_memory(data.classes.sizes, data.width, settings, counts.device)
    priors = decision_priors(point, settings.priors, counts)
    if settings.estimator == "loo":
        basis, scoring, tuning, dependence = _fit_held_out(data, settings)
        tuning, sizes = (
            with_possible_rivals(scoring, tuning, is_possible(priors.log())),
            scoring.data.effective_sizes,
        )
    else:
        basis, tuning = _fit_gaussian(data, settings, priors)
        dependence, sizes = Dependence.none(priors), basis.effective_sizes
    result = _assemble(basis, tuning, settings, counts, sizes, priors, dependence)
    result = with_operating_point(result, point)
    for caveat in fit_caveats(result, range(len(counts))):
        warn(caveat)
    return result


def loo_basis(data: TrainingSet, settings: Settings) -> PooledBasis:
    """The basis for leave-one-out. A κ that is given is in the units of the features, so they are kept."""
    return pooled_basis(data, data.effective_sizes, rescale_columns=settings.pooling == "auto")


def _fit_held_out(data: TrainingSet, settings: Settings) -> _Outcome:
    basis = loo_basis(data, settings)
    naive = _Outcome(basis, basis, _tune_held_out(basis, settings), Dependence.none(basis.shares))
    return _allow_for_related_rows(naive, settings) if settings.detect_related else naive


def _allow_for_related_rows(naive: _Outcome, settings: Settings) -> _Outcome:
    """Drop synthetic samples, form blocks, and tune again. The `naive` outcome trusted every sample."""
    errors, outcome = _class_errors(naive.tuning), naive
    real_rows = synthetic.count_real_rows(naive.basis, ~(errors > _FLAWLESS))
    if real_rows.any():
        data, any_stand_ins = synthetic.without_synthetic_rows(naive.basis, real_rows)
        if any_stand_ins and settings.gamma == "auto":
            # They lack the heavy tails of real samples, and so flatter a class's own covariance.
            settings = replace(settings, gamma=0.0)
        outcome = _fit_held_out(data, replace(settings, detect_related=False))
    outcome = _allow_for_neighbours(outcome, settings, bool(errors.nanmean() > _NOTICEABLE))
    found, is_synthetic = outcome.dependence, real_rows > 0
    if not (related := is_synthetic | found.blocked).any():
        return outcome
    thinned, errors = is_synthetic | found.thinned, errors.nan_to_num(-1)
    found = replace(found, related=related, real_rows=real_rows, thinned=thinned, naive_errors=errors)
    return outcome._replace(dependence=found)


def _allow_for_neighbours(outcome: _Outcome, settings: Settings, made_errors: bool) -> _Outcome:
    """Return the outcome of tuning in blocks, if they are evident or double the estimate.

    Near neighbours may be data leakage or honest clusters. So the rule that trusted every sample is first
    tried without its samples' direct neighbours, and stays if it does not depend on them. Unless the naive
    fit `made_errors`, there is no such trial: it had nothing to tune its biases on. The classes are then
    thinned in place of the blocks, if that doubles the estimate again.
    """
    basis, _, tuning, dependence = outcome
    doubled = _doubled(tuning)
    thresholds, is_evident = blocks.propose(basis, _might_double(tuning))
    if not (is_blocked := thresholds.isfinite()).any():
        return outcome
    dependence = replace(dependence, blocked=is_blocked, thresholds=thresholds.where(is_blocked, 0))
    data = blocks.with_blocks(basis, thresholds)

    if made_errors and tuning.inverse_temperature > 0 and not doubled.isnan():
        narrow = loo_basis(blocks.narrowed(data), settings)
        trusting = blocks.in_basis(basis, narrow.data)
        cautious, loss = search.reassessed(trusting, tuning, narrow)
        if not (is_evident := is_evident or bool(_estimate(cautious) > doubled)):
            return outcome
        if loss < search.best_linear_loss(narrow, _in_basis(settings.pooling, narrow)):
            return _Outcome(basis, trusting, cautious, replace(dependence, trusts_rows=True))

    blocked = loo_basis(data, settings)
    tuning = _tune_held_out(blocked, settings)
    if not (is_evident or _estimate(tuning) > doubled):
        return outcome
    if not made_errors and _might_double(tuning):
        # A flexible rule can find what a block's stand-in leaves behind. Thinning leaves nothing.
        thinned = _fit_held_out(blocks.thinned(basis, data), replace(settings, detect_related=False))
        if _estimate(thinned.tuning) > _doubled(tuning):
            return thinned._replace(dependence=replace(dependence, thinned=is_blocked, drops_neighbours=True))
    return _Outcome(blocked, blocked, tuning, replace(dependence, thinned=is_blocked & basis.data.is_sampled))


def _estimate(tuning: Tuning) -> Tensor:
    return _class_errors(tuning).nanmean()


def _doubled(tuning: Tuning) -> Tensor:
    return 2 * _estimate(tuning) + _NOTICEABLE


def _might_double(tuning: Tuning) -> bool:
    """Relatives do little for the most rigid candidate, so an estimate seldom rises above its error."""
    return bool(((tuning.candidates.gammas == 0) & (tuning.candidates.errors > _doubled(tuning))).any())


def _class_errors(tuning: Tuning) -> Tensor:
    assert isinstance(tuning.error_estimator, HeldOutEstimator)
    return tuning.error_estimator.errors(tuning.error_estimator.offsets)


def _tune_held_out(basis: PooledBasis, settings: Settings) -> Tuning:
    gamma, pooling = _in_basis(settings.gamma, basis), _in_basis(settings.pooling, basis)
    return search.tune(basis, gamma, pooling, settings.max_rank)


def _fit_gaussian(data: TrainingSet, settings: Settings, priors: Tensor) -> tuple[PooledBasis, Tuning]:
    """The paper's rules, which take the samples to be independent."""
    if lone := data.labels[data.classes.lengths == 1].tolist():
        others = f" (so do {len(lone) - 1} more: {lone[1:20]})" if lone[1:] else ""
        raise ValueError(
            f"class {lone[0]} has only one distinct sample{others}, and the {settings.estimator!r} estimator "
            'needs two to estimate a covariance. Add samples, or use ImprovedRQDAHead with estimator="loo"'
        )
    if data.group_hashes.any():
        warn(IgnoredGroupsWarning(settings.estimator))
    basis = pooled_basis(data, data.counts)
    gamma = _in_basis(settings.gamma, basis)
    if settings.estimator == "standard":
        return basis, improved.tune_standard(basis, 1.0 if gamma is None else gamma)
    return basis, improved.tune(basis, gamma, priors, settings.max_rank, settings.estimator == "paper")


def _in_basis(regulariser: float | str, basis: PooledBasis) -> float | None:
    """The basis has unit variance. The paper's q, γ and κ are in the units of the features."""
    return None if isinstance(regulariser, str) else regulariser * basis.variance


def _assemble(
    basis: PooledBasis,
    tuning: Tuning,
    settings: Settings,
    counts: Tensor,
    effective_sizes: Tensor,
    priors: Tensor,
    dependence: Dependence,
) -> Fit:
    variance, device = basis.variance, counts.device
    tau = (
        2
        * tuning.inverse_temperature
        / (1.0 if isinstance(tuning.error_estimator, HeldOutEstimator) else variance)
    )
    level = tuning.error_estimator.biases(torch.ones_like(priors))
    return Fit(
        settings=settings,
        rule=build_rule(basis, tuning),
        error_estimator=tuning.error_estimator,
        counts=counts,
        gammas=tuning.gammas / variance,
        pooling=counts.new_tensor(tuning.pooling / variance),
        inverse_temperature=tuning.inverse_temperature.clone(),
        tau=torch.where(tau > 0, tau, 1),
        priors=priors,
        biases=tuning.error_estimator.biases(priors),
        distance_offsets=torch.where(tuning.inverse_temperature > 0, level / tuning.inverse_temperature, 0),
        candidates=torch.stack(tuning.candidates, 1) / counts.new_tensor([variance, variance, 1, 1]),
        effective_sizes=effective_sizes,
        dependence=dependence,
        rank=torch.tensor(tuning.rank or 0, device=device),
        source=torch.tensor(Source.TRAINING.value, device=device),
        ood=tuning.ood or OODScores.none(counts),
        calibration_folds=CalibrationFolds.none(priors),
        operating_point=OperatingPoint(),
    )


def _check_classes(data: TrainingSet) -> None:
    if not len(data.labels):
        raise ValueError(
            "there are no samples to fit: the data are empty or ignored, or every sample_weight is zero"
        )
    if len(data.labels) == 1:
        raise ValueError(
            f"the data hold only one class: all labels are {int(data.labels)}. "
            "A fit needs at least two classes"
        )
