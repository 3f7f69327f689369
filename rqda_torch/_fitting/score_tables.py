"""The held-out distance √q of each scored row from each of its rivals, filled in a class at a time."""

import torch
from torch import Tensor

from rqda_torch._fitting import compaction
from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.held_out import HeldOutScorer
from rqda_torch._fitting.rivals import Rivals
from rqda_torch._fitting.sample import Sample
from rqda_torch._fitting.spectra import Spectrum, decompose

_GRAM_ELEMENTS = 2**25


def pooled_distances(frame: Frame, sample: Sample, rivals: Rivals, poolings: Tensor) -> Tensor:
    """With γ = 0, for each κ in `poolings` `(G,)`: `(G, M, N)`. It needs no class spectra."""
    entries = sum(batch.downdate.numel() for batch in sample.batches)
    tables = []
    for some in poolings.split(max(1, _GRAM_ELEMENTS // entries)):
        scorer, scores = HeldOutScorer(frame, sample, some), some.new_empty(len(some), *rivals.table.shape)
        for k, rows, slots in rivals.pairs("tuning"):
            scores[:, slots, rows] = scorer.pooled(k, rows)
        tables.append(_as_distances(frame, rivals, scores, scores.take_along_dim(rivals.own, 1)[:, 0]))
    return torch.cat(tables)


class ScoreTables:
    """At one κ, for G settings `gammas` `(G, K)`, with only `cuts` directions a class and with all.

    Each class is decomposed once. Only its `keep` leading directions outlive that step, or all if None.
    """

    def __init__(
        self,
        frame: Frame,
        sample: Sample,
        rivals: Rivals,
        pooling: float,
        gammas: Tensor,
        cuts: list[int],
        keep: int | None,
    ) -> None:
        self._frame, self._rivals = frame, rivals
        self._scores = gammas.new_empty(len(gammas), len(cuts) + 1, *rivals.table.shape)
        self._own_pooled = gammas.new_zeros(1, len(sample.owners))
        self.spectra: list[Spectrum] = []
        scorer = HeldOutScorer(frame, sample, gammas.new_tensor([pooling]))
        any_lone = not all(each.can_hold_out for each in frame.classes)
        for k, rows, slots in rivals.pairs("cross-validating"):
            spectrum = decompose(frame, k, pooling)
            self._scores[:, :, slots, rows] = compaction.cut_scores(
                scorer, k, rows, spectrum, gammas[:, k], cuts
            )
            self.spectra.append(spectrum if keep is None else spectrum.leading(keep))
            if any_lone:
                own = rows[sample.owners[rows] == k]
                self._own_pooled[:, own] = scorer.pooled(k, own)

    def whole(self) -> Tensor:
        """The distances of each setting with all directions, `(G, M, N)`."""
        return _as_distances(self._frame, self._rivals, self._scores[:, -1], self._own_pooled)

    def restoring_scales(self, setting: int) -> Tensor:
        """`(C + 1, K)` factors that give each cut q its whole mean over the rows that the class rivals."""
        sums = self._rivals.collect(self._scores[setting] * (self._rivals.table != self._rivals.owners))
        return torch.where(sums > 0, sums[-1] / sums, 1)

    def cut(self, setting: int, scales: Tensor) -> Tensor:
        """The distances of one setting at each cut and then whole, `(C + 1, M, N)`, with q times `scales`."""
        scores = self._scores[setting] * self._rivals.spread(scales)
        return _as_distances(self._frame, self._rivals, scores, self._own_pooled)


def _as_distances(frame: Frame, rivals: Rivals, scores: Tensor, own_pooled: Tensor) -> Tensor:
    """√q. `own_pooled` `(G, N)` are the scores of the rows in their own classes at γ = 0.

    A class of one row or one group cannot spare it, so its own score is that of two typical rows from one
    another.
    """
    sizes, own = frame.independent[rivals.owners], scores.take_along_dim(rivals.own, 1)[:, 0]
    lone = sizes <= 1
    if lone.any() and not lone.all():
        typical = (own_pooled * (sizes - 1) / sizes)[:, ~lone].mean(1, keepdim=True)
        own = torch.where(lone, 2 * typical, own)
    return scores.scatter(1, rivals.own.expand(len(scores), 1, -1), own[:, None]).clamp_(min=0).sqrt_()
