"""Get the maps of a network's stages, by its own library's feature extraction.

An extractor returns up to four maps `(n, channels, height, width)`, earliest first, and then the network's
own embedding `(n, width)`. A stage of a CNN has one resolution, and one of a transformer a quarter of the
blocks.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torchvision.models.feature_extraction import create_feature_extractor, get_graph_node_names

STAGES = 4


def extractor(network: nn.Module, probe: Tensor) -> nn.Module:
    """It shares the weights of `network`. `probe` is a batch of images that it takes."""
    if hasattr(network, "forward_intermediates") and hasattr(network, "feature_info"):
        return _TimmStages(network)
    return _TracedStages(network, probe)


@contextmanager
def probing(network: nn.Module) -> Iterator[None]:
    """Run `network` without a trace on its BatchNorm statistics or its flags."""
    flags = [(module, module.training) for module in network.modules()]
    try:
        with torch.no_grad():
            network.eval()
            yield
    finally:
        for module, flag in flags:
            module.training = flag


def _quarters(blocks: int) -> list[int]:
    return sorted({math.ceil(blocks * stage / STAGES) - 1 for stage in range(1, STAGES + 1)})


class _TimmStages(nn.Module):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network
        reductions = [stage["reduction"] for stage in network.feature_info]
        is_flat = len(set(reductions)) == 1
        self.indices = _quarters(len(reductions)) if is_flat else min(STAGES, len(reductions))

    def forward(self, images: Tensor) -> list[Tensor]:
        last, maps = self.network.forward_intermediates(images, indices=self.indices)
        return [*maps, self.network.forward_head(last, pre_logits=True)]


class _TracedStages(nn.Module):
    def __init__(self, network: nn.Module, probe: Tensor) -> None:
        super().__init__()
        with probing(network):
            shapes = _block_shapes(network, probe)
            ends = _stage_ends(shapes)
            self.shapes = [shapes[name] for name in ends]
            self.nodes = [*ends, _embedding_node(network)]
            traced = create_feature_extractor(network, list(dict.fromkeys(self.nodes)))
        # A plain graph: a copy of torchvision's own class would fall back into training mode.
        self.network = torch.fx.GraphModule(traced, traced.graph)

    def forward(self, images: Tensor) -> list[Tensor]:
        outputs = self.network(images)
        *maps, embedding = (outputs[node] for node in self.nodes)
        return [*map(_as_map, maps, self.shapes), embedding.flatten(1)]


def _blocks(network: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Its children, with any that is only a list of layers opened up."""
    for name, child in network.named_children():
        is_list = isinstance(child, nn.Sequential | nn.ModuleList)
        if is_list or isinstance(getattr(child, "layers", None), nn.Sequential):
            prefix, layers = (name, child) if is_list else (f"{name}.layers", child.get_submodule("layers"))
            yield from ((f"{prefix}.{inner}", layer) for inner, layer in layers.named_children())
        else:
            yield name, child


def _block_shapes(network: nn.Module, probe: Tensor) -> dict[str, torch.Size]:
    """The output of each block that runs before the global pooling, in order."""
    calls: list[tuple[str, nn.Module, Any]] = []
    with ExitStack() as hooks:
        for name, block in _blocks(network):
            hooks.enter_context(
                block.register_forward_hook(lambda block, _, out, name=name: calls.append((name, block, out)))
            )
        network(probe)
    shapes = {}
    for name, block, output in calls:
        if "Adaptive" in type(block).__name__ or (isinstance(output, Tensor) and output.ndim < 3):
            break
        if isinstance(output, Tensor) and type(block).__name__ != "Permute":
            shapes[name] = output.shape
    return shapes


def _is_channels_last(shape: torch.Size) -> bool:
    """The probe is square."""
    return shape[1] == shape[2] != shape[3]


def _stage_ends(shapes: dict[str, torch.Size]) -> list[str]:
    if tokens := [name for name, shape in shapes.items() if len(shape) == 3]:
        return [tokens[index] for index in _quarters(len(tokens))]
    last_of_size = {shape[2]: name for name, shape in shapes.items()}
    if not last_of_size:
        raise ValueError("cannot find stages in this network: none of its children returns maps or tokens")
    return list(last_of_size.values())[-STAGES:]


def _embedding_node(network: nn.Module) -> str:
    """What the last linear layer is given, or the output if there is none."""
    *_, before, last = get_graph_node_names(network, suppress_diff_warning=True)[1]
    return before if isinstance(dict(network.named_modules()).get(last), nn.Linear) else last


def _as_map(output: Tensor, shape: torch.Size) -> Tensor:
    if len(shape) == 4:
        return output.permute(0, 3, 1, 2) if _is_channels_last(shape) else output
    side = math.isqrt(shape[1])  # The class token comes first.
    return output[:, shape[1] - side**2 :].transpose(1, 2).unflatten(2, (side, side))
