"""The saved form of class statistics. Every name here is part of the format."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from rqda_torch._statistics.moments import Moments
from rqda_torch._statistics.summary import ClassSummary, Rows
from rqda_torch._storage.envelope import SealedState


def write_summaries(summaries: Mapping[int, ClassSummary]) -> dict[str, Tensor]:
    entries, index = {}, []
    for label, summary in summaries.items():
        rows, dropped = summary.contents()
        entries[f"{label}.rows"] = rows.values.to(torch.float64, copy=True)
        entries[f"{label}.weights"] = rows.weights.clone()
        entries[f"{label}.groups"] = rows.groups.clone()
        if dropped is not None:
            entries[f"{label}.dropped.weight"] = dropped.weight.clone()
            entries[f"{label}.dropped.mean"] = dropped.mean.clone()
            entries[f"{label}.dropped.scatter"] = dropped.scatter.clone()
        index.append([label, summary.seen, dropped is not None])
    return entries | {"classes": torch.tensor(index, dtype=torch.int64, device="cpu")}


def read_summaries(
    saved: SealedState, sample_size: int, device: torch.device
) -> Iterator[tuple[int, ClassSummary]]:
    def read(label: int, name: str) -> Tensor:
        return saved[f"{label}.{name}"].to(device, copy=True)

    for label, seen, has_dropped in saved["classes"].tolist():
        dropped = None
        if has_dropped:
            dropped = Moments(
                read(label, "dropped.weight"), read(label, "dropped.mean"), read(label, "dropped.scatter")
            )
        summary = ClassSummary(sample_size)
        weights = read(label, "weights")
        groups = read(label, "groups") if saved.version > 1 else torch.zeros_like(weights, dtype=torch.int64)
        summary.add(Rows(read(label, "rows"), weights, groups), seen, dropped)
        yield label, summary
