"""Read a table of paths and labels, with a group and a split if it has them."""

import csv
import io
import re
import unicodedata
import warnings
from pathlib import Path

from rqda_torch._vision.files import counted, some
from rqda_torch._vision.items import SPLITS, Item
from rqda_torch._vision.text import decode

# Each column, and its headings in order of preference, without case, spaces or punctuation.
_HEADINGS = {
    "path": ("path", "filepath", "imagepath", "file", "filename", "image", "imagefile", "imagename", "img"),
    "label": ("label", "class", "classname", "category", "target"),
    "group": ("group", "groupid"),
    "split": ("split", "set", "subset"),
}
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 20
_NO_VALUE = {"", "#N/A", "NaN", "nan", "NULL", "<NA>"}

_Rows = list[tuple[int, list[str]]]  # The cells of each row, after its line number.


def read(path: Path) -> list[Item]:
    """Paths are relative to the file's folder. Lines above the header are a title."""
    header, rows = _table(path)
    columns = _columns(header)
    if unused := [name for index, name in enumerate(header) if name and index not in columns.values()]:
        warnings.warn(
            f"{path}: the columns {unused} are not used. Those that are: {', '.join(_HEADINGS)}", stacklevel=2
        )
    items, unlabelled = [], []
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: it has more cells than the header. Put quotes around a name that "
                "holds the separator"
            )
        row = {name: cells[index] if index < len(cells) else "" for name, index in columns.items()}
        if row["label"] in _NO_VALUE:
            unlabelled.append(line)
        elif cells != header:  # Joined files repeat it.
            items.append(_item(row, path, line))
    if unlabelled:
        warnings.warn(
            f"{path}: skipped {counted(unlabelled, 'row')} without a label, on line {some(unlabelled)}",
            stacklevel=2,
        )
    if not any(item.split == "train" for item in items):
        raise ValueError(f"{path} lists no images to train on")
    if not any(item.path.exists() for item in items):
        raise FileNotFoundError(
            f"none of the images in {path} exists, such as {items[0].path}. Paths start from that file's "
            "folder"
        )
    if len(distinct := list(dict.fromkeys(items))) < len(items):
        warnings.warn(f"{path}: skipped {counted(len(items) - len(distinct), 'repeated row')}", stacklevel=2)
    return distinct


def _table(path: Path) -> tuple[list[str], _Rows]:
    text = decode(path.read_bytes(), path)
    lines = io.StringIO(text, newline=None).readlines()
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            header = _rows([line], delimiter, start, path, strict=False)
            if header and {"path", "label"} <= _columns(header[0][1]).keys():
                return header[0][1], _rows(lines[start + 1 :], delimiter, start + 1, path, strict=True)
    raise ValueError(
        f"{path} is not a labels file: it needs a header with the columns path and label, separated by "
        f"commas, semicolons or tabs. It starts with {text[:60]!r}"
    )


def _rows(lines: list[str], delimiter: str, start: int, path: Path, strict: bool) -> _Rows:
    """Those that are not blank. `strict` refuses a cell of several lines, which an open quote makes."""
    reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), []
    line = start + 1
    try:
        for cells in reader:
            if strict and any("\n" in cell.strip() and cell.count(delimiter) > 1 for cell in cells):
                raise csv.Error("a quote is not closed")
            rows.append((line, [cell.strip().strip("\ufeff\u200b") for cell in cells]))
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _columns(header: list[str]) -> dict[str, int]:
    plain = [re.sub(r"[\W_]", "", name).lower() for name in header]
    found = {
        name: [plain.index(each) for each in known if each in plain] for name, known in _HEADINGS.items()
    }
    return {name: positions[0] for name, positions in found.items() if positions}


def _item(row: dict[str, str], source: Path, line: int) -> Item:
    if not row["path"]:
        raise ValueError(f"{source}, line {line}: the path is empty")
    if (split := SPLITS.get(row.get("split", "").lower() or "train")) is None:
        raise ValueError(f"{source}, line {line}: the split must be train, val or test, not {row['split']!r}")
    group = None if row.get("group", "") in _NO_VALUE else unicodedata.normalize("NFC", row["group"])
    return Item(_find(row["path"], source.parent), unicodedata.normalize("NFC", row["label"]), split, group)


def _find(name: str, folder: Path) -> Path:
    """Windows writes backslashes, and macOS decomposes accents."""
    forward = name.replace("\\", "/")
    spellings = (name, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD")))
    return next((folder / each for each in spellings if (folder / each).exists()), folder / forward)
