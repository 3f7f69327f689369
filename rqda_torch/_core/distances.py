"""The fitted distances q, as a few dense factors."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Rule:
    """With z = (x - centre) * unit, y = whitening * (axes @ z) and v = y - means[k]:

        q_k = scales_k (outside + |factors_k v|²)               if complete[k]
        q_k = scales_k (outside + |v|² - |factors_k v|²)        otherwise

    `outside` is the squared length of z outside the axes.
    """

    centre: Tensor  # (p,)
    unit: Tensor  # (p,)
    axes: Tensor  # (d, p), orthonormal
    whitening: Tensor  # (d,)
    means: Tensor  # (K, d)
    ranks: Tensor  # (K,): rows of `factors` that belong to each class
    factors: Tensor  # (Σ ranks, d); float32 if they were cut
    complete: Tensor  # (K,), bool
    scales: Tensor  # (K,)
