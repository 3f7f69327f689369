"""The answers of a model for some images."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor

from rqda_torch._photos.writing import replacing, writable


@dataclass(frozen=True, eq=False)
class Predictions:
    """Returned by `ImageClassifier.predict_images`, with a row for each of n images.

    Attributes:
        paths: Each image's file, or None for one that was given in memory.
        probabilities: `(n, len(class_names))`.
        unfamiliar: `(n,)` booleans, true for an image unlike any class; None if the model has no threshold.
        class_names: The class of each column of `probabilities`.
        unreadable: What is wrong with each file of a folder that has no row.
        heat_maps: If they were asked for, a `(height, width)` tensor over each whole upright image. It is
            larger where the image speaks more for its predicted class.
    """

    paths: list[str | None]
    probabilities: Tensor
    unfamiliar: Tensor | None
    class_names: list[str]
    unreadable: list[str] = field(default_factory=list)
    heat_maps: Sequence[Tensor] | None = None

    def __post_init__(self) -> None:
        if len(rows := self.probabilities.isnan().any(1).nonzero()):
            name = self.paths[int(rows[0])] or f"image {int(rows[0])}"
            raise ValueError(f"the backbone gives NaN or infinite features for {name}. Check its precision")

    def __len__(self) -> int:
        return len(self.paths)

    @property
    def classes(self) -> list[str]:
        """The likeliest class of each image."""
        return [self.class_names[label] for label in self.probabilities.argmax(1).tolist()]

    def write_csv(self, path: str | Path) -> None:
        """Write the table of `rqda-torch predict`, whole or not at all."""
        heading = ["path", "class", *(f"p({name})" for name in self.class_names)]
        flags: list[list[int]] = [[]] * len(self)
        if self.unfamiliar is not None:
            heading, flags = [*heading, "unfamiliar"], self.unfamiliar.int()[:, None].tolist()
        with (
            replacing(writable(path)) as draft,
            draft.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(heading)
            for image, name, row, flag in zip(
                self.paths, self.classes, self.probabilities, flags, strict=True
            ):
                writer.writerow(
                    [_as_text(image or ""), _as_text(name), *(f"{p:.6g}" for p in row.tolist()), *flag]
                )


def _as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading the cell as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
