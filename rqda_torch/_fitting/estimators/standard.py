"""The paper's baseline: one γ, with the log-determinant and the log prior as the bias."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.estimators import Tuning
from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.spectra import decompose


@dataclass(frozen=True)
class Determinants:
    offsets: Tensor  # (K,): log |H| / 2

    def biases(self, priors: Tensor) -> Tensor:
        return self.offsets + priors.log()


def tune(frame: Frame, gamma: float) -> Tuning[Determinants]:
    """The traditional R-QDA rule. Nothing is chosen, so there are no candidates."""
    spectra = decompose(frame, pooling=0.0)
    offsets = torch.zeros_like(frame.counts)
    for group in spectra.groups:
        offsets[group.classes] = -(gamma * group.eigenvalues).log1p().sum(1) / 2
    gammas, slope = torch.full_like(offsets, gamma), offsets.new_tensor(frame.variance / 2)
    return Tuning(spectra, gammas, slope, Determinants(offsets), offsets.new_zeros(0, 4))
