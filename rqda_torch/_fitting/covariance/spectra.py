"""One eigendecomposition per whitened class, from which every γ costs only a weighted sum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.eigen import clean_eigh, root_eigh
from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._statistics.moments import gram


@dataclass(frozen=True)
class Spectrum:
    """A class's covariance after whitening by T = I + κ S_pooled."""

    eigenvalues: Tensor  # (r,), positive, largest first
    directions: Tensor  # (r, d), unit rows; or only the leading ones

    def leading(self, rank: int) -> "Spectrum":
        return Spectrum(self.eigenvalues, self.directions[:rank].clone())

    def shrinkage(self, gammas: Tensor) -> Tensor:
        """The w in H = I - Σ w v vᵀ, `(G, r)`, for `gammas` `(G,)`."""
        scaled = gammas[:, None] * self.eigenvalues
        return scaled / (1 + scaled)


def whitening(basis: PooledBasis, pooling: float) -> Tensor:
    """The diagonal of T^(-1/2), `(d,)`."""
    return (1 + pooling * basis.pooled).rsqrt()


def decompose(basis: PooledBasis, k: int, pooling: float) -> Spectrum:
    """From whichever is smaller: the Gram matrix of the class's rows, or its covariance."""
    rows, scale = basis.classes[k], whitening(basis, pooling)
    if rows.dropped is not None:
        covariance = basis.rotation.T @ rows.covariance() @ basis.rotation * scale * scale[:, None]
    else:
        root = (basis.residuals(k) * scale).mul_(rows.root_weights())
        if len(root) <= len(scale):
            return Spectrum(*root_eigh(root))
        covariance = gram(root)
    eigenvalues, vectors = clean_eigh(covariance)
    return Spectrum(eigenvalues, vectors.T)


def delta(eigenvalues: Tensor, gamma: Tensor, degrees: Tensor) -> Tensor:
    """Theorem 4: δ = t / (γ (m - t)), `(G,)`, for one class's `eigenvalues` `(r,)` and `gamma` `(G,)`.

    Related rows give more eigenvalues than `degrees` of freedom. Only that many count.
    """
    counted = (degrees - torch.arange(len(eigenvalues), device=gamma.device)).clamp(0, 1)
    inverse = counted / (1 + gamma[:, None] * eigenvalues)
    slack = (degrees - len(eigenvalues)).clamp(min=0) + inverse.sum(1)  # m - t, without cancellation
    return inverse @ eigenvalues / slack


def class_gammas(basis: PooledBasis, rarest: Spectrum, gamma: Tensor, degrees: Tensor) -> Tensor:
    """Theorem 4: the γ of every class, `(G, K)`, for G values `gamma` of the rarest class's.

    `degrees` `(K,)` is n - 1, or n as printed. A class of one row or one group gets 0.
    """
    fewest = degrees[basis.rarest]
    load = (gamma * delta(rarest.eigenvalues, gamma, fewest))[:, None]
    gammas = gamma[:, None] / (1 + load * (1 - fewest / degrees))
    return torch.where(basis.effective_sizes > 1, gammas, 0)
