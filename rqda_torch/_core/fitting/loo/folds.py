"""The folds of leave-one-out: the rows that leave together, in padded batches of similar size.

A fold is a group, in every class that it spans, with the groups of its neighbours. Taking members with
residuals U, weights w and masses m out of a class of n rows moves its mean by -mᵀU / (n - Σm), and takes
Uᵀ (diag(w) + m mᵀ / (n - Σm)) U from its scatter (Chan's update, in reverse). For a row, m = w.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.batching import Segments, run_numbers, sort_by, take
from rqda_torch._core.fitting.training_set import TrainingSet


class Members(NamedTuple):
    """One entry for each member of each fold."""

    folds: Tensor
    rows: Tensor
    classes: Tensor
    weights: Tensor
    masses: Tensor
    scored: Tensor  # which of the N scored rows it is, or -1 if it only leaves

    def take(self, index: Tensor) -> "Members":
        return Members(*(column[index] for column in self))


@dataclass(frozen=True)
class FoldBatch:
    """S folds, padded to g members by ones without weight. The scored members come first."""

    rows: Tensor  # (S, g)
    classes: Tensor  # (S, g); the scored members of a fold share one
    downdate: Tensor  # (S, g, g): the matrix between Uᵀ and U above, over the class's degrees of freedom
    shift: Tensor  # (S, g): m / (n - Σm)
    scored: Tensor  # (S, c), as in `Members`; the first column has no -1


def list_members(data: TrainingSet, scored: Tensor) -> tuple[Members, Tensor]:
    """The members of one fold for each group with a row in `scored` `(N,)`; and the fold of each such row.

    `scored` is sorted.
    """
    groups = data.groups
    folds_of_scored = run_numbers(groups.ids[scored])
    own_groups = groups.ids[scored].unique_consecutive()
    linked_folds, links = _matches(own_groups, data.neighbours[:, 0])
    folds = torch.cat([torch.arange(len(own_groups), device=scored.device), linked_folds])

    # A group's hash is odd, so even numbers can stand for the rows that have no group.
    hashes = data.group_hashes.where(data.group_hashes != 0, 2 * groups.ids)
    leaving = torch.cat([own_groups, data.neighbours[links, 1]])
    entries, rows = _matches(hashes[groups.starts[leaving]], hashes)
    folds, weights = folds[entries], data.held_out_weights[rows]

    numbers = torch.full_like(groups.ids, -1).scatter_(
        0, scored, torch.arange(len(scored), device=rows.device)
    )
    numbers = numbers[rows].where(groups.ids[rows] == own_groups[folds], -1)
    return Members(folds, rows, data.classes.ids[rows], weights, weights, numbers), folds_of_scored


def _matches(wanted: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Every pair of positions (i, j) with `wanted[i] == values[j]`."""
    ordered, order = values.sort(stable=True)
    first, last = torch.searchsorted(ordered, wanted), torch.searchsorted(ordered, wanted, right=True)
    i = torch.repeat_interleave(last - first)
    return i, order[first[i] + Segments(i, len(wanted)).ranks]


def shorten_large_folds(residuals: Tensor, members: Members) -> tuple[Tensor, Members]:
    """Replace more than 2d members from one class by their mean and the d rows of a QR factor.

    Those have the same moments, and are cheaper. Returns the longer table of `residuals`, and the members.
    """
    width = residuals.shape[1]
    members = members.take(sort_by(members.folds, members.classes))
    ids = run_numbers(members.folds, members.classes)
    parts = Segments(ids, int(ids[-1]) + 1)
    is_large = parts.lengths > 2 * width
    if not (large := is_large.nonzero()[:, 0].tolist()):
        return residuals, members

    stays = ~is_large[ids]
    emptied = members._replace(weights=members.weights * stays, masses=members.masses * stays)
    tables, entries = [residuals], [emptied.take(stays | (members.scored >= 0))]
    for batch in parts.batches(lambda size: size * width, large):
        positions, is_member = parts.padded(batch)
        rows, weights = take(residuals, members.rows[positions]), members.weights[positions] * is_member
        totals = weights.sum(1, keepdim=True)
        means = weights[:, None] @ rows / totals.clamp(min=1e-300)[..., None]
        factors = torch.linalg.qr(rows.sub_(means).mul_(weights.sqrt()[..., None]), mode="r").R
        old, ones = members.take(positions[:, : width + 1].flatten()), torch.ones_like(weights[:, :width])
        new = old._replace(
            rows=sum(map(len, tables)) + torch.arange(len(old.rows), device=ids.device),
            weights=torch.cat([totals, ones], 1).flatten(),
            masses=torch.cat([totals, 0 * ones], 1).flatten(),
            scored=torch.full_like(old.scored, -1),
        )
        entries.append(new)
        tables.append(torch.cat([means, factors], 1).flatten(0, 1))
    return torch.cat(tables), Members(*map(torch.cat, zip(*entries, strict=True)))


def batch_folds(members: Members, data: TrainingSet) -> list[FoldBatch]:
    """Batches of the folds whose sizes lie within a factor of √2."""
    members = members.take((2 * members.folds + (members.scored < 0)).argsort(stable=True))
    folds = Segments(members.folds, int(members.folds[-1]) + 1)
    bands = (2 * folds.lengths.double().log2()).ceil()
    batches = []
    for band in bands.unique():
        in_band = (bands == band).nonzero()
        slots = torch.arange(int(folds.lengths[in_band].max()), device=bands.device)
        is_member = slots < folds.lengths[in_band]
        padded = members.take(folds.starts[in_band] + slots * is_member)
        scored = padded.scored.where(is_member, -1)
        downdate, shift = _downdate(
            padded.classes, padded.weights * is_member, padded.masses * is_member, data
        )
        most_scored = int((scored >= 0).sum(1).max())
        batches.append(FoldBatch(padded.rows, padded.classes, downdate, shift, scored[:, :most_scored]))
    return batches


def _downdate(classes: Tensor, weights: Tensor, masses: Tensor, data: TrainingSet) -> tuple[Tensor, Tensor]:
    same_class, counts = classes[:, :, None] == classes[:, None], data.counts[classes]
    left = counts - (same_class * masses[:, None]).sum(2)
    can_leave = left > 1e-9 * counts  # A group that holds all of some class must leave it in place.
    shift = torch.where(can_leave, masses / left, 0)
    scatter = (weights * can_leave).diag_embed() + same_class * shift[:, :, None] * masses[:, None]
    return scatter / data.degrees[classes, None], shift
