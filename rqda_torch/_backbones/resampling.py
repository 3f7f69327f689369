"""`Preprocessing` as tensor operations, so that an exported graph can take images of any size.

Pillow's antialiased resize is separable, so it is one matrix product along each axis. Those give its pixels
in any runtime, where the runtimes' own resize operators differ in their filters and their antialiasing.
The width goes first. Pillow 13 takes the height first for some tall images, and so rounds them differently.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from rqda_torch._data.preprocessing import Preprocessing, pair


def _bicubic(x: Tensor) -> Tensor:
    """Keys' kernel, with a = -0.5."""
    inner, outer = (1.5 * x - 2.5) * x * x + 1, -0.5 * (((x - 5) * x + 8) * x - 4)
    return torch.where(x < 1, inner, outer) * (x < 2)


_FILTERS: dict[str, Callable[[Tensor], Tensor]] = {  # Of the distance from a pixel's centre.
    "bilinear": lambda x: (1 - x).clamp(min=0),
    "bicubic": _bicubic,
    "lanczos": lambda x: x.sinc() * (x / 3).sinc() * (x < 3),
}


class Resample(nn.Module):
    """From `uint8` RGB `(n, height, width, 3)` to the normalised `(n, 3, *prepare.shape)`."""

    mean: Tensor
    std: Tensor
    fill: Tensor

    def __init__(self, prepare: Preprocessing) -> None:
        super().__init__()
        if prepare.interpolation not in _FILTERS:
            raise ValueError(
                f"a graph that resizes needs the interpolation {', '.join(_FILTERS)}, but this model has "
                f"{prepare.interpolation!r}. Export it with float32 input"
            )
        self.prepare = prepare
        mean, std = (255 * torch.tensor(channels).view(-1, 1, 1) for channels in (prepare.mean, prepare.std))
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)
        self.register_buffer("fill", mean.round() * (prepare.crop_mode == "border"))

    def forward(self, images: Tensor) -> Tensor:
        sides = torch.stack([images.new_full((), side, dtype=torch.int64) for side in images.shape[1:3]])
        resized = self._resized_sides(sides)
        (down, rows_inside), (across, columns_inside) = (
            self._weights(images.shape[1 + axis], resized[axis], self.prepare.shape[axis]) for axis in (0, 1)
        )
        pixels = _as_bytes(down @ _as_bytes(images.permute(0, 3, 1, 2).float() @ across.T))
        return (torch.where(rows_inside[:, None] & columns_inside, pixels, self.fill) - self.mean) / self.std

    def _resized_sides(self, sides: Tensor) -> Tensor:
        """The height and the width before the crop, rounded as torchvision and timm round them."""
        mode = self.prepare.crop_mode
        wanted = self.prepare.shape if mode == "whole" else pair(self.prepare.resize)
        if mode in ("whole", "squash"):
            return sides.new_tensor(wanted).float()
        if mode == "center" and wanted[0] == wanted[1]:
            return (wanted[0] * sides // sides.min()).float()
        ratios = sides / sides.new_tensor(wanted)
        return (sides / (ratios.max() if mode == "border" else ratios.min())).round()

    def _weights(self, side: int, resized: Tensor, cropped: int) -> tuple[Tensor, Tensor]:
        """The `(cropped, side)` matrix that resizes and crops one axis, and which rows are not padding."""
        margin = (resized - cropped) / 2
        positions = torch.arange(cropped, device=resized.device) + margin.round().where(
            margin > 0, margin.ceil()
        )
        step = side / resized
        offsets = torch.arange(side, device=resized.device) + 0.5 - (positions[:, None] + 0.5) * step
        weights = _FILTERS[self.prepare.interpolation](offsets.abs() / step.clamp(min=1))
        return weights / weights.sum(1, keepdim=True).clamp(min=1e-6), (positions >= 0) & (
            positions < resized
        )


def _as_bytes(values: Tensor) -> Tensor:
    """Pillow stores each pass in 8 bits."""
    return (values + 0.5).floor().clamp(0, 255)
