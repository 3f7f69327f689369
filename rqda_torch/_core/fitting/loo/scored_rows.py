"""The rows that leave-one-out scores: all of a small class, and a systematic sample of a large one."""

from dataclasses import dataclass
from statistics import harmonic_mean
from typing import Any

import torch
from torch import Tensor

from rqda_torch._core.batching import Segments, sort_by, sum_by
from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.fitting.loo.folds import FoldBatch, batch_folds, list_members, shorten_large_folds

# These bound time and memory. Larger values make the estimate of a large fit a little less noisy.
_MOST_ROWS = 2**14  # In all classes together.
_MOST_FOLD_ENTRIES = 2**22  # In the g × g matrices of all folds of g rows, against each sampled class.
_FEWEST_FOLDS = 24  # Of a class, however large they are.
MOST_OF_A_CLASS = 4096
_ENOUGH_FOR_ONE_IN_A_THOUSAND = 2302  # Samples that can promise a false-alarm rate of 0.1%, at 90%.


@dataclass(frozen=True)
class ScoredRows:
    """N scored rows, sorted by class."""

    residuals: Tensor  # (R, d): each member of a fold, less its class mean
    batches: list[FoldBatch]
    positions: Tensor  # (N,): where each scored row is in `residuals`
    targets: Tensor  # (N,): the class of each
    weights: Tensor  # (N,), summing to 1 in each class
    effective_sizes: Tensor  # (K,): the independent rows among those of each class

    @classmethod
    def of(cls, basis: PooledBasis, scored: Tensor) -> "ScoredRows":
        """For the training rows at the sorted positions `scored` `(N,)`."""
        data, count = basis.data, basis.data.classes.count
        members, folds = list_members(data, scored)
        needed, places = members.rows.unique(return_inverse=True)
        residuals, members = shorten_large_folds(basis.residuals(needed), members._replace(rows=places))
        targets, weights = data.classes.ids[scored], data.weights[scored]
        weights = weights / sum_by(weights, targets, count)[targets]
        sizes = kish_sizes(weights, targets, folds, count).minimum(data.effective_sizes)
        positions = torch.searchsorted(needed, scored)
        return cls(residuals, batch_folds(members, data), positions, targets, weights, sizes)


def kish_sizes(weights: Tensor, targets: Tensor, folds: Tensor, classes: int) -> Tensor:
    """Kish's effective sample size of each class, `(K,)`, if the rows of a fold are as good as one.

    `weights` `(N,)` sum to 1 in each class, and `folds` `(N,)` are below N. A class without rows gets 0.
    """
    squares = sum_by(weights * sum_by(weights, folds, len(folds))[folds], targets, classes)
    return torch.where(squares > 0, 1 / squares, 0)


def most_scored(sizes: list[int]) -> int:
    """The most rows of a class to score. The small classes set the noise, so many more would tell little."""
    typical = round(harmonic_mean([max(size, 5) for size in sizes]))
    wanted = max(3 * typical, min(256, 2048 // len(sizes)))
    return max(8, min(wanted, MOST_OF_A_CLASS, _MOST_ROWS // len(sizes)))


def evenly_spaced(keys: Tensor, most: int) -> Tensor:
    """The positions of at most `most` items, evenly spaced in the order of their `keys` `(n,)`."""
    count = min(most, len(keys))
    return keys.argsort(stable=True)[
        (2 * torch.arange(count, device=keys.device) + 1) * len(keys) // (2 * count)
    ]


def is_majority(size: Any, total: Any) -> Any:
    """Return whether a class causes so many of the false alarms that more of it is scored than is tuned on.

    It holds over half of all samples; or a quarter, and enough of them to measure a very low rate.
    """
    return (2 * size > total) | (4 * size >= total) & (size >= _ENOUGH_FOR_ONE_IN_A_THOUSAND)


def choose_rows(basis: PooledBasis) -> tuple[Tensor, Tensor]:
    """Return the sorted positions of the samples to tune on, and of all that are scored, which include them.

    They are evenly spaced by their length, which the order, scale and offset of the rows cannot change.
    Where folds are large, they come from only as many groups as is affordable.
    """
    data, classes = basis.data, basis.data.classes
    most = torch.full_like(classes.lengths, most_scored(classes.sizes))
    most = torch.stack([most, most.masked_fill(is_majority(data.counts, data.counts.sum()), MOST_OF_A_CLASS)])
    order, group_counts = sort_by(classes.ids, basis.residual_lengths), data.class_groups.lengths

    fold_sizes = data.fold_sums(torch.ones_like(data.weights)).clamp(max=basis.width)
    budget = _MOST_FOLD_ENTRIES / classes.count / min(classes.count, 32)
    affordable = (budget * group_counts / data.class_groups.sum(fold_sizes.square())).long()
    affordable = affordable.clamp(min=_FEWEST_FOLDS)
    affordable = affordable.where(affordable < most.minimum(group_counts), classes.lengths)

    groups = data.groups.ids[order]
    picks = _every_nth(torch.ones_like(order), classes, affordable)
    is_affordable = sum_by(picks, groups, data.groups.count).clamp(max=1)[:, groups]
    is_tuned, is_more = _every_nth(is_affordable, classes, most)[:, order.argsort()]
    return is_tuned.nonzero()[:, 0], (is_tuned | is_more).nonzero()[:, 0]


def _every_nth(is_eligible: Tensor, classes: Segments, most: Tensor) -> Tensor:
    """`evenly_spaced` in every class at once: 1 for `most` `(..., K)` of the eligible, sorted rows."""
    sizes, ranks = classes.sum(is_eligible), classes.cumsum(is_eligible)
    sizes, counts = sizes[..., classes.ids], most.minimum(sizes)[..., classes.ids]
    picked_up_to, picked_before = ((2 * counts * n + sizes - 1) // (2 * sizes) for n in (ranks, ranks - 1))
    return (picked_up_to - picked_before) * is_eligible
