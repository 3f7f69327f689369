"""Exact leave-one-out Mahalanobis distances, by the Woodbury identity (Hager, 1989).

Class k has the precision H = (I + κ S_pooled + γ_k S_k)⁻¹. Let U be the residuals of a fold, w and C as in
`folds`, and v = x - μ_k after the mean has moved. A member of class i has the weight
e = (κ share_i + [k = i] γ_k) w / (n_i - 1) in H⁻¹. With R = diag(√e), the squared distance without
the fold is

    q_k(x) = vᵀH v + bᵀ (C - R U H Uᵀ R)⁻¹ b,   b = R U H v

The divisors of the covariances stay as they were. Arrays are `(B, G, P, ...)`: B classes, G settings of κ or
γ, and P folds for each class.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.batching import Batch, batches_by_size, per_array, take
from rqda_torch._core.fitting.covariance.spectra import Spectra
from rqda_torch._core.fitting.loo.folds import FoldBatch
from rqda_torch._core.fitting.loo.group_folds import Part
from rqda_torch._core.fitting.loo.pairs import Pairs, Projection
from rqda_torch._core.fitting.loo.sampled_classes import SampledClasses

_MOST_BY_HAND = 8  # Members of a fold. With more, LAPACK's overhead for each system no longer counts.


class _Products(NamedTuple):
    """With δ the mean of the scored samples' class less μ_k."""

    uu: Tensor  # (B, G, P, g, g): U H Uᵀ
    ud: Tensor  # (B, G, P, g): U H δ
    dd: Tensor  # (B, G, P): δᵀH δ


class _Folds(NamedTuple):
    """A batch of folds, and its products under T = I + κ S_pooled, which are the same for every class."""

    batch: FoldBatch
    pairs: Pairs
    uu: Tensor  # (G, S, g, g): U T⁻¹ Uᵀ
    u_mean: Tensor  # (G, S, g): U T⁻¹ μ, with the mean of the scored samples' class

    def most_pairs(self, classes: Batch) -> int:
        """The most of these folds that one of the `classes` is to score."""
        return max(self.pairs.classes.sizes[k] for k in classes.members)


class _Classes(NamedTuple):
    """B classes. Samples and means are projected on T⁻¹ μ_k for each κ, and on the r whitened directions."""

    ids: Tensor  # (B, 1)
    gammas: Tensor  # (B, G)
    shrinkage: Tensor  # (B, G, r)
    own_along: Tensor  # (B, 1, r): μ_k along the directions
    of_rows: Projection
    of_means: Projection


