"""What a fit refuses, and what it warns of."""

import warnings

from rqda_torch._fitting.training_set import ClassRows
from rqda_torch._rule.caveats import fit_caveats, named
from rqda_torch._rule.fit import Fit


def check_classes(classes: list[ClassRows], estimator: str) -> None:
    if not classes:
        raise ValueError(
            "there are no rows to fit: the data are empty or ignored, or every sample_weight is zero"
        )
    if len(classes) == 1:
        raise ValueError(
            f"the data hold only one class: all labels are {classes[0].label}. "
            "A fit needs at least two classes"
        )
    if estimator != "loo" and (lone := [each.label for each in classes if len(each.rows) == 1]):
        raise ValueError(
            f"{named(lone)} only one distinct row, and the {estimator!r} estimator needs two to estimate a "
            'covariance. Add rows, or use ImprovedRQDAHead with estimator="loo"'
        )


def warn_about(fit: Fit, classes: list[ClassRows]) -> None:
    messages = fit_caveats(fit, range(len(fit.counts)))
    if fit.estimator != "loo" and any(each.groups.any() for each in classes):
        messages.append(
            f'the {fit.estimator!r} estimator takes rows to be independent, and ignores groups. Use "loo"'
        )
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=2)
