"""The paper's baseline: one γ, with the log-determinant and the log prior as the bias."""

import torch

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import decompose
from rqda_torch._fitting.tuning import Tuning
from rqda_torch._rule.error_estimators import Determinants


def tune(basis: PooledBasis, gamma: float) -> Tuning:
    """The traditional R-QDA rule. Nothing is chosen, so there are no candidates."""
    spectra = [decompose(basis, k, pooling=0.0) for k in range(len(basis.classes))]
    offsets = torch.stack([-(gamma * each.eigenvalues).log1p().sum() / 2 for each in spectra])
    gammas, inverse_temperature = torch.full_like(offsets, gamma), offsets.new_tensor(basis.variance / 2)
    return Tuning(
        0.0,
        spectra,
        gammas,
        inverse_temperature,
        Determinants(offsets),
        offsets.new_zeros(0, 4),
        torch.ones_like(gammas),
    )
