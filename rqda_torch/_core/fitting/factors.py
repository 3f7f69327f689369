"""The fitted rule: each class's precision matrix as a low-rank factor (the Woodbury identity)."""

import torch

from rqda_torch._core.distances import Rule
from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.fitting.tuning import Tuning


def build_rule(basis: PooledBasis, tuning: Tuning) -> Rule:
    whitening, ranks = basis.whitening(tuning.pooling), torch.zeros_like(basis.data.labels)
    for spectra in tuning.spectra:
        ranks[spectra.batch.ids] = spectra.eigenvalues[:, : tuning.rank].count_nonzero(1)
    ranks = ranks.clamp(max=basis.width) * (tuning.gammas > 0)
    starts, is_complete = ranks.cumsum(0) - ranks, ranks == basis.width

    # Truncation changes the rule far more than float32 does, and that halves the size again.
    dtype = torch.float64 if tuning.rank is None else torch.float32
    factors = whitening.new_empty(int(ranks.sum()), basis.width, dtype=dtype)
    for batch, eigenvalues, directions in tuning.spectra if len(factors) else []:
        steps = torch.arange(directions.shape[1], device=ranks.device)
        members, kept = (steps < ranks[batch.ids, None]).nonzero().T
        classes = batch.ids[members]
        scaled = tuning.gammas[classes] * eigenvalues[members, kept]
        # A full basis gives the precision itself. Subtracting from |v|² would cancel at large γ.
        weights = scaled.masked_fill(is_complete[classes], 1) / (1 + scaled)
        factors[starts[classes] + kept] = directions[members, kept].mul_(weights.sqrt()[:, None]).to(dtype)
    return Rule(
        centre=basis.centre,
        unit=basis.column_scales / basis.variance**0.5,
        axes=basis.axes.T.contiguous(),
        whitening=whitening,
        means=basis.means * whitening,
        ranks=ranks,
        factors=factors,
        complete=is_complete,
        scales=tuning.scales,
    )
