"""Pure functions from a basis to the γ of each class, a slope, and the evidence that gives the biases."""

from dataclasses import dataclass

from torch import Tensor

from rqda_torch._fitting.covariance.spectra import Spectrum
from rqda_torch._rule.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator


@dataclass(frozen=True)
class Tuning:
    """A chosen rule, in the units of the basis: logit = bias - slope * distance."""

    pooling: float  # κ
    spectra: list[Spectrum]
    gammas: Tensor  # (K,)
    inverse_temperature: Tensor  # (): τ / 2, or 0 if the data show no signal
    error_estimator: HeldOutEstimator | GaussianEstimator | Determinants
    candidates: Tensor  # (C, 4): κ, γ₀, the loss that ranks it, and its estimated error
    scales: Tensor  # (K,): factors on q that make up for the directions that were cut
    rank: int | None = None  # directions that a class keeps, if not all
