"""The classes in the principal axes of their pooled covariance, where whitening is a rescaling."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.axes import principal_axes
from rqda_torch._fitting.classes import ClassRows


@dataclass(frozen=True)
class Frame:
    """K classes in d coordinates: `(x - centre) @ axes / sqrt(variance)`."""

    classes: list[ClassRows]
    centre: Tensor  # (p,)
    variance: float  # s, the mean pooled variance
    axes: Tensor  # (p, d), orthonormal
    pooled: Tensor  # (d,): eigenvalues of S_pooled
    shares: Tensor  # (K,): weight of each class's covariance in S_pooled; 0 for a class of one row
    counts: Tensor  # (K,): n
    means: Tensor  # (K, d)
    rarest: int  # the paper's class 0

    def rotate(self, residuals: Tensor) -> Tensor:
        """Differences of rows, `(n, p)`, in the frame's coordinates, `(n, d)`."""
        return (residuals @ self.axes).mul_(self.variance**-0.5)


def build_frame(classes: list[ClassRows]) -> Frame:
    centre = max(classes, key=lambda each: each.count).mean.clone()
    means = torch.stack([each.mean for each in classes]) - centre
    shares = _shares(classes)
    axes = principal_axes(classes, shares, means)
    # Classes of one row have no spread, and then the distances between them set the scale.
    total_variance = float(axes.variances.sum()) or float(means.square().sum(1).mean())
    variance = total_variance / len(centre) or 1.0
    return Frame(
        classes=classes,
        centre=centre,
        variance=variance,
        axes=axes.directions,
        pooled=axes.variances / variance,
        shares=shares,
        counts=centre.new_tensor([each.count for each in classes]),
        means=means @ axes.directions / variance**0.5,
        rarest=_rarest(classes),
    )


def _shares(classes: list[ClassRows]) -> Tensor:
    """√m: by m the largest class would be the whole pool, and equal weights would let in the most noise."""
    shares = classes[0].mean.new_tensor([each.degrees**0.5 * (len(each.rows) > 1) for each in classes])
    return shares / shares.sum().clamp(min=1e-300)


def _rarest(classes: list[ClassRows]) -> int:
    """The smallest class that has a covariance. A tie goes to the more spread, so labels play no part."""
    sizes = [each.count if len(each.rows) > 1 else torch.inf for each in classes]
    smallest = min(sizes)
    tied = [k for k, size in enumerate(sizes) if size == smallest]
    return tied[0] if len(tied) == 1 else max(tied, key=lambda k: classes[k].spread())
