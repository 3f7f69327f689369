"""The classifier heads."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch

from rqda_torch._base import QuadraticHead
from rqda_torch._checks import inputs
from rqda_torch._rule.evidence import HeldOutEvidence
from rqda_torch._rule.recall import allowed_misses
from rqda_torch.report import FitReport, summarise

__all__ = ["ImprovedRQDAHead", "StandardRQDAHead"]


class ImprovedRQDAHead(QuadraticHead):
    """Regularized QDA with a γ per class and a fitted bias, after Bejaoui et al.

    It is fitted in closed form, in float64, on the head's device, and then used like `nn.Linear`.

    Args:
        in_features: Width of a row of features.
        num_classes: Labels run from 0 to `num_classes - 1`.
        estimator: What sets γ, the biases and the estimated error. "loo" uses exact leave-one-out scores,
            and is the one for real features. "rmt" uses the paper's estimators with finite-sample
            corrections, and assumes Gaussian classes. "paper" uses them as printed, for two classes.
        gamma: γ of the rarest class in the paper's units, or "auto".
        pooling: κ, the weight of the pooled covariance, or "auto". Only "loo" pools.
        priors: "uniform", "empirical", or one weight per class, as a sequence or by label.
        ignore_index: Training rows with this label are skipped.
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int = 2,
        estimator: str = "loo",
        *,
        gamma: float | str = "auto",
        pooling: float | str = "auto",
        priors: Any = "uniform",
        ignore_index: int | None = -100,
    ) -> None:
        super().__init__(in_features, num_classes, gamma, priors, ignore_index)
        if estimator not in ("loo", "rmt", "paper"):
            raise ValueError(f'estimator must be "loo", "rmt" or "paper", not {estimator!r}')
        if estimator == "paper" and num_classes != 2:
            raise ValueError(
                f'"paper" is a binary estimator: it takes two classes, not {num_classes}. Use "rmt" or "loo"'
            )
        self.estimator = estimator
        self.pooling = inputs.as_regulariser(pooling, "pooling")
        if estimator != "loo" and self.pooling not in ("auto", 0):
            raise ValueError(
                f'pooling={pooling} needs estimator="loo"; {estimator!r} does not pool covariances'
            )

    @property
    def estimated_error(self) -> float:
        """The expected error on new rows, weighted by the priors. It needs no validation set.

        "rmt" and "paper" assume Gaussian classes, and are far too optimistic on real features.
        """
        fit = self._fitted()
        return float(fit.priors @ fit.class_errors())

    def report(self, class_names: Sequence[object] | None = None) -> FitReport:
        """Per-class counts, γ and estimated recall, and the candidates tried. Print it, log it or plot it."""
        return summarise(self._fitted(), class_names)

    def set_min_recall(self, recall: float, label: int | None = None, *, confidence: float = 0.9) -> Self:
        """Set the bias of one class so that its recall is at least `recall`, with probability `confidence`.

        The threshold is an order statistic of the class's leave-one-out margins, as strict as the promise
        allows. `label` defaults to the rarest class. It holds until the next fit or `set_priors`.
        """
        fit = self._fitted()
        if not isinstance(fit.evidence, HeldOutEvidence):
            raise ValueError(f'set_min_recall needs the scores of estimator="loo", not {fit.estimator!r}')
        for name, value in (("recall", recall), ("confidence", confidence)):
            if not 0 < value < 1:
                raise ValueError(f"{name} must be between 0 and 1, both excluded, not {value}")
        present = fit.counts.nonzero()[:, 0].tolist()
        if label is None:
            label = min(present, key=fit.counts.__getitem__)
        if label not in present:
            raise ValueError(f"label {label!r} is not a class that the head was fitted on")
        position = present.index(label)
        mine = fit.evidence.owners == position
        margins, order = fit.evidence.margins(fit.biases)[mine].sort()
        rows = round(float(fit.evidence.rows()[position]))
        misses = allowed_misses(rows, recall, confidence)
        if misses < 0:
            warnings.warn(
                f"class {label} has {rows} rows, which support a recall of {recall:.1%} with confidence "
                f"{1 - recall**rows:.0%} at most, not {confidence:.0%}; using its lowest score",
                stacklevel=2,
            )
        lost = fit.evidence.weights[mine][order].cumsum(0) <= misses / rows + 1e-12
        shift = 1e-5 - margins[int(lost.sum())]  # The threshold row itself must win, in float32 too.
        with torch.inference_mode(False):
            biases = fit.biases.clone()
            biases[position] += shift
        self._install(replace(fit, biases=biases))
        return self

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, estimator={self.estimator!r}, pooling={self.pooling!r}"


class StandardRQDAHead(QuadraticHead):
    """The paper's baseline: one γ for all classes, with the log-determinant and the log prior as the bias.

    With unequal class sizes it sends nearly every row to one class. It is here for comparison.

    Args:
        in_features: Width of a row of features.
        num_classes: Labels run from 0 to `num_classes - 1`.
        gamma: γ in the paper's units, or "auto" for the inverse of the mean pooled variance.
        priors: "uniform", "empirical", or one weight per class, as a sequence or by label.
        ignore_index: Training rows with this label are skipped.
    """

    estimator = "standard"

    def __init__(
        self,
        in_features: int,
        num_classes: int = 2,
        *,
        gamma: float | str = "auto",
        priors: Any = "uniform",
        ignore_index: int | None = -100,
    ) -> None:
        super().__init__(in_features, num_classes, gamma, priors, ignore_index)
