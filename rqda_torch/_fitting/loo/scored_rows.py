"""The rows that are scored, each with the set of rows that is left out while it is."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import harmonic_mean

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.loo.folds import FoldBatch, Members, batch_sets, list_members, shorten_large_sets
from rqda_torch._rule.error_estimators import class_sums

_SCORED_ROWS = 2**14  # In all classes together. It bounds the time and memory of leave-one-out.
_SET_ENTRIES = 2**22  # The same for the g × g matrices of all sets of g rows, against each rival.
_FEWEST_SETS = 24


@dataclass(frozen=True)
class ScoredRows:
    """N scored rows, sorted by class."""

    residuals: Tensor  # (R, d): each member of a set, less its class mean
    batches: list[FoldBatch]
    places: Tensor  # (N, 3): the batch, the set in it, and the position in that set
    own_residuals: Tensor  # (N,): where each row is in `residuals`
    targets: Tensor  # (N,): class of each row
    weights: Tensor  # (N,), summing to 1 in each class
    rows: Tensor  # (K,): the independent rows among each class's; 0 for a class that has none scored


def scored_rows(sizes: list[int]) -> int:
    """Most rows of a class to score. The small classes set the noise, so many more would tell little."""
    typical = round(harmonic_mean([max(size, 5) for size in sizes]))
    wanted = max(3 * typical, min(256, 2048 // len(sizes)))
    return max(8, min(wanted, 4096, _SCORED_ROWS // len(sizes)))


def evenly_spread(lengths: Tensor, most: int) -> Tensor:
    """Rows evenly spaced by their `lengths`: a choice that order, scale and offset cannot change."""
    steps = torch.arange(min(most, len(lengths)), device=lengths.device)
    if len(lengths) <= most:
        return steps
    return lengths.argsort(stable=True)[(2 * steps + 1) * len(lengths) // (2 * most)]


def choose_rows(basis: PooledBasis) -> Iterator[Tensor]:
    """The positions of the rows to score in each class."""
    most = scored_rows([len(each.rows) for each in basis.classes])
    budget = _SET_ENTRIES / len(basis.classes) / min(len(basis.classes), 32)
    for each in basis.classes:
        lengths = each.residuals().mul_(basis.column_scales).norm(dim=1)
        set_sizes = each.by_block(torch.ones_like(lengths)).clamp(max=len(basis.pooled))
        most_sets = max(_FEWEST_SETS, int(budget / set_sizes.square().mean()))
        if most_sets >= min(most, len(set_sizes)):
            yield evenly_spread(lengths, most)
        else:
            affordable = torch.isin(each.units, each.units[evenly_spread(lengths, most_sets)]).nonzero()[:, 0]
            yield affordable[evenly_spread(lengths[affordable], most)]


def build_sample(basis: PooledBasis, chosen: list[Tensor]) -> ScoredRows:
    """For scoring the `chosen` rows of each class."""
    classes = basis.classes
    members, scored_sets = list_members(classes, chosen)
    residuals, members = _gather_residuals(basis, members)
    residuals, members = shorten_large_sets(residuals, members, basis.counts)
    batches, places, own_residuals = batch_sets(members, basis.counts)

    count = len(classes)
    targets = torch.repeat_interleave(torch.tensor([len(index) for index in chosen], device=residuals.device))
    weights = torch.cat([each.weights[index] for each, index in zip(classes, chosen, strict=True)])
    weights = weights / class_sums(weights, targets, count)[targets]
    effective_sizes = weights.new_tensor([each.effective_sizes for each in classes])
    rows = effective_rows(weights, targets, scored_sets, count).minimum(effective_sizes)
    return ScoredRows(residuals, batches, places, own_residuals, targets, weights, rows)


def effective_rows(weights: Tensor, targets: Tensor, sets: Tensor, classes: int) -> Tensor:
    """Kish's effective size of each class, `(K,)`, if the rows of a set are as good as one.

    `weights` sum to 1 in each class, and `sets` are numbered from 0 without gaps.
    """
    set_weights = torch.segment_reduce(weights[sets.argsort(stable=True)], "sum", lengths=sets.bincount())
    squares = class_sums(weights * set_weights[sets], targets, classes)
    return torch.where(squares > 0, 1 / squares, 0)


def _gather_residuals(basis: PooledBasis, members: Members) -> tuple[Tensor, Members]:
    """Rotate each row that some set needs, once, and point the members at the result."""
    needed, positions = members.rows.unique(return_inverse=True)
    ends = torch.tensor([len(each.rows) for each in basis.classes], device=needed.device).cumsum(0)
    classes = torch.searchsorted(ends, needed, right=True)
    in_class = needed - torch.cat([ends.new_zeros(1), ends])[classes]
    chosen = in_class.split(classes.bincount(minlength=len(ends)).tolist())
    return basis.some_residuals(list(chosen)), members._replace(rows=positions)
