"""Find, read and prepare images as people really have them."""

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import InterpolationMode
from torchvision.transforms import functional as F

# HEIC is listed so that such photos are named as unreadable when Pillow has no plugin for them, not skipped.
_EXTENSIONS = {
    ".avif",
    ".bmp",
    ".gif",
    ".heic",
    ".jfif",
    ".jpeg",
    ".jpg",
    ".pgm",
    ".png",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
}


@dataclass(frozen=True)
class Preprocessing:
    """Resize the shorter side to `resize`, crop the central `size` × `size`, and normalise."""

    size: int
    resize: int
    mean: list[float]
    std: list[float]
    interpolation: str

    def __call__(self, image: Image.Image) -> Tensor:
        resized = F.resize(_to_rgb(image), [self.resize], InterpolationMode(self.interpolation))
        return F.normalize(F.to_tensor(F.center_crop(resized, [self.size, self.size])), self.mean, self.std)


class Images(Dataset[tuple[Tensor, Any]]):
    """Files or 8-bit arrays, each with a label or a name."""

    def __init__(
        self, images: Sequence[Path] | np.ndarray, targets: Sequence[Any], prepare: Preprocessing
    ) -> None:
        self.images, self.targets, self.prepare = images, targets, prepare

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Tensor, Any]:
        source = self.images[index]
        if not isinstance(source, Path):
            return self.prepare(Image.fromarray(source)), self.targets[index]
        try:
            with Image.open(source) as image:
                return self.prepare(image), self.targets[index]
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            raise OSError(f"cannot read the image {source}: {error}") from None


def _to_rgb(image: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I") or image.mode == "F":  # `convert` would clip these at 255.
        pixels = np.nan_to_num(np.asarray(image, dtype=np.float64))
        white = 65535 if image.mode != "F" else next((top for top in (1, 255) if pixels.max() <= top), 65535)
        image = Image.fromarray((pixels * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name not in ("__MACOSX", "@eaDir")


def _existing(folder: str | Path) -> Path:
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise FileNotFoundError(f"the image folder {path} does not exist")
    return path


def find_images(folder: str | Path) -> list[Path]:
    """The images at any depth below `folder`, sorted, without hidden files and folders."""
    found = []
    for parent, folders, files in os.walk(_existing(folder), followlinks=True):
        here = Path(parent).resolve()
        # A link to an enclosing folder would never end.
        folders[:] = [
            f for f in folders if _is_visible(f) and not here.is_relative_to(Path(parent, f).resolve())
        ]
        found += [Path(parent, f) for f in files if _is_visible(f) and Path(f).suffix.lower() in _EXTENSIONS]
    return sorted(found)


def find_classes(folder: str | Path) -> dict[str, list[Path]]:
    """The images of each subfolder that has some, by class name. macOS decomposes accents; this undoes it."""
    classes: dict[str, list[Path]] = {}
    for child in sorted(_existing(folder).iterdir()):
        if child.is_dir() and _is_visible(child.name) and (images := find_images(child)):
            classes.setdefault(unicodedata.normalize("NFC", child.name), []).extend(images)
    if not classes:
        raise ValueError(f"found no images in the subfolders of {folder}; expected {folder}/CLASS/IMAGE")
    return dict(sorted(classes.items()))
