"""The saved form of a head's fit. Every name here is part of the format."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rqda_torch._core.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator
from rqda_torch._core.fit import Dependence, Fit, Rule

ESTIMATORS = ("loo", "rmt", "paper", "standard")  # A state names its estimator by position.

# For each part of a fit: the name of a saved entry, and the field that it fills.
_FIT = {
    "counts": "counts",
    "gammas": "gammas",
    "pooling": "pooling",
    "slope": "inverse_temperature",
    "tau": "tau",
    "priors": "priors",
    "biases": "biases",
    "allowances": "distance_offsets",
    "candidates": "candidates",
    "independent": "effective_sizes",
    "cut": "rank",
    "estimate_source": "source",
}
_RULE = {
    "rule_centre": "centre",
    "rule_unit": "unit",
    "rule_axes": "axes",
    "rule_whitening": "whitening",
    "rule_means": "means",
    "rule_ranks": "ranks",
    "rule_factors": "factors",
    "rule_complete": "complete",
    "rule_scales": "scales",
}
# The columns of the entry "related", `(K, 6)`, with the dtypes of their fields.
_DEPENDENCE = {
    "related": torch.bool,
    "real_rows": torch.int64,
    "blocked": torch.bool,
    "thresholds": torch.float64,
    "thinned": torch.bool,
    "naive_errors": torch.float64,
}
_HELD_OUT = {
    "held_out_logits": "logits",
    "held_out_classes": "classes",
    "held_out_weights": "weights",
    "held_out_offsets": "offsets",
    "held_out_rows": "rows",
    "held_out_doubt": "doubt",
}
_GAUSSIAN = {"gaussian_gaps": "gaps", "gaussian_variances": "variances", "gaussian_widths": "widths"}
_DETERMINANTS = {"determinants": "offsets"}
_ERROR_ESTIMATORS: dict[str, tuple[Any, dict[str, str]]] = {
    "loo": (HeldOutEstimator, _HELD_OUT),
    "rmt": (GaussianEstimator, _GAUSSIAN),
    "paper": (GaussianEstimator, _GAUSSIAN),
    "standard": (Determinants, _DETERMINANTS),
}
NAMES = ("estimator", *_FIT, "related", *_RULE, *_HELD_OUT, *_GAUSSIAN, *_DETERMINANTS)


def write_fit(fit: Fit | None) -> dict[str, Tensor]:
    """Every name is always there, empty if it does not apply, so any two heads have the same keys."""
    entries = {name: torch.empty(0, dtype=torch.float64, device="cpu") for name in NAMES}
    if fit is not None:
        entries["estimator"] = torch.tensor(ESTIMATORS.index(fit.estimator), device="cpu")
        entries["related"] = torch.stack(
            [getattr(fit.dependence, field).double() for field in _DEPENDENCE], 1
        )
        for part, names in (
            (fit, _FIT),
            (fit.rule, _RULE),
            (fit.error_estimator, _ERROR_ESTIMATORS[fit.estimator][1]),
        ):
            entries |= {name: getattr(part, field) for name, field in names.items()}
    return entries


def read_fit(read: Callable[[str], Tensor], device: torch.device, copy: bool) -> Fit:
    def fields(names: dict[str, str]) -> dict[str, Tensor]:
        return {field: read(name).detach().to(device, copy=copy) for name, field in names.items()}

    estimator = ESTIMATORS[int(read("estimator"))]
    error_estimator, names = _ERROR_ESTIMATORS[estimator]
    columns = zip(_DEPENDENCE.items(), read("related").detach().T, strict=True)
    dependence = Dependence(
        **{field: column.to(device, dtype, copy=True) for (field, dtype), column in columns}
    )
    return Fit(
        estimator,
        Rule(**fields(_RULE)),
        error_estimator(**fields(names)),
        dependence=dependence,
        **fields(_FIT),
    )
