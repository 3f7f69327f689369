"""The training data in the principal axes of its pooled covariance, where whitening is a rescaling."""

from dataclasses import dataclass
from statistics import harmonic_mean

import torch
from torch import Tensor

from rqda_torch._statistics.summary import ClassSummary, gram

_SCORED_ROWS = 2**14  # In all classes together. It bounds the time and memory of leave-one-out.


@dataclass(frozen=True)
class Sample:
    """The N rows that are scored by leave-one-out, sorted by class."""

    residuals: Tensor  # (N, d): each row less its class mean
    owners: Tensor  # (N,): class of each row
    weights: Tensor  # (N,)


@dataclass(frozen=True)
class Frame:
    """K classes in d coordinates: `(x - centre) @ axes / sqrt(variance)`.

    d is the number of features p, unless the rows span far fewer dimensions than that.
    """

    centre: Tensor  # (p,): mean of the anchor
    variance: float  # s, the mean pooled variance
    axes: Tensor  # (p, d), orthonormal
    pooled: Tensor  # (d,): eigenvalues of S_pooled
    shares: Tensor  # (K,): weight of each class's covariance in S_pooled; 0 for a class of one row
    counts: Tensor  # (K,): n
    means: Tensor  # (K, d)
    covariances: dict[int, Tensor]  # (d, d), for the large classes
    roots: dict[int, Tensor]  # (n, d) with S = rootᵀ root, for the others
    anchor: int  # the largest class
    rarest: int  # the paper's class 0
    sample: Sample


def working_width(sizes: list[int], in_features: int) -> int:
    """d: projecting on the span of the rows and means pays when that is clearly smaller than p."""
    span = sum(sizes) + len(sizes)
    return span if span < 0.7 * in_features else in_features


def scored_rows(sizes: list[int]) -> int:
    """Most rows of a class to score. The small classes set the noise, so many more would tell little."""
    typical = round(harmonic_mean([max(size, 5) for size in sizes]))
    wanted = max(3 * typical, min(256, 2048 // len(sizes)))
    return max(8, min(wanted, 4096, _SCORED_ROWS // len(sizes)))


def build_frame(summaries: list[ClassSummary]) -> Frame:
    rows, weights, dropped = map(list, zip(*(summary.contents() for summary in summaries), strict=True))
    sizes, in_features = [len(block) for block in rows], rows[0].shape[1]
    totals = torch.stack([summary.weight() for summary in summaries])
    # Weights are frequencies, but a class never counts for less than its rows: weights may sum to 1.
    counts = totals.maximum(totals.new_tensor([summary.seen for summary in summaries]))
    weights = [block * boost for block, boost in zip(weights, counts / totals, strict=True)]
    degrees = torch.where(counts > 1, counts - 1, 1)
    shares = degrees.sqrt() * counts.new_tensor([size > 1 for size in sizes])
    shares = shares / shares.sum().clamp(min=1)

    means = torch.stack([summary.mean() for summary in summaries])
    residuals = [block - mean for block, mean in zip(rows, means, strict=True)]
    anchor = max(range(len(sizes)), key=lambda k: (dropped[k] is not None, sizes[k]))
    centre = means[anchor].clone()
    means = means - centre

    span = None
    if not any(dropped) and working_width(sizes, in_features) < in_features:
        span, coordinates = torch.linalg.qr(torch.cat([means, *residuals]).T)
        means, *residuals = coordinates.T.split([len(means), *sizes])
    width, most = means.shape[1], scored_rows(sizes)

    covariances, scales = {}, {}
    for k, size in enumerate(sizes):
        scale = (weights[k] / degrees[k]).sqrt()[:, None]
        if dropped[k] is not None:
            covariances[k] = summaries[k].moments().scatter * (counts[k] / totals[k] / degrees[k])
        elif size > (width // 2 if k == anchor else width):  # The anchor's full basis speeds up prediction.
            covariances[k] = gram(residuals[k] * scale)
        else:
            scales[k] = scale
            continue
        residuals[k], weights[k] = _thin(residuals[k], weights[k], most)

    pooled = _pool(covariances, {k: residuals[k] * scale for k, scale in scales.items()}, shares)
    variance = float(pooled.trace()) / in_features or float(means.square().sum(1).mean()) / in_features or 1.0
    eigenvalues, axes = torch.linalg.eigh(pooled)
    eigenvalues, rotation = eigenvalues.clamp(min=0) / variance, axes / variance**0.5
    residuals = list((torch.cat(residuals) @ rotation).split([len(block) for block in residuals]))
    roots = {k: residuals[k] * scale for k, scale in scales.items()}
    covariances = _rotate(covariances, rotation, roots, shares, eigenvalues, variance)

    scored, scored_weights = zip(*map(_thin, residuals, weights, [most] * len(sizes)), strict=True)
    owners = torch.repeat_interleave(torch.tensor([len(block) for block in scored], device=means.device))
    return Frame(
        centre=centre,
        variance=variance,
        axes=axes if span is None else span @ axes,
        pooled=eigenvalues,
        shares=shares,
        counts=counts,
        means=means @ rotation,
        covariances=covariances,
        roots=roots,
        anchor=anchor,
        rarest=_rarest(torch.where(shares > 0, counts, torch.inf), covariances, roots),
        sample=Sample(torch.cat(scored), owners, torch.cat(scored_weights)),
    )


def _thin(residuals: Tensor, weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Rows evenly spaced by distance from the mean: a choice that order, scale and offset cannot change."""
    if len(residuals) <= most:
        return residuals, weights
    positions = (2 * torch.arange(most, device=weights.device) + 1) * len(weights) // (2 * most)
    chosen = residuals.norm(dim=1).argsort(stable=True)[positions]
    return residuals.index_select(0, chosen), weights[chosen]


def _pool(covariances: dict[int, Tensor], roots: dict[int, Tensor], shares: Tensor) -> Tensor:
    """Σ share · S over classes given in either form."""
    if roots:
        pooled = gram(torch.cat([root * shares[k].sqrt() for k, root in roots.items()]))
    else:
        pooled = torch.zeros_like(next(iter(covariances.values())))
    for k, covariance in covariances.items():
        pooled.addcmul_(covariance, shares[k])
    return pooled


def _rotate(
    covariances: dict[int, Tensor],
    rotation: Tensor,
    roots: dict[int, Tensor],
    shares: Tensor,
    eigenvalues: Tensor,
    variance: float,
) -> dict[int, Tensor]:
    """The covariances in the new axes. One that makes up most of the pool is what the others leave of it."""
    if len(covariances) == 1:
        ((k, covariance),) = covariances.items()
        if shares[k] * covariance.trace() > 0.2 * variance * eigenvalues.sum():
            rest = _pool({}, roots, shares)
            rest.diagonal().sub_(eigenvalues)
            return {k: rest.div_(-shares[k])}
    return {k: rotation.T @ covariance @ rotation for k, covariance in covariances.items()}


def _rarest(counts: Tensor, covariances: dict[int, Tensor], roots: dict[int, Tensor]) -> int:
    """A tie in count goes to the more spread class, so that labels play no part."""

    def spread(k: int) -> float:
        return float(covariances[k].trace() if k in covariances else roots[k].square().sum())

    return max((counts == counts.min()).nonzero()[:, 0].tolist(), key=spread)
