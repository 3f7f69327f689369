"""A faster copy of a network, for inference."""

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.experimental.optimization import fuse

from rqda_torch._core.scorer import fast_linear


class _ChannelsLast(nn.Module):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images.contiguous(memory_format=torch.channels_last))


class _FastLinear(nn.Linear):
    """Linear layers take three quarters of a transformer's time."""

    def forward(self, tokens: Tensor) -> Tensor:
        rows = fast_linear(tokens.flatten(0, -2), self.weight, self.bias)
        return rows.unflatten(0, tokens.shape[:-1])


def for_inference(network: nn.Module, shape: list[int]) -> nn.Module:
    """With BatchNorm folded in, channels last and faster products, if a trial image shows no change."""
    like = next(network.parameters())
    trial = torch.linspace(-2, 2, 3 * shape[0] * shape[1]).mul(999).sin().view(1, 3, *shape).to(like)
    with torch.no_grad():
        expected = network.eval()(trial)
        for transform in (_folded, copy.deepcopy):
            with suppress(Exception):  # A network that cannot be traced, or cannot take that layout.
                faster = _ChannelsLast(transform(network)).eval()
                for layer in faster.modules():
                    if type(layer) is nn.Linear:
                        layer.__class__ = _FastLinear
                if (faster(trial) - expected).norm() <= 1e-4 * expected.norm():
                    return faster
    return copy.deepcopy(network)


def _folded(network: nn.Module) -> nn.Module:
    """`PooledStages` reads shapes, so only the extractor inside it can be traced."""
    network = copy.deepcopy(network)
    if not hasattr(network, "extractor"):
        return fuse(network, inplace=True)
    network.extractor = fuse(network.get_submodule("extractor"), inplace=True)
    return network
