"""What a fit refuses, and what it warns of."""

import warnings

from rqda_torch._core.caveats import fit_caveats
from rqda_torch._core.fit import Fit
from rqda_torch._core.fitting.training_set import TrainingSet
from rqda_torch.exceptions import IgnoredGroupsWarning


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
        others = f" (so do {len(lone) - 1} more: {lone[1:20]})" if lone[1:] else ""
        raise ValueError(
            f"class {lone[0]} has only one distinct row{others}, and the {estimator!r} estimator needs two "
            'to estimate a covariance. Add rows, or use ImprovedRQDAHead with estimator="loo"'
        )


def warn_about(fit: Fit, data: TrainingSet) -> None:
    for caveat in fit_caveats(fit, range(len(fit.counts))):
        warnings.warn(caveat, stacklevel=2)
    if fit.estimator != "loo" and data.group_hashes.any():
        warnings.warn(IgnoredGroupsWarning(fit.estimator), stacklevel=2)
