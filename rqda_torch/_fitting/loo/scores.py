"""The held-out distance √q of each scored row from each of its rivals, filled in a class at a time."""

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import Spectrum, decompose
from rqda_torch._fitting.loo import truncation
from rqda_torch._fitting.loo.sampled_classes import SampledClasses
from rqda_torch._fitting.loo.scored_rows import ScoredRows
from rqda_torch._fitting.loo.woodbury import WoodburyScorer

_GRAM_ELEMENTS = 2**25


def pooled_distances(
    basis: PooledBasis, sample: ScoredRows, rivals: SampledClasses, poolings: Tensor
) -> Tensor:
    """With γ = 0, for each κ in `poolings` `(G,)`: `(G, M, N)`. It needs no class spectra."""
    entries = sum(batch.downdate.numel() for batch in sample.batches)
    tables = []
    for some in poolings.split(max(1, _GRAM_ELEMENTS // entries)):
        scorer, scores = WoodburyScorer(basis, sample, some), some.new_empty(len(some), *rivals.table.shape)
        for k, rows, slots in rivals.pairs("tuning"):
            scores[:, slots, rows] = scorer.pooled(k, rows)
        tables.append(_for_tuning(basis, rivals, scores, _own(rivals, scores)))
    return torch.cat(tables)


class ScoreTables:
    """At one κ, for G settings `gammas` `(G, K)`, with only `cuts` directions a class and with all.

    Each class is decomposed once. Only its `keep` leading directions outlive that step, or all if None.
    """

    def __init__(
        self,
        basis: PooledBasis,
        sample: ScoredRows,
        rivals: SampledClasses,
        pooling: float,
        gammas: Tensor,
        cuts: list[int],
        keep: int | None,
    ) -> None:
        self._basis, self._rivals = basis, rivals
        self._scores = gammas.new_empty(len(gammas), len(cuts) + 1, *rivals.table.shape)
        self._own_pooled = gammas.new_zeros(1, len(sample.targets))
        self.spectra: list[Spectrum] = []
        scorer = WoodburyScorer(basis, sample, gammas.new_tensor([pooling]))
        any_tiny = bool(_is_tiny(basis).any())
        for k, rows, slots in rivals.pairs("cross-validating"):
            spectrum = decompose(basis, k, pooling)
            self._scores[:, :, slots, rows] = truncation.cut_scores(
                scorer, k, rows, spectrum, gammas[:, k], cuts
            )
            self.spectra.append(spectrum if keep is None else spectrum.leading(keep))
            if any_tiny:
                own = rows[sample.targets[rows] == k]
                self._own_pooled[:, own] = scorer.pooled(k, own)

    def whole(self) -> Tensor:
        """The distances of each setting with all directions, `(G, M, N)`."""
        return _for_tuning(self._basis, self._rivals, self._scores[:, -1], self._own_pooled)

    def restoring_scales(self, setting: int) -> Tensor:
        """`(C + 1, K)` factors that give each cut q its whole mean over the rows that the class rivals."""
        sums = self._rivals.collect(self._scores[setting] * (self._rivals.table != self._rivals.targets))
        return torch.where(sums > 0, sums[-1] / sums, 1)

    def cut(self, setting: int, scales: Tensor) -> Tensor:
        """The distances of one setting at each cut and then whole, `(C + 1, M, N)`, with q times `scales`."""
        return _for_tuning(self._basis, self._rivals, self._scaled(setting, scales), self._own_pooled)

    def for_estimate(self, setting: int, scales: Tensor) -> Tensor:
        """As `cut`, but the rows of a stray class keep their own distances, however large."""
        scores = self._scaled(setting, scales)
        return _with_own(
            self._rivals, scores, _own_scores(self._basis, self._rivals, scores, self._own_pooled)[0]
        )

    def measured(self, setting: int, scales: Tensor) -> Tensor:
        """As `cut`, but exactly what leaving out gives, in every class."""
        return self._scaled(setting, scales).clamp_(min=0).sqrt_()

    def _scaled(self, setting: int, scales: Tensor) -> Tensor:
        return self._scores[setting] * self._rivals.spread(scales)


def _is_tiny(basis: PooledBasis) -> Tensor:
    return basis.is_stray | (basis.effective_sizes <= 1)


def _own(rivals: SampledClasses, scores: Tensor) -> Tensor:
    return scores.take_along_dim(rivals.own, 1)[:, 0]


def _with_own(rivals: SampledClasses, scores: Tensor, own: Tensor) -> Tensor:
    return scores.scatter(1, rivals.own.expand(len(scores), 1, -1), own[:, None]).clamp_(min=0).sqrt_()


def _for_tuning(basis: PooledBasis, rivals: SampledClasses, scores: Tensor, own_pooled: Tensor) -> Tensor:
    """√q. A wide tiny class is shrunk halfway to a typical one, lest its bias take others' rows."""
    own, typical = _own_scores(basis, rivals, scores, own_pooled)
    return _with_own(rivals, scores, torch.where(own > typical, (own * typical).sqrt(), own))


def _own_scores(
    basis: PooledBasis, rivals: SampledClasses, scores: Tensor, own_pooled: Tensor
) -> tuple[Tensor, Tensor]:
    """The q `(G, N)` that new rows would get in their own classes: as measured, and at a typical spread.

    The two differ only in tiny classes. `own_pooled` `(G, N)` are the rows' held-out q at γ = 0. The noise
    in a mean of n rows multiplies q by 1 + 1 / n, so leaving a row out of a tiny class overstates q.
    """
    own, is_tiny = _own(rivals, scores), _is_tiny(basis)[rivals.targets]
    if is_tiny.all() or not is_tiny.any():
        return own, own
    sizes, counts = basis.effective_sizes[rivals.targets], basis.counts[rivals.targets]
    spread = (own_pooled * (1 - 1 / sizes))[:, ~is_tiny].mean(1, keepdim=True)
    typical = spread * (1 + 1 / sizes)
    # A single group cannot be left out. Its rows' q is the part of the spread that its mean is free of.
    expected = torch.where(sizes > 1, own * (1 - counts**-2), (typical - own).maximum(spread))
    return torch.where(is_tiny, expected, own), torch.where(is_tiny, typical, own)
