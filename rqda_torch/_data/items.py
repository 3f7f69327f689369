"""One labelled image file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Item:
    path: Path
    label: str
    split: str = "train"  # or "val" or "test"
    group: str | None = None


def groups_of(items: Sequence[Item]) -> list[str] | None:
    """A name for each item, if any has a group. One that has none is a group by itself."""
    if not any(item.group for item in items):
        return None
    return [f"group {item.group}" if item.group else f"file {index}" for index, item in enumerate(items)]


def labels_of(items: Sequence[Item], names: Sequence[str]) -> list[int]:
    labels = {name: label for label, name in enumerate(names)}
    if unknown := [item for item in items if item.label not in labels]:
        raise ValueError(
            f"the images have classes that the model lacks: {sorted({item.label for item in unknown})}, as "
            f"in {unknown[0].path}. It has {list(names)}"
        )
    return [labels[item.label] for item in items]
