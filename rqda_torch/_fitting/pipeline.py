"""The steps of a fit, in order."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rqda_torch._fitting import compaction, diagnostics
from rqda_torch._fitting.classes import ClassRows
from rqda_torch._fitting.dependence import blocks, synthetic
from rqda_torch._fitting.estimators import Tuning, loo, rmt, standard
from rqda_torch._fitting.factors import build_rule
from rqda_torch._fitting.frame import Frame, build_frame
from rqda_torch._fitting.needs import require_memory
from rqda_torch._progress import timed_fit
from rqda_torch._rule.dependence import Dependence
from rqda_torch._rule.error_estimators import HeldOutEstimator
from rqda_torch._rule.fit import Fit, Source
from rqda_torch.statistics import ClassStatistics

# Synthetic rows bring a class's naive error near 0, so classes above this are spared the rank test.
_FLAWLESS = 0.05
_NOTICEABLE = 0.01  # Added to a doubled estimate, since one near 0 doubles by chance.


@dataclass(frozen=True)
class Settings:
    """The arguments of a head's constructor."""

    estimator: str
    gamma: float | str
    pooling: float | str
    priors: str | tuple[float, ...]
    max_rank: int | str | None
    detect_related: bool


@timed_fit()
def fit(statistics: ClassStatistics, settings: Settings) -> Fit:
    counts, classes = statistics.counts, list_classes(statistics)
    diagnostics.check_classes(classes, settings.estimator)
    require_memory(
        [len(each.rows) for each in classes],
        statistics.in_features,
        settings.estimator,
        settings.max_rank,
        counts.device,
    )
    priors = class_priors(settings.priors, counts)
    if settings.estimator == "loo":
        frame, tuning, dependence = _fit_held_out(classes, settings)
    else:
        frame, tuning = _fit_gaussian(classes, settings, priors)
        dependence = Dependence.none(frame.counts)
    result = _assemble(frame, tuning, settings.estimator, counts, priors, dependence)
    diagnostics.warn_about(result, classes)
    return result


def list_classes(statistics: ClassStatistics) -> list[ClassRows]:
    return [ClassRows.of(label, summary) for label, summary in statistics.summaries().items()]


def class_priors(priors: str | tuple[float, ...], counts: Tensor) -> Tensor:
    """The priors of the classes that have rows, summing to 1."""
    if isinstance(priors, str):
        weights = counts if priors == "empirical" else torch.ones_like(counts)
    else:
        weights = counts.new_tensor(priors)
    return weights[counts > 0] / weights[counts > 0].sum()


def held_out_frame(classes: list[ClassRows], settings: Settings) -> Frame:
    """A κ that is given is in the units of the features, so then no column may be rescaled."""
    return build_frame(
        classes, [each.effective_sizes for each in classes], tame_columns=settings.pooling == "auto"
    )


def _fit_held_out(classes: list[ClassRows], settings: Settings) -> tuple[Frame, Tuning, Dependence]:
    frame = held_out_frame(classes, settings)
    tuning = _tune_held_out(frame, settings)
    if settings.detect_related:
        return _allow_for_related_rows(frame, tuning, settings)
    return frame, tuning, Dependence.none(frame.counts)


def _allow_for_related_rows(
    frame: Frame, naive: Tuning, settings: Settings
) -> tuple[Frame, Tuning, Dependence]:
    """Drop synthetic rows, form blocks, and tune again. `naive` is the tuning that trusted every row."""
    errors, tuning = _class_errors(naive), naive
    real_rows = synthetic.count_real_rows(frame, (~(errors > _FLAWLESS)).nonzero()[:, 0].tolist())
    if real_rows.any():
        classes, any_stand_ins = synthetic.without_synthetic_rows(frame, real_rows)
        if any_stand_ins and settings.gamma == "auto":
            # They lack the heavy tails of real rows, and so flatter a class's own covariance.
            settings = replace(settings, gamma=0.0)
        frame = held_out_frame(classes, settings)
        tuning = _tune_held_out(frame, settings)
    is_sampled = torch.tensor([each.dropped is not None for each in frame.classes], device=errors.device)
    frame, tuning, thresholds = _try_blocks(frame, tuning, settings)
    is_synthetic, is_blocked = real_rows > 0, thresholds.isfinite()
    related, thinned = is_synthetic | is_blocked, is_synthetic | is_blocked & is_sampled
    if not related.any():
        return frame, tuning, Dependence.none(errors)
    thresholds, errors = thresholds.where(is_blocked, 0), errors.nan_to_num(-1)
    return frame, tuning, Dependence(related, real_rows, is_blocked, thresholds, thinned, errors)


