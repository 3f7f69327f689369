"""Regularized QDA (Friedman, 1989), the paper's baseline: one γ, and the log-determinant as the bias."""

import torch

from rqda_torch._core.error_estimators import Determinants
from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.fitting.covariance.spectra import decompose
from rqda_torch._core.fitting.tuning import Candidates, Tuning


def tune(basis: PooledBasis, gamma: float) -> Tuning:
    """Nothing is chosen, so there are no candidates."""
    spectra, ones = list(decompose(basis, 0.0, "decomposing")), torch.ones_like(basis.shares)
    offsets = torch.empty_like(ones)
    for batch, eigenvalues, _ in spectra:
        offsets[batch.ids] = -(gamma * eigenvalues).log1p().sum(1) / 2
    inverse_temperature = ones.new_tensor(basis.variance / 2)
    return Tuning(
        0.0, spectra, gamma * ones, inverse_temperature, Determinants(offsets), Candidates.none(ones), ones
    )
