"""The eigendecomposition of each whitened class covariance, after which a γ costs only a weighted sum."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from rqda_torch._core.batching import Batch
from rqda_torch._core.fitting.covariance.eigen import covariance_eigh, root_eigh
from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.progress import track

_FILL = 0.85  # Of a padded batch. It is high because an eigendecomposition costs the cube of the size.


class Spectra(NamedTuple):
    """The covariances S of a batch of B classes, after whitening by I + κ S_pooled."""

    batch: Batch
    eigenvalues: Tensor  # (B, r), largest first, padded by zeros
    directions: Tensor  # (B, r, d): the eigenvectors; or only the leading ones

    @classmethod
    def empty(cls, basis: PooledBasis, batch: Batch) -> "Spectra":
        """For γ = 0, where a class's own covariance plays no part."""
        directions = basis.means.new_zeros(len(batch.members), 0, basis.width)
        return cls(batch, directions[..., 0], directions)

    def leading(self, rank: int | None) -> "Spectra":
        """With only so many directions, so that the memory of the others is freed."""
        return self if rank is None else self._replace(directions=self.directions[:, :rank].clone())

    def shrinkage(self, gammas: Tensor) -> Tensor:
        """The w in (I + γS)⁻¹ = I - Σ w v vᵀ, `(B, G, r)`, for `gammas` `(B, G)`."""
        scaled = gammas[..., None] * self.eigenvalues[:, None]
        return scaled / (1 + scaled)


def decompose(
    basis: PooledBasis,
    pooling: float,
    step: str,
    first: int = 0,
    is_needed: bool = True,
    least_values: Callable[[int], int] = lambda size: 0,
) -> Iterator[Spectra]:
    """The spectra of all classes, batch by batch, beginning with that of class `first`.

    `step` names the progress bar. Unless a decomposition `is_needed`, as at γ = 0, the spectra are empty.
    `least_values` makes the batches smaller, for a caller that needs so many for a class of that size.
    """
    data, whitening = basis.data, basis.whitening(pooling)
    small = [k for k, is_large in enumerate(data.is_large) if not is_large]
    batches = data.classes.batches(lambda size: max(size * data.width, least_values(size)), small, _FILL)
    rotation = basis.rotation * whitening if data.large_batches else basis.rotation
    for batch in track(sorted(data.large_batches + batches, key=lambda b: first not in b.members), step):
        if not is_needed:
            yield Spectra.empty(basis, batch)
        elif data.is_large[batch.members[0]]:
            yield Spectra(batch, *covariance_eigh(rotation.T @ (data.covariances(batch) @ rotation)))
        else:
            positions, is_row = data.classes.padded(batch)
            weights = data.root_weights[positions] * is_row
            roots = basis.residuals(positions).mul_(whitening).mul_(weights[..., None])
            yield Spectra(batch, *root_eigh(roots))


def highest_ranks(basis: PooledBasis) -> list[int]:
    """The most directions that each class can have."""
    sizes, dropped = basis.data.classes.sizes, basis.data.dropped
    return [basis.width if k in dropped else min(size - 1, basis.width) for k, size in enumerate(sizes)]
