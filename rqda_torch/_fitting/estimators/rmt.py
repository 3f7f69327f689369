"""The consistent estimators of Theorems 4 and 5, as printed or with finite-sample corrections."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.estimators import Tuning
from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.spectra import Spectra, decompose, delta

_GAMMAS = [10 ** (step / 4) for step in range(-12, 9)]  # γ₀ s, from 0.001 to 100


@dataclass(frozen=True)
class GaussianEvidence:
    """A normal model of q_i - q_j on rows of class i. The paper's factors √p cancel, and are left out."""

    gaps: Tensor  # (K, K): the mean, √p β
    variances: Tensor  # (K, K): p σ²
    widths: Tensor  # (K, K), symmetric: what Theorem 3 multiplies the log prior ratio by, p α² when corrected

    def signal(self) -> Tensor:
        """`(K, K)`: the pairs that the rule can tell apart."""
        return (
            (self.gaps + self.gaps.T < 0) & (self.variances.minimum(self.variances.T) > 0) & (self.widths > 0)
        )

    def slope(self) -> Tensor:
        """The factor that turns q into log odds, fitted to the pairs in which a mistake is likeliest."""
        signal = self.signal()
        if not signal.any():
            return self.gaps.new_zeros(())
        separation, widths = -(self.gaps + self.gaps.T)[signal], self.widths[signal]
        return (-separation.square() / (8 * widths)).softmax(0) @ (separation / widths)

    def biases(self, priors: Tensor) -> Tensor:
        """Theorem 3 for each pair, then the `(K,)` biases that fit those thresholds by least squares."""
        slope, log_priors = self.slope(), priors.log()
        if slope == 0:
            return log_priors
        response = torch.where(self.signal(), self.widths / (self.gaps + self.gaps.T), -1 / slope)
        thresholds = (self.gaps.T - self.gaps) / 2 - response * (log_priors - log_priors[:, None])
        return -slope * thresholds.mean(1)

    def errors(self, biases: Tensor) -> Tensor:
        """Theorem 5: the error of each class, `(K,)`.

        With several rivals, their margins share the noise of the row's own score and are taken to have
        correlation 1/2. With one rival the integral over that shared noise is the paper's Φ.
        """
        slope = self.slope()
        if slope == 0:
            return 1 - torch.nn.functional.one_hot(biases.argmax(), len(biases)).to(biases)
        margins = ((biases[:, None] - biases) / slope - self.gaps) / self.variances.sqrt()
        margins = torch.where(self.signal(), margins, 0).fill_diagonal_(torch.inf)
        noise = torch.linspace(-9, 9, 55, dtype=biases.dtype, device=biases.device)
        wins = [torch.special.log_ndtr(math.sqrt(2) * margins - shared).sum(1) for shared in noise]
        return (-noise.square() / 2).softmax(0) @ -torch.stack(wins).expm1()


def pair_moments(spectra: Spectra, gammas: Tensor, printed: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Theorems 4 and 5: √p β, p B and p r for class i against class j, each `(G, K, K)`.

    `gammas` is `(G, K)`. Unless `printed`, n - 1 replaces n and the noise of the means is taken out of β.
    """
    counts, means = spectra.frame.counts, spectra.means
    gaps, big_b, small_r = (means.new_zeros(*gammas.shape, len(counts)) for _ in range(3))
    shrinkages = [group.shrinkage(gammas) for group in spectra.groups]
    for i, lam, directions, _ in spectra.classes():
        m, mean_noise = (counts[i], 0.0) if printed else (counts[i] - 1, 1 / counts[i])
        delta_i = delta(lam, gammas[:, i], m)
        boost = 1 + gammas[:, i] * delta_i
        lam_h = lam / (1 + gammas[:, i, None] * lam)  # eigenvalues of S_i H_i, (G, r)
        own = boost**4 * lam_h.square().sum(1) - m * (delta_i * boost) ** 2
        for group, w in zip(spectra.groups, shrinkages, strict=True):
            overlap = group.directions @ directions.T  # (c, r_j, r_i)
            diagonal = 1 - w @ overlap.square()  # of H_j in the basis of class i, (c, G, r_i)
            s_h = diagonal @ lam
            sh_sh_own = (diagonal * lam_h) @ lam
            inner = ((overlap * lam) @ overlap.mT).square()
            sh_sh = (2 * diagonal - 1) @ lam.square() + ((w @ inner) * w).sum(2)
            d = means[i] - means[group.classes]
            d_j = (group.directions @ d[:, :, None]).mT
            d_h_d = d.square().sum(1, keepdim=True) - (w * d_j.square()).sum(2)
            h_d = (d @ directions.T)[:, None] - (w * d_j) @ overlap
            cross = 2 * delta_i * boost * s_h - 2 * boost**2 * sh_sh_own
            gaps[:, i, group.classes] = (m * delta_i * (1 + mean_noise) - (1 - mean_noise) * s_h - d_h_d).T
            big_b[:, i, group.classes] = (own + sh_sh - s_h.square() / m + cross).T
            small_r[:, i, group.classes] = (h_d.square() @ lam).T
        gaps[:, i, i] = 0
    return gaps, big_b, small_r


def tune(frame: Frame, gamma: float | None, priors: Tensor, printed: bool) -> Tuning[GaussianEvidence]:
    """Choose γ₀, unless it is given, by the estimated error of Theorem 5."""
    spectra = decompose(frame, pooling=0.0)
    grid = priors.new_tensor(_GAMMAS if gamma is None else [gamma])
    gammas = spectra.gammas(grid, frame.counts if printed else frame.counts - 1)
    gaps, big_b, small_r = pair_moments(spectra, gammas, printed)
    variances = 2 * big_b + 4 * small_r
    if printed:  # 2α², with α² = 2B₀
        widths = 4 * big_b[:, frame.rarest, 1 - frame.rarest, None, None] * torch.ones_like(gaps)
    else:
        widths = (variances + variances.mT) / 2
    models = list(map(GaussianEvidence, gaps, variances, widths))
    errors = torch.stack([priors @ model.errors(model.biases(priors)) for model in models])
    pairs = torch.stack([model.signal().sum() for model in models])
    best = int(torch.where(pairs == pairs.max(), errors, torch.inf).argmin())
    candidates = torch.stack([torch.zeros_like(grid), grid, errors, errors], 1)
    evidence = GaussianEvidence(*(values[best].clone() for values in (gaps, variances, widths)))
    return Tuning(spectra, gammas[best], evidence.slope(), evidence, candidates)
