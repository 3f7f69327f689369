"""Sets of rows that are left out together, laid out for batched arithmetic.

Taking members with residuals U, weights w and masses m out of a class of n rows moves its mean by
-mᵀU / (n - Σm), and takes Uᵀ (diag(w) + m mᵀ / (n - Σm)) U from its scatter. For a row, m = w.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._fitting.training_set import ClassRows


class Members(NamedTuple):
    """One entry for each member of each set."""

    sets: Tensor
    rows: Tensor
    classes: Tensor
    weights: Tensor
    masses: Tensor
    scored: Tensor  # which of the N scored rows it is, or -1 if it only leaves

    def take(self, index: Tensor) -> "Members":
        return Members(*(column[index] for column in self))


@dataclass(frozen=True)
class FoldBatch:
    """S sets, padded to g members by ones without weight. Only the first `scored` can be scored."""

    rows: Tensor  # (S, g)
    classes: Tensor  # (S, g); the scored members of a set share one
    downdate: Tensor  # (S, g, g): the matrix between Uᵀ and U above, a block for each class
    shift: Tensor  # (S, g): m / (n - Σm)
    scored: int


def list_members(classes: list[ClassRows], chosen: list[Tensor]) -> tuple[Members, Tensor]:
    """One set for each unit with a `chosen` row: its group in every class, and those of its near neighbours.

    Rows are numbered through all classes. Also returns the set of each chosen row.
    """
    device = chosen[0].device
    targets = torch.repeat_interleave(torch.tensor([len(each.rows) for each in classes], device=device))
    units, neighbours, scored_rows = [], [torch.zeros(0, 2, dtype=torch.int64, device=device)], []
    rows_before = units_before = 0
    for each, index in zip(classes, chosen, strict=True):
        units.append(each.units + units_before)
        scored_rows.append(index + rows_before)
        if each.neighbours is not None:
            neighbours.append(each.neighbours + units_before)
        rows_before, units_before = rows_before + len(each.rows), units_before + int(each.units[-1]) + 1
    unit_of, links, scored = torch.cat(units), torch.cat(neighbours), torch.cat(scored_rows)

    # A group's hash is odd, so even numbers can stand for the rows that have no group.
    groups = torch.cat([each.groups for each in classes])
    group_of = torch.where(groups == 0, 2 * unit_of, groups)
    first_rows = torch.searchsorted(unit_of, torch.arange(units_before, device=device))

    set_units, scored_sets = unit_of[scored].unique(return_inverse=True)
    linked_sets, link = _matches(set_units, links[:, 0])
    sets = torch.cat([torch.arange(len(set_units), device=device), linked_sets])
    entry, rows = _matches(group_of[first_rows[torch.cat([set_units, links[link, 1]])]], group_of)
    sets = sets[entry]

    number = torch.full_like(targets, -1).index_copy_(0, scored, torch.arange(len(scored), device=device))
    weights = torch.cat([each.removable for each in classes])[rows]
    numbers = torch.where(unit_of[rows] == set_units[sets], number[rows], -1)
    return Members(sets, rows, targets[rows], weights, weights, numbers), scored_sets


def _matches(wanted: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Every pair of positions (i, j) with `wanted[i] == values[j]`."""
    ordered, order = values.sort(stable=True)
    first, last = torch.searchsorted(ordered, wanted), torch.searchsorted(ordered, wanted, right=True)
    i = torch.repeat_interleave(last - first)
    step = torch.arange(len(i), device=i.device) - torch.searchsorted(i, i)
    return i, order[first[i] + step]


def shorten_large_sets(residuals: Tensor, members: Members, counts: Tensor) -> tuple[Tensor, Members]:
    """Replace more than 2d members from one class by d + 1 with the same moments, which is cheaper."""
    _, parts, sizes = (members.sets * len(counts) + members.classes).unique(
        return_inverse=True, return_counts=True
    )
    is_large = sizes > 2 * residuals.shape[1]
    if not is_large.any():
        return residuals, members
    replaced = is_large[parts]
    emptied = members._replace(weights=members.weights * ~replaced, masses=members.masses * ~replaced)
    tables, entries = [residuals], [emptied.take(~replaced | (members.scored >= 0))]
    for part in is_large.nonzero()[:, 0].tolist():
        old = members.take(parts == part)
        total = old.weights.sum(0, keepdim=True)
        mean = old.weights @ residuals[old.rows] / total.clamp(min=1e-300)
        root = torch.linalg.qr((residuals[old.rows] - mean) * old.weights.sqrt()[:, None], mode="r").R
        new = old.take(torch.arange(len(root) + 1, device=root.device))
        rows = sum(map(len, tables)) + torch.arange(len(root) + 1, device=root.device)
        ones = root.new_ones(len(root))
        weights, masses = torch.cat([total, ones]), torch.cat([total, 0 * ones])
        entries.append(Members(new.sets, rows, new.classes, weights, masses, torch.full_like(rows, -1)))
        tables.append(torch.cat([mean[None], root]))
    return torch.cat(tables), Members(*(torch.cat(column) for column in zip(*entries, strict=True)))


def batch_sets(members: Members, counts: Tensor) -> tuple[list[FoldBatch], Tensor, Tensor]:
    """Batches of sets of similar size; then for each scored row its place in them `(N, 3)`, and its row."""
    members = members.take((2 * members.sets + (members.scored < 0)).argsort(stable=True))
    sizes = members.sets.bincount()
    starts = sizes.cumsum(0) - sizes
    scored = int((members.scored >= 0).sum())
    places, own_rows = sizes.new_empty(scored, 3), sizes.new_empty(scored)

    batches = []
    bands = (2 * sizes.double().log2()).ceil()
    for number, band in enumerate(bands.unique()):
        in_band = bands == band
        slots = torch.arange(int(sizes[in_band].max()), device=sizes.device)
        is_real = slots < sizes[in_band, None]
        padded = members.take(starts[in_band, None] + slots * is_real)
        index, slot = (is_real & (padded.scored >= 0)).nonzero().T
        places[padded.scored[index, slot]] = torch.stack([torch.full_like(index, number), index, slot], 1)
        own_rows[padded.scored[index, slot]] = padded.rows[index, slot]
        downdate, shift = _downdate(padded.classes, padded.weights * is_real, padded.masses * is_real, counts)
        batches.append(FoldBatch(padded.rows, padded.classes, downdate, shift, int(slot.max()) + 1))
    return batches, places, own_rows


def _downdate(classes: Tensor, weights: Tensor, masses: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    same_class = classes[:, :, None] == classes[:, None]
    left = counts[classes] - (same_class * masses[:, None]).sum(2)
    can_leave = left > 1e-9 * counts[classes]  # A group that holds all of some class must leave it in place.
    shift = torch.where(can_leave, masses / left, 0)
    return (weights * can_leave).diag_embed() + same_class * shift[:, :, None] * masses[:, None], shift
