"""Rows that lie between two others of their class, as SMOTE, ADASYN and MixUp make them."""

import math

import torch
from torch import Tensor

_PROBES = 32
_NEIGHBOURS = 4  # One of so many nearest rows is nearly always on the same segment as a blend.
_WIDEST_ANGLE = 0.14  # In radians. It allows for features rounded to half precision.
_FEWEST_DIMENSIONS = 3  # In fewer, rows fall on a line by chance.
_MOST_ROWS = 8192
_BLOCK_ELEMENTS = 2**22


def real_rows(residuals: Tensor, probes: Tensor) -> Tensor | None:
    """A mask of the rows of a class that are no blends, or None if the `probes` among them show none."""
    if not 4 <= len(residuals) <= _MOST_ROWS:
        return None
    probes = probes[:: math.ceil(len(probes) / _PROBES)]
    angle = _telling_angle(residuals[probes], len(residuals))
    if angle == 0 or _is_between(residuals, probes, angle).sum() < min(3, len(probes) / 4):
        return None
    # The ends of a segment are never removed, so a blend that hides among others shows once they are gone.
    kept = torch.arange(len(residuals), device=residuals.device)
    while True:
        rest, step = residuals[kept], max(1, _BLOCK_ELEMENTS // (_NEIGHBOURS * len(kept)))
        blocks = torch.arange(len(kept), device=kept.device).split(step)
        between = torch.cat([_is_between(rest, block, angle) for block in blocks])
        if not between.any() or (~between).sum() < 2:
            return torch.zeros_like(residuals[:, 0], dtype=torch.bool).index_fill_(0, kept, True)
        kept = kept[~between]


def _telling_angle(some: Tensor, rows: int) -> float:
    """So close to a straight line that chance puts about one row in a hundred there; 0 if nothing is."""
    products = some @ some.T
    dimensions = float(products.trace().square() / products.square().sum().clamp(min=1e-300))
    if dimensions < _FEWEST_DIMENSIONS:
        return 0.0
    return min(_WIDEST_ANGLE, (0.01 / (_NEIGHBOURS * rows)) ** (1 / (dimensions - 1)))


def _is_between(residuals: Tensor, rows: Tensor, angle: float) -> Tensor:
    """For each x of `rows`: whether some row z lies opposite one of its nearest rows y."""
    lengths, own = residuals.square().sum(1), residuals[rows]
    apart = lengths[rows, None] + lengths - 2 * own @ residuals.T
    apart.masked_fill_(apart <= 1e-10 * lengths.mean(), torch.inf)  # A copy of x has no direction from it.
    near, nearest = apart.topk(min(_NEIGHBOURS, len(residuals) - 1), largest=False)
    steps = (residuals[nearest] - own[:, None]) * near.rsqrt()[:, :, None]
    along = steps @ residuals.T - (steps * own[:, None]).sum(2, keepdim=True)
    return (along.amin(1) * apart.rsqrt()).amin(1) < -math.cos(angle)
