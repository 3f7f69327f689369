"""What an estimator decides: the regularisers, the rank, the temperature, and how to estimate the error."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator
from rqda_torch._core.fitting.covariance.spectra import Spectra


class Candidates(NamedTuple):
    """The C settings that were tried. Each field is `(C,)`."""

    poolings: Tensor  # κ
    gammas: Tensor  # γ₀
    losses: Tensor  # what ranks them
    errors: Tensor  # estimated

    @classmethod
    def none(cls, like: Tensor) -> "Candidates":
        return cls(*like.new_zeros(4, 0))

    def followed_by(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(torch.cat, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Tuning:
    """A chosen rule, in the units of the pooled basis: logit = bias - inverse_temperature * distance."""

    pooling: float  # κ
    spectra: list[Spectra]  # A class that is in none of them has no directions.
    gammas: Tensor  # (K,)
    inverse_temperature: Tensor  # (): τ / 2, or 0 if the data show no signal
    error_estimator: HeldOutEstimator | GaussianEstimator | Determinants
    candidates: Candidates
    scales: Tensor  # (K,): factors on q that make up for truncation
    rank: int | None = None  # the directions that a class keeps, if not all
