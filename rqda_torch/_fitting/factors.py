"""Turn the spectra and their γ into the factors of a rule."""

import torch
from torch import Tensor

from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.spectra import Spectrum, whitening
from rqda_torch._rule.distances import Rule


def build_rule(frame: Frame, pooling: float, spectra: list[Spectrum], gammas: Tensor) -> Rule:
    scale = whitening(frame, pooling)
    ranks = [
        len(each.eigenvalues) * (gamma > 0) for each, gamma in zip(spectra, gammas.tolist(), strict=True)
    ]
    complete = [rank == len(scale) for rank in ranks]
    factors = scale.new_empty(sum(ranks), len(scale))
    for spectrum, gamma, is_complete, own in zip(
        spectra, gammas, complete, factors.split(ranks), strict=True
    ):
        scaled = gamma * spectrum.eigenvalues[: len(own)]
        # A full basis gives H itself. Subtracting from |v|² would cancel at large γ.
        weights = 1 / (1 + scaled) if is_complete else scaled / (1 + scaled)
        torch.mul(spectrum.directions[: len(own)], weights.sqrt()[:, None], out=own)
    return Rule(
        centre=frame.centre,
        unit=torch.full_like(frame.centre, frame.variance**-0.5),
        axes=frame.axes.T.contiguous(),
        whitening=scale,
        means=frame.means * scale,
        ranks=torch.tensor(ranks, device=scale.device),
        factors=factors,
        complete=torch.tensor(complete, device=scale.device),
    )
