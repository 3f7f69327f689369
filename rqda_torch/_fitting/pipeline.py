"""The steps of a fit, in order."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.classes import ClassRows
from rqda_torch._fitting.estimators import Tuning, loo, rmt, standard
from rqda_torch._fitting.factors import build_rule
from rqda_torch._fitting.frame import Frame, build_frame
from rqda_torch._fitting.needs import require_memory
from rqda_torch._rule.fit import Fit
from rqda_torch.statistics import ClassStatistics


@dataclass(frozen=True)
class Settings:
    """The arguments of a head's constructor."""

    estimator: str
    gamma: float | str
    pooling: float | str
    priors: str | tuple[float, ...]


def class_priors(priors: str | tuple[float, ...], counts: Tensor) -> Tensor:
    """The priors of the classes that have rows, summing to 1."""
    if isinstance(priors, str):
        weights = counts if priors == "empirical" else torch.ones_like(counts)
    else:
        weights = counts.new_tensor(priors)
    return weights[counts > 0] / weights[counts > 0].sum()


def fit(statistics: ClassStatistics, settings: Settings) -> Fit:
    counts = statistics.counts
    classes = [ClassRows.of(label, summary) for label, summary in statistics.summaries().items()]
    _check_classes(classes, counts, settings.estimator)
    require_memory(
        [len(each.rows) for each in classes], statistics.in_features, settings.estimator, counts.device
    )
    frame = build_frame(classes)
    priors = class_priors(settings.priors, counts)
    tuning = _tune(frame, settings, priors)
    if tuning.slope == 0:
        _warn("the features show no signal that separates the classes, so the head follows the priors")
    return _assemble(frame, tuning, settings.estimator, counts, priors)


def _tune(frame: Frame, settings: Settings, priors: Tensor) -> Tuning:
    gamma, pooling = (
        None if isinstance(value, str) else value * frame.variance
        for value in (settings.gamma, settings.pooling)
    )
    if settings.estimator == "loo":
        return loo.tune(frame, gamma, pooling)
    if settings.estimator == "standard":
        return standard.tune(frame, 1.0 if gamma is None else gamma)
    return rmt.tune(frame, gamma, priors, printed=settings.estimator == "paper")


def _assemble(frame: Frame, tuning: Tuning, estimator: str, counts: Tensor, priors: Tensor) -> Fit:
    """The frame has unit variance. The paper's q, γ and κ are in the units of the features."""
    variance = frame.variance
    tau = 2 * tuning.slope / (1.0 if estimator == "loo" else variance)
    return Fit(
        estimator=estimator,
        rule=build_rule(frame, tuning.pooling, tuning.spectra, tuning.gammas),
        evidence=tuning.evidence,
        counts=counts,
        gammas=tuning.gammas / variance,
        pooling=counts.new_tensor(tuning.pooling / variance),
        slope=tuning.slope.clone(),
        tau=torch.where(tau > 0, tau, 1),
        priors=priors,
        biases=tuning.evidence.biases(priors),
        candidates=tuning.candidates / counts.new_tensor([variance, variance, 1, 1]),
    )


def _check_classes(classes: list[ClassRows], counts: Tensor, estimator: str) -> None:
    present = [each.label for each in classes]
    if not present:
        raise ValueError("there are no rows to fit: the data are empty, or every sample_weight is zero")
    if len(present) == 1:
        raise ValueError(
            f"the data hold only one class: all labels are {present[0]}. A fit needs at least two classes"
        )
    lone = [each.label for each in classes if len(each.rows) == 1]
    if lone and estimator != "loo":
        raise ValueError(
            f"{_named(lone)} only one distinct row, and the {estimator!r} estimator needs two to estimate a "
            'covariance. Add rows, or use ImprovedRQDAHead with estimator="loo"'
        )
    if lone:
        _warn(f"{_named(lone)} only one distinct row, and will be scored with the pooled covariance")
    if absent := (counts == 0).nonzero()[:, 0].tolist():
        _warn(f"{_named(absent)} no rows, and will never be predicted")


def _named(labels: list[int]) -> str:
    if len(labels) == 1:
        return f"class {labels[0]} has"
    more = f" and {len(labels) - 20} more" if len(labels) > 20 else ""
    return f"classes {', '.join(map(str, labels[:20]))}{more} have"


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)
