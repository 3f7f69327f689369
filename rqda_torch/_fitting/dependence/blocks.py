"""Blocked leave-one-out: a row leaves together with its near neighbours in its class, and with theirs.

This is h-block cross-validation (Burman, Chow and Nolan, 1994), with similarity in place of time. The
similarity of whitened residuals u and v is log(|u + v| / |u - v|). Among independent rows it is about
symmetric, so how unlike a row's opposite is shows how alike two rows can be by chance.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.dependence.batches import BATCH_VALUES, ClassBatch, class_batches
from rqda_torch._fitting.training_set import ClassRows

_POOLING = 3.0  # κ. Without whitening, a few strong directions would make many rows alike.
_WHITENED_AXES = 128  # The leading ones. Whitening all would cost as much as the rest of a large fit.
# Similarities, as multiples of chance. The nearest row is at about 2 in ordinary data, and at 4 in views.
_NEAR, _VERY_NEAR = 2.0, 3.0
_PROBES = 64  # Rows of a class that are tested.
_FALSE_ALARMS = 0.05
_MOST_NEIGHBOURS, _MOST_LEFT_OUT = 128, 0.6  # Of a row; and as a share of its class.


class Proposal(NamedTuple):
    """The blocks that the rows suggest."""

    thresholds: Tensor  # (K,): the similarity above which rows are near neighbours; ∞ for no blocks
    is_evident: bool  # If not, ordinary data might look the same.


def propose(basis: PooledBasis) -> Proposal:
    """Blocks for the classes in which most rows have a very near neighbour, or else a near one.

    "Most" must be significant, in all classes together or in one alone.
    """
    table = basis.counts.new_zeros(len(basis.classes), 4)
    for batch in _whitened(basis, _comparable(basis)):
        table[batch.positions] = _probe(batch)
    probes, near, very_near, thresholds = table.T

    def blocks_where_most(hits: Tensor, share_in_one: float) -> Tensor:
        # Hoeffding's bound, with Bonferroni's correction.
        spread = math.log((len(table) + 1) / _FALSE_ALARMS) / 2
        in_all = hits.sum() > probes.sum() / 2 + (spread * probes.sum()).sqrt()
        in_one = hits > share_in_one * probes + (spread * probes).sqrt()
        return thresholds.where((hits > probes / 2) & (in_all | in_one.any()), torch.inf)

    # Natural paraphrases give half of the rows of some class a very near neighbour.
    if (evident := blocks_where_most(very_near, 2 / 3)).isfinite().any():
        return Proposal(evident, True)
    return Proposal(blocks_where_most(near, 1 / 2), False)


def with_blocks(basis: PooledBasis, thresholds: Tensor) -> list[ClassRows]:
    """The basis's classes, with their near neighbours linked.

    A class with blocks keeps only its sample: neighbours outside that could not be left out.
    """
    classes, is_blocked = list(basis.classes), thresholds.isfinite().tolist()
    for batch in _whitened(basis, [k for k in _comparable(basis) if is_blocked[k]]):
        weights = torch.nn.utils.rnn.pad_sequence([classes[k].weights for k in batch.positions], True)
        all_links = _links(batch, weights, thresholds[batch.positions])
        for k, links in zip(batch.positions, all_links, strict=True):
            sample = classes[k] if classes[k].dropped is None else classes[k].only(slice(None))
            classes[k] = replace(sample, neighbours=links if len(links) else None)
    return classes


def _comparable(basis: PooledBasis) -> list[int]:
    return [k for k, each in enumerate(basis.classes) if len(each.rows) > 2 and each.can_hold_out]


def _whitened(basis: PooledBasis, positions: list[int]) -> Iterator[ClassBatch]:
    """Batches with the leading pooled axes scaled by (1 + κλ)^(-1/2), relative to the other axes."""
    # Fewer rows than features get a smaller κ, or their own covariance would flatten them.
    pooling = _POOLING * min(sum(each.count for each in basis.classes) / len(basis.centre), 1)
    variances, order = basis.pooled.sort(descending=True)
    rest = variances[_WHITENED_AXES:][:1].sum()
    removed = 1 - ((1 + pooling * rest) / (1 + pooling * variances[:_WHITENED_AXES])).sqrt()
    axes = basis.axes[:, order[:_WHITENED_AXES]]
    for batch in class_batches(basis, positions):
        flat = batch.residuals.flatten(0, 1)
        flat.addmm_(flat @ axes * removed, axes.T, alpha=-1)
        yield batch


def _similarities(batch: ClassBatch, rows: Tensor) -> Tensor:
    """`(B, m, n)`, of the `rows` `(B, m)` with all; NaN within a unit, and for padding."""
    lengths = torch.linalg.vector_norm(batch.residuals, dim=2).square()
    products = batch.residuals.take_along_dim(rows[..., None], 1) @ batch.residuals.mT
    sums = (lengths.gather(1, rows)[..., None] + lengths[:, None]).clamp_(min=1e-300)
    own = batch.units.gather(1, rows)[..., None]
    is_void = (own == batch.units[:, None]) | (own < 0) | ~batch.is_row[:, None]
    return products.div_(sums).mul_(2).clamp_(-1 + 1e-12, 1 - 1e-12).atanh_().masked_fill_(is_void, torch.nan)


def _probe(batch: ClassBatch) -> Tensor:
    """`(B, 4)`: the probes; how many have a near neighbour, and a very near one; the threshold."""
    sizes = batch.is_row.sum(1, keepdim=True)
    probes = sizes.clamp(max=_PROBES)
    steps = torch.arange(min(_PROBES, batch.units.shape[1]), device=sizes.device)
    # Evenly spaced by length, which the order of the rows cannot change. Padding sorts last.
    order = batch.residuals.norm(dim=2).masked_fill(~batch.is_row, torch.inf).argsort(stable=True)
    rows = order.gather(1, torch.where(steps < probes, (2 * steps + 1) * sizes // (2 * probes), steps))
    similarities = _similarities(batch, rows)

    # Centring makes the rows of a small class unlike each other.
    among_probes = similarities.take_along_dim(rows[:, None], 2).flatten(1)
    typical = among_probes.nanquantile(0.5, 1, keepdim=True).clamp(max=0)
    opposites = similarities.nan_to_num(torch.inf).amin(2).masked_fill(steps >= probes, torch.nan)
    chance = (typical - opposites.nanquantile(0.5, 1, keepdim=True)).clamp(min=1e-6)
    multiples = (similarities.nan_to_num(-torch.inf).amax(2) - typical) / chance
    near, very_near = ((multiples > level).sum(1, keepdim=True) for level in (_NEAR, _VERY_NEAR))
    return torch.cat([probes, near, very_near, typical + _NEAR * chance], 1)


def _blocks(batch: ClassBatch, thresholds: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For chunks of m rows: their positions `(B, m)`, and their blocks' similarities and rows `(B, m, g)`.

    A block is a row's near neighbours and theirs. Unused places have a similarity of -∞.
    """
    count, size = batch.units.shape
    most = min(_MOST_NEIGHBOURS, size)
    everyone = torch.arange(size, device=thresholds.device).expand(count, -1)
    chunks = everyone.split(max(1, BATCH_VALUES // (count * max(size, most**2))), 1)
    nearest = (_similarities(batch, rows).nan_to_num_(-torch.inf).topk(most) for rows in chunks)
    values, others = (torch.cat(parts, 1) for parts in zip(*nearest, strict=True))
    # Places without a near neighbour hold the row itself.
    near = others.where(values > thresholds[:, None, None], everyone[..., None])
    for rows in chunks:
        direct = near.take_along_dim(rows[..., None], 1)
        indirect = near.take_along_dim(direct.flatten(1)[..., None], 1).view(*rows.shape, -1)
        similarities = _similarities(batch, rows).nan_to_num_(-torch.inf)
        is_far = torch.ones_like(similarities, dtype=torch.bool)
        is_far.scatter_(2, torch.cat([direct, indirect], 2), False)
        yield rows, *similarities.masked_fill_(is_far, -torch.inf).topk(most)


def _links(batch: ClassBatch, weights: Tensor, thresholds: Tensor) -> tuple[Tensor, ...]:
    """For each class, sorted pairs `(L, 2)` of a unit and another in its block."""
    count, size = batch.units.shape
    # Units are numbered through the batch, at `size` a class.
    units = batch.units.clamp(min=0) + size * torch.arange(count, device=weights.device)[:, None]
    found = []
    for rows, values, others in _blocks(batch, thresholds):
        k, i, j = values.isfinite().nonzero().T
        found.append((units[k, rows[k, i]] * count * size + units[k, others[k, i, j]], values[k, i, j]))
    keys, values = map(torch.cat, zip(*found, strict=True))
    keys, inverse = keys.unique(return_inverse=True)
    values = values.new_full(keys.shape, -torch.inf).scatter_reduce_(0, inverse, values, "amax")
    keys = keys[values.argsort(descending=True, stable=True)]
    first, order = (keys // (count * size)).sort(stable=True)
    second = keys[order] % (count * size)

    # Each unit keeps its closest neighbours, as long as enough of the class stays in place.
    unit_weights = weights.new_zeros(count * size).index_put_((units.flatten(),), weights.flatten(), True)
    running = torch.cat([weights.new_zeros(1), unit_weights[second].cumsum(0)])
    left_out = unit_weights[first] + running[1:] - running[torch.searchsorted(first, first)]
    pairs = torch.stack([first, second], 1)[left_out <= _MOST_LEFT_OUT * weights.sum(1)[first // size] + 1e-6]
    return (pairs % size).split((pairs[:, 0] // size).bincount(minlength=count).tolist())
