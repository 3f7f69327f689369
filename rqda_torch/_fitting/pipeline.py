"""From statistics to a fit: checks, then frame, spectra, estimator and rule."""

import warnings
from typing import Any

import torch
from torch import Tensor

from rqda_torch._checks import memory
from rqda_torch._fitting.estimators import Tuning, loo, rmt, standard
from rqda_torch._fitting.frame import Frame, build_frame, scored_rows, working_width
from rqda_torch._rule.distances import build_rule
from rqda_torch._rule.fit import Fit
from rqda_torch.statistics import ClassStatistics


def class_priors(priors: str | tuple[float, ...], counts: Tensor) -> Tensor:
    """The priors of the classes that have rows, summing to 1."""
    if isinstance(priors, str):
        weights = counts if priors == "empirical" else torch.ones_like(counts)
    else:
        weights = counts.new_tensor(priors)
    return weights[counts > 0] / weights[counts > 0].sum()


def require_memory(sizes: list[int], in_features: int, estimator: str, device: torch.device) -> None:
    """Refuse a fit of classes with `sizes` rows if the arrays that it holds at its peak cannot fit."""
    width, classes = working_width(sizes, in_features), len(sizes)
    directions = sum(min(size, width) for size in sizes)
    values = 6 * directions * in_features + 8 * width * in_features
    if estimator == "loo":
        most = scored_rows(sizes)
        values += sum(min(size, most) for size in sizes) * (16 * classes + 3 * width)
    elif estimator != "standard":
        values += 128 * classes**2
    job = f"A fit of {sum(sizes):,} rows with {in_features:,} features in {classes:,} classes"
    memory.require(values, device, job)


def fit(
    statistics: ClassStatistics,
    estimator: str,
    gamma: float | str,
    pooling: float | str,
    priors: str | tuple[float, ...],
) -> Fit:
    counts = statistics.counts
    _check_classes(statistics, counts, estimator)
    summaries = [summary for _, summary in sorted(statistics._classes.items())]
    require_memory([summary.seen for summary in summaries], statistics.in_features, estimator, counts.device)
    frame = build_frame(summaries)
    weights = class_priors(priors, counts)
    tuning = _tune(frame, estimator, gamma, pooling, weights)
    if tuning.slope == 0:
        _warn("the features show no signal that separates the classes, so the head follows the priors")

    # The frame has unit variance. The paper's q, γ and κ are in the units of the features.
    variance = frame.variance
    tau = 2 * tuning.slope / (1.0 if estimator == "loo" else variance)
    return Fit(
        estimator=estimator,
        rule=build_rule(tuning.spectra, tuning.gammas),
        evidence=tuning.evidence,
        counts=counts,
        gammas=tuning.gammas / variance,
        pooling=counts.new_tensor(tuning.spectra.pooling / variance),
        slope=tuning.slope.clone(),
        tau=torch.where(tau > 0, tau, 1),
        priors=weights,
        biases=tuning.evidence.biases(weights),
        candidates=tuning.candidates / counts.new_tensor([variance, variance, 1, 1]),
    )


def _tune(
    frame: Frame, estimator: str, gamma: float | str, pooling: float | str, priors: Tensor
) -> Tuning[Any]:
    def scaled(value: float | str) -> float | None:
        return None if isinstance(value, str) else value * frame.variance

    if estimator == "loo":
        return loo.tune(frame, scaled(gamma), scaled(pooling))
    if estimator == "standard":
        return standard.tune(frame, 1.0 if isinstance(gamma, str) else gamma * frame.variance)
    return rmt.tune(frame, scaled(gamma), priors, printed=estimator == "paper")


def _check_classes(statistics: ClassStatistics, counts: Tensor, estimator: str) -> None:
    present = sorted(statistics._classes)
    if not present:
        raise ValueError("there are no rows to fit: the data are empty, or every sample_weight is zero")
    if len(present) == 1:
        raise ValueError(
            f"the data hold only one class: all labels are {present[0]}. A fit needs at least two classes"
        )
    lone = [label for label in present if len(statistics._classes[label].contents()[0]) == 1]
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
