"""Imbalanced tasks drawn from sets of images."""

import json
import zipfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import timm
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import functional as F

BACKBONE = "resnet18.a1_in1k"


class Files(NamedTuple):
    paths: list[Path]
    labels: np.ndarray


@dataclass(frozen=True)
class ImageTask:
    name: str
    folder: Path
    size: int
    counts: dict[str, int]

    @property
    def names(self) -> list[str]:
        return sorted(self.counts)

    def draw(self, seed: int) -> tuple[Files, Files]:
        """`counts` random training images, and all test images of those classes, sorted by class and path."""
        rng = np.random.default_rng(seed)
        train = {name: self._listed("train", name) for name in self.counts}
        for name, count in self.counts.items():
            train[name] = sorted(train[name][index] for index in rng.permutation(len(train[name]))[:count])
        return _joined([train[name] for name in self.names]), _joined(
            [self._listed("test", n) for n in self.names]
        )

    def _listed(self, split: str, name: str) -> list[Path]:
        return sorted((self.folder / split / name).iterdir())


def _joined(classes: list[list[Path]]) -> Files:
    labels = np.repeat(np.arange(len(classes)), [len(paths) for paths in classes])
    return Files([path for paths in classes for path in paths], labels)


def listed_image_tasks(folder: Path, scratch: Path) -> list[ImageTask]:
    """Each set is unpacked from its zip file into `scratch`."""
    entries = json.loads((folder / "tasks.json").read_text())
    for name in {entry["set"] for entry in entries.values()}:
        with zipfile.ZipFile(folder / f"{name}.zip") as archive:
            archive.extractall(scratch)
    return [ImageTask(name, scratch / e["set"], e["image_size"], e["counts"]) for name, e in entries.items()]


def published_splits(folder: Path, scratch: Path) -> dict[str, Path]:
    """The labels file of each set that has one, with its groups and splits, unpacked into `scratch`."""
    found = {}
    for path in sorted(folder.glob("*.zip")):
        with zipfile.ZipFile(path) as archive:
            if (name := f"{path.stem}/labels.csv") in archive.namelist():
                archive.extractall(scratch)
                found[path.stem] = scratch / name
    return found


def pixels(path: Path, size: int, box: tuple[float, float, float, float] = (0, 0, 1, 1)) -> Tensor:
    """The part of an image inside `box`, in shares of its sides, as a normalised square."""
    with Image.open(path) as image:
        left, top, right, bottom = (share * side for share, side in zip(box, image.size * 2, strict=True))
        square = image.convert("RGB").resize(
            (size, size), Image.Resampling.BICUBIC, (left, top, right, bottom)
        )
    return F.normalize(F.to_tensor(square), timm.data.IMAGENET_DEFAULT_MEAN, timm.data.IMAGENET_DEFAULT_STD)


def pretrained() -> nn.Module:
    network = timm.create_model(BACKBONE, pretrained=True, num_classes=0)
    return network.to(memory_format=torch.channels_last)


@cache
def _frozen() -> nn.Module:
    return pretrained().eval()


_EMBEDDED: dict[tuple[Path, int, str], np.ndarray] = {}
_BOXES = {"left crop": (0.0, 0.05, 0.8, 0.85), "right crop": (0.25, 0.2, 1.0, 0.95)}


def last_stage(paths: list[Path], size: int, view: str = "whole") -> np.ndarray:
    """The backbone's embeddings of a view: "whole", "mirror", "left crop" or "right crop"."""
    new = [path for path in paths if (path, size, view) not in _EMBEDDED]
    for start in range(0, len(new), 16):
        batch = new[start : start + 16]
        images = torch.stack([pixels(path, size, _BOXES.get(view, (0, 0, 1, 1))) for path in batch])
        with torch.no_grad():
            rows = _frozen()(images.flip(3) if view == "mirror" else images).numpy()
        _EMBEDDED.update({(path, size, view): row for path, row in zip(batch, rows, strict=True)})
    return np.stack([_EMBEDDED[path, size, view] for path in paths])
