"""Exact values of q for rows that are left out, alone or with their set, by a downdate of the moments.

Let U be the residuals of a set, D its downdate (see `sets`), and v = x - μ_k after the mean has moved.
A member of class i has the weight a = (κ share_i + [k = i] γ_k) / m_i in H_k⁻¹. With E = diag(a) D,

    q_k(x) = vᵀH v + bᵀ (I - E U H Uᵀ)⁻¹ E b,   b = U H v

The divisors m stay as they were. γ may be complex, which `truncation` uses.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import Spectrum
from rqda_torch._fitting.loo.folds import FoldBatch
from rqda_torch._fitting.loo.scored_rows import ScoredRows

_BLOCK_ELEMENTS = 2**22


class _Products(NamedTuple):
    """Under G metrics H, for S sets, with δ the mean of the scored rows' class less μ_k."""

    uu: Tensor  # (G, S, g, g): U H Uᵀ
    ud: Tensor  # (G, S, g): U H δ
    dd: Tensor  # (G, S): δᵀH δ


class WoodburyScorer:
    """Scores the rows of a sample against one class at a time."""

    def __init__(self, basis: PooledBasis, sample: ScoredRows, poolings: Tensor) -> None:
        """`poolings` `(G,)` are values of κ. `score` needs there to be only one."""
        self._basis, self._sample, self._poolings = basis, sample, poolings
        self._metrics = 1 / (1 + poolings[:, None] * basis.pooled)
        self._degrees = poolings.new_tensor([each.degrees for each in basis.classes])
        self._shared = [self._products_without_rival(batch) for batch in sample.batches]

    def pooled(self, k: int, rows: Tensor) -> Tensor:
        """q_k of the sample's `rows` `(n,)` at γ = 0, for each κ: `(G, n)`."""
        nothing = Spectrum(self._poolings[:0], self._metrics[:0])
        return self.score(k, rows, nothing, [torch.zeros_like(self._poolings)])[0]

    def score(self, k: int, rows: Tensor, spectrum: Spectrum, gammas: list[Tensor]) -> list[Tensor]:
        """q_k of `rows` `(n,)` for each `(G,)` tensor of `gammas`: `(G, n)`. They share the projections."""
        scores = [each.new_empty(len(each), len(rows)) for each in gammas]
        numbers, sets, slots = self._sample.places[rows].T
        for number in numbers.bincount().nonzero()[:, 0].tolist():
            batch, here = self._sample.batches[number], (numbers == number).nonzero()[:, 0]
            needed, positions = _distinct(sets[here], len(batch.rows))
            size = batch.rows.shape[1]
            values = size * max(len(spectrum.directions), size * max(map(len, gammas)))
            parts = [
                self._score_sets(k, number, part, spectrum, gammas)
                for part in needed.split(max(1, _BLOCK_ELEMENTS // values))
            ]
            for table, pieces in zip(scores, zip(*parts, strict=True), strict=True):
                flat = torch.cat(pieces, 1).flatten(1)
                table.index_copy_(1, here, flat.index_select(1, positions * batch.scored + slots[here]))
        return scores

    def _products_without_rival(self, batch: FoldBatch) -> tuple[Tensor, Tensor]:
        """U T⁻¹ Uᵀ `(G, S, g, g)`, and U T⁻¹ μ_i `(G, S, g)`."""
        step = max(1, _BLOCK_ELEMENTS // (batch.rows.shape[1] * len(self._basis.pooled)))
        grams, along = [], []
        for rows, targets in zip(batch.rows.split(step), batch.classes[:, 0].split(step), strict=True):
            residuals = self._sample.residuals[rows]
            grams.append(_weighted_gram(residuals, self._metrics))
            along.append(_weighted_sum(residuals * self._basis.means[targets, None], self._metrics))
        return torch.cat(grams, 1), torch.cat(along, 1)

    def _score_sets(
        self, k: int, number: int, sets: Tensor, spectrum: Spectrum, gammas: list[Tensor]
    ) -> list[Tensor]:
        """`(G, S, scored)` for some `sets` of a batch."""
        batch = self._sample.batches[number]
        classes = batch.classes[sets]
        pooled, u, d = self._project(k, number, sets, spectrum)
        downdate = batch.downdate[sets] / self._degrees[classes, None]
        pull = self._poolings[:, None, None] * self._basis.shares[classes]
        shift = batch.shift[sets] * (classes == k)
        scores = []
        for each in gammas:
            products = _shrunk(pooled, u, d, spectrum.shrinkage(each))
            lost = (pull + each[:, None, None] * (classes == k) if shift.any() else pull)[
                ..., None
            ] * downdate
            scores.append(_without_set(products, lost, shift, batch.scored))
        return scores

    def _project(
        self, k: int, number: int, sets: Tensor, spectrum: Spectrum
    ) -> tuple[_Products, Tensor, Tensor]:
        """The products at γ = 0; then U `(S, g, r)` and δ `(S, r)` along the class's whitened directions."""
        batch, table, means = self._sample.batches[number], self._sample.residuals, self._basis.means
        rows, members = _distinct(batch.rows[sets], len(table))
        residuals = table if len(rows) == len(table) else table.index_select(0, rows)
        targets, owner_of = _distinct(batch.classes[sets, 0], len(means))
        steps = means.index_select(0, targets).sub_(means[k])

        directions = spectrum.directions * self._metrics[:1].sqrt()
        both = (residuals @ torch.cat([directions, self._metrics * means[k]]).T)[members]
        u, along_mean = both.split([len(directions), len(self._metrics)], 2)
        d = (steps @ directions.T)[owner_of]
        grams, along = self._shared[number]
        ud = along[:, sets] - along_mean.permute(2, 0, 1)
        return _Products(grams[:, sets], ud, (self._metrics @ steps.square_().T)[:, owner_of]), u, d


def _distinct(values: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """`unique` with its inverse, without a sort, for `values` below `limit`."""
    seen = values.flatten().bincount(minlength=limit) > 0
    return seen.nonzero()[:, 0], (seen.cumsum(0) - 1)[values]


def _shrunk(pooled: _Products, u: Tensor, d: Tensor, shrinkage: Tensor) -> _Products:
    """The products under H = T^(-1/2) (I - Σ w v vᵀ) T^(-1/2), for `shrinkage` w `(G, r)`."""
    return _Products(
        pooled.uu - _weighted_gram(u, shrinkage),
        pooled.ud - _weighted_sum(u * d[:, None], shrinkage),
        pooled.dd - _weighted_sum(d.square(), shrinkage),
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
        identity, lost = torch.eye(uu.shape[2], dtype=uu.dtype, device=uu.device), lost.to(uu.dtype)
        solved = torch.linalg.solve_ex(identity - lost @ uu, lost @ b).result.nan_to_num()
    return vv + (b * solved).sum(2)
