"""How much memory a fit needs."""

import torch

from rqda_torch._checks import memory
from rqda_torch._fitting.covariance.pooled import working_width
from rqda_torch._fitting.loo.sampled_classes import HUBNESS_PROBES, sampled_count
from rqda_torch._fitting.loo.scored_rows import most_scored
from rqda_torch._fitting.loo.truncation import candidate_ranks


def require_memory(
    sizes: list[int], in_features: int, estimator: str, max_rank: int | str | None, device: torch.device
) -> None:
    """Refuse a fit of classes that keep `sizes` rows if the arrays that it holds at its peak cannot fit."""
    width, classes = working_width(sizes, in_features), len(sizes)
    ranks = [min(size, width) for size in sizes]
    values = 6 * width * in_features + 6 * classes * in_features + 4 * max(sizes) * in_features
    if estimator == "loo":
        cuts, keep_whole = candidate_ranks(ranks, width, max_rank)
        directions = sum(ranks) if keep_whole else sum(min(rank, cuts[-1]) for rank in ranks)
        most = most_scored(sizes)
        scored = sum(min(size, most) for size in sizes)
        pairs = scored * sampled_count(classes)
        values += 3 * HUBNESS_PROBES * classes * (sampled_count(classes) < classes)
        values += (
            int(2.5 * directions * width) + scored * (in_features + width) + pairs * (7 * len(cuts) + 40)
        )
    else:
        values += 4 * sum(ranks) * width + (128 * classes**2 if estimator != "standard" else 0)
    job = f"A fit of {sum(sizes):,} rows with {in_features:,} features in {classes:,} classes"
    memory.require(values, device, job)
