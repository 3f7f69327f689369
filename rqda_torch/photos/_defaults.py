"""The settings that suit a folder of photos, where they differ from those of `ImageClassifier()`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from rqda_torch._core.notices import warn
from rqda_torch.exceptions import FallbackWarning

T = TypeVar("T")

BEST_BACKBONE, FAST_BACKBONE = "facebook/dinov2-small", "timm/resnet18.a1_in1k"


def batch_size() -> int:
    """On a CPU, the activations of a small batch stay in the processor's cache."""
    return 64 if torch.cuda.is_available() else 8


def leaves_features_open(settings: dict[str, Any]) -> bool:
    return settings.get("stages") is None and not (settings.get("spreads") or settings.get("centres"))


def build(make: Callable[..., T], backbone: str, settings: dict[str, Any]) -> T:
    """`make(backbone, **settings)`, for a model that sees whole images and can pool stages."""
    preprocessing = settings.get("preprocessing") or {}
    if not preprocessing.keys() & {"crop_mode", "resize"}:
        settings = settings | {"preprocessing": {**preprocessing, "crop_mode": "whole"}}
    if leaves_features_open(settings):
        settings = settings | {"stages": [4]}
    if backbone != "auto":
        return make(backbone, **settings)
    # Weights without a backbone have always been ResNet-18's.
    if settings.get("weights") is None and settings.get("pretrained", True):
        try:
            return make(BEST_BACKBONE, **settings)
        except (ImportError, OSError) as error:
            warn(
                FallbackWarning(
                    f"using {FAST_BACKBONE}, which makes more mistakes, because {error}", ["backbone"]
                )
            )
    return make(FAST_BACKBONE, **settings)
