"""Each position's part in a decision, by gradient × activation (HiResCAM: Draelos and Carin, 2020).

The log-odds of a class depend on the maps of the stages through the pooled and the patch features, and on the
backbone's own embedding. A position's part in either is its activation, less the image's mean one, times the
gradient there.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rqda_torch._backbones.stages import FLIPPED_AXES, MOST_PREFIX_TOKENS, as_map
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.vision import PooledStages

_LAST_TENSORS = 48  # More than the last block of a transformer makes.


def attribute(backbone: PooledStages, head: ImprovedRQDAHead, image: Tensor, contrast: Tensor) -> Tensor:
    """A map `(rows, columns)` over `image` `(3, height, width)` of what raises `contrast @ logits`."""
    with torch.inference_mode(False), torch.enable_grad(), _Tap(backbone.extractor) as tap:
        logits = head(backbone(image[None].to(backbone.scales, copy=True).requires_grad_()))[0]
        leaves = [leaf for call in tap.calls for leaf in call.leaves]
        gradients = torch.autograd.grad(logits, leaves, contrast.to(logits), materialize_grads=True)
        count = len(leaves) // len(tap.calls)
        views = [call.heat(gradients[index * count :][:count]) for index, call in enumerate(tap.calls)]
    upright = (
        prepared.flip(FLIPPED_AXES[view]) for prepared, view in zip(views[1:], backbone.views, strict=True)
    )
    return sum(upright, views[0])[0, 0].detach().cpu()


class _Call:
    """One run of an extractor. It hands on `leaves`, so that no stage gets a later one's gradient."""

    def __init__(self, outputs: list[Tensor], last_tensors: Sequence[Tensor]) -> None:
        self.leaves = [view_output.detach().requires_grad_() for view_output in outputs]
        self._embedding, self._grid = outputs[-1], (outputs[-2].shape[2], outputs[-2].shape[3])
        self._spatial = [tensor for tensor in last_tensors if self._as_map(tensor) is not None]

    def heat(self, gradients: Sequence[Tensor]) -> Tensor:
        """`(1, 1, rows, columns)`, twice as fine as stage 3, given the gradients of the leaves."""
        pairs = [*zip(self.leaves[:-1], gradients, strict=False), *self._behind_embedding(gradients[-1])]
        grid = [2 * side for side in self.leaves[:-1][-2:][0].shape[2:]]
        parts = (F.interpolate(_parts(*pair), grid, mode="bilinear", antialias=True) for pair in pairs)
        return torch.stack(list(parts)).sum(0)

    def _behind_embedding(self, gradient: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The last map through which positions reach the embedding, and its gradient.

        In a CNN that is what gets averaged. Behind a class token, it is the values of the last attention.
        """
        if not self._spatial:
            return
        gradients = torch.autograd.grad(self._embedding, self._spatial, gradient, materialize_grads=True)
        for tensors in zip(reversed(self._spatial), reversed(gradients), strict=True):
            maps, slopes = map(self._as_map, tensors)
            if maps is not None and slopes is not None and slopes.any():
                yield maps, slopes
                return

    def _as_map(self, tensor: Tensor) -> Tensor | None:
        if tensor.ndim == 4 and self._grid in (tensor.shape[2:], tensor.shape[1:3]):
            return as_map(tensor, "channels first" if tensor.shape[2:] == self._grid else "channels last")
        extra = tensor.shape[1] - self._grid[0] * self._grid[1] if tensor.ndim == 3 else -1
        return as_map(tensor, self._grid) if len(tensor) == 1 and 0 <= extra <= MOST_PREFIX_TOKENS else None


class _Tap(ExitStack):
    """Inside its block, it keeps a `_Call` for each run of an extractor."""

    def __init__(self, extractor: nn.Module) -> None:
        super().__init__()
        self.calls: list[_Call] = []
        self._recent: deque[Tensor] = deque(maxlen=_LAST_TENSORS)
        for layer in extractor.modules():
            if layer is not extractor and not any(True for _ in layer.children()):
                self.enter_context(layer.register_forward_hook(self._note))
        self.enter_context(extractor.register_forward_hook(self._cut))

    def _note(self, _: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        tensors = (tensor for tensor in (*inputs, output) if isinstance(tensor, Tensor))
        self._recent.extend(tensor for tensor in tensors if tensor.requires_grad and tensor.ndim > 2)

    def _cut(self, _: nn.Module, inputs: Any, outputs: list[Tensor]) -> list[Tensor]:
        self.calls.append(_Call(outputs, self._recent))
        self._recent.clear()
        return self.calls[-1].leaves


def _parts(maps: Tensor, gradients: Tensor) -> Tensor:
    """`(1, 1, rows, columns)`, times the number of positions, so that grids of any size can be added."""
    maps = maps.detach().float()
    parts = (gradients.float() * (maps - maps.mean((2, 3), keepdim=True))).sum(1, keepdim=True)
    return parts * parts.numel()
