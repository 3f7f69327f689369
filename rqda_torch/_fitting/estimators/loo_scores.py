"""Exact leave-one-out values of q, by a rank-one downdate of the moments.

For a row x of class i, u = x - μ_i and v = x - μ_k. Without that row,

    q_k(x) = g (vᵀH v + a (vᵀH u)² / (1 - a uᵀH u))

where c = n_i / (n_i - w), a = w c (κ share_i + [k = i] γ_i) / m_i, and g = c² if k = i, else 1.
w is the weight of the row: its copies leave with it, or repeated rows would flatter the estimate.
"""

import torch
from torch import Tensor

from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.sample import Sample
from rqda_torch._fitting.spectra import Spectrum, whitening


def pooled_scores(frame: Frame, sample: Sample, poolings: Tensor) -> Tensor:
    """q with γ = 0 for each κ in `poolings` `(G,)`: `(G, N, K)`. It needs no class spectra."""
    uu, vu, vv = _products(frame, sample, 1 / (1 + poolings[:, None] * frame.pooled))
    pull, inflation = _downdate(frame, sample)
    a = poolings[:, None, None] * (pull * frame.shares[sample.owners])[:, None]
    scores = _without_row(uu, vu, vv, a)
    scores[_own(sample)] *= inflation
    return _impute_lone_rows(frame, sample, scores, scores[_own(sample)])


def class_scores(
    frame: Frame, sample: Sample, pooling: float, spectra: list[Spectrum], gammas: Tensor
) -> Tensor:
    """q for each row of `gammas` `(G, K)`: `(G, N, K)`."""
    owners, scale = sample.owners, whitening(frame, pooling)
    uu, vu, vv = (part[0].T for part in _products(frame, sample, scale.square()[None]))
    pull, inflation = _downdate(frame, sample)
    pooled_pull = pooling * pull * frame.shares[owners]
    residuals, means = sample.residuals * scale, frame.means * scale
    scores = residuals.new_empty(len(gammas), len(owners), len(spectra))
    for k, spectrum in enumerate(spectra):
        w = spectrum.shrinkage(gammas[:, k])
        u = spectrum.directions @ residuals.T
        v = u + (spectrum.directions @ (means - means[k]).T)[:, owners]
        a = pooled_pull + (owners == k) * pull * gammas[:, k, None]
        scores[:, :, k] = _without_row(uu - w @ u.square(), vu[k] - w @ (v * u), vv[k] - w @ v.square(), a)
    scores[_own(sample)] *= inflation
    return _impute_lone_rows(frame, sample, scores, _without_row(uu, uu, uu, pooled_pull) * inflation)


def _products(frame: Frame, sample: Sample, metrics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """uᵀu `(G, N, 1)`, vᵀu and vᵀv `(G, N, K)` under G diagonal `metrics`."""
    residuals, owners = sample.residuals, sample.owners
    scaled = frame.means * metrics[:, None]
    uu = (metrics @ residuals.square().T)[:, :, None]
    along = (scaled.flatten(0, 1) @ residuals.T).view(len(metrics), -1, len(owners)).mT.contiguous()
    step = along.take_along_dim(owners[None, :, None], 2) - along  # (μ_i - μ_k)ᵀu
    inner = scaled @ frame.means.T
    norms = inner.diagonal(dim1=1, dim2=2)
    apart = norms[:, :, None] + norms[:, None] - 2 * inner
    return uu, uu + step, uu + 2 * step + apart[:, owners]


def _downdate(frame: Frame, sample: Sample) -> tuple[Tensor, Tensor]:
    """w c / m and c² for each row, `(N,)`."""
    counts = frame.counts[sample.owners]
    # In discrete data one value can be most of a class, and without it the class would be another one.
    removed = sample.weights.minimum((counts / 4).clamp(min=1))
    removed = removed * (frame.shares > 0)[sample.owners]
    c = counts / (counts - removed)
    return removed * c / (counts - 1).clamp(min=1), c.square()


def _without_row(uu: Tensor, vu: Tensor, vv: Tensor, a: Tensor) -> Tensor:
    return vv.addcdiv(a * vu.square(), (1 - a * uu).clamp_(min=1e-15)).clamp_(min=0)


def _own(sample: Sample) -> tuple[slice, Tensor, Tensor]:
    """The index of each row's own class in `scores`."""
    return slice(None), torch.arange(len(sample.owners), device=sample.owners.device), sample.owners


def _impute_lone_rows(frame: Frame, sample: Sample, scores: Tensor, pooled_own: Tensor) -> Tensor:
    """A class of one row cannot spare it. Its own score is that of two typical rows from one another."""
    owners = sample.owners
    lone = (frame.shares == 0)[owners]
    if lone.any() and not lone.all():
        counts = frame.counts[owners[~lone]]
        typical = (pooled_own[:, ~lone] * (counts - 1) / counts).mean(1, keepdim=True)
        scores[:, lone, owners[lone]] = 2 * typical
    return scores
