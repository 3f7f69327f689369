"""What must be known of a fit before its estimates are trusted, in words for warnings and reports."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from rqda_torch._rule.error_estimators import HeldOutEstimator
from rqda_torch._rule.fit import Fit, Source

LEARNT_ROWS = (
    "the backbone was trained on the rows that the head was fitted to, so the estimated error and recalls "
    "are too optimistic, and the biases may be off. Calibrate on held-out rows, with head.calibrate or "
    "RQDARefitCallback(calibration=loader)"
)


def named(classes: Sequence[object]) -> str:
    if len(classes) == 1:
        return f"class {classes[0]} has"
    more = f" and {len(classes) - 20} more" if len(classes) > 20 else ""
    return f"classes {', '.join(map(str, classes[:20]))}{more} have"


def _among(fit: Fit, names: Sequence[object], chosen: Tensor) -> list[object]:
    """The names of the classes in a `(K,)` mask."""
    return [names[label] for label in fit.labels[chosen].tolist()]


def fit_caveats(fit: Fit, names: Sequence[object]) -> list[str]:
    """Of the training rows, and then of the estimate."""
    caveats = []
    if absent := [names[label] for label in (fit.counts == 0).nonzero()[:, 0].tolist()]:
        caveats.append(f"{named(absent)} no rows, and will never be predicted")
    if lone := _among(fit, names, fit.effective_sizes <= 1):
        caveats.append(
            f"{named(lone)} only one distinct row or one group, and will be scored with the pooled "
            "covariance. Nothing of it can be left out, so a recall from the training rows is a guess"
        )
    if related := _among(fit, names, fit.dependence.related):
        caveats.append(
            f"{named(related)} related rows, such as near copies, views of one thing, or synthetic rows. "
            f"The fit allows for those that it found, but may have missed some. {_at_stake(fit)}"
            "Pass groups= to say which rows belong together, and do not oversample: the head needs none"
        )
    return caveats + estimate_caveats(fit, names)


def _at_stake(fit: Fit) -> str:
    """A sentence with both estimates, or nothing if the naive one is unknown."""
    if math.isnan(naive := fit.naive_error()):
        return ""
    error = float(fit.class_errors(fit.error_estimator.biases(torch.ones_like(fit.priors))).nanmean())
    allowed = "NaN" if math.isnan(error) else f"{error:.1%}"
    return f"It estimates a balanced error of {allowed}; with the rows taken as independent, {naive:.1%}. "


def estimate_caveats(fit: Fit, names: Sequence[object]) -> list[str]:
    caveats, error_estimator = [], fit.error_estimator
    if fit.inverse_temperature == 0:
        caveats.append(
            "the features show no signal that separates the classes, so the head follows the priors"
        )
    if fit.source == Source.LEARNT:
        caveats.append(LEARNT_ROWS)
    if not isinstance(error_estimator, HeldOutEstimator):
        return caveats
    if not error_estimator.rows.any():
        caveats.append(
            "there are too few independent rows to tune on, so the head uses the nearest class mean, and has "
            "no estimate of its error (NaN). Measure it on other rows"
        )
    elif unseen := _among(fit, names, error_estimator.rows == 0):
        caveats.append(
            f"{named(unseen)} no calibration rows, so no recall; the estimated error covers the others"
        )
    if error_estimator.doubt.min() > 0.1:
        caveats.append(
            "the estimated error rests on very few independent rows, so it was moved towards that of a "
            "guess, and may still be far off"
        )
    return caveats
