"""Record in a class which of its rows must be left out together."""

from dataclasses import replace

import torch
from torch import Tensor

from rqda_torch._fitting.classes import ClassRows
from rqda_torch._fitting.related.neighbours import Neighbours
from rqda_torch._statistics.hashes import content_hash, group_hash

_LOOSE, _TIGHT = 0.35, 0.7  # Shares of a good match: for a link, and for a link that is followed further.
_MOST_LEFT_OUT = 0.6  # Of a class.


def group_copies(each: ClassRows, found: Neighbours) -> ClassRows:
    """Make one group of each row and its near copies. `found` must cover all rows."""
    pairs = _unit_pairs(each, found, found.copies())
    pairs = torch.cat([pairs, pairs.flip(1)])
    leaders = torch.arange(int(each.units[-1]) + 1, device=pairs.device)
    while not torch.equal(leaders[pairs[:, 0]], leaders[pairs[:, 1]]):
        leaders = leaders.scatter_reduce(0, pairs[:, 0], leaders[pairs[:, 1]], "amin")
        leaders = leaders[leaders]
    leader, order = leaders[each.units].sort(stable=True)
    first_rows = torch.searchsorted(each.units, leader)
    # A new group is named after its first row, as a given one is after its id.
    groups = torch.where(each.groups == 0, group_hash(content_hash(each.rows) + each.label), each.groups)[
        first_rows
    ]
    return replace(each, rows=each.rows[order], weights=each.weights[order], groups=groups)


def link_views(each: ClassRows, found: Neighbours) -> ClassRows:
    """Link each row to its look-alikes. One that is missed leaks, so this errs towards too many.

    Augmentation gives every row as many views, so each gets at least the usual number of links. Two crops
    may be unlike each other and both like the whole image, so close links are followed one step further.
    """
    alike = found.look_alikes(_LOOSE)
    alike[:, : int(alike.sum(1).sort().values[(len(alike) - 1) // 2])] = True
    direct = _adjacency(each, found, alike)
    close = _adjacency(each, found, found.look_alikes(_TIGHT))
    return _with_links(each, 2 * (direct + direct.T) + (close @ close).clamp(max=1))


def link_probes(each: ClassRows, found: Neighbours) -> ClassRows:
    """Link only the rows of `found` to their look-alikes, to see what leaving those out would do."""
    return _with_links(each, _adjacency(each, found, found.look_alikes(0.45)))


def _unit_pairs(each: ClassRows, found: Neighbours, chosen: Tensor) -> Tensor:
    i, j = chosen.nonzero().T
    return torch.stack([each.units[found.rows[i]], each.units[found.others[i, j]]], 1)


def _adjacency(each: ClassRows, found: Neighbours, chosen: Tensor) -> Tensor:
    """`(U, U)`: between 1 and 2 for linked units, more for more alike ones; else 0."""
    units, pairs = int(each.units[-1]) + 1, _unit_pairs(each, found, chosen)
    strengths = (1 + found.likeness[chosen].clamp(min=0)).float()
    flat = strengths.new_zeros(units * units).scatter_reduce_(
        0, pairs[:, 0] * units + pairs[:, 1], strengths, "amax"
    )
    return flat.view(units, units)


def _with_links(each: ClassRows, strengths: Tensor) -> ClassRows:
    """Keep the strongest links of each unit that leave enough of the class in place."""
    strengths.fill_diagonal_(0)
    strongest, others = strengths.topk(int((strengths > 0).sum(1).max()))
    weights = each.by_unit(each.weights)
    left_out = weights[:, None] + weights[others].cumsum(1)
    i, j = ((strongest > 0) & (left_out <= _MOST_LEFT_OUT * weights.sum())).nonzero().T
    return replace(each, alike=torch.stack([i, others[i, j]], 1)) if len(i) else each
