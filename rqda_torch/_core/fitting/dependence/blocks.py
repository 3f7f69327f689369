"""Blocked leave-one-out: a sample leaves together with its near neighbours in its class.

This is h-block cross-validation (Burman, Chow and Nolan, 1994), with similarity in place of time. The
similarity of whitened residuals u and v is log(|u + v| / |u - v|). Among independent samples it is about
symmetric, so how unlike a sample's opposite is shows how alike two can be by chance. Sparse embeddings are
not symmetric, so a near neighbour must also be nearer than those that samples with shuffled columns find.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.batching import per_array, take
from rqda_torch._core.fitting.covariance.pooled import PooledBasis, axes_of_part, refitted
from rqda_torch._core.fitting.dependence.batches import ClassBatch, class_batches
from rqda_torch._core.fitting.training_set import Neighbours, TrainingSet
from rqda_torch._core.statistics.hashes import group_hash

_POOLING = 3.0  # κ. Without whitening, a few strong directions would make many samples alike.
_WHITENED_AXES = 128  # The leading ones. Whitening all would cost as much as the rest of a large fit.
# Similarities, as multiples of chance. The nearest sample is at about 2 in ordinary data, and at 4 in views.
_NEAR, _VERY_NEAR = 2.0, 3.0
_PROBES = 64  # Samples of a class that are tested. More would find weaker relations, and cost time.
_FALSE_ALARMS = 0.05
# Larger blocks leak less, but leave less of the class to score a sample by.
_MOST_NEIGHBOURS, _MOST_LEFT_OUT = 128, 0.6  # Of a sample; and as a share of its class.


class Proposal(NamedTuple):
    """The blocks that the samples suggest."""

    thresholds: Tensor  # (K,): the similarity above which samples are near neighbours; ∞ for no blocks
    is_evident: bool  # If not, ordinary data might look the same.


class _Whitened(NamedTuple):
    """A batch whose whitened samples have the products RRᵀ - CCᵀ, with its residuals R."""

    batch: ClassBatch
    axes: Tensor  # (p, axes)
    removed: Tensor  # (B, n, axes): C = R @ axes
    lengths: Tensor  # (B, n): squared
    groups: Tensor  # (B, n)

    def cosines(self, residuals: Tensor) -> Tensor:
        """Return tanh of the similarity `(B, m, n)` of `residuals` `(B, m, p)` to all; NaN for padding."""
        removed = residuals @ self.axes
        products = (residuals @ self.batch.residuals.mT).baddbmm_(removed, self.removed.mT, alpha=-1)
        sums = (
            _lengths(residuals, removed)[..., None]
            + self.lengths.where(self.batch.is_row, torch.nan)[:, None]
        )
        return products.div_(sums.clamp_(min=1e-300)).mul_(2).clamp_(-1 + 1e-12, 1 - 1e-12)

    def cosines_of_rows(self, rows: Tensor) -> Tensor:
        """Return the same for the `rows` `(B, m)` of the batch, and NaN within a group."""
        is_row = self.batch.is_row
        flat = rows + is_row.shape[1] * torch.arange(len(rows), device=rows.device)[:, None]
        is_void = self.groups.gather(1, rows)[..., None] == self.groups[:, None]
        is_void |= ~is_row.gather(1, rows)[..., None]
        return self.cosines(take(self.batch.residuals.flatten(0, 1), flat)).masked_fill_(is_void, torch.nan)


def _lengths(residuals: Tensor, removed: Tensor) -> Tensor:
    return residuals.norm(dim=2).square() - removed.norm(dim=2).square()


def propose(basis: PooledBasis, may_be_loose: bool = True) -> Proposal:
    """Return blocks for the classes in which most samples have a very near neighbour, or else a near one.

    "Most" must be significant, in all classes together or in one alone. The second kind is looked for only if
    the neighbours `may_be_loose`.
    """
    for shuffles in (False, True):  # Shuffling can only rule blocks out, so most fits are spared it.
        table = basis.means.new_zeros(len(basis.means), 4)
        for whitened in _whitened(basis, _is_comparable(basis.data)):
            table[whitened.batch.ids] = _probe(whitened, shuffles)
        probes, near, very_near, thresholds = table.T
        # Natural paraphrases give half of the samples of some class a very near neighbour.
        chosen = _where_most(very_near, probes, 2 / 3)
        if not (is_evident := bool(chosen.any())) and may_be_loose:
            chosen = _where_most(near, probes, 1 / 2)
        if not chosen.any():
            break
    return Proposal(thresholds.where(chosen, torch.inf), is_evident)


def _where_most(hits: Tensor, probes: Tensor, share_in_one: float) -> Tensor:
    """Return a mask `(K,)` of the classes with mostly hits, by Hoeffding's bound and Bonferroni's."""
    spread = math.log((len(probes) + 1) / _FALSE_ALARMS) / 2
    in_all = hits.sum() > probes.sum() / 2 + (spread * probes.sum()).sqrt()
    in_one = hits > share_in_one * probes + (spread * probes).sqrt()
    return (hits > probes / 2) & (in_all | in_one.any())


def with_blocks(basis: PooledBasis, thresholds: Tensor) -> TrainingSet:
    """Return the basis's training set, with each sample linked to its near neighbours and to theirs.

    In a chain, as a video or SMOTE makes it, the neighbours' neighbours reveal a sample too.
    A class with blocks keeps only the samples that the statistics kept: no others could be left out.
    """
    data, is_blocked = basis.data, thresholds.isfinite() & _is_comparable(basis.data)
    found = [_links(each, thresholds[each.batch.ids], data) for each in _whitened(basis, is_blocked)]
    links = Neighbours(*map(torch.cat, zip(data.neighbours, *found, strict=True)))
    if data.dropped:
        data = data.reduced(is_blocked & data.is_sampled, torch.ones_like(data.weights, dtype=torch.bool))
    return replace(data, neighbours=links.take(links.samples.argsort(stable=True)))


def narrowed(blocked: TrainingSet) -> TrainingSet:
    """Return the result of `with_blocks` without the links to neighbours' neighbours."""
    return replace(blocked, neighbours=blocked.neighbours.take(blocked.neighbours.is_direct))


