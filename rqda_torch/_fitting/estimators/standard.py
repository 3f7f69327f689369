"""The paper's baseline: one γ, with the log-determinant and the log prior as the bias."""

import torch

from rqda_torch._fitting.estimators import Tuning
from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.spectra import decompose
from rqda_torch._rule.error_estimators import Determinants


def tune(frame: Frame, gamma: float) -> Tuning:
    """The traditional R-QDA rule. Nothing is chosen, so there are no candidates."""
    spectra = [decompose(frame, k, pooling=0.0) for k in range(len(frame.classes))]
    offsets = torch.stack([-(gamma * each.eigenvalues).log1p().sum() / 2 for each in spectra])
    gammas, inverse_temperature = torch.full_like(offsets, gamma), offsets.new_tensor(frame.variance / 2)
    return Tuning(
        0.0,
        spectra,
        gammas,
        inverse_temperature,
        Determinants(offsets),
        offsets.new_zeros(0, 4),
        torch.ones_like(gammas),
    )
