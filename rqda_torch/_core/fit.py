"""Everything that a fitted head knows."""

import math
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from rqda_torch._core.dependence import Dependence
from rqda_torch._core.distances import Rule
from rqda_torch._core.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator


class Source(IntEnum):
    """The rows behind a fit's estimates. The numbers are part of the saved format."""

    TRAINING = 0
    LEARNT = 1  # training rows that the backbone was trained on too
    CALIBRATION = 2


@dataclass(frozen=True)
class Fit:
    """logit = biases - inverse_temperature * distance, over the K classes that had rows."""

    estimator: str
    rule: Rule
    error_estimator: HeldOutEstimator | GaussianEstimator | Determinants
    counts: Tensor  # (num_classes,); zero for an absent class
    gammas: Tensor  # (K,), in the paper's units
    pooling: Tensor  # (), in the paper's units
    inverse_temperature: Tensor  # ()
    tau: Tensor  # (): logit_0 - logit_1 = τ W
    priors: Tensor  # (K,)
    biases: Tensor  # (K,)
    distance_offsets: Tensor  # (K,): the biases in units of distance, as the training rows set them
    candidates: Tensor  # (C, 4): κ, γ₀, loss, estimated error
    effective_sizes: Tensor  # (K,): the effective number of independent rows
    dependence: Dependence
    rank: Tensor  # (), int64: the directions that a class keeps, or 0 for all
    source: Tensor  # (), int64: a `Source`

    @property
    def labels(self) -> Tensor:
        """`(K,)`: the label of each class that had rows."""
        return self.counts.nonzero()[:, 0]

    def by_label(self, values: Tensor, absent: float = 0.0) -> Tensor:
        """Spread `(K,)` values over `(num_classes,)`."""
        return torch.full_like(self.counts, absent).masked_scatter(self.counts > 0, values)

    def class_errors(self, biases: Tensor | None = None) -> Tensor:
        """The estimated error of each class, `(K,)`, at the fit's biases or at others."""
        assert not isinstance(self.error_estimator, Determinants)
        return self.error_estimator.errors(self.biases if biases is None else biases)

    def estimated_error(self) -> float:
        """Weighted by the priors of the classes that have an estimate; NaN if none has."""
        errors = self.class_errors()
        known = ~errors.isnan()
        return float(self.priors[known] @ errors[known] / self.priors[known].sum())

    def naive_error(self) -> float:
        """The balanced error that would be estimated if the related rows were independent; else NaN."""
        errors = self.dependence.naive_errors
        return math.nan if self.source == Source.CALIBRATION else float(errors[errors >= 0].mean())