def thinned(basis: PooledBasis, blocked: TrainingSet) -> TrainingSet:
    """Return the result of `with_blocks` without the samples that have a direct neighbour further out.

    So no near neighbours are left. Of interpolated samples, about one stays for each real sample.
    """
    links, ranks = narrowed(blocked).neighbours, basis.residual_lengths.argsort(stable=True).argsort()
    is_kept = ranks.scatter_reduce(0, links.samples, ranks[links.others], "amax") == ranks
    unlinked = replace(blocked, neighbours=Neighbours.none(ranks.device))
    return unlinked.reduced(blocked.classes.sum((~is_kept).long()) > 0, is_kept)


def in_basis(basis: PooledBasis, blocked: TrainingSet) -> PooledBasis:
    """Return a basis for the result of `with_blocks`, with the units and shares of the `basis` before."""
    if len(blocked.dropped) == len(basis.data.dropped):
        return replace(basis, data=blocked)
    return refitted(basis, blocked, axes_of_part(basis, blocked, blocked.labels[:0]))


def _is_comparable(data: TrainingSet) -> Tensor:
    return (data.classes.lengths > 2) & data.can_hold_out


def _whitened(basis: PooledBasis, chosen: Tensor) -> Iterator[_Whitened]:
    """Batches with the leading pooled axes scaled by (1 + κλ)^(-1/2), relative to the other axes."""
    # Fewer samples than features get a smaller κ, or their own covariance would flatten them.
    pooling = _POOLING * (basis.data.counts.sum() / basis.data.width).clamp(max=1)
    variances, order = basis.eigenvalues.sort(descending=True)
    rest = variances[_WHITENED_AXES:][:1].sum()
    shares = 1 - (1 + pooling * rest) / (1 + pooling * variances[:_WHITENED_AXES])
    axes = basis.axes[:, order[:_WHITENED_AXES]] * shares.sqrt()
    for batch in class_batches(basis, chosen):
        removed = batch.residuals @ axes
        lengths = _lengths(batch.residuals, removed)
        yield _Whitened(batch, axes, removed, lengths, basis.data.groups.ids[batch.positions])