class WoodburyScorer:
    """Scores samples against their sampled classes, for G values of κ, or for one κ and G values of γ."""

    def __init__(self, part: Part, sampled: SampledClasses, poolings: Tensor) -> None:
        basis, self._residuals, batches = part
        self._basis, self._poolings = basis, poolings
        self._shape = sampled.table.shape
        self._metrics = 1 / (1 + poolings[:, None] * basis.eigenvalues)  # The diagonals of T⁻¹, (G, d)
        self._mean_lengths = self._metrics @ basis.means.square().T
        self._folds = [
            _Folds(batch, Pairs.of(batch, sampled), *self._pooled_products(batch)) for batch in batches
        ]

    def class_batches(self) -> list[Batch]:
        """Batches of the classes that have similar numbers of pairs, for scores without spectra."""
        sizes = torch.stack([folds.pairs.classes.lengths for folds in self._folds]).sum(0).tolist()
        settings = len(self._poolings)
        return batches_by_size(
            sizes,
            range(len(sizes)),
            lambda size: settings * max(size, self._basis.width),
            self._metrics.device,
        )

    def fill(self, table: Tensor, spectra: Spectra, gammas: Tensor, mixing: Tensor | None = None) -> None:
        """Write the q of a batch of classes into `table` `(G, M N + 1)`, at their `gammas` `(B, G)`.

        With `mixing` `(B, C, G)`, the table gets those C linear combinations of the G scores.
        """
        classes, (count, settings) = self._prepared(spectra, gammas), gammas.shape
        vectors = len(self._metrics) + spectra.directions.shape[1]
        for folds in (folds for folds in self._folds if folds.most_pairs(spectra.batch)):
            size = folds.batch.rows.shape[1]
            step = per_array(
                count * size * max(vectors * min(size, settings), size * settings), self._metrics.device
            )
            positions, is_pair = folds.pairs.classes.padded(spectra.batch)
            for pairs, is_wanted in zip(positions.split(step, 1), is_pair.split(step, 1), strict=True):
                scores = self._scores(classes, folds, take(folds.pairs.folds, pairs))
                scores = scores if mixing is None else mixing @ scores
                entries = take(folds.pairs.entries, pairs).where(is_wanted[..., None], self._shape.numel())
                table.scatter_(
                    1, entries.view(1, -1).expand(len(table), -1), scores.transpose(0, 1).flatten(1)
                )

    def _pooled_products(self, batch: FoldBatch) -> tuple[Tensor, Tensor]:
        size, metrics = batch.rows.shape[1], self._metrics[None]
        step = per_array(size * min(size, len(self._metrics)) * self._basis.width, metrics.device)
        grams, along = [], []
        for rows, targets in zip(batch.rows.split(step), batch.classes[:, :1].split(step), strict=True):
            residuals = take(self._residuals, rows)[None]
            grams.append(_weighted_grams(residuals, metrics)[0])
            along.append(_weighted_sums(residuals.mul_(take(self._basis.means, targets)), metrics)[0])
        return torch.cat(grams, 1), torch.cat(along, 1)

    def _prepared(self, spectra: Spectra, gammas: Tensor) -> _Classes:
        ids, means = spectra.batch.ids[:, None], self._basis.means
        own_means, directions = take(means, ids), spectra.directions * self._metrics[0].sqrt()
        vectors = torch.cat([self._metrics * own_means, directions], 1)
        pairs = [(folds.most_pairs(spectra.batch), folds.batch.rows.shape[1]) for folds in self._folds]
        return _Classes(
            ids=ids,
            gammas=gammas,
            shrinkage=spectra.shrinkage(gammas),
            own_along=own_means @ directions.mT,
            of_rows=Projection(self._residuals, vectors, sum(count * size for count, size in pairs)),
            of_means=Projection(means, vectors, sum(count for count, _ in pairs)),
        )

    def _scores(self, classes: _Classes, folds: _Folds, index: Tensor) -> Tensor:
        """`(B, G, P c)`: q of the c scored members of the folds at `index` `(B, P)`."""
        member_classes = take(folds.batch.classes, index)
        is_own = member_classes == classes.ids[..., None]
        weights = self._poolings[:, None, None] * take(self._basis.shares, member_classes)[:, None]
        weights = torch.addcmul(weights, classes.gammas[..., None, None], is_own[:, None].double())
        lost = weights.mul_(take(folds.batch.weights, index)[:, None])
        coupling = take(folds.batch.coupling, index)[:, None]
        shift = (take(folds.batch.shift, index) * is_own)[:, None]
        products = self._products(classes, folds, index, member_classes[..., 0])
        return _without_fold(products, lost, coupling, shift, folds.batch.scored.shape[1]).flatten(2)

    def _products(self, classes: _Classes, folds: _Folds, index: Tensor, targets: Tensor) -> _Products:
        """Return the products of the folds at `index` `(B, P)`, which score the classes `targets`."""
        rows, sizes = take(folds.batch.rows, index), [len(self._metrics), classes.shrinkage.shape[2]]
        u_class_mean, u = classes.of_rows.at(rows.flatten(1)).view(*rows.shape, -1).split(sizes, 3)
        mean_class_mean, mean = classes.of_means.at(targets).split(sizes, 2)

        is_other = (targets != classes.ids)[:, None]  # In a fold's own class δ is 0, with no rounding error.
        ud = _at(folds.u_mean, index).sub_(u_class_mean.permute(0, 3, 1, 2)).mul_(is_other[..., None])
        dd = _at(self._mean_lengths, targets).add_(_at(self._mean_lengths, classes.ids))
        pooled = _Products(_at(folds.uu, index), ud, dd.sub_(mean_class_mean.mT, alpha=2).mul_(is_other))
        if classes.shrinkage.shape[1:] == (len(self._metrics), 0):  # One setting for each κ, and no spectra.
            return pooled
        return _shrunk(pooled, u, mean.sub_(classes.own_along), classes.shrinkage)


