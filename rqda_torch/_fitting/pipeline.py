"""The steps of a fit, in order."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rqda_torch._fitting import compaction, diagnostics
from rqda_torch._fitting.classes import ClassRows
from rqda_torch._fitting.estimators import Tuning, loo, rmt, standard
from rqda_torch._fitting.factors import build_rule
from rqda_torch._fitting.frame import Frame, build_frame
from rqda_torch._fitting.needs import require_memory
from rqda_torch._fitting.related import search
from rqda_torch._progress import timed_fit
from rqda_torch._rule.fit import Fit, Source
from rqda_torch.statistics import ClassStatistics


@dataclass(frozen=True)
class Settings:
    """The arguments of a head's constructor."""

    estimator: str
    gamma: float | str
    pooling: float | str
    priors: str | tuple[float, ...]
    max_rank: int | str | None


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
        frame, tuning = _fit_held_out(classes, settings)
    else:
        frame, tuning = _fit_gaussian(classes, settings, priors)
    related = [before is not after for before, after in zip(classes, frame.classes, strict=True)]
    result = _assemble(frame, tuning, settings.estimator, counts, priors, related)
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
        classes, [each.independent for each in classes], tame_columns=settings.pooling == "auto"
    )


def _fit_held_out(classes: list[ClassRows], settings: Settings) -> tuple[Frame, Tuning]:
    frame = held_out_frame(classes, settings)
    treated = search.treat_plain_cases(frame)
    if any(before is not after for before, after in zip(classes, treated, strict=True)):
        frame = held_out_frame(treated, settings)
    tuning = _tune_held_out(frame, settings)
    unlinked = {k for k, each in enumerate(treated) if each.alike is None}
    if unlinked and search.rests_on_look_alikes(frame, tuning):
        frame = held_out_frame(search.link_views(frame, treated, unlinked), settings)
        tuning = _tune_held_out(frame, settings)
    return frame, tuning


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
    frame: Frame, tuning: Tuning, estimator: str, counts: Tensor, priors: Tensor, related: list[bool]
) -> Fit:
    variance, device = frame.variance, counts.device
    tau = 2 * tuning.slope / (1.0 if estimator == "loo" else variance)
    level = tuning.evidence.biases(torch.ones_like(priors))
    return Fit(
        estimator=estimator,
        rule=build_rule(frame, tuning),
        evidence=tuning.evidence,
        counts=counts,
        gammas=tuning.gammas / variance,
        pooling=counts.new_tensor(tuning.pooling / variance),
        slope=tuning.slope.clone(),
        tau=torch.where(tau > 0, tau, 1),
        priors=priors,
        biases=tuning.evidence.biases(priors),
        allowances=torch.where(tuning.slope > 0, level / tuning.slope, 0),
        candidates=tuning.candidates / counts.new_tensor([variance, variance, 1, 1]),
        independent=frame.independent,
        related=torch.tensor(related, device=device),
        cut=torch.tensor(tuning.rank or 0, device=device),
        source=torch.tensor(Source.TRAINING.value, device=device),
    )
