"""One eigendecomposition per whitened class, from which every γ costs only a weighted sum."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rqda_torch._frame import Frame

_GROUP_DIRECTIONS = 1024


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
class Spectra:
    """The class covariances of a frame, after whitening by T = I + κ S_pooled."""

    frame: Frame
    pooling: float  # κ
    whitening: Tensor  # (d,): the diagonal of T^(-1/2)
    means: Tensor  # (K, d), whitened
    groups: list[Group]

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


def decompose(frame: Frame, pooling: float) -> Spectra:
    whitening = (1 + pooling * frame.pooled).rsqrt()
    groups = []
    for classes in _similar(dict.fromkeys(frame.covariances, len(whitening))):
        covariances = torch.stack([frame.covariances[k] for k in classes])
        eigenvalues, vectors = _eigh(covariances.mul_(whitening).mul_(whitening[:, None]))
        groups.append(Group(classes, eigenvalues, vectors.mT.contiguous(), complete=True))
    for classes in _similar({k: len(root) for k, root in frame.roots.items()}):
        roots = pad_sequence([frame.roots[k] for k in classes], batch_first=True).mul_(whitening)
        eigenvalues, vectors = _eigh(roots @ roots.mT)
        lengths = torch.where(eigenvalues > 0, eigenvalues.rsqrt(), 0)
        groups.append(Group(classes, eigenvalues, (vectors * lengths[:, None]).mT @ roots, complete=False))
    return Spectra(frame, pooling, whitening, frame.means * whitening, groups)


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
