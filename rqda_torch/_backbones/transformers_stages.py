"""The embedding and the stages of an image model of the `transformers` library, which is not imported."""

import copy
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from rqda_torch._backbones.stages import STAGES, FitToPatches, as_map, patch_size, quarters, token_grid

_FINAL_NORMS = ("layernorm", "post_layernorm", "norm")


def is_library_model(network: Any) -> bool:
    """Whether calling `network` runs the library's own code, and so returns a `ModelOutput`."""
    return isinstance(network, nn.Module) and type(network).forward.__module__.startswith("transformers.")


def image_encoder(network: Any) -> nn.Module | None:
    """The part of a `transformers` model that reads pixels, without a classifier or a text tower."""
    if isinstance(network, TransformersBackbone):
        return network.network
    encoder = getattr(network, "base_model", network)
    if not _reads_pixels(encoder):
        encoder = getattr(encoder, "vision_model", None)
    return encoder if _reads_pixels(encoder) else None


def has_text_pooler(encoder: nn.Module) -> bool:
    """ViT has BERT's dense pooler, which its classifiers skip, and which is often left random."""
    return hasattr(getattr(encoder, "pooler", None), "dense")


def embed(encoder: nn.Module, images: Tensor) -> Tensor:
    """One row an image, `(n, width)`."""
    images = FitToPatches.of(encoder)(images)
    return _embedding(encoder, _run(encoder, images), images)


class TransformersBackbone(nn.Module):
    """An image encoder that returns its embedding as a tensor, as timm's and torchvision's do."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> Tensor:
        return embed(self.network, images)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_modules": {"network": _without_recording_hooks(self.network)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The library learns where a class's hidden states are only when one is constructed."""
        super().__setstate__(state)
        with torch.device("meta"):
            type(self.network)(self.network.config)


class TransformersStages(TransformersBackbone):
    """An extractor, as `stages` describes them. A plain transformer's tokens pass its final layer norm."""

    def forward(self, images: Tensor) -> list[Tensor]:  # type: ignore[override]
        output = _run(self.network, images, output_hidden_states=True)
        states = getattr(output, "reshaped_hidden_states", None) or output.hidden_states
        if not states:
            raise ValueError(f"{type(self.network).__name__} gives no hidden states to pool")
        if all(state.shape == states[0].shape for state in states):
            blocks = states[1:]  # The first state is the patch embedding.
            maps = [self._as_map(self._normed(blocks[index]), images) for index in quarters(len(blocks))]
        else:
            last_of_size = {
                state_map.shape[2]: state_map for state_map in (self._as_map(s, images) for s in states)
            }
            maps = list(last_of_size.values())[-STAGES:]
        return [*maps, _embedding(self.network, output, images)]

    def _normed(self, tokens: Tensor) -> Tensor:
        norm = next(
            (getattr(self.network, name) for name in _FINAL_NORMS if hasattr(self.network, name)), None
        )
        return tokens if norm is None or tokens.ndim != 3 else norm(tokens)

    def _as_map(self, state: Tensor, images: Tensor) -> Tensor:
        if state.ndim == 4:  # The library puts the channels of a map first.
            return state
        if (grid := _grid(self.network, state, images)) is None:
            raise ValueError(f"cannot tell which patches the tokens of {type(self.network).__name__} are")
        return as_map(state, grid)


def _without_recording_hooks(network: nn.Module) -> nn.Module:
    """A copy on the same weights. The library's hooks cannot be pickled, and it adds them again on use."""
    network = copy.deepcopy(
        network, {id(tensor): tensor for tensor in (*network.parameters(), *network.buffers())}
    )
    for module in network.modules():
        vars(module).pop("_output_capturing_hooks_installed", None)
        for key, hook in list(module._forward_hooks.items()):
            if getattr(hook, "__module__", "").endswith("output_capturing"):
                del module._forward_hooks[key]
    return network


def _reads_pixels(network: Any) -> bool:
    return is_library_model(network) and getattr(network, "main_input_name", None) == "pixel_values"


def _run(encoder: nn.Module, images: Tensor, **options: Any) -> Any:
    if "interpolate_pos_encoding" in inspect.signature(encoder.forward).parameters:
        options["interpolate_pos_encoding"] = True
    return encoder(pixel_values=images, return_dict=True, **options)


def _grid(encoder: nn.Module, tokens: Tensor, images: Tensor) -> tuple[int, int] | None:
    return token_grid(tokens.shape[1], images.shape[2], images.shape[3], patch_size(encoder))


def _embedding(encoder: nn.Module, output: Any, images: Tensor) -> Tensor:
    """The model's own pooling; without one, its class token, or else the mean over the image."""
    pooled, last = getattr(output, "pooler_output", None), output.last_hidden_state
    if pooled is not None and not has_text_pooler(encoder):
        return pooled.flatten(1)
    if last.ndim == 4:
        return last.mean((2, 3))
    grid = _grid(encoder, last, images)
    return last[:, 0] if grid is not None and last.shape[1] > grid[0] * grid[1] else last.mean(1)
