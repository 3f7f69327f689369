"""The principal axes of the pooled covariance."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.training_set import ClassRows
from rqda_torch._progress import track
from rqda_torch._statistics.moments import gram

_BLOCK_ROWS = 2048  # Small classes are joined, so that one product with a p × p result serves many.


@dataclass(frozen=True)
class Axes:
    """d orthonormal directions that hold every row. d is p, unless the rows are far fewer than that."""

    directions: Tensor  # (p, d)
    variances: Tensor  # (d,): the eigenvalues of S_pooled


def working_width(sizes: list[int], in_features: int) -> int:
    """At most d: working in the span of the rows and means pays when that is clearly smaller than p."""
    span = sum(sizes) + len(sizes)
    return span if span < 0.7 * in_features else in_features


def clean_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues that are more than rounding error, largest first, and their vectors as columns."""
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    noise = eigenvalues[-1:] * (max(len(matrix), 16) * torch.finfo(torch.float64).eps)
    first = int((eigenvalues <= noise.clamp(min=0)).sum())
    return eigenvalues[first:].flip(0), vectors[:, first:].flip(1)


def root_eigh(root: Tensor) -> tuple[Tensor, Tensor]:
    """`clean_eigh` of RᵀR for a wide `root` `(n, p)`, from its n × n Gram matrix. The vectors are rows."""
    eigenvalues, vectors = clean_eigh(gram(root.T))
    return eigenvalues, (vectors * eigenvalues.rsqrt()).T @ root


def principal_axes(classes: list[ClassRows], shares: Tensor, means: Tensor, scales: Tensor) -> Axes:
    """Of S_pooled = Σ share · S, with columns times `scales`. They also hold the centred `means` `(K, p)`."""
    in_features = means.shape[1]
    complete = all(each.dropped is None for each in classes)
    if complete and working_width([len(each.rows) for each in classes], in_features) < in_features:
        return _axes_of_span(torch.cat(list(_roots(classes, shares))).mul_(scales), means * scales)
    pooled = means.new_zeros(in_features, in_features)
    for root in _roots(classes, shares):
        pooled += gram(root)
    for each, share in zip(classes, shares, strict=True):
        if each.dropped is not None:
            pooled.addcmul_(each.covariance(), share)
    variances, directions = torch.linalg.eigh(pooled.mul_(scales).mul_(scales[:, None]))
    return Axes(directions, variances.clamp(min=0))


def _roots(classes: list[ClassRows], shares: Tensor) -> Iterator[Tensor]:
    """Blocks of rows whose Gram matrices sum to the part of S_pooled from classes that kept every row."""
    block: list[Tensor] = []
    for each, share in zip(track(classes, "covariances"), shares, strict=True):
        if each.dropped is None:
            block.append(each.residuals().mul_(each.root_weights() * share.sqrt()))
        if sum(map(len, block)) >= _BLOCK_ROWS:
            yield torch.cat(block)
            block = []
    if block:
        yield torch.cat(block)


def _axes_of_span(root: Tensor, means: Tensor) -> Axes:
    variances, within = root_eigh(root)
    rest = means
    for _ in range(2):  # The second projection removes the rounding error of the first.
        rest = rest - (rest @ within.T) @ within
    _, lengths, between = torch.linalg.svd(rest, full_matrices=False)
    between = between[lengths > 1e-10 * means.norm()]
    if not len(within) + len(between):  # Every row is the same, so any one axis will do.
        between = torch.eye(1, means.shape[1], dtype=means.dtype, device=means.device)
    return Axes(torch.cat([within, between]).T, torch.cat([variances, variances.new_zeros(len(between))]))
