"""A rank test for synthetic samples, as SMOTE, MixUp or draws from a fitted Gaussian make them.

They lie in the span of the real samples. A pivoted Cholesky factorisation picks, again and again, the sample
furthest from the span of those picked so far (the successive projection algorithm: Araújo et al., 2001). That
distance collapses once the picks are as many as the real samples; and among mixtures, they are the real ones.
The picks are sequential, so they are made only in classes whose eigenvalues suggest a low rank too.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.fitting.dependence.batches import ClassBatch, class_batches
from rqda_torch._core.fitting.training_set import TrainingSet
from rqda_torch._core.statistics.moments import gram

_COLLAPSE = 2.0  # The fall of the squared distance in one step. With more, noise hides synthetic samples.
_CLUSTERS = 12  # About so few picks may be clusters of real samples, so they must leave clearly less.
_FLOOR = 1e-3  # Of a sample's squared length. A class that fades out gradually ends below it.
_MOST_REAL = 0.75  # As a share of what the class's samples, its columns and the other classes allow.
_NATURAL_TWINS = 3  # So many samples of a small class may be near copies in ordinary data.
_MOST_PICKS = 512  # It bounds the time.
_OUTSIDE = -0.15  # The mean lowest barycentric coordinate, unless the samples are mixtures of the picks.


class _Pivots(NamedTuple):
    """The first m picks in each of B classes."""

    rows: Tensor  # (B, m)
    distances: Tensor  # (B, m): squared, in units of the class's mean squared residual
    factor: Tensor  # (B, m, n): the Cholesky factor


def count_real_rows(basis: PooledBasis, suspects: Tensor) -> Tensor:
    """`(K,)`: the samples that span each class in the mask `suspects` that has synthetic samples; else 0."""
    data, variances = basis.data, basis.eigenvalues.sort(descending=True).values
    # The share of the pooled variance that no span of so many directions can hold.
    beyond = F.pad(1 - variances.cumsum(0) / variances.sum().clamp(min=1e-300), (0, 1))
    counts, most = torch.zeros_like(data.labels), min(int(_MOST_REAL * basis.width), _MOST_PICKS)
    for batch in class_batches(basis, suspects & (data.classes.lengths > 2) & (most > 1)):
        picks = min(int(_MOST_REAL * batch.is_row.shape[1]), most)
        real = torch.arange(2, picks + 1, device=counts.device)
        limits = _MOST_REAL * data.class_groups.lengths[batch.ids, None] - _NATURAL_TWINS
        # How much squared length may lie outside the span of `real` samples, if they are to span the class.
        allowed = beyond[(real / _MOST_REAL).long() - 1] / (1 + _CLUSTERS / real) * (real <= limits) - _FLOOR
        low_rank = _may_have_low_rank(batch, allowed).nonzero()[:, 0]
        if len(low_rank):
            batch = ClassBatch(*(values[low_rank] for values in batch))
            varying = ((batch.residuals != batch.residuals[:, :1]) & batch.is_row[..., None]).any(1).sum(1)
            distances = _pivots(batch, picks + 1).distances
            is_spanned = (distances[:, 2:] < allowed[low_rank]) & (real <= _MOST_REAL * varying[:, None])
            fall, place = (distances[:, 1:-1] / (distances[:, 2:] + _FLOOR) * is_spanned).max(1)
            counts[batch.ids] = real[place] * (fall > _COLLAPSE)
    return counts


def without_synthetic_rows(basis: PooledBasis, counts: Tensor) -> tuple[TrainingSet, bool]:
    """The training set with only `counts` `(K,)` samples where that is positive; and if any are stand-ins.

    Real samples cannot be told from Gaussian draws. Such a class gets as many stand-ins, with its mean and
    its covariance.
    """
    data, places, stand_ins = basis.data, [], []
    is_kept = torch.zeros_like(data.weights, dtype=torch.bool)
    for batch in class_batches(basis, counts > 0):
        pivots = _pivots(batch, int(counts[batch.ids].max()))
        is_used = torch.arange(pivots.rows.shape[1], device=counts.device) < counts[batch.ids, None]
        positions = batch.positions.gather(1, pivots.rows)
        is_kept[positions[is_used]] = True
        are_mixtures, mixing = _stand_ins(batch, pivots, is_used)
        picked = batch.residuals.take_along_dim(pivots.rows[..., None], 1) * is_used[..., None]
        is_replaced = is_used & ~are_mixtures[:, None]
        places.append(positions[is_replaced])
        stand_ins.append((data.means[batch.ids, None] + mixing @ picked / basis.column_scales)[is_replaced])
    replaced = torch.cat(places)
    if len(replaced):
        rows = data.rows.to(torch.float64, copy=True).index_copy_(0, replaced, torch.cat(stand_ins))
        data = replace(data, rows=rows, weights=data.weights.index_fill(0, replaced, 1))
    return data.reduced(counts > 0, is_kept), len(replaced) > 0


def _may_have_low_rank(batch: ClassBatch, allowed: Tensor) -> Tensor:
    """`(B,)`: by the eigenvalues. `allowed` `(B, m)` is what 1, 2, ... directions may leave.

    The noise of many samples can fill the gap after the last real eigenvalue. So they need not collapse as
    the distances do, but the less they fall, the less they may leave.
    """
    size, width = batch.residuals.shape[1:]
    eigenvalues = torch.linalg.eigvalsh(gram(batch.residuals.mT if size < width else batch.residuals)).flip(1)
    shares, count = eigenvalues / eigenvalues.sum(1, keepdim=True), allowed.shape[1]
    shortfall = (_COLLAPSE * shares[:, 1 : count + 1] / shares[:, :count]).clamp(min=1)
    return ((1 - shares.cumsum(1)[:, :count]) * shortfall.square() < allowed).any(1)


def _pivots(batch: ClassBatch, picks: int) -> _Pivots:
    products = gram(batch.residuals.mT)
    distances = products.diagonal(dim1=1, dim2=2)
    products /= (distances.sum(1) / batch.is_row.sum(1)).clamp(min=1e-300)[:, None, None]
    products += 1e3  # A large constant feature makes the spans affine.
    distances = distances.masked_fill(~batch.is_row, -torch.inf)
    factor = products.new_empty(len(products), picks, products.shape[1])
    classes = torch.arange(len(products), device=products.device)
    found = []
    for step in range(picks):
        furthest, row = distances.max(1)
        column = torch.baddbmm(
            products[classes, row, None], factor[classes, None, :step, row], factor[:, :step], alpha=-1
        )[:, 0]
        factor[:, step] = column.mul_(furthest.clamp(min=1e-6).rsqrt_()[:, None])
        distances.addcmul_(column, column, value=-1)
        found.append((row, furthest))
    rows, furthest = (torch.stack(column, 1) for column in zip(*found, strict=True))
    return _Pivots(rows, furthest.clamp(min=0), factor)


def _stand_ins(batch: ClassBatch, pivots: _Pivots, is_used: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether each class is made of mixtures of its picks, `(B,)`; and the mixing for its stand-ins.

    The mixing `(B, m, m)` turns the picks that are used into samples with the class's mean and covariance.
    """
    factor = pivots.factor * is_used[..., None] * batch.is_row[:, None]
    square = factor.take_along_dim(pivots.rows[:, None], 2) + (~is_used).diag_embed()
    coordinates = torch.linalg.solve_triangular(square, factor, upper=True)  # (B, m, n), barycentric
    sizes, counts = batch.is_row.sum(1)[:, None, None], is_used.sum(1)[:, None, None]
    are_mixtures = coordinates.amin(1).sum(1) > _OUTSIDE * sizes[:, 0, 0]

    mean = coordinates.sum(2, keepdim=True) / sizes
    centred = (coordinates - mean) * batch.is_row[:, None]
    values, vectors = torch.linalg.eigh(centred @ centred.mT * (counts - 1) / (sizes - 1))
    return are_mixtures, mean.mT + vectors * values.clamp(min=0).sqrt()[:, None] @ vectors.mT
