"""Older formats, as entries of the current one."""

import torch
from torch import Tensor

from rqda_torch._storage.envelope import SealedState
from rqda_torch._storage.head import ESTIMATORS


def head_from_format_1(saved: SealedState) -> dict[str, Tensor]:
    same = ("estimator", "counts", "gammas", "pooling", "slope", "tau", "priors", "biases", "candidates")
    return {name: saved[name] for name in same} | _rule_from_format_1(saved) | _evidence_from_format_1(saved)


def _rule_from_format_1(saved: SealedState) -> dict[str, Tensor]:
    """Format 1 whitened by a full matrix, into axes where one "anchor" class was mostly a diagonal."""
    factors = list(saved["rule.factors"].split(saved["rule.ranks"].tolist()))
    diagonal = saved["rule.anchor_weights"].sqrt().diag()
    for anchor in saved["rule.anchor"].nonzero()[:, 0].tolist():
        factors[anchor] = torch.cat([diagonal, factors[anchor]])
    rotation, whitening, axes = torch.linalg.svd(saved["rule.whitening"])
    centre, basis = saved["rule.centre"], saved["rule.basis"]
    return {
        "rule_centre": centre,
        "rule_unit": saved["rule.unit"].repeat(len(centre)),
        "rule_axes": axes @ basis if len(basis) else axes,
        "rule_whitening": whitening,
        "rule_means": saved["rule.means"] @ rotation,
        "rule_ranks": torch.tensor([len(factor) for factor in factors], device=centre.device),
        "rule_factors": torch.cat(factors) @ rotation,
        "rule_complete": saved["rule.complete"],
    }


def _evidence_from_format_1(saved: SealedState) -> dict[str, Tensor]:
    estimator = ESTIMATORS[int(saved["estimator"])]
    if estimator == "standard":
        return {"determinants": saved["evidence.offsets"]}
    if estimator != "loo":
        return {f"gaussian_{name}": saved[f"evidence.{name}"] for name in ("gaps", "variances", "widths")}
    return {
        f"held_out_{name}": saved[f"evidence.{name}"] for name in ("logits", "owners", "weights", "offsets")
    }
