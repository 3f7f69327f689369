"""One eigendecomposition per whitened class, from which every γ costs only a weighted sum."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rqda_torch._fitting.frame import Frame

_GROUP_DIRECTIONS = 1024
_FEATURES_PER_ROW = 5  # At least, for a remainder: each of its rows adds a factor to the forward pass.
_MOST_CANCELLATION = 1e7  # The factor in precision that a remainder's subtraction may lose.


@dataclass(frozen=True)
class Group:
    """c classes of similar rank, padded to r directions with zero eigenvalues."""

    classes: list[int]
    eigenvalues: Tensor  # (c, r)
    directions: Tensor  # (c, r, d), unit rows
    complete: bool  # whether the directions of a class are a full basis

    def shrinkage(self, gammas: Tensor) -> Tensor:
        """The w in H = I - Σ w v vᵀ, `(c, G, r)`, for `gammas` `(G, K)`."""
        scaled = gammas.T[self.classes, :, None] * self.eigenvalues[:, None]
        return scaled / (1 + scaled)


@dataclass(frozen=True)
class Remainder:
    """The anchor's covariance as what a few other rows leave of the pool: diag(variances) - rootᵀ root."""

    variances: Tensor  # (d,)
    root: Tensor  # (r, d)

    def inverse(self, gammas: Tensor) -> tuple[Tensor, Tensor]:
        """Woodbury's H = diag(w) + Fᵀ F for `gammas` `(G,)`: w `(G, d)` and F `(G, r, d)`."""
        diagonal = 1 / (1 + gammas[:, None] * self.variances)
        right = self.root * (gammas.sqrt()[:, None] * diagonal)[:, None]
        inner = -gammas.sqrt()[:, None, None] * (right @ self.root.T)
        inner.diagonal(dim1=1, dim2=2).add_(1)
        return diagonal, torch.linalg.solve_triangular(torch.linalg.cholesky(inner), right, upper=False)


@dataclass(frozen=True)
class Spectra:
    """The class covariances of a frame, after whitening by T = I + κ S_pooled."""

    frame: Frame
    pooling: float  # κ
    whitening: Tensor  # (d,): the diagonal of T^(-1/2)
    means: Tensor  # (K, d), whitened
    groups: list[Group]
    remainder: Remainder | None  # stands for the anchor, which is then in no group

    def classes(self) -> Iterator[tuple[int, Tensor, Tensor, bool]]:
        """Each class with its eigenvalues, its directions and whether they are a full basis."""
        for group in self.groups:
            for k, eigenvalues, directions in zip(
                group.classes, group.eigenvalues, group.directions, strict=True
            ):
                yield k, eigenvalues, directions, group.complete

    def gammas(self, gamma: Tensor, degrees: Tensor) -> Tensor:
        """Theorem 4: the γ of every class, `(G, K)`, for G values `gamma` of the rarest class's.

        `degrees` `(K,)` is n - 1, or n as printed. A class of one row has no covariance, and gets 0.
        """
        rarest = self.frame.rarest
        eigenvalues = next(values for k, values, _, _ in self.classes() if k == rarest)
        load = (gamma * delta(eigenvalues, gamma, degrees[rarest]))[:, None]
        gammas = gamma[:, None] / (1 + load * (1 - degrees[rarest] / degrees))
        return torch.where(self.frame.shares > 0, gammas, 0)


def delta(eigenvalues: Tensor, gamma: Tensor, degrees: Tensor) -> Tensor:
    """Theorem 4: δ = t / (γ (m - t)), `(G,)`, for one class's `eigenvalues` `(r,)` and `gamma` `(G,)`."""
    positive = eigenvalues > 0
    inverse = positive / (1 + gamma[:, None] * eigenvalues)
    slack = degrees - positive.sum() + inverse.sum(1)  # m - t, without cancellation
    return inverse @ eigenvalues / slack


def decompose(frame: Frame, pooling: float, largest_gamma: float | None = None) -> Spectra:
    """A caller that needs only H, up to a `largest_gamma`, may get a remainder, which saves an `eigh`."""
    whitening = (1 + pooling * frame.pooled).rsqrt()
    remainder = None if largest_gamma is None else _remainder(frame, whitening, largest_gamma)
    groups = []
    for classes in _similar(dict.fromkeys([] if remainder else frame.covariances, len(whitening))):
        covariances = torch.stack([frame.covariances[k] for k in classes])
        eigenvalues, vectors = _eigh(covariances.mul_(whitening).mul_(whitening[:, None]))
        groups.append(Group(classes, eigenvalues, vectors.mT.contiguous(), complete=True))
    for classes in _similar({k: len(root) for k, root in frame.roots.items()}):
        roots = pad_sequence([frame.roots[k] for k in classes], batch_first=True).mul_(whitening)
        eigenvalues, vectors = _eigh(roots @ roots.mT)
        lengths = torch.where(eigenvalues > 0, eigenvalues.rsqrt(), 0)
        groups.append(Group(classes, eigenvalues, (vectors * lengths[:, None]).mT @ roots, complete=False))
    return Spectra(frame, pooling, whitening, frame.means * whitening, groups, remainder)


def _remainder(frame: Frame, whitening: Tensor, largest_gamma: float) -> Remainder | None:
    if list(frame.covariances) != [frame.anchor] or frame.rarest == frame.anchor:
        return None
    if sum(map(len, frame.roots.values())) > len(whitening) / _FEATURES_PER_ROW:
        return None
    share = frame.shares[frame.anchor]
    if largest_gamma * frame.pooled.max() / share > _MOST_CANCELLATION:
        return None
    roots = [root * (frame.shares[k] / share).sqrt() for k, root in frame.roots.items()]
    return Remainder(frame.pooled * whitening.square() / share, torch.cat(roots) * whitening)


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Batched `eigh`, with eigenvalues that are only rounding error set to zero."""
    eigenvalues, vectors = torch.linalg.eigh(matrices)
    noise = eigenvalues[:, -1:] * (max(matrices.shape[-1], 16) * torch.finfo(torch.float64).eps)
    return torch.where(eigenvalues > noise, eigenvalues, 0), vectors


def _similar(sizes: dict[int, int]) -> Iterator[list[int]]:
    """Batches of classes whose sizes are close enough for padding to waste little."""
    batch: list[int] = []
    for k in sorted(sizes, key=sizes.__getitem__, reverse=True):
        largest = sizes[batch[0]] if batch else 0
        if sizes[k] + 2 < 0.85 * largest or largest * (len(batch) + 1) > _GROUP_DIRECTIONS:
            yield batch
            batch = []
        batch.append(k)
    if batch:
        yield batch
