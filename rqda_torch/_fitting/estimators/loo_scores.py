"""Exact leave-one-out values of q, by a rank-one downdate of the moments.

For a row x of class i, u = x - μ_i and v = x - μ_k. Without that row,

    q_k(x) = g (vᵀH v + a (vᵀH u)² / (1 - a uᵀH u))

where c = n_i / (n_i - w), a = w c (κ share_i + [k = i] γ_i) / m_i, and g = c² if k = i, else 1.
w is the weight of the row: its copies leave with it, or repeated rows would flatter the estimate.
"""

import torch
from torch import Tensor

from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.spectra import Spectra

_BLOCK_ELEMENTS = 2**18  # Projections per block, small enough to stay in cache.


def pooled_scores(frame: Frame, poolings: Tensor) -> Tensor:
    """q with γ = 0 for each κ in `poolings` `(G,)`: `(G, N, K)`. It needs no class spectra."""
    uu, vu, vv = _products(frame, 1 / (1 + poolings[:, None] * frame.pooled))
    pull, inflation = _downdate(frame)
    a = poolings[:, None, None] * (pull * frame.shares[frame.sample.owners])[:, None]
    scores = _without_row(uu, vu, vv, a)
    own = _own(frame, scores)
    scores[own] *= inflation
    return _impute_lone_rows(frame, scores, scores[own])


def class_scores(spectra: Spectra, gammas: Tensor) -> Tensor:
    """q for each row of `gammas` `(G, K)`: `(G, N, K)`."""
    frame, owners = spectra.frame, spectra.frame.sample.owners
    uu, vu, vv = (part[0].T for part in _products(frame, spectra.whitening.square()[None]))
    pull, inflation = _downdate(frame)
    pooled_pull = spectra.pooling * pull * frame.shares[owners]
    residuals = frame.sample.residuals * spectra.whitening
    scores = residuals.new_empty(len(gammas), len(owners), len(frame.counts))
    for group in spectra.groups:
        size, rank, _ = group.directions.shape
        directions, w = group.directions.flatten(0, 1), group.shrinkage(gammas)
        classes = torch.tensor(group.classes, device=owners.device)
        means = (directions @ spectra.means.T).view(size, rank, -1)
        means = means - means.take_along_dim(classes[:, None, None], 2)
        step = max(256, _BLOCK_ELEMENTS // len(directions))
        for start in range(0, len(owners), step):
            rows = slice(start, start + step)
            u = (directions @ residuals[rows].T).view(size, rank, -1)
            v = means.gather(2, owners[rows].expand_as(u)).add_(u)
            is_own = (owners[rows] == classes[:, None])[:, None]
            a = pooled_pull[rows] + is_own * pull[rows] * gammas.T[classes, :, None]
            v_h_u = vu[classes, None, rows] - w @ (v * u)
            u_h_u = uu[:, rows] - w @ u.square_()
            v_h_v = vv[classes, None, rows] - w @ v.square_()
            scores[:, rows, classes] = _without_row(u_h_u, v_h_u, v_h_v, a).permute(1, 2, 0)
    if spectra.remainder:
        gamma = gammas[:, frame.anchor]
        a = pooled_pull + (owners == frame.anchor) * pull * gamma[:, None]
        scores[:, :, frame.anchor] = _without_row(
            *_anchor_products(spectra, *spectra.remainder.inverse(gamma)), a
        )
    scores[_own(frame, scores)] *= inflation
    return _impute_lone_rows(frame, scores, _without_row(uu, uu, uu, pooled_pull) * inflation)


def _anchor_products(spectra: Spectra, diagonal: Tensor, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """uᵀH u, vᵀH u and vᵀH v, each `(G, N)`, for H = diag(`diagonal`) + `factors`ᵀ `factors`."""
    frame = spectra.frame
    uu, vu, vv = _products(frame, diagonal * spectra.whitening.square())
    u = (factors * spectra.whitening) @ frame.sample.residuals.T
    v = (factors @ spectra.means.T)[:, :, frame.sample.owners].add_(u)  # The anchor's mean is zero.
    return (
        uu[:, :, 0] + (u * u).sum(1),
        vu[:, :, frame.anchor] + (v * u).sum(1),
        vv[:, :, frame.anchor] + (v * v).sum(1),
    )


def _products(frame: Frame, metrics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """uᵀu `(G, N, 1)`, vᵀu and vᵀv `(G, N, K)` under G diagonal `metrics`."""
    residuals, owners = frame.sample.residuals, frame.sample.owners
    scaled = frame.means * metrics[:, None]
    uu = (metrics @ residuals.square().T)[:, :, None]
    along = (scaled.flatten(0, 1) @ residuals.T).view(len(metrics), -1, len(owners)).mT.contiguous()
    step = along.take_along_dim(owners[None, :, None], 2) - along  # (μ_i - μ_k)ᵀu
    inner = scaled @ frame.means.T
    norms = inner.diagonal(dim1=1, dim2=2)
    apart = norms[:, :, None] + norms[:, None] - 2 * inner
    return uu, uu + step, uu + 2 * step + apart[:, owners]


def _downdate(frame: Frame) -> tuple[Tensor, Tensor]:
    """w c / m and c² for each row, `(N,)`."""
    counts = frame.counts[frame.sample.owners]
    # In discrete data one value can be most of a class, and without it the class would be another one.
    removed = frame.sample.weights.minimum((counts / 4).clamp(min=1))
    removed = removed * (frame.shares > 0)[frame.sample.owners]
    c = counts / (counts - removed)
    return removed * c / (counts - 1).clamp(min=1), c.square()


def _without_row(uu: Tensor, vu: Tensor, vv: Tensor, a: Tensor) -> Tensor:
    return vv.addcdiv(a * vu.square(), (1 - a * uu).clamp_(min=1e-15)).clamp_(min=0)


def _own(frame: Frame, scores: Tensor) -> tuple[slice, Tensor, Tensor]:
    """The index of each row's own class in `scores`."""
    return slice(None), torch.arange(scores.shape[1], device=scores.device), frame.sample.owners


def _impute_lone_rows(frame: Frame, scores: Tensor, pooled_own: Tensor) -> Tensor:
    """A class of one row cannot spare it. Its own score is that of two typical rows from one another."""
    owners = frame.sample.owners
    lone = (frame.shares == 0)[owners]
    if lone.any() and not lone.all():
        counts = frame.counts[owners[~lone]]
        typical = (pooled_own[:, ~lone] * (counts - 1) / counts).mean(1, keepdim=True)
        scores[:, lone, owners[lone]] = 2 * typical
    return scores
