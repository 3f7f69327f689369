"""Turn the spectra and their γ into the factors of a rule."""

import torch

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import whitening
from rqda_torch._fitting.tuning import Tuning
from rqda_torch._rule.distances import Rule


def build_rule(basis: PooledBasis, tuning: Tuning) -> Rule:
    scale, spectra, gammas = whitening(basis, tuning.pooling), tuning.spectra, tuning.gammas
    has_gamma = (gammas > 0).tolist()
    ranks = [
        len(each.directions[: tuning.rank]) * used for each, used in zip(spectra, has_gamma, strict=True)
    ]
    complete = [rank == len(scale) for rank in ranks]
    # Cutting changes the rule far more than float32 does, and that halves the size again.
    dtype = torch.float64 if tuning.rank is None else torch.float32
    factors = scale.new_empty(sum(ranks), len(scale), dtype=dtype)
    for spectrum, gamma, is_complete, own in zip(
        spectra, gammas, complete, factors.split(ranks), strict=True
    ):
        scaled = gamma * spectrum.eigenvalues[: len(own)]
        # A full basis gives H itself. Subtracting from |v|² would cancel at large γ.
        weights = 1 / (1 + scaled) if is_complete else scaled / (1 + scaled)
        torch.mul(spectrum.directions[: len(own)], weights.sqrt()[:, None], out=own)
    return Rule(
        centre=basis.centre,
        unit=basis.column_scales / basis.variance**0.5,
        axes=basis.axes.T.contiguous(),
        whitening=scale,
        means=basis.means * scale,
        ranks=torch.tensor(ranks, device=scale.device),
        factors=factors,
        complete=torch.tensor(complete, device=scale.device),
        scales=tuning.scales,
    )
