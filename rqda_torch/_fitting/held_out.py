"""Exact values of q for rows that are left out, alone or with their set, by a downdate of the moments.

Let U be the residuals of a set, D its downdate (see `sets`), and v = x - μ_k after the mean has moved.
A member of class i has the weight a = (κ share_i + [k = i] γ_k) / m_i in H_k⁻¹. With E = diag(a) D,

    q_k(x) = vᵀH v + bᵀ (I - E U H Uᵀ)⁻¹ E b,   b = U H v

The divisors m stay as they were. γ may be complex, which `compaction` uses.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.sample import Sample
from rqda_torch._fitting.sets import SetBatch
from rqda_torch._fitting.spectra import Spectrum

_BLOCK_ELEMENTS = 2**22


class ClassTerm(NamedTuple):
    """G versions of what one class's covariance adds: H = T^(-1/2) (I - Σ w v vᵀ) T^(-1/2)."""

    directions: Tensor  # (r, d): the v
    shrinkage: Tensor  # (G, r): the w
    gammas: Tensor  # (G,)

    @classmethod
    def of(cls, spectrum: Spectrum, gammas: Tensor) -> "ClassTerm":
        return cls(spectrum.directions, spectrum.shrinkage(gammas), gammas)


class _Products(NamedTuple):
    """Under G metrics H, for S sets, with δ the mean of the scored rows' class less μ_k."""

    uu: Tensor  # (G, S, g, g): U H Uᵀ
    ud: Tensor  # (G, S, g): U H δ
    dd: Tensor  # (G, S): δᵀH δ


class HeldOutScorer:
    """Scores the rows of a sample against one class at a time."""

    def __init__(self, frame: Frame, sample: Sample, poolings: Tensor) -> None:
        """`poolings` `(G,)` are values of κ. There must be only one if a `ClassTerm` is to be used."""
        self._frame, self._sample, self._poolings = frame, sample, poolings
        self._metrics = 1 / (1 + poolings[:, None] * frame.pooled)
        self._degrees = poolings.new_tensor([each.degrees for each in frame.classes])
        self._shared = [self._products_without_rival(batch) for batch in sample.batches]

    def score(self, k: int, rows: Tensor, term: ClassTerm | None = None) -> Tensor:
        """q_k of the sample's `rows` `(n,)`: `(G, n)`. Without a `term`, γ = 0."""
        like = self._poolings if term is None else term.gammas
        scores = like.new_empty(len(like), len(rows))
        numbers, sets, slots = self._sample.places[rows].T
        for number in numbers.unique().tolist():
            batch, here = self._sample.batches[number], (numbers == number).nonzero()[:, 0]
            needed, positions = sets[here].unique(return_inverse=True)
            size, rank = batch.rows.shape[1], 0 if term is None else len(term.directions)
            step = max(1, _BLOCK_ELEMENTS // (size * max(rank, size * len(like))))
            parts = [self._score_sets(k, number, part, term) for part in needed.split(step)]
            scores[:, here] = torch.cat(parts, 1)[:, positions, slots[here]]
        return scores

    def _products_without_rival(self, batch: SetBatch) -> tuple[Tensor, Tensor]:
        """U T⁻¹ Uᵀ `(G, S, g, g)`, and U T⁻¹ μ_i `(G, S, g)`."""
        step = max(1, _BLOCK_ELEMENTS // (batch.rows.shape[1] * len(self._frame.pooled)))
        grams, along = [], []
        for rows, owners in zip(batch.rows.split(step), batch.classes[:, 0].split(step), strict=True):
            residuals = self._sample.residuals[rows]
            grams.append(_weighted_gram(residuals, self._metrics))
            along.append(_weighted_sum(residuals * self._frame.means[owners, None], self._metrics))
        return torch.cat(grams, 1), torch.cat(along, 1)

    def _score_sets(self, k: int, number: int, sets: Tensor, term: ClassTerm | None) -> Tensor:
        """`(G, S, scored)` for some `sets` of a batch."""
        batch = self._sample.batches[number]
        classes = batch.classes[sets]
        pull = self._poolings[:, None, None] * self._frame.shares[classes]
        if term is not None:
            pull = pull + term.gammas[:, None, None] * (classes == k)
        lost = (pull / self._degrees[classes])[..., None] * batch.downdate[sets]
        shift = batch.shift[sets] * (classes == k)
        return _without_set(self._products(k, number, sets, term), lost, shift, batch.scored)

    def _products(self, k: int, number: int, sets: Tensor, term: ClassTerm | None) -> _Products:
        batch, table, means = self._sample.batches[number], self._sample.residuals, self._frame.means
        rows, members = batch.rows[sets].unique(return_inverse=True)
        residuals = table if len(rows) == len(table) else table.index_select(0, rows)
        owners, owner_of = batch.classes[sets, 0].unique(return_inverse=True)
        steps = means.index_select(0, owners).sub_(means[k])

        grams, along = self._shared[number]
        uu = grams[:, sets]
        ud = along[:, sets] - ((self._metrics * means[k]) @ residuals.T)[:, members]
        dd = (self._metrics @ steps.square().T)[:, owner_of]
        if term is None:
            return _Products(uu, ud, dd)
        directions = term.directions * self._metrics.sqrt()
        u, d = (residuals @ directions.T)[members], steps @ directions.T
        return _Products(
            uu - _weighted_gram(u, term.shrinkage),
            ud - _weighted_sum(u * d[owner_of, None], term.shrinkage),
            dd - _weighted_sum(d.square(), term.shrinkage)[:, owner_of],
        )


def _weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """Σ_r weights[G, r] values[..., r], as `(G, ...)`."""
    if weights.is_complex():
        return torch.complex(_weighted_sum(values, weights.real), _weighted_sum(values, weights.imag))
    return (weights @ values.flatten(0, -2).T).view(len(weights), *values.shape[:-1])


def _weighted_gram(rows: Tensor, weights: Tensor) -> Tensor:
    """U diag(w) Uᵀ, `(G, S, g, g)`, for `rows` `(S, g, r)` and `weights` `(G, r)`."""
    if rows.shape[1] <= min(len(weights), 8):  # Multiply first by whichever makes the smaller array.
        return _weighted_sum(rows[:, :, None] * rows[:, None], weights)
    if weights.is_complex():
        return torch.complex(_weighted_gram(rows, weights.real), _weighted_gram(rows, weights.imag))
    return torch.stack([(rows * each) @ rows.mT for each in weights])


def _without_set(products: _Products, lost: Tensor, shift: Tensor, scored: int) -> Tensor:
    """The formula above for the first `scored` members, `(G, S, scored)`. `lost` is E."""
    uu, ud, dd = products
    shift = shift.to(uu.dtype)
    b = uu[..., :scored] + ud[..., None]
    vv = uu.diagonal(dim1=2, dim2=3)[..., :scored] + 2 * ud[..., :scored] + dd[..., None]
    if shift.any():
        moved = (uu * shift[:, None]).sum(3, keepdim=True)
        vv = vv + (shift[..., None] * (2 * b + moved)).sum(2)
        b = b + moved
    if uu.shape[2] == 1:  # Millions of 1 × 1 systems are far quicker as a division.
        slack = 1 - lost * uu
        solved = lost * b / (slack if slack.is_complex() else slack.clamp(min=1e-15))
    else:
        identity = torch.eye(uu.shape[2], dtype=uu.dtype, device=uu.device)
        solved = torch.linalg.solve_ex(identity - lost @ uu, lost @ b).result.nan_to_num()
    return vv + (b * solved).sum(2)
