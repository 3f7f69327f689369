"""Other cameras, for testing. They share no code with the random changes that a fit makes."""

import io
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor
from torchvision.transforms import functional as T


def _dim_and_warm(pixels: Tensor) -> Tensor:
    """A weak tungsten lamp. Light multiplies linear intensities, not sRGB values."""
    return (pixels**2.2 * torch.tensor([0.55, 0.4, 0.25])[:, None, None]) ** (1 / 2.2)


def _soft(pixels: Tensor) -> Tensor:
    """A lens out of focus spreads each point over a disc."""
    radius = max(round(min(pixels.shape[1:]) / 110), 1)
    steps = torch.arange(-radius, radius + 1)
    return _convolved(pixels, (steps**2 + steps[:, None] ** 2 <= radius**2).float())


def _noisy(pixels: Tensor) -> Tensor:
    """Shot noise, with a standard deviation of 0.04 at middle grey."""
    photons = 300
    return torch.poisson(pixels * photons, torch.Generator().manual_seed(int(pixels.sum()))) / photons


def _jpeg(pixels: Tensor) -> Tensor:
    T.to_pil_image(pixels).save(file := io.BytesIO(), "JPEG", quality=40)
    return T.to_tensor(Image.open(file))


def _vignette(pixels: Tensor) -> Tensor:
    """The corners get 40% of the centre's brightness."""
    down, across = (torch.linspace(-1, 1, side) for side in pixels.shape[1:])
    return pixels * (1 - 0.3 * (down[:, None] ** 2 + across**2))


def _motion(pixels: Tensor) -> Tensor:
    """A conveyor moves the part by about 3% of the frame's width during the exposure."""
    return _convolved(pixels, torch.ones(1, 2 * max(round(pixels.shape[2] / 70), 1) + 1))


def _nudged(pixels: Tensor) -> Tensor:
    """The camera is turned by 4 degrees and moved 15% closer."""
    return T.affine(pixels, 4.0, [0, 0], 1.15, [0.0, 0.0], T.InterpolationMode.BILINEAR)


def _flicker(pixels: Tensor) -> Tensor:
    """A rolling shutter under a flickering lamp gives eight bands, each 15% lighter and darker."""
    return pixels * (1 + 0.15 * torch.linspace(0, 16 * torch.pi, pixels.shape[1]).sin()[:, None])


def _convolved(pixels: Tensor, kernel: Tensor) -> Tensor:
    down, across = (side // 2 for side in kernel.shape)
    padded = F.pad(pixels[:, None], (across, across, down, down), mode="replicate")
    return F.conv2d(padded, (kernel / kernel.sum())[None, None])[:, 0]


# The fit never makes a change of the last two kinds.
CAMERAS: dict[str, Callable[[Tensor], Tensor]] = {
    "dim and warm": _dim_and_warm,
    "soft": _soft,
    "noisy": _noisy,
    "JPEG 40": _jpeg,
    "vignette": _vignette,
    "motion blur": _motion,
    "nudged": _nudged,
    "flicker": _flicker,
}


def retake(path: Path, camera: str, folder: Path) -> Path:
    """Return a PNG file in `folder`, with the photo at `path` as that camera would have taken it."""
    output = folder / camera / path.parent.name / f"{path.stem}.png"
    if not output.exists():
        output.parent.mkdir(parents=True, exist_ok=True)
        with Image.open(path) as image:
            pixels = CAMERAS[camera](T.to_tensor(image.convert("RGB")))
        T.to_pil_image((255 * pixels.clamp(0, 1)).round().byte()).save(output, compress_level=1)
    return output