def _probe(whitened: _Whitened, shuffles: bool) -> Tensor:
    """`(B, 4)`: the probes; how many have a near neighbour, and a very near one; the threshold."""
    is_row = whitened.batch.is_row
    sizes = is_row.sum(1, keepdim=True)
    probes = sizes.clamp(max=_PROBES)
    steps = torch.arange(min(_PROBES, is_row.shape[1]), device=sizes.device)
    # Evenly spaced by length, which the order of the samples cannot change. Padding sorts last.
    order = whitened.lengths.where(is_row, torch.inf).argsort(stable=True)
    rows = order.gather(1, torch.where(steps < probes, (2 * steps + 1) * sizes // (2 * probes), steps))
    similarities = whitened.cosines_of_rows(rows).atanh_()

    # Centring makes the samples of a small class unlike each other.
    among_probes = similarities.gather(2, rows[:, None].expand(-1, len(steps), -1)).flatten(1)
    typical = among_probes.nanquantile(0.5, 1, keepdim=True).clamp(max=0)
    opposites = similarities.nan_to_num(torch.inf).amin(2).masked_fill(steps >= probes, torch.nan)
    chance = (typical - opposites.nanquantile(0.5, 1, keepdim=True)).clamp(min=1e-6)
    if shuffles:
        nearest = whitened.cosines(_shuffled(whitened.batch, order, len(steps))).nan_to_num_(-1).amax(2)
        chance = chance.maximum(
            nearest.atanh_().masked_fill_(steps >= probes, torch.nan).nanquantile(0.5, 1, keepdim=True)
            / _NEAR
        )
    multiples = (similarities.nan_to_num_(-torch.inf).amax(2) - typical) / chance
    near, very_near = ((multiples > level).sum(1, keepdim=True) for level in (_NEAR, _VERY_NEAR))
    return torch.cat([probes, near, very_near, typical + _NEAR * chance], 1)


def _shuffled(batch: ClassBatch, order: Tensor, count: int) -> Tensor:
    """Return residuals `(B, count, p)` with each column from a pseudo-random sample in `order` `(B, n)`."""
    width = batch.residuals.shape[2]
    hashes = group_hash(torch.arange(count * width, device=order.device)) >> 1  # A hash is odd.
    rows = order.gather(1, hashes % batch.is_row.sum(1, keepdim=True))
    return batch.residuals.gather(1, rows.view(-1, count, width))


def _links(whitened: _Whitened, thresholds: Tensor, data: TrainingSet) -> Neighbours:
    """Return each sample's block, nearest first, as far as enough of its class stays."""
    positions, (count, size) = whitened.batch.positions, whitened.groups.shape
    everything = torch.arange(size, device=thresholds.device).expand(count, -1)
    chunks = everything.split(per_array(count * size, thresholds.device), 1)
    most = min(_MOST_NEIGHBOURS, size)
    nearest = (whitened.cosines_of_rows(rows).nan_to_num_(-1).topk(most) for rows in chunks)
    cosines, places = (torch.cat(parts, 1) for parts in zip(*nearest, strict=True))
    is_near = cosines > thresholds.tanh()[:, None, None]
    is_in_block = _within_two_steps(places, is_near) & (cosines > 0)

    samples, lengths = positions[..., None].expand_as(places), whitened.lengths
    others, other_lengths = (
        each.gather(1, places.flatten(1)).view_as(places) for each in (positions, lengths)
    )
    shares = data.weights / data.classes.sum(data.weights)[data.classes.ids]
    left_out = data.groups.sum(shares)[data.groups.ids[samples]] + (shares[others] * is_in_block).cumsum(2)
    products = cosines * (lengths[..., None] + other_lengths) / 2
    links = Neighbours(samples, others, products, is_near)
    return links.take(is_in_block & (left_out <= _MOST_LEFT_OUT + 1e-8))


def _within_two_steps(others: Tensor, is_near: Tensor) -> Tensor:
    """Return which of each sample's nearest `others` `(B, n, g)` are near it, or near one that is."""
    count, size, _ = others.shape
    width = max(int(is_near.sum(2).max()), 1)
    itself = torch.arange(size, device=others.device)[:, None]
    near = others.where(is_near, itself)[..., :width]
    step, reached = per_array(count * max(size, width**2), others.device), []
    for direct, wanted in zip(near.split(step, 1), others.split(step, 1), strict=True):
        indirect = near.take_along_dim(direct.flatten(1)[..., None], 1).view(*direct.shape[:2], -1)
        reached.append(
            is_near.new_zeros(*direct.shape[:2], size).scatter_(2, indirect, True).gather(2, wanted)
        )
    return torch.cat(reached, 1) | is_near
