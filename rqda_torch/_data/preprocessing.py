"""From an image of any size to the tensor that a backbone takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from PIL import Image
from torch import Tensor
from torchvision import transforms
from torchvision.transforms import functional as F

from rqda_torch._data.pixels import to_rgb

LARGEST_SIZE = 4096
_CROP_MODES = ("whole", "center", "squash", "border")


@dataclass(frozen=True)
class Preprocessing:
    """Resize, crop to `size`, and normalise. A size is one side of a square, or a height and a width.

    `crop_mode` "whole" stretches the image to `size`, and loses none of it. The others are timm's. They
    crop the centre after bringing the shorter side ("center"), both sides ("squash") or the longer side
    ("border") to `resize`. `levels` are black and white in images of more than 8 bits.
    """

    size: int | list[int]
    resize: int | list[int]
    mean: list[float]
    std: list[float]
    interpolation: str
    crop_mode: str = "center"
    levels: list[float] | None = None

    def __post_init__(self) -> None:
        if self.crop_mode not in _CROP_MODES:
            raise ValueError(f"crop_mode must be one of {', '.join(_CROP_MODES)}, not {self.crop_mode!r}")
        if not all(isinstance(side, int) and 0 < side <= LARGEST_SIZE for side in self.shape):
            raise ValueError(f"size must be from 1 to {LARGEST_SIZE:,} pixels, not {self.size!r}")
        if self.levels is not None and not (len(self.levels) == 2 and self.levels[0] < self.levels[1]):
            raise ValueError(f"levels must be [black, white], with black the lower, not {self.levels!r}")

    @property
    def shape(self) -> list[int]:
        """Height and width."""
        return pair(self.size)

    def __call__(self, image: Image.Image) -> Tensor:
        return self.normalised(self.resized(image))

    def resized(self, image: Image.Image) -> Image.Image:
        return transforms.Compose(self._steps())(to_rgb(image, self.levels))

    def normalised(self, image: Image.Image) -> Tensor:
        return F.normalize(F.to_tensor(image), self.mean, self.std, inplace=True)

    def box(self, size: tuple[int, int]) -> tuple[float, float, float, float]:
        """Left, top, right and bottom of what is kept of an image of that width and height, in shares of it.

        Where the image is padded, they lie outside 0 to 1.
        """
        width, height = self._steps()[0](Image.new("L", size)).size
        across, down = self.shape[1] / width / 2, self.shape[0] / height / 2
        return 0.5 - across, 0.5 - down, 0.5 + across, 0.5 + down

    def _steps(self) -> list[Callable[[Any], Any]]:
        mode, resize = transforms.InterpolationMode(self.interpolation), pair(self.resize)
        crop = transforms.CenterCrop(self.shape)
        if self.crop_mode == "whole":
            return [transforms.Resize(self.shape, mode)]
        if self.crop_mode == "squash":
            return [transforms.Resize(resize, mode), crop]
        if self.crop_mode == "center" and resize[0] == resize[1]:
            return [transforms.Resize(resize[0], mode), crop]

        from timm.data.transforms import CenterCropOrPad, ResizeKeepRatio

        if self.crop_mode == "center":
            return [ResizeKeepRatio(resize, interpolation=self.interpolation), crop]
        fill: Any = [round(255 * value) for value in self.mean]
        fitted = ResizeKeepRatio(resize, longest=1.0, interpolation=self.interpolation)
        return [fitted, CenterCropOrPad(self.shape, fill=fill)]


def pair(size: int | list[int]) -> list[int]:
    return list(size) if isinstance(size, list | tuple) else [size, size]
