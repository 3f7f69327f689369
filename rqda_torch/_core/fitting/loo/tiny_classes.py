"""The distances that rows of a tiny class get from their own class, where leave-one-out says little.

A class is tiny if it is a stray class, or if nothing of it can be left out.
"""

import torch
from torch import Tensor

from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.fitting.loo.sampled_classes import SampledClasses


class TinyClasses:
    """Turns held-out q `(G, M, N)` into distances √q, in place. The other classes keep theirs as measured."""

    def __init__(self, basis: PooledBasis, sampled: SampledClasses, pooled_scores: Tensor) -> None:
        """`pooled_scores` `(G, M, N)` or `(1, M, N)` are the held-out q at γ = 0."""
        is_tiny = (basis.is_stray | (basis.effective_sizes <= 1))[sampled.targets]
        self._sampled, self._is_tiny = sampled, is_tiny & ~is_tiny.all()
        self._sizes, self._counts = basis.effective_sizes[sampled.targets], basis.data.counts[sampled.targets]
        # The noise in a mean of n rows multiplies q by 1 + 1/n. Without it, q is the spread of the class.
        spreads = sampled.of_own(pooled_scores) * (1 - 1 / self._sizes)
        self._spread = spreads.where(~is_tiny, torch.nan).nanmean(2, keepdim=True)
        self._typical = self._spread * (1 + 1 / self._sizes)

    def for_estimate(self, scores: Tensor) -> Tensor:
        """With the distances that new rows of a tiny class can be expected to have."""
        return self._distances(scores, self._expected(scores))

    def for_tuning(self, scores: Tensor) -> Tensor:
        """The same, but a wide class is shrunk halfway to a typical one, or it would win others' rows."""
        own = self._expected(scores)
        return self._distances(scores, (own * self._typical).sqrt().where(own > self._typical, own))

    def _expected(self, scores: Tensor) -> Tensor:
        own = self._sampled.of_own(scores)
        # A single group cannot be left out. Its rows' q is the part of the spread that its mean is free of.
        of_one_group = (self._typical - own).maximum(self._spread)
        return (own * (1 - self._counts**-2)).where(self._sizes > 1, of_one_group)

    def _distances(self, scores: Tensor, of_tiny: Tensor) -> Tensor:
        own = of_tiny.where(self._is_tiny, self._sampled.of_own(scores))
        return self._sampled.with_own(scores, own).clamp_(min=0).sqrt_()
