"""What a finite number of held-out rows can say about a recall."""

import torch
from torch import Tensor

Z_95 = 1.959963984540054  # two-sided 95%


def wilson_interval(recall: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Wilson's 95% interval for proportions `recall` measured on `rows` rows."""
    prior = Z_95**2 / rows
    centre = (recall + prior / 2) / (1 + prior)
    half = (prior * recall * (1 - recall) + prior**2 / 4).sqrt() / (1 + prior)
    return (centre - half).clamp(min=0).minimum(recall), (centre + half).clamp(max=1).maximum(recall)


def allowed_misses(rows: int, recall: float, confidence: float) -> int:
    """The most of `rows` held-out rows that a threshold may lose and still promise `recall`; -1 if none can.

    A threshold at the (k + 1)-th lowest score falls short with probability P(Binomial(rows, 1 - recall) ≤ k).
    """
    misses = torch.arange(rows, dtype=torch.float64, device="cpu")
    binomial = torch.distributions.Binomial(rows, misses.new_tensor(1 - recall))
    return int((binomial.log_prob(misses).exp().cumsum(0) <= 1 - confidence).sum()) - 1
