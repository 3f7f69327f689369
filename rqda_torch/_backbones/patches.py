"""Let a network that cuts images into patches see the pixels beyond its last whole patch."""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor, nn

Patch = tuple[int, int]  # Height and width, in pixels.


def patch_size(network: nn.Module) -> Patch:
    """The kernel of the first convolution if it tiles the image without overlap, as a ViT's does; else 1."""
    first = next((module for module in network.modules() if isinstance(module, nn.Conv2d)), None)
    if first is None or first.in_channels != 3 or first.kernel_size != first.stride:
        return 1, 1
    return first.kernel_size[0], first.kernel_size[1]


@dataclass
class FitToPatches:
    """Shrinks images to a whole number of patches."""

    patch: Patch
    pads: bool  # Back to the size that they had, for a network that insists on it.
    is_on: bool = True

    @classmethod
    def of(cls, network: nn.Module) -> "FitToPatches":
        embedding = getattr(network, "patch_embed", None)  # timm's
        is_strict = getattr(embedding, "img_size", None) and getattr(embedding, "strict_img_size", True)
        return cls(patch_size(network), bool(is_strict))

    def __call__(self, images: Tensor) -> Tensor:
        height, width = images.shape[-2:]
        below, right = height % self.patch[0], width % self.patch[1]
        if not (self.is_on and (below or right) and below < height and right < width):
            return images
        shrunk = F.interpolate(images, (height - below, width - right), mode="bilinear")
        return F.pad(shrunk, (0, right, 0, below)) if self.pads else shrunk

    def as_pre_hook(self, _: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Unlike a wrapper, a hook leaves the names in a `state_dict` as they are."""
        return self(inputs[0]), *inputs[1:]
