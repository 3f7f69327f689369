"""The saved form of class statistics. Every name here is part of the format."""

import torch
from torch import Tensor

from rqda_torch._core.batching import Segments
from rqda_torch._core.statistics.moments import Moments
from rqda_torch._core.statistics.summary import Rows, Summary
from rqda_torch._core.storage.envelope import SealedState

_MOMENTS = ("dropped.weight", "dropped.mean", "dropped.scatter")


def write_summary(summary: Summary) -> dict[str, Tensor]:
    (rows, dropped), seen = summary.contents(), summary.seen.tolist()
    sizes = Segments(rows.labels, len(seen)).sizes
    columns = zip(rows.values.split(sizes), rows.weights.split(sizes), rows.groups.split(sizes), strict=True)
    entries, index = {}, []
    for label, (values, weights, groups) in enumerate(columns):
        if len(values):
            entries[f"{label}.rows"] = values.to(torch.float64, copy=True)
            entries[f"{label}.weights"] = weights.clone()
            entries[f"{label}.groups"] = groups.clone()
            for name, field in zip(_MOMENTS, dropped.get(label, ()), strict=False):
                entries[f"{label}.{name}"] = field.clone()
            index.append([label, seen[label], label in dropped])
    return entries | {"classes": torch.tensor(index, dtype=torch.int64, device="cpu")}


def read_summary(saved: SealedState, summary: Summary) -> None:
    """Add what was saved to `summary`."""
    index, device = saved["classes"].tolist(), summary.seen.device
    if not index:
        return

    def joined(name: str) -> Tensor:
        return torch.cat([saved[f"{label}.{name}"] for label, _, _ in index]).to(device)

    labels, seen, _ = saved["classes"].to(device).T
    sizes = seen.new_tensor([len(saved[f"{label}.weights"]) for label, _, _ in index])
    row_labels = labels.repeat_interleave(sizes)
    groups = joined("groups") if saved.version > 1 else torch.zeros_like(row_labels)
    dropped = {
        label: Moments(*(saved[f"{label}.{name}"].to(device) for name in _MOMENTS))
        for label, _, has_dropped in index
        if has_dropped
    }
    rows = Rows.of(joined("rows"), row_labels, joined("weights"), groups)
    summary.add(rows, torch.zeros_like(summary.seen).index_copy_(0, labels, seen), dropped)
