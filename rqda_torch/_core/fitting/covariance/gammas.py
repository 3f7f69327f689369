"""A γ for each class that makes the distances of unequal classes comparable (Bejaoui et al., Theorem 4)."""

import torch
from torch import Tensor

from rqda_torch._core.fitting.covariance.spectra import Spectra


def deltas(eigenvalues: Tensor, gammas: Tensor, degrees: Tensor) -> Tensor:
    """Theorem 4's δ = t / (γ (m - t)), where t = Σ γλ / (1 + γλ): `(B, G)`.

    B classes have `eigenvalues` `(B, r)`, `gammas` `(B, G)` and m `degrees` of freedom `(B,)`. Related rows
    give more eigenvalues than degrees of freedom, and then only that many count.
    """
    count, degrees = eigenvalues.shape[1], degrees[:, None]
    counted = (degrees - torch.arange(count, device=gammas.device)).clamp(0, 1)
    inverse = counted[:, None] / (1 + gammas[..., None] * eigenvalues[:, None])
    slack = (degrees - count).clamp(min=0) + inverse.sum(2)  # m - t, without cancellation
    return (inverse * eigenvalues[:, None]).sum(2) / slack


def class_gammas(spectra: Spectra, rarest: int, grid: Tensor, degrees: Tensor) -> Tensor:
    """The γ of every class, `(G, K)`, for a `grid` `(G,)` of the γ of class `rarest`, which is in `spectra`.

    `degrees` `(K,)` is n - 1, or n as the paper prints it. A class with none gets 0.
    """
    eigenvalues, fewest = spectra.eigenvalues[spectra.batch.members.index(rarest)], degrees[rarest]
    load = grid * deltas(eigenvalues[None], grid[None], fewest[None])[0]
    return (grid[:, None] / (1 + load[:, None] * (1 - fewest / degrees))).where(degrees > 0, 0)
