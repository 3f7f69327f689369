"""Everything that a fitted head knows, and its saved form."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from rqda_torch._fitting.estimators.loo import HeldOutEvidence
from rqda_torch._fitting.estimators.rmt import GaussianEvidence
from rqda_torch._fitting.estimators.standard import Determinants
from rqda_torch._rule.distances import Rule

# Saved states name an estimator by its position here, and a tensor by its field: both are part of the format.
_EVIDENCE: dict[str, Any] = {
    "loo": HeldOutEvidence,
    "rmt": GaussianEvidence,
    "paper": GaussianEvidence,
    "standard": Determinants,
}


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

    def entries(self) -> dict[str, Tensor]:
        entries = {"estimator": torch.tensor(list(_EVIDENCE).index(self.estimator), device="cpu")}
        for prefix, part in (("", self), ("rule.", self.rule), ("evidence.", self.evidence)):
            entries |= {
                prefix + name: value for name, value in vars(part).items() if isinstance(value, Tensor)
            }
        return entries

    @classmethod
    def from_entries(cls, read: Callable[[str], Tensor], device: torch.device, copy: bool) -> "Fit":
        def tensors(kind: Any, prefix: str) -> dict[str, Tensor]:
            names = (field.name for field in fields(kind) if field.type is Tensor)
            return {name: read(prefix + name).detach().to(device, copy=copy) for name in names}

        estimator = list(_EVIDENCE)[int(read("estimator"))]
        evidence = _EVIDENCE[estimator]
        return cls(
            estimator,
            Rule(**tensors(Rule, "rule.")),
            evidence(**tensors(evidence, "evidence.")),
            **tensors(cls, ""),
        )
