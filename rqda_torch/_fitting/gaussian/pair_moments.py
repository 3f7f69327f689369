"""The mean and variance of q_i - q_j on rows of class i, from random matrix theory (Theorems 4 and 5).

Write S = RᵀR with R = diag(√λ) Vᵀ. Then H = (I + γS)⁻¹ = I - Rᵀ diag(a) R with a = γ / (1 + γλ), and every
trace in the theorems follows from the overlap C = R_j R_iᵀ of the two classes. One product gives it for two
batches of classes, in both directions.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._batching import per_array
from rqda_torch._fitting.covariance.gammas import deltas
from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import Spectra
from rqda_torch._progress import track


class PairMoments(NamedTuple):
    """For G settings of γ, and class i against class j. Each field is `(G, K, K)`."""

    gaps: Tensor  # √p β, the mean
    quadratic: Tensor  # p B: the variance is 2 p B + 4 p r
    linear: Tensor  # p r


class _Batch(NamedTuple):
    """B classes of rank r."""

    ids: Tensor  # (B,)
    eigenvalues: Tensor  # (B, r)
    roots: Tensor  # (B r, d): R
    a: Tensor  # (B, G, r)
    steps: Tensor  # (B, K, r): R (μ_k - μ), from the class's own mean to that of every class

    @classmethod
    def of(cls, spectra: Spectra, means: Tensor, gammas: Tensor) -> "_Batch":
        batch, eigenvalues, directions = spectra
        roots, own = directions * eigenvalues.sqrt()[..., None], gammas.T[batch.ids, :, None]
        steps = (means - means[batch.ids, None]) @ roots.mT
        return cls(batch.ids, eigenvalues, roots.flatten(0, 1), own / (1 + own * eigenvalues[:, None]), steps)


def pair_moments(basis: PooledBasis, spectra: list[Spectra], gammas: Tensor, as_printed: bool) -> PairMoments:
    """For `gammas` `(G, K)`. Unless `as_printed`, n - 1 replaces n, and β loses the noise of the means."""
    counts, means = basis.data.counts, basis.means
    degrees, mean_noise = (counts, 0 * counts) if as_printed else (counts - 1, 1 / counts)
    batches = [_Batch.of(part, means, gammas) for part in spectra]

    # Of each class alone, (G, K): δ, tr(S H S H), and tr(S H S); and (K,): tr S and tr S².
    delta, shsh, shs = gammas.new_empty(3, *gammas.shape)
    trace, trace_square = counts.new_empty(2, len(counts))
    lengths = torch.cdist(means, means, compute_mode="donot_use_mm_for_euclid_dist").square()
    d_h_d = lengths.repeat(len(gammas), 1, 1)
    for index, eigenvalues, _, a, steps in batches:
        delta[:, index] = deltas(eigenvalues, gammas.T[index], degrees[index]).T
        shrunk = eigenvalues[:, None] / (1 + gammas.T[index, :, None] * eigenvalues[:, None])
        shsh[:, index], shs[:, index] = shrunk.square().sum(2).T, (shrunk * eigenvalues[:, None]).sum(2).T
        trace[index], trace_square[index] = eigenvalues.sum(1), eigenvalues.square().sum(1)
        d_h_d[:, :, index] -= (a @ steps.square().mT).permute(1, 2, 0)

    terms = gammas.new_empty(len(counts), len(counts), 4, len(gammas))
    for first, second in track(list(combinations_with_replacement(batches, 2)), "comparing classes"):
        overlap = second.roots @ first.roots.T
        squares = overlap.square()
        terms[first.ids[:, None], second.ids] = _cross_terms(first, second, overlap, squares, gammas)
        if first is not second:
            terms[second.ids[:, None], first.ids] = _cross_terms(second, first, overlap.T, squares.T, gammas)
    of_trace, of_square, of_mixed, linear = terms.permute(2, 3, 0, 1)

    s_h = trace[:, None] - of_trace  # tr(S_i H_j)
    sh_sh = trace_square[:, None] - of_square  # tr(S_i H_j S_i H_j)
    mixed = shs[..., None] - of_mixed  # tr(S_i H_i S_i H_j)
    m, noise, boost, delta = (
        degrees[:, None],
        mean_noise[:, None],
        (1 + gammas * delta)[..., None],
        delta[..., None],
    )
    gaps = m * delta * (1 + noise) - (1 - noise) * s_h - d_h_d
    gaps.diagonal(0, 1, 2).zero_()
    own = boost**4 * shsh[..., None] - m * (delta * boost) ** 2
    quadratic = own + sh_sh - s_h.square() / m + 2 * delta * boost * s_h - 2 * boost**2 * mixed
    return PairMoments(gaps, quadratic, linear)


def _cross_terms(i: _Batch, j: _Batch, overlap: Tensor, squares: Tensor, gammas: Tensor) -> Tensor:
    """`(B_i, B_j, 4, G)`: what H_j takes from the three traces of S_i; and dᵀ H_j S_i H_j d, d = μ_i - μ_j.

    `overlap` is C, `(B_j r_j, B_i r_i)`, and `squares` are its squared entries.
    """
    count, rank = i.eigenvalues.shape
    by_class, eigenvalues = j.eigenvalues.shape, i.eigenvalues
    taken = (j.a @ squares.unflatten(0, by_class)).unflatten(2, (count, rank))  # (B_j, G, B_i, r_i)
    of_trace, of_square = taken.sum(3), 2 * (taken * eigenvalues).sum(3)
    of_mixed = taken.mul_(eigenvalues / (1 + gammas[:, i.ids, None] * eigenvalues)).sum(3)

    blocks = overlap.unflatten(0, by_class).unflatten(2, (count, rank)).transpose(1, 2).contiguous()
    weighted_steps = j.a[:, None] * j.steps[:, i.ids, None]  # (B_j, B_i, G, r_j)
    h_d = (weighted_steps @ blocks).add_(i.steps[:, j.ids, None].transpose(0, 1))
    linear = h_d.square_().sum(3).mT

    step = per_array(by_class.numel() * by_class[1])
    for part, total in zip(blocks.split(step, 1), of_square.split(step, 2), strict=True):
        inner = (part @ part.mT).square_().flatten(1, 2)  # (B_j, B_i r_j, r_j)
        total -= (j.a @ inner.mT).unflatten(2, (-1, by_class[1])).mul_(j.a[:, :, None]).sum(3)
    return torch.stack([of_trace, of_square, of_mixed, linear]).permute(3, 1, 0, 2)
