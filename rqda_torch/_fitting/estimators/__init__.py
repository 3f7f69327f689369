"""Pure functions from spectra to biases and estimated errors.

Each estimator returns a `Tuning`. Its evidence is what the head keeps in order to move its operating
point, and to estimate its errors there, without the training data.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from rqda_torch._fitting.spectra import Spectra

Evidence = TypeVar("Evidence", covariant=True)


@dataclass(frozen=True)
class Tuning(Generic[Evidence]):
    """A chosen rule, in the units of the frame: logit = bias - slope * distance."""

    spectra: Spectra
    gammas: Tensor  # (K,)
    slope: Tensor  # (): τ / 2, or 0 if the data show no signal
    evidence: Evidence
    candidates: Tensor  # (C, 4): κ, γ₀, the loss that ranks it, and its estimated error
