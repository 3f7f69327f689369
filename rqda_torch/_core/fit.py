"""Everything that a fitted head knows."""

import math
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from rqda_torch._core.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator


@dataclass(frozen=True)
class Dependence:
    """Each field is `(K,)`, over the classes that had rows. All are finite, since they are saved."""

    related: Tensor  # bool: whether the fit found related rows by itself
    real_rows: Tensor  # int64: the rows that span a class with synthetic rows; else 0
    blocked: Tensor  # bool: whether rows were left out together with their near neighbours
    thresholds: Tensor  # in such a class, the similarity above which rows are near neighbours
    thinned: Tensor  # bool: whether the class was fitted to only some of its rows
    naive_errors: Tensor  # estimated with equal priors, as if the rows were independent; -1 if unknown

    @classmethod
    def none(cls, like: Tensor) -> "Dependence":
        """For independent rows. `like` is any float64 tensor `(K,)`."""
        zeros = torch.zeros_like(like)
        return cls(zeros.bool(), zeros.long(), zeros.bool(), zeros, zeros.bool(), zeros - 1)

    @property
    def is_recorded(self) -> bool:
        """False for related rows in a head of format 2, which did not keep what it did about them."""
        return bool((self.related == (self.blocked | (self.real_rows > 0))).all())


@dataclass(frozen=True)
class Rule:
    """With z = (x - centre) * unit, y = whitening * (axes @ z) and v = y - means[k]:

        q_k = scales_k (outside + |factors_k v|²)               if complete[k]
        q_k = scales_k (outside + |v|² - |factors_k v|²)        otherwise

    `outside` is the squared length of z outside the axes.
    """

    centre: Tensor  # (p,)
    unit: Tensor  # (p,)
    axes: Tensor  # (d, p), orthonormal
    whitening: Tensor  # (d,)
    means: Tensor  # (K, d)
    ranks: Tensor  # (K,): rows of `factors` that belong to each class
    factors: Tensor  # (Σ ranks, d); float32 if they were cut
    complete: Tensor  # (K,), bool
    scales: Tensor  # (K,)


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
