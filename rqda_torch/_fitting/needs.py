"""How much memory a fit needs."""

import torch

from rqda_torch._checks import memory
from rqda_torch._fitting.axes import working_width
from rqda_torch._fitting.sample import scored_rows


def require_memory(sizes: list[int], in_features: int, estimator: str, device: torch.device) -> None:
    """Refuse a fit of classes with `sizes` rows if the arrays that it holds at its peak cannot fit."""
    width, classes = working_width(sizes, in_features), len(sizes)
    directions = sum(min(size, width) for size in sizes)
    values = 6 * directions * in_features + 8 * width * in_features
    if estimator == "loo":
        most = scored_rows(sizes)
        values += sum(min(size, most) for size in sizes) * (16 * classes + 3 * width)
    elif estimator != "standard":
        values += 128 * classes**2
    job = f"A fit of {sum(sizes):,} rows with {in_features:,} features in {classes:,} classes"
    memory.require(values, device, job)
