"""The zip files of images. Each function takes the folder of downloads."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from torchvision.datasets import FashionMNIST

from benchmarks.datasets.sources import find
from benchmarks.datasets.splits import first_of_each_class, is_held_out
from benchmarks.datasets.tasks import FASHION_CLASSES
from rqda_torch.photos._writing import replacing

_TEST_SHARE = 0.4
_COFFEE_TRAINING = {"healthy": 25, "miner": 120, "rust": 300, "phoma": 50, "cercospora": 12}  # By label.
_COFFEE_TEST = 60


class Photo(NamedTuple):
    name: str
    data: bytes
    label: str
    is_test: bool
    group: str | None = None
    mask: bytes | None = None


def _encoded(image: Image.Image, file_format: str) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, file_format, quality=90)
    return buffer.getvalue()


def _shrunk(path: Path, size: tuple[int, int]) -> bytes:
    with Image.open(path) as image:
        return _encoded(image.resize(size, Image.Resampling.LANCZOS), "JPEG")


def _first_400_and_next_150(labels: list[str]) -> Iterator[tuple[int, bool]]:
    yield from ((row, False) for row in first_of_each_class(labels, 400))
    yield from ((row, True) for row in first_of_each_class(labels, 550, start=400))


def fashion(downloads: Path) -> Iterator[Photo]:
    data = FashionMNIST(downloads, download=True)
    labels = [FASHION_CLASSES[label] for label in data.targets.tolist()]
    for row, is_test in _first_400_and_next_150(labels):
        yield Photo(f"{row:05}.png", _encoded(data[row][0], "PNG"), labels[row], is_test)


def cifar10(downloads: Path) -> Iterator[Photo]:
    paths = find("cifar10", "train/*/*.jpg", downloads)
    labels = [path.parent.name for path in paths]
    for row, is_test in _first_400_and_next_150(labels):
        yield Photo(paths[row].name, paths[row].read_bytes(), labels[row], is_test)


def trash(downloads: Path) -> Iterator[Photo]:
    paths = find("trash", "*.jpg", downloads)
    labels = [path.parent.name for path in paths]
    test = is_held_out([path.name for path in paths], _TEST_SHARE, labels)
    for path, label, is_test in zip(paths, labels, test, strict=True):
        yield Photo(path.name, _shrunk(path, (288, 216)), label, is_test)


def steel(downloads: Path) -> Iterator[Photo]:
    """A file is named CLASS_NUMBER.jpg."""
    paths = find("steel", "*.jpg", downloads)
    labels = [path.stem.rpartition("_")[0] for path in paths]
    test = is_held_out([path.name for path in paths], _TEST_SHARE, labels)
    for path, label, is_test in zip(paths, labels, test, strict=True):
        yield Photo(path.name, path.read_bytes(), label, is_test)


def commutator(downloads: Path) -> Iterator[Photo]:
    """A folder holds the views of one part, each with a mask that is blank unless it has a defect."""
    paths = find("commutator", "kos*/Part*.jpg", downloads)
    parts = [path.parent.name for path in paths]
    for path, part, is_test in zip(paths, parts, is_held_out(parts, _TEST_SHARE), strict=True):
        image = Image.open(path.with_name(f"{path.stem}_label.bmp"))
        label, mask = ("defect", _encoded(image, "PNG")) if image.getbbox() else ("good", None)
        yield Photo(f"{part}_{path.name}", path.read_bytes(), label, is_test, part, mask)


def tile(downloads: Path) -> Iterator[Photo]:
    """A file is MT_CLASS/Imgs/expEXPOSURE_num_SERIAL.jpg. By serial number, one tile's exposures rise."""
    shots = sorted(
        (
            path.parents[1].name.removeprefix("MT_").lower(),
            *map(int, re.findall(r"\d+", path.stem)[::-1]),
            path,
        )
        for path in find("tile", "MT_*/Imgs/*.jpg", downloads)
    )
    labels, _, exposures, paths = map(list, zip(*shots, strict=True))
    is_new = [
        row == 0 or labels[row] != labels[row - 1] or exposures[row] <= exposures[row - 1]
        for row in range(len(paths))
    ]
    groups = [f"tile{number}" for number in np.cumsum(is_new)]
    for path, label, group, is_test in zip(
        paths, labels, groups, is_held_out(groups, _TEST_SHARE, labels), strict=True
    ):
        mask = None if label == "free" else _encoded(Image.open(path.with_suffix(".png")), "PNG")
        yield Photo(path.name, path.read_bytes(), label, is_test, group, mask)


def coffee(downloads: Path) -> Iterator[Photo]:
    """Leaves were photographed in runs, so each 20 consecutive ids are a group."""
    table = find("coffee", "classification/dataset/dataset.csv", downloads)[0]
    with table.open(newline="") as file:
        rows = list(csv.DictReader(file))
    groups = [f"b{int(row['id']) // 20}" for row in rows]
    test, names, taken = is_held_out(groups, _TEST_SHARE), list(_COFFEE_TRAINING), Counter[tuple[str, bool]]()
    for index in np.random.default_rng(0).permutation(len(rows)):
        name, label, is_test = (
            f"{rows[index]['id']}.jpg",
            names[int(rows[index]["predominant_stress"])],
            test[index],
        )
        taken[label, is_test] += 1
        if taken[label, is_test] <= (_COFFEE_TEST if is_test else _COFFEE_TRAINING[label]):
            yield Photo(
                name, _shrunk(table.parent / "leaf" / name, (512, 256)), label, is_test, groups[index]
            )


SETS: dict[str, Callable[[Path], Iterator[Photo]]] = {
    read.__name__: read for read in (fashion, cifar10, trash, steel, commutator, tile, coffee)
}


def write(name: str, downloads: Path, path: Path) -> None:
    """Write NAME/SPLIT/CLASS/IMAGE; and NAME/labels.csv and NAME-masks/ if the set has groups and masks."""
    photos = list(SETS[name](downloads))  # First, or a failed download would be reported as a failed write.
    grouped = []
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for photo in photos:
            split = "test" if photo.is_test else "train"
            archive.writestr(f"{name}/{split}/{photo.label}/{photo.name}", photo.data)
            if photo.group:
                grouped.append(f"{split}/{photo.label}/{photo.name},{photo.label},{photo.group},{split}")
            if photo.mask:
                archive.writestr(f"{name}-masks/{Path(photo.name).stem}.png", photo.mask)
        if grouped:
            archive.writestr(f"{name}/labels.csv", "\n".join(["path,label,group,split", *grouped]))
