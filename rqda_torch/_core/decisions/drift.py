"""Data drift: a shift that the samples of a batch share, and that no other mix of the classes explains.

One sample's OOD score misses a small shift, but their mean shows it. The embeddings are whitened by the
pooled covariance, with its mean eigenvalue as the ridge, and the span of the class means is removed. For the
n residuals z,

    score = |mean z|² / (total variance of z) − 1 / n

This is an effect size, so it does not grow with n as a test statistic would. It is also the mean of z_i · z_j
over all pairs, in units of that variance. A few groups of correlated samples raise that mean too, but only
through the pairs within a group. So the median over the pairs decides whether the drift is large.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.fit import Fit, Rule
from rqda_torch._core.statistics.hashes import content_hash
from rqda_torch.exceptions import DriftWarning

LEAST_SAMPLES = 20
_MOST_SAMPLES = 1024  # More would not change the verdict.
_LARGE = 0.03  # With less, photos from a few groups often exceed it. With more, harmful changes pass.
_STANDARD_ERRORS = 4


class Drift(NamedTuple):
    """Returned by `ImprovedRQDAHead.drift`.

    Attributes:
        score: The squared shift of the batch's mean, as a proportion of the batch's variance: near 0 without
            drift. It is NaN if the batch is too small to judge, with fewer than 20 distinct samples.
        is_large: Whether most of the batch shares a shift of over 0.03, beyond what chance explains.
    """

    score: float
    is_large: bool


UNKNOWN = Drift(math.nan, False)


class DriftSample:
    """The distinct embeddings of lowest hash in a stream, so neither order nor batch size matters."""

    def __init__(self, like: Tensor) -> None:
        """`like` is an empty batch, `(0, p)`, on the device and of the dtype to keep."""
        self._batches, self._count = [like], 0

    def update(self, embeddings: Tensor) -> None:
        """Add `(n, p)` embeddings."""
        self._batches.append(embeddings.detach().to(self._batches[0], copy=True))
        self._count += len(embeddings)
        if self._count > 2 * _MOST_SAMPLES:
            self._batches, self._count = [self.embeddings()], _MOST_SAMPLES

    def embeddings(self) -> Tensor:
        """Return up to 1,024 of them."""
        embeddings = torch.cat(self._batches)
        hashes, order = content_hash(embeddings).sort()
        is_first = hashes.diff(prepend=hashes[:1] - 1) != 0
        return embeddings[order[is_first][:_MOST_SAMPLES]]


def measure(fit: Fit, embeddings: Tensor) -> Drift:
    """Return the drift of distinct `embeddings` `(n, p)`."""
    if (count := len(embeddings)) < LEAST_SAMPLES:
        return UNKNOWN
    residuals, nearest = _residuals(fit.rule, embeddings)
    mean = residuals.mean(0)
    variance = residuals.var(0).sum().clamp(min=1e-12)  # Less is rounding error: the unit is a feature's.
    score = mean.square().sum() / variance - 1 / count

    first, second = torch.triu_indices(count, count, 1, device=mean.device)
    median = (residuals @ residuals.T)[first, second].median() / variance
    centred = residuals - mean
    spread = (centred @ centred.T)[first, second].std() / variance  # About 1 / √(effective dimension).
    # By chance, a mean of n independent samples is off by χ²_d / (d n). That goes for the class means too.
    of_training = ((nearest.bincount(minlength=len(fit.biases)) / count).square() / fit.effective_sizes).sum()
    of_batch = 1 / count + 2 * (score - median).clamp(min=0)  # Groups lift the median part of the way too.
    chance = of_training + _STANDARD_ERRORS * math.sqrt(2) * spread * (of_training + of_batch)
    return Drift(float(score), bool(median > _LARGE + chance))


def warning_for(drift: Drift | None, is_ood: Tensor | None) -> DriftWarning | None:
    """Return a warning if the drift is large or most samples are OOD. Either may be unknown."""
    score = drift.score if drift is not None and drift.is_large else None
    proportion = 0.0 if is_ood is None else float(is_ood.float().mean())
    if proportion > 0.5:
        return DriftWarning(score, proportion)
    return None if score is None else DriftWarning(score)


def _residuals(rule: Rule, embeddings: Tensor) -> tuple[Tensor, Tensor]:
    """Return the whitened embeddings without the span of the class means, and each one's nearest class.

    With very many classes that span would be everything, so it takes at most half of the dimensions, and
    each sample also loses the mean of its nearest class.
    """
    # The rule whitens by (1 + κ λ)^(-1/2), and the eigenvalues λ have a mean of 1. With κ = 0 they are lost.
    scaled = (rule.whitening**-2 - 1).clamp(min=0)
    whitening = (1 + scaled / (scaled.sum() / len(rule.centre)).clamp(min=1e-9)).rsqrt()
    standardised = (embeddings - rule.centre) * rule.unit
    whitened = standardised + (standardised @ rule.axes.T * (whitening - 1)) @ rule.axes
    means = rule.means * (whitening / rule.whitening) @ rule.axes
    directions = torch.linalg.svd(means - means.mean(0), full_matrices=False).Vh
    span = directions[: min(len(means) - 1, len(rule.centre) // 2)]
    nearest = torch.cdist(whitened, means).argmin(1)
    residuals = whitened - means[nearest]
    return residuals - residuals @ span.T @ span, nearest
