"""The consistent estimators of Theorems 4 and 5, as printed or with finite-sample corrections."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import Spectrum, class_gammas, decompose, delta
from rqda_torch._fitting.tuning import Tuning
from rqda_torch._rule.error_estimators import GaussianEstimator

_GAMMAS = [10 ** (step / 4) for step in range(-12, 9)]  # γ₀ s, from 0.001 to 100
_BATCH_DIRECTIONS = 512


def pair_moments(
    basis: PooledBasis, spectra: list[Spectrum], gammas: Tensor, printed: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Theorems 4 and 5: √p β, p B and p r for class i against class j, each `(G, K, K)`.

    `gammas` is `(G, K)`. Unless `printed`, n - 1 replaces n and the noise of the means is taken out of β.
    """
    counts, means = basis.counts, basis.means
    gaps, big_b, small_r = (means.new_zeros(*gammas.shape, len(counts)) for _ in range(3))
    batches = list(_batches(spectra, gammas))
    for i, spectrum in enumerate(spectra):
        lam, directions = spectrum.eigenvalues, spectrum.directions
        m, mean_noise = (counts[i], 0.0) if printed else (counts[i] - 1, 1 / counts[i])
        delta_i = delta(lam, gammas[:, i], m)
        boost = 1 + gammas[:, i] * delta_i
        lam_h = lam / (1 + gammas[:, i, None] * lam)  # eigenvalues of S_i H_i, (G, r)
        own = boost**4 * lam_h.square().sum(1) - m * (delta_i * boost) ** 2
        for others, other_directions, w in batches:
            overlap = other_directions @ directions.T  # (c, r_j, r_i)
            diagonal = 1 - w @ overlap.square()  # of H_j in the basis of class i, (c, G, r_i)
            s_h = diagonal @ lam
            sh_sh_own = (diagonal * lam_h) @ lam
            inner = ((overlap * lam) @ overlap.mT).square()
            sh_sh = (2 * diagonal - 1) @ lam.square() + ((w @ inner) * w).sum(2)
            d = means[i] - means[others]
            d_j = (other_directions @ d[:, :, None]).mT
            d_h_d = d.square().sum(1, keepdim=True) - (w * d_j.square()).sum(2)
            h_d = (d @ directions.T)[:, None] - (w * d_j) @ overlap
            cross = 2 * delta_i * boost * s_h - 2 * boost**2 * sh_sh_own
            gaps[:, i, others] = (m * delta_i * (1 + mean_noise) - (1 - mean_noise) * s_h - d_h_d).T
            big_b[:, i, others] = (own + sh_sh - s_h.square() / m + cross).T
            small_r[:, i, others] = (h_d.square() @ lam).T
        gaps[:, i, i] = 0
    return gaps, big_b, small_r


def _batches(spectra: list[Spectrum], gammas: Tensor) -> Iterator[tuple[list[int], Tensor, Tensor]]:
    """c classes of similar rank, with directions `(c, r, d)` and shrinkage `(c, G, r)` padded by zeros."""
    waiting = sorted(range(len(spectra)), key=lambda k: -len(spectra[k].eigenvalues))
    while waiting:
        size = max(1, _BATCH_DIRECTIONS // max(len(spectra[waiting[0]].eigenvalues), 1))
        classes, waiting = waiting[:size], waiting[size:]
        directions = pad_sequence([spectra[k].directions for k in classes], batch_first=True)
        shrinkage = pad_sequence([spectra[k].shrinkage(gammas[:, k]).T for k in classes], batch_first=True)
        yield classes, directions, shrinkage.mT


def tune(basis: PooledBasis, gamma: float | None, priors: Tensor, printed: bool) -> Tuning:
    """Choose γ₀, unless it is given, by the estimated error of Theorem 5."""
    spectra = [decompose(basis, k, pooling=0.0) for k in range(len(basis.classes))]
    grid = priors.new_tensor(_GAMMAS if gamma is None else [gamma])
    gammas = class_gammas(basis, spectra[basis.rarest], grid, basis.counts if printed else basis.counts - 1)
    gaps, big_b, small_r = pair_moments(basis, spectra, gammas, printed)
    variances = 2 * big_b + 4 * small_r
    if printed:  # 2α², with α² = 2B₀
        widths = 4 * big_b[:, basis.rarest, 1 - basis.rarest, None, None] * torch.ones_like(gaps)
    else:
        widths = (variances + variances.mT) / 2
    models = list(map(GaussianEstimator, gaps, variances, widths))
    errors = torch.stack([priors @ model.errors(model.biases(priors)) for model in models])
    pairs = torch.stack([model.signal().sum() for model in models])
    best = int(torch.where(pairs == pairs.max(), errors, torch.inf).argmin())
    candidates = torch.stack([torch.zeros_like(grid), grid, errors, errors], 1)
    error_estimator = GaussianEstimator(*(values[best].clone() for values in (gaps, variances, widths)))
    return Tuning(
        0.0,
        spectra,
        gammas[best],
        error_estimator.inverse_temperature(),
        error_estimator,
        candidates,
        torch.ones_like(priors),
    )
