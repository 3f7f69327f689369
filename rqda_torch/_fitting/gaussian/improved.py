"""The improved regularized QDA of Bejaoui et al. (2020), as printed or with finite-sample corrections."""

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.gammas import class_gammas
from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import Spectra, decompose
from rqda_torch._fitting.gaussian.pair_moments import pair_moments
from rqda_torch._fitting.tuning import Candidates, Tuning
from rqda_torch._rule.error_estimators import GaussianEstimator

_GAMMAS = [10 ** (step / 4) for step in range(-12, 9)]  # γ₀ s, from 0.001 to 100
_OVERLAP_COLUMNS = (
    1024  # Batches are sized as if rows were this long, so that two of them have a small overlap.
)


def tune(
    basis: PooledBasis, gamma: float | None, priors: Tensor, max_rank: int | str | None, as_printed: bool
) -> Tuning:
    """Choose γ₀, unless it is given, by the estimated error of Theorem 5."""
    counts, rarest = basis.data.counts, basis.rarest(torch.ones_like(basis.is_stray))
    spectra = list(decompose(basis, 0.0, "decomposing", first=rarest, least_values=_OVERLAP_COLUMNS))
    grid = priors.new_tensor(_GAMMAS if gamma is None else [gamma])
    gammas = class_gammas(spectra[0], rarest, grid, counts if as_printed else counts - 1)
    gaps, quadratic, linear = pair_moments(basis, spectra, gammas, as_printed)
    variances = 2 * quadratic + 4 * linear
    if as_printed:  # 2α², with α² = 2B₀
        widths = 4 * quadratic[:, rarest, 1 - rarest, None, None].expand_as(gaps)
    else:
        widths = (variances + variances.mT) / 2

    models = GaussianEstimator(gaps, variances, widths)
    errors, pairs = models.errors(models.biases(priors)) @ priors, models.signal().sum((1, 2))
    best = int(errors.where(pairs == pairs.max(), torch.inf).argmin())
    model = GaussianEstimator(*(values[best].contiguous().clone() for values in (gaps, variances, widths)))
    candidates = Candidates(torch.zeros_like(grid), grid, errors, errors)

    rank, scales = None, torch.ones_like(priors)
    if (
        isinstance(max_rank, int)
        and torch.cat([s.eigenvalues[:, max_rank:].flatten() for s in spectra]).any()
    ):
        rank, scales = max_rank, _restoring_scales(basis, spectra, gammas[best], max_rank)
    return Tuning(0.0, spectra, gammas[best], model.inverse_temperature(), model, candidates, scales, rank)


def _restoring_scales(basis: PooledBasis, spectra: list[Spectra], gammas: Tensor, rank: int) -> Tensor:
    """`(K,)` factors that give each truncated q its old mean under the other classes' pooled covariance."""
    scales = torch.empty_like(gammas)
    for part in spectra:
        index, eigenvalues = part.batch.ids, part.eigenvalues
        own = basis.shares[index, None] * eigenvalues
        removed = part.shrinkage(gammas[index, None])[:, 0] * (
            part.directions.square() @ basis.eigenvalues - own
        )
        total = basis.eigenvalues.sum() - own.sum(1)
        scales[index] = (total - removed.sum(1)) / (total - removed[:, :rank].sum(1))
    return scales.nan_to_num(1.0).clamp(1e-6, 1)
