"""Everything that a fitted head knows."""

import math
from dataclasses import dataclass, fields, is_dataclass, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from rqda_torch._core.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator, is_possible
from rqda_torch._core.operating_point import OperatingPoint
from rqda_torch._core.settings import Settings
from rqda_torch._core.statistics.hashes import group_hash

SKETCH_WIDTH = 8
_FALSE_ALARM_RATE = 0.01


@dataclass(frozen=True)
class Dependence:
    """Each tensor is `(K,)`, over the classes that had samples. All are finite, since they are saved."""

    related: Tensor  # bool: whether the fit found related samples by itself
    real_rows: Tensor  # int64: the samples that span a class with synthetic samples; else 0
    blocked: Tensor  # bool: whether samples were left out together with their near neighbours
    thresholds: Tensor  # in such a class, the similarity above which samples are near neighbours
    thinned: Tensor  # bool: whether the class was fitted to only some of its samples
    naive_errors: Tensor  # estimated with equal priors, as if the samples were independent; -1 if unknown
    trusts_rows: bool = False  # whether blocks set only the temperature and the estimates, not the rule
    drops_neighbours: bool = False  # whether the blocked classes were thinned until none were left

    @classmethod
    def none(cls, like: Tensor) -> "Dependence":
        """Return the record for independent samples. `like` is any float64 tensor `(K,)`."""
        zeros = torch.zeros_like(like)
        return cls(zeros.bool(), zeros.long(), zeros.bool(), zeros, zeros.bool(), zeros - 1)

    @property
    def is_recorded(self) -> bool:
        """False for related samples in a head of format 2, which did not keep what it did about them."""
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

    def sketching(self) -> Tensor:
        """Return a fixed random projection `(p, SKETCH_WIDTH)` for x - centre. Saved sketches rely on it."""
        hashes = group_hash(torch.arange(len(self.unit) * SKETCH_WIDTH, device=self.unit.device))
        return self.unit[:, None] * hashes.view(-1, SKETCH_WIDTH).double() / 2.0**63


@dataclass(frozen=True)
class OODScores:
    """The `ood_score` of N samples, each from a rule that had not seen it. N is 0 if there are none."""

    scores: Tensor  # (N,), ascending
    # (N,): the proportion of samples up to each score, with the classes weighted equally or by their sizes,
    # whichever is less. So a threshold holds for a minority class, and for the stream as a whole.
    proportions: Tensor
    threshold: Tensor  # (1,): a score that about 1% of new samples exceed; or (0,)

    @classmethod
    def of(cls, scores: Tensor, weights: Tensor, class_sizes: Tensor, total: int) -> "OODScores":
        """Summarise `(N,)` scores, given weights that sum to 1 in each class and each one's class size.

        They stand for `total` samples. With the next one there are `total + 1`, as in conformal prediction.
        """
        scores, order = scores.sort()
        cumulative = torch.stack([weights, weights * class_sizes])[:, order].cumsum(1)
        proportions = (cumulative / cumulative[:, -1:]).amin(0)
        below = (proportions < (1 - _FALSE_ALARM_RATE) * (total + 1) / total - 1e-12).sum(0, keepdim=True)
        return cls(scores, proportions, scores[below.clamp(max=len(scores) - 1)])

    @classmethod
    def none(cls, like: Tensor) -> "OODScores":
        return cls(*like.new_zeros(3, 0))


@dataclass(frozen=True)
class CalibrationFolds:
    """How to score each of N calibration samples as if the biases had been set without it. N may be 0."""

    sketches: Tensor  # (N, SKETCH_WIDTH): `Rule.sketching` of each sample, by which it is recognised
    folds: Tensor  # (N,), int64
    shifts: Tensor  # (F, K): what the biases of the other folds add to the logits of a fold

    @classmethod
    def none(cls, biases: Tensor) -> "CalibrationFolds":
        return cls(biases.new_zeros(0, SKETCH_WIDTH), biases.new_zeros(0).long(), biases[None][:0])


class Source(IntEnum):
    """The samples behind a fit's estimates. The numbers are part of the saved format."""

    TRAINING = 0
    LEARNT = 1  # training samples that the backbone was trained on too
    CALIBRATION = 2


@dataclass(frozen=True)
class Fit:
    """logit = biases - inverse_temperature * distance, over the K classes that had samples."""

    settings: Settings
    rule: Rule
    error_estimator: HeldOutEstimator | GaussianEstimator | Determinants
    counts: Tensor  # (num_classes,); zero for an absent class
    gammas: Tensor  # (K,), in the paper's units
    pooling: Tensor  # (), in the paper's units
    inverse_temperature: Tensor  # ()
    tau: Tensor  # (): logit_0 - logit_1 = τ W
    priors: Tensor  # (K,): those that decide, with the costs in them
    biases: Tensor  # (K,): those of the priors, moved for the targets
    distance_offsets: Tensor  # (K,): the biases in units of distance, as the training samples set them
    candidates: Tensor  # (C, 4): κ, γ₀, loss, estimated error
    effective_sizes: Tensor  # (K,): the effective number of independent samples
    dependence: Dependence
    rank: Tensor  # (), int64: the directions that a class keeps, or 0 for all
    source: Tensor  # (), int64: a `Source`
    ood: OODScores
    calibration_folds: CalibrationFolds
    operating_point: OperatingPoint
    has_own_settings: bool = True  # False if it was saved before format 4. They are then partly guessed.

    @property
    def is_cross_validated(self) -> bool:
        """Whether the estimator is "loo", the only one that has out-of-fold scores."""
        return isinstance(self.error_estimator, HeldOutEstimator)

    def to(self, device: torch.device, copy: bool = False) -> "Fit":
        """Return the same fit with every tensor on `device`."""

        def moved(part: Any) -> Any:
            if is_dataclass(part) and not isinstance(part, type):
                return replace(
                    part, **{field.name: moved(getattr(part, field.name)) for field in fields(part)}
                )
            return part.detach().to(device, copy=copy) if isinstance(part, Tensor) else part

        return moved(self)

    @property
    def labels(self) -> Tensor:
        """`(K,)`: the label of each class that had samples."""
        return self.counts.nonzero()[:, 0]

    @property
    def is_possible(self) -> Tensor:
        """`(K,)`: False for a class that a prior of 0 rules out."""
        return is_possible(self.priors.log())

    def by_label(self, values: Tensor, absent: float = 0.0) -> Tensor:
        """Spread `(K,)` values over `(num_classes,)`."""
        return torch.full_like(self.counts, absent).masked_scatter(self.counts > 0, values)

    def is_ood(self, logits: Tensor) -> Tensor:
        """Return whether each sample of `logits` `(n, num_classes)` is beyond the OOD threshold, if any."""
        scaled_distances = (self.biases - logits[:, self.labels]).amin(1, keepdim=True)
        is_beyond = (scaled_distances > self.inverse_temperature * self.ood.threshold).any(1)
        return is_beyond & (self.inverse_temperature > 0)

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
        """The balanced error that would be estimated if the related samples were independent; else NaN."""
        errors = self.dependence.naive_errors
        return math.nan if self.source == Source.CALIBRATION else float(errors[errors >= 0].mean())
