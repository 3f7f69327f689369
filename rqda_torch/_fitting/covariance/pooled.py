"""The classes in the principal axes of their pooled covariance, where whitening is a rescaling."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from rqda_torch._fitting.covariance.eigen import principal_axes
from rqda_torch._fitting.training_set import ClassRows

_CACHED_VALUES = 2**24
_BLOCK_ROWS = 512
TOO_FEW_TO_TUNE = 3  # Independent rows. Without one of so few, a class is another class.
_DROWNING = 100  # Times the upper quartile of the column variances. Pretrained features reach about 20.


@dataclass(frozen=True)
class PooledBasis:
    """K classes in d coordinates: `(x - centre) * column_scales @ axes / sqrt(variance)`."""

    classes: list[ClassRows]
    centre: Tensor  # (p,)
    column_scales: Tensor  # (p,): 1, but for a column that would drown the others
    variance: float  # s, the mean pooled variance
    axes: Tensor  # (p, d), orthonormal
    rotation: Tensor  # (p, d): the scales, the axes and the variance in one
    pooled: Tensor  # (d,): eigenvalues of S_pooled
    shares: Tensor  # (K,): weight of each class's covariance in S_pooled; 0 for a class of one row
    counts: Tensor  # (K,): n
    effective_sizes: Tensor  # (K,): the n of Theorem 4, which is less where rows are related
    means: Tensor  # (K, d)
    rarest: int  # the paper's class 0
    _rotated: dict[int, Tensor] = field(default_factory=dict)

    @property
    def is_small(self) -> bool:
        """Whether all rotated rows can be kept for the next step that needs them."""
        return bool(self.counts.sum() * len(self.pooled) <= _CACHED_VALUES)

    @cached_property
    def is_stray(self) -> Tensor:
        """`(K,)`: the classes that are too small to have a say in the tuning, if two others can do it."""
        is_tiny = self.effective_sizes <= TOO_FEW_TO_TUNE
        return is_tiny & ((~is_tiny).sum() >= 2)

    def with_rarest_among(self, candidates: Tensor) -> "PooledBasis":
        """The basis whose `rarest` class is one of those in the mask `candidates` `(K,)`."""
        return replace(self, rarest=_rarest(self.classes, (self.effective_sizes * candidates).tolist()))

    def residuals(self, k: int) -> Tensor:
        """The kept rows of class k less its mean, `(n, d)`. The caller must not change them.

        The next small classes are rotated with it, since a product with few rows only waits for memory.
        """
        if k not in self._rotated:
            if not self.is_small:
                self._rotated.clear()
            sizes = accumulate(len(each.rows) for each in self.classes[k + 1 : k + _BLOCK_ROWS])
            block = self.classes[k : k + 1 + sum(size <= _BLOCK_ROWS for size in sizes)]
            rotated = torch.cat([each.residuals() for each in block]) @ self.rotation
            self._rotated.update(enumerate(rotated.split([len(each.rows) for each in block]), k))
        return self._rotated[k]

    def some_residuals(self, chosen: list[Tensor]) -> Tensor:
        """The residuals of the `chosen` rows of each class, joined."""
        if len(self._rotated) == len(self.classes):
            return torch.cat([self._rotated[k][index] for k, index in enumerate(chosen)])
        parts = zip(self.classes, chosen, strict=True)
        return torch.cat([each.rows[index] - each.mean for each, index in parts]) @ self.rotation


def pooled_basis(classes: list[ClassRows], sizes: list[float], rescale_columns: bool = False) -> PooledBasis:
    """`sizes` are the numbers of independent rows that the classes count for."""
    centre = max(classes, key=lambda each: each.count).mean.clone()
    means = torch.stack([each.mean for each in classes]) - centre
    shares = _shares(classes, sizes)
    scales = _column_scales(classes, shares, means) if rescale_columns else torch.ones_like(centre)
    axes = principal_axes(classes, shares, means, scales)
    # Classes of one row have no spread, and then the distances between them set the scale.
    total_variance = float(axes.variances.sum()) or float((means * scales).square().sum(1).mean())
    variance = total_variance / len(centre) or 1.0
    rotation = axes.directions * (scales / variance**0.5)[:, None]
    return PooledBasis(
        classes=classes,
        centre=centre,
        column_scales=scales,
        variance=variance,
        axes=axes.directions,
        rotation=rotation,
        pooled=axes.variances / variance,
        shares=shares,
        counts=centre.new_tensor([each.count for each in classes]),
        effective_sizes=centre.new_tensor(sizes),
        means=means @ rotation,
        rarest=_rarest(classes, sizes),
    )


def _shares(classes: list[ClassRows], sizes: list[float]) -> Tensor:
    """√m: by m the largest class would be the whole pool, and equal weights would let in the most noise."""
    has_spread = classes[0].mean.new_tensor([len(each.rows) > 1 for each in classes])
    shares = (has_spread.new_tensor(sizes) - 1).clamp(min=0.25).sqrt() * has_spread
    return shares / shares.sum().clamp(min=1e-300)


def _column_scales(classes: list[ClassRows], shares: Tensor, means: Tensor) -> Tensor:
    """Shrink a column in other units, such as a price beside embeddings, to the spread of a typical one."""
    variances = torch.zeros_like(means[0])
    for each, share in zip(classes, shares, strict=True):
        variances.addcmul_(each.variances(), share)
    if not variances.any():
        variances = means.var(0)
    varying = variances[variances > 0].sort().values
    if not len(varying):
        return torch.ones_like(variances)
    typical = varying[3 * (len(varying) - 1) // 4]
    return torch.where(variances > _DROWNING * typical, (typical / variances).sqrt(), 1)


def _rarest(classes: list[ClassRows], sizes: list[float]) -> int:
    """The smallest class of several rows. A tie goes to the more spread, so that labels play no part."""
    smallest = min((size for size in sizes if size > 1), default=1)
    tied = [k for k, size in enumerate(sizes) if 0 <= size - smallest < 1e-9]
    return tied[0] if len(tied) == 1 else max(tied, key=lambda k: float(classes[k].variances().sum()))
