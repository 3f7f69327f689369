"""Everything that a fitted head knows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._rule.distances import Rule
from rqda_torch._rule.evidence import Determinants, GaussianEvidence, HeldOutEvidence


@dataclass(frozen=True)
class Fit:
    """logit = biases - slope * distance, over the K classes that had rows."""

    estimator: str
    rule: Rule
    evidence: HeldOutEvidence | GaussianEvidence | Determinants
    counts: Tensor  # (num_classes,); zero for an absent class
    gammas: Tensor  # (K,), in the paper's units
    pooling: Tensor  # (), in the paper's units
    slope: Tensor  # ()
    tau: Tensor  # (): logit_0 - logit_1 = τ W
    priors: Tensor  # (K,)
    biases: Tensor  # (K,)
    candidates: Tensor  # (C, 4): κ, γ₀, loss, estimated error

    def by_label(self, values: Tensor, absent: float = 0.0) -> Tensor:
        """Spread `(K,)` values over `(num_classes,)`."""
        return torch.full_like(self.counts, absent).masked_scatter(self.counts > 0, values)

    def class_errors(self, biases: Tensor | None = None) -> Tensor:
        """The estimated error of each class, `(K,)`, at the fit's biases or at others."""
        assert not isinstance(self.evidence, Determinants)
        return self.evidence.errors(self.biases if biases is None else biases)
