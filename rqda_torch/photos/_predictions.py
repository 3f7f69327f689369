"""The answers of a model for some images."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor

from rqda_torch._core.notices import naming_classes
from rqda_torch.photos._model import Model
from rqda_torch.photos._writing import replacing, writable


@dataclass(frozen=True, eq=False)
class Predictions:
    """Returned by `PhotoClassifier.predict_images`, with a row for each of n images.

    Attributes:
        paths: Each image's file, or None for one that was given in memory.
        probabilities: `(n, len(class_names))`.
        unfamiliar: `(n,)` booleans, true for an image unlike any class; None if the model has no threshold.
        class_names: The class of each column of `probabilities`.
        unreadable: What is wrong with each file of a folder that has no row.
        heat_maps: If they were asked for, a `(height, width)` tensor over each whole upright image. It is
            larger where the image speaks more for its predicted class, and lowest where it was cropped away.
        logits: `(n, len(class_names))`, which `head.estimate_prevalence` takes.
        sets: If a coverage was asked for, `(n, len(class_names))` booleans: the classes that it may be.
    """

    paths: list[str | None]
    probabilities: Tensor
    unfamiliar: Tensor | None
    class_names: list[str]
    unreadable: list[str] = field(default_factory=list)
    heat_maps: Sequence[Tensor] | None = None
    logits: Tensor | None = None
    sets: Tensor | None = None

    @classmethod
    def of(
        cls, model: Model, paths: list[str | None], logits: Tensor, unfamiliar: Tensor, coverage: float | None
    ) -> "Predictions":
        """Return the predictions with these answers of `model`, and its sets if there is a `coverage`."""
        with naming_classes(model.class_names, row="image"):
            sets = (
                None if coverage is None else model.head.predict_set(logits=logits, coverage=coverage).cpu()
            )
        flags = None if model.limit is None else unfamiliar.cpu()
        return cls(paths, logits.softmax(1).cpu(), flags, model.class_names, logits=logits.cpu(), sets=sets)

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

    @property
    def candidates(self) -> list[list[str]] | None:
        """The names in each image's set, the likeliest first; None if no coverage was asked for."""
        if self.sets is None:
            return None
        orders = self.probabilities.argsort(dim=1, descending=True, stable=True)
        return [
            [self.class_names[label] for label in order[is_in[order]].tolist()]
            for order, is_in in zip(orders, self.sets, strict=True)
        ]

    def write_csv(self, path: str | Path) -> None:
        """Write the table of `rqda-torch predict`, whole or not at all."""
        heading = ["path", "class", *(f"p({name})" for name in self.class_names)]
        flags: list[list[object]] = [[]] * len(self)  # The cells after the probabilities.
        if self.unfamiliar is not None:
            heading, flags = [*heading, "unfamiliar"], self.unfamiliar.int()[:, None].tolist()
        if (candidates := self.candidates) is not None:
            heading.append("candidates")
            flags = [
                [*flag, _as_text("|".join(names))] for flag, names in zip(flags, candidates, strict=True)
            ]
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