def _at(values: Tensor, index: Tensor) -> Tensor:
    """`(B, G, P, ...)`: a copy of `values` `(G, S, ...)` at `index` `(B, P)`."""
    flat = values.flatten(1) if values.shape[2:].numel() == 1 else values  # Quicker with no trailing sizes.
    return flat.index_select(1, index.flatten()).view(-1, *index.shape, *values.shape[2:]).transpose(0, 1)


def _weighted_sums(values: Tensor, weights: Tensor) -> Tensor:
    """`(B, G, ...)`: the sums over r of `values` `(B, ..., r)` times `weights` `(B, G, r)`."""
    return (weights @ values.flatten(1, -2).mT).view(*weights.shape[:2], *values.shape[1:-1])


def _weighted_grams(rows: Tensor, weights: Tensor) -> Tensor:
    """U diag(w) Uᵀ, `(B, G, P, g, g)`, for `rows` `(B, P, g, r)` and `weights` `(B, G, r)`."""
    if rows.shape[2] <= weights.shape[1]:  # Multiply first by whichever makes the smaller array.
        return _weighted_sums(rows[:, :, :, None] * rows[:, :, None], weights)
    weighted = (rows[:, :, None] * weights[:, None, :, None]).flatten(2, 3)
    return (weighted @ rows.mT).unflatten(2, (weights.shape[1], -1)).transpose(1, 2)


def _shrunk(pooled: _Products, u: Tensor, d: Tensor, shrinkage: Tensor) -> _Products:
    """The products under H = T^(-1/2) (I - Σ w v vᵀ) T^(-1/2), from those under T⁻¹.

    `u` `(B, P, g, r)` and `d` `(B, P, r)` are U and δ along the directions v. `shrinkage` is w.
    """
    negative = -shrinkage
    return _Products(
        _weighted_grams(u, negative).add_(pooled.uu),
        _weighted_sums(u * d[:, :, None], negative).add_(pooled.ud),
        _weighted_sums(d.square(), negative).add_(pooled.dd),
    )


def _without_fold(products: _Products, lost: Tensor, coupling: Tensor, shift: Tensor, scored: int) -> Tensor:
    """Return the formula above for the first `scored` members, `(B, G, P, scored)`. `lost` is e."""
    uu, ud, dd = products
    if uu.shape[-1] == 1:  # The Sherman-Morrison formula.
        uu, stretch = uu[..., 0], 1 + shift
        b = torch.addcmul(ud, stretch, uu)
        vv = torch.addcmul(dd[..., None], stretch, b + ud)
        slack = torch.addcmul(coupling[..., 0], lost, uu, value=-1).clamp_(min=1e-15)
        return vv.addcdiv(b.square_() * lost, slack)
    # Elementwise ops are slow on short last dimensions, so the members of small folds go first in memory.
    is_small = uu.shape[-1] <= _MOST_BY_HAND
    uu, coupling = (each.permute(3, 4, 0, 1, 2) for each in (uu, coupling))
    ud, lost, shift = (each.permute(3, 0, 1, 2) for each in (ud, lost, shift))
    if is_small:
        uu, coupling, ud, lost, shift = (each.contiguous() for each in (uu, coupling, ud, lost, shift))
    b, moved, roots = uu[:, :scored] + ud[:, None], (uu * shift).sum(1, keepdim=True), lost.sqrt()
    vv = uu.diagonal().movedim(-1, 0)[:scored] + 2 * ud[:scored] + dd
    vv += (shift[:, None] * moved.add(b, alpha=2)).sum(0)
    b, system = b.add_(moved).mul_(roots[:, None]), uu.mul_(roots).mul_(-roots[:, None]).add_(coupling)
    if is_small:  # Gaussian elimination, in all systems at once.
        for j in range(len(system)):
            pivot = system[j, j].clamp(min=1e-15)
            vv.addcdiv_(b[j].square(), pivot)
            factors = system[j + 1 :, j, None] / pivot
            system[j + 1 :, j + 1 :].addcmul_(factors, system[j, j + 1 :], value=-1)
            b[j + 1 :].addcmul_(factors, b[j], value=-1)
        return vv.movedim(0, -1)
    system, b = (each.permute(2, 3, 4, 0, 1) for each in (system, b))
    return vv.movedim(0, -1) + (b * torch.linalg.solve_ex(system, b).result.nan_to_num()).sum(-2)
