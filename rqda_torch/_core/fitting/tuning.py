"""What an estimator decides, and the rule that follows from it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator
from rqda_torch._core.fit import OODScores, Rule
from rqda_torch._core.fitting.covariance.pooled import PooledBasis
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
    ood: OODScores | None = None


def build_rule(basis: PooledBasis, tuning: Tuning) -> Rule:
    """The fitted rule, with each class's precision matrix as a low-rank factor (the Woodbury identity)."""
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
