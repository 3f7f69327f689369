"""What `fit FOLDER` prints."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rqda_torch._cli import summary
from rqda_torch._cli.folder.assessment import Assessment
from rqda_torch._vision.files import counted
from rqda_torch._vision.items import Item, groups_of

_MOST_CLASSES = 30


def found(splits: dict[str, list[Item]]) -> str:
    counts = Counter(item.label for item in splits["train"]).most_common()
    sizes = [f"{name} {count:,}" for name, count in counts]
    listed = ", ".join(sizes if len(sizes) <= 8 else [*sizes[:3], "...", *sizes[-3:]])
    text = f"Found {counted(splits['train'], 'training image')} in {counted(counts, 'class')} ({listed})"
    if groups := groups_of(splits["train"]):
        text += f" and {counted(len(set(groups)), 'group')}"
    for split, noun in (("val", "validation image"), ("test", "test image")):
        if splits[split]:
            text += f"; {counted(splits[split], noun)}"
    return text


def cautions(result: Assessment) -> list[str]:
    """The head's notes speak of rows and of its Python arguments, so they are reworded."""
    remedy = "Use --data.group_pattern, or a group column in a labels file,"
    notes = [note.replace("Pass groups=", remedy) for note in result.report.notes]
    notes = [note.replace(" rows", " images").replace(" row ", " image ") for note in notes]
    return [*summary.disagreements(result.report, result.measurements), *notes]


def show(result: Assessment) -> None:
    print("", *summary.headlines(result.report, result.measurements), sep="\n")
    print("An error is the share of mistakes, with every class counting the same.\n", flush=True)
    for caution in cautions(result):
        warnings.warn(caution, stacklevel=1)
    heading, *table = summary.recall_table(result.report, result.measurements)
    if len(table) > _MOST_CLASSES:
        print(f"The {_MOST_CLASSES} classes of lowest estimated recall; the report has all {len(table):,}:")
        worst = sorted(result.report.classes, key=lambda row: row.recall)[:_MOST_CLASSES]
        table = [table[row.label] for row in worst]
    print(summary.aligned([heading, *table]))


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect this package's warnings for the report, and show them as usual."""
    noted: list[str] = []
    usual = warnings.showwarning

    def note(message: Any, category: type[Warning], filename: str, *rest: Any) -> None:
        if "rqda_torch" in filename and str(message) not in noted:
            noted.append(str(message))
        usual(message, category, filename, *rest)

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        yield noted
    finally:
        warnings.showwarning = usual
