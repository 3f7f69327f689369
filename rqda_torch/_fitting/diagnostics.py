"""What a fit refuses, and what it warns of."""

import warnings

from rqda_torch._fitting.training_set import TrainingSet
from rqda_torch._rule.caveats import fit_caveats, named
from rqda_torch._rule.fit import Fit


def check_classes(data: TrainingSet, estimator: str) -> None:
    if not len(data.labels):
        raise ValueError(
            "there are no rows to fit: the data are empty or ignored, or every sample_weight is zero"
        )
    if len(data.labels) == 1:
        raise ValueError(
            f"the data hold only one class: all labels are {int(data.labels)}. "
            "A fit needs at least two classes"
        )
    if estimator != "loo" and (lone := data.labels[data.classes.lengths == 1].tolist()):
        raise ValueError(
            f"{named(lone)} only one distinct row, and the {estimator!r} estimator needs two to estimate a "
            'covariance. Add rows, or use ImprovedRQDAHead with estimator="loo"'
        )


def warn_about(fit: Fit, data: TrainingSet) -> None:
    messages = fit_caveats(fit, range(len(fit.counts)))
    if fit.estimator != "loo" and data.group_hashes.any():
        messages.append(
            f'the {fit.estimator!r} estimator takes rows to be independent, and ignores groups. Use "loo"'
        )
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=2)
