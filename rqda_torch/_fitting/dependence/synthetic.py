"""A rank test for synthetic rows, as SMOTE, MixUp or draws from a fitted Gaussian make them.

They lie in the span of the real rows. A pivoted Cholesky factorisation picks, again and again, the row
furthest from the span of those picked so far (the successive projection algorithm: Araújo et al., 2001). That
distance collapses once the picks are as many as the real rows; and among mixtures, they are the real rows.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.dependence.batches import ClassBatch, class_batches
from rqda_torch._fitting.training_set import ClassRows

_COLLAPSE = 2.0  # The fall of the squared distance in one step. With more, noise would hide synthetic rows.
_CLUSTERS = 12  # About so few picks may be clusters of real rows, so they must leave clearly less.
_FLOOR = 1e-3  # Of a row's squared length. A class that fades out gradually ends below it.
_MOST_REAL = 0.75  # As a share of what the class's rows, its columns and the other classes allow.
_NATURAL_TWINS = 3  # So many rows of a small class may be near copies in ordinary data.
_MOST_PICKS = 512  # It bounds the time.
_OUTSIDE = -0.15  # A row's lowest barycentric coordinate, on average, unless rows are mixtures of the picks.


class _Pivots(NamedTuple):
    """The first m picks in each of B classes."""

    rows: Tensor  # (B, m)
    distances: Tensor  # (B, m): squared, in units of the class's mean squared residual
    factor: Tensor  # (B, m, n): the Cholesky factor


def count_real_rows(basis: PooledBasis, suspects: list[int]) -> Tensor:
    """`(K,)`: how many rows span each class among `suspects` that has synthetic rows; 0 for the others."""
    variances = basis.pooled.sort(descending=True).values
    # The share of the pooled variance that no span of so many directions can hold.
    beyond = F.pad(1 - variances.cumsum(0) / variances.sum().clamp(min=1e-300), (0, 1))
    counts = basis.counts.new_zeros(len(basis.classes), dtype=torch.int64)
    most = int(_MOST_REAL * len(basis.pooled))
    for batch in class_batches(basis, [k for k in suspects if len(basis.classes[k].rows) > 2 and most > 1]):
        picks = min(int(_MOST_REAL * batch.units.shape[1]), most, _MOST_PICKS)
        distances = _pivots(batch, picks + 1).distances
        real = torch.arange(2, picks + 1, device=counts.device)
        allowed = beyond[(real / _MOST_REAL).long() - 1] / (1 + _CLUSTERS / real)
        left = distances[:, 2:] + _FLOOR
        varying = ((batch.residuals != batch.residuals[:, :1]) & batch.is_row[..., None]).any(1).sum(1)
        limits = (_MOST_REAL * (batch.units.amax(1) + 1) - _NATURAL_TWINS).minimum(_MOST_REAL * varying)
        fall, place = (distances[:, 1:-1] / left * (left < allowed) * (real <= limits[:, None])).max(1)
        counts[batch.positions] = real[place] * (fall > _COLLAPSE)
    return counts


def without_synthetic_rows(basis: PooledBasis, counts: Tensor) -> tuple[list[ClassRows], bool]:
    """The basis's classes, reduced to `counts` `(K,)` rows where that is positive; and if any are stand-ins.

    Real rows cannot be told from Gaussian draws. Such a class gets as many stand-ins, which have its mean and
    its covariance.
    """
    classes, wanted, any_stand_ins = list(basis.classes), counts.tolist(), False
    for batch in class_batches(basis, [k for k, count in enumerate(wanted) if count]):
        pivots = _pivots(batch, max(wanted[k] for k in batch.positions))
        are_mixtures, mixing = _stand_ins(batch, pivots, counts[batch.positions])
        for k, rows, is_real, weights in zip(
            batch.positions, pivots.rows, are_mixtures.tolist(), mixing, strict=True
        ):
            kept, order = rows[: wanted[k]].sort()  # The rows of a group must stay next to each other.
            each = classes[k]
            if not is_real:
                any_stand_ins = True
                stand_ins = each.mean + weights[order][:, order] @ (each.rows[kept] - each.mean)
                rows = each.rows.double().index_copy(0, kept, stand_ins)
                each = replace(each, rows=rows, weights=torch.ones_like(each.weights))
            classes[k] = each.only(kept)
    return classes, any_stand_ins


def _pivots(batch: ClassBatch, picks: int) -> _Pivots:
    gram = batch.residuals @ batch.residuals.mT
    distances = gram.diagonal(dim1=1, dim2=2)
    gram /= (distances.sum(1) / batch.is_row.sum(1)).clamp(min=1e-300)[:, None, None]
    gram += 1e3  # A large constant feature makes the spans affine.
    distances = distances.masked_fill(~batch.is_row, -torch.inf)
    factor = gram.new_empty(len(gram), picks, gram.shape[1])
    everyone = torch.arange(len(gram), device=gram.device)
    found = []
    for step in range(picks):
        furthest, row = distances.max(1)
        column = torch.baddbmm(
            gram[everyone, row, None], factor[everyone, None, :step, row], factor[:, :step], alpha=-1
        )[:, 0]
        factor[:, step] = column.mul_(furthest.clamp(min=1e-6).rsqrt_()[:, None])
        distances.addcmul_(column, column, value=-1)
        found.append((row, furthest))
    rows, furthest = (torch.stack(column, 1) for column in zip(*found, strict=True))
    return _Pivots(rows, furthest.clamp(min=0), factor)


def _stand_ins(batch: ClassBatch, pivots: _Pivots, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each class's rows are mixtures of its picks, `(B,)`; and the mixing that makes its stand-ins.

    The mixing `(B, m, m)` turns the first `counts` picks into rows with the class's mean and covariance.
    """
    is_used = (torch.arange(pivots.rows.shape[1], device=counts.device) < counts[:, None])[..., None]
    factor = pivots.factor * is_used * batch.is_row[:, None]
    square = factor.take_along_dim(pivots.rows[:, None], 2) + (~is_used[..., 0]).diag_embed()
    coordinates = torch.linalg.solve_triangular(square, factor, upper=True)  # (B, m, n), barycentric
    sizes = batch.is_row.sum(1)[:, None, None]
    are_mixtures = coordinates.amin(1).sum(1) > _OUTSIDE * sizes[:, 0, 0]

    mean = coordinates.sum(2, keepdim=True) / sizes
    centred = (coordinates - mean) * batch.is_row[:, None]
    values, vectors = torch.linalg.eigh(centred @ centred.mT * (counts[:, None, None] - 1) / (sizes - 1))
    return are_mixtures, mean.mT + vectors * values.clamp(min=0).sqrt()[:, None] @ vectors.mT
