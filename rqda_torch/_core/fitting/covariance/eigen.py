"""Batched eigendecompositions of covariance matrices, directly or through the Gram matrix of the rows."""

import torch
from torch import Tensor

from rqda_torch._core.statistics.moments import gram


def covariance_eigh(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues `(..., d)` of `covariances`, largest first, and the eigenvectors as rows `(..., d, d)`.

    An eigenvalue that is mere rounding error becomes 0.
    """
    eigenvalues, vectors = torch.linalg.eigh(covariances)
    noise = eigenvalues[..., -1:] * (max(covariances.shape[-1], 16) * torch.finfo(torch.float64).eps)
    return eigenvalues.where(eigenvalues > noise.clamp(min=0), 0).flip(-1), vectors.mT.flip(-2)


def root_eigh(roots: Tensor) -> tuple[Tensor, Tensor]:
    """The same for RᵀR, from the n × n Gram matrices of `roots` R `(..., n, d)`: `(..., n)`, `(..., n, d)`.

    The vector of an eigenvalue of 0 is 0.
    """
    eigenvalues, vectors = covariance_eigh(gram(roots.mT))
    return eigenvalues, vectors.mul_(eigenvalues.rsqrt().where(eigenvalues > 0, 0)[..., None]) @ roots