def _try_blocks(frame: Frame, tuning: Tuning, settings: Settings) -> tuple[Frame, Tuning, Tensor]:
    """With blocks, and their thresholds, if they are evident or double the estimate; otherwise as before."""
    thresholds, is_evident = blocks.propose(frame)
    doubled = 2 * _class_errors(tuning).nanmean() + _NOTICEABLE
    # Relatives do little for the most rigid candidate, so blocks seldom raise the estimate above its error.
    might_double = ((tuning.candidates[:, 1] == 0) & (tuning.candidates[:, 3] > doubled)).any()
    if thresholds.isfinite().any() and (is_evident or might_double):
        blocked = held_out_frame(blocks.with_blocks(frame, thresholds), settings)
        retuned = _tune_held_out(blocked, settings)
        if is_evident or _class_errors(retuned).nanmean() > doubled:
            return blocked, retuned, thresholds
    return frame, tuning, torch.full_like(thresholds, torch.inf)


def _class_errors(tuning: Tuning) -> Tensor:
    assert isinstance(tuning.error_estimator, HeldOutEstimator)
    return tuning.error_estimator.errors(tuning.error_estimator.offsets)


def _tune_held_out(frame: Frame, settings: Settings) -> Tuning:
    return loo.tune(
        frame, _in_frame(settings.gamma, frame), _in_frame(settings.pooling, frame), settings.max_rank
    )


def _fit_gaussian(classes: list[ClassRows], settings: Settings, priors: Tensor) -> tuple[Frame, Tuning]:
    """The paper's rules, which take the rows to be independent."""
    frame = build_frame(classes, [each.count for each in classes])
    gamma = _in_frame(settings.gamma, frame)
    if settings.estimator == "standard":
        return frame, standard.tune(frame, 1.0 if gamma is None else gamma)
    tuning = rmt.tune(frame, gamma, priors, printed=settings.estimator == "paper")
    rank = settings.max_rank
    if isinstance(rank, int) and rank < max(len(each.eigenvalues) for each in tuning.spectra):
        scales = compaction.scales_by_moments(frame, tuning.spectra, tuning.gammas, rank)
        tuning = replace(tuning, rank=rank, scales=scales)
    return frame, tuning


def _in_frame(regulariser: float | str, frame: Frame) -> float | None:
    """The frame has unit variance. The paper's q, γ and κ are in the units of the features."""
    return None if isinstance(regulariser, str) else regulariser * frame.variance


def _assemble(
    frame: Frame, tuning: Tuning, estimator: str, counts: Tensor, priors: Tensor, dependence: Dependence
) -> Fit:
    variance, device = frame.variance, counts.device
    tau = 2 * tuning.inverse_temperature / (1.0 if estimator == "loo" else variance)
    level = tuning.error_estimator.biases(torch.ones_like(priors))
    return Fit(
        estimator=estimator,
        rule=build_rule(frame, tuning),
        error_estimator=tuning.error_estimator,
        counts=counts,
        gammas=tuning.gammas / variance,
        pooling=counts.new_tensor(tuning.pooling / variance),
        inverse_temperature=tuning.inverse_temperature.clone(),
        tau=torch.where(tau > 0, tau, 1),
        priors=priors,
        biases=tuning.error_estimator.biases(priors),
        distance_offsets=torch.where(tuning.inverse_temperature > 0, level / tuning.inverse_temperature, 0),
        candidates=tuning.candidates / counts.new_tensor([variance, variance, 1, 1]),
        effective_sizes=frame.effective_sizes,
        dependence=dependence,
        rank=torch.tensor(tuning.rank or 0, device=device),
        source=torch.tensor(Source.TRAINING.value, device=device),
    )
