"""Classify images in the calling process, on the device that the model is on."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import DataLoader

from rqda_torch._backbones.copies import fast_copy
from rqda_torch._core.notices import muting, warn
from rqda_torch._data import catalogue
from rqda_torch._data.images import IGNORED, Images, Source
from rqda_torch._data.layout import Layout
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch._data.survey import Survey
from rqda_torch.exceptions import UnreadableImagesWarning
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.photos._heat_maps import Explainer, HeatMaps
from rqda_torch.photos._predictions import Predictions

_ARRAYS = {("uint8", (3,)), ("uint8", (4,)), ("uint8", ()), ("uint16", ())}  # RGB, RGBA and grey.
_WORTH_A_FAST_COPY = 64  # Images. For fewer, making the copy takes longer than it saves.


class Model(NamedTuple):
    backbone: nn.Module
    head: ImprovedRQDAHead
    prepare: Preprocessing
    class_names: list[str]
    limit: float | None  # The `ood_score` above which an image is unfamiliar.


def classify(head: ImprovedRQDAHead, features: Tensor, limit: float | None) -> tuple[Tensor, Tensor | None]:
    """Logits, and whether each row's `ood_score` exceeds `limit`, if there is one."""
    if limit is None:
        return head(features), None
    logits, ood_scores = head.logits_and_ood_score(features)
    return logits, ood_scores > limit


def check_coverage(head: ImprovedRQDAHead, coverage: float) -> None:
    """Raise what `predict_set` would, before the images are embedded."""
    with muting():
        head.predict_set(torch.empty(0, head.in_features), coverage)


@torch.no_grad()
def predict(
    model: Model, images: Any, batch_size: int, heat_maps: bool, coverage: float | None
) -> Predictions:
    """A file of a folder that cannot be read is left out. In a list it is an error, as rows must match."""
    backbone, head, prepare, class_names, limit = model
    if coverage is not None:
        check_coverage(head, coverage)
    sources, is_listed = _sources(images)
    Survey.of([source for source in sources if isinstance(source, Path)]).warn(prepare, is_training=False)
    dataset = Images(sources, range(len(sources)), prepare, skip_unreadable=not is_listed)
    network = fast_copy(backbone, prepare.shape) if len(sources) >= _WORTH_A_FAST_COPY else backbone
    like = next(network.parameters())
    kept: list[int] = []
    answers = [classify(head, torch.empty(0, head.in_features), limit)]
    for batch, rows in DataLoader(dataset, batch_size, generator=torch.Generator()):
        is_read = rows != IGNORED
        answers.append(classify(head, network(batch.to(like)).flatten(1)[is_read], limit))
        kept += rows[is_read].tolist()
    if problems := list(dataset.problems().values()):
        warn(UnreadableImagesWarning(problems))
    parts, flags = zip(*answers, strict=True)
    logits = torch.cat(parts)
    result = Predictions(
        paths=[str(sources[row]) if isinstance(sources[row], Path) else None for row in kept],
        probabilities=logits.softmax(1).cpu(),
        unfamiliar=None if limit is None else torch.cat(flags).cpu(),
        class_names=class_names,
        unreadable=problems,
        logits=logits.cpu(),
    )
    if coverage is not None:
        result = result.with_sets(head, coverage)
    if not heat_maps:
        return result
    explainer, labels = Explainer(backbone, head, prepare), result.probabilities.argmax(1).tolist()
    maps = [explainer.explain(sources[row], label)[1] for row, label in zip(kept, labels, strict=True)]
    return replace(result, heat_maps=HeatMaps(maps))


def _sources(images: Any) -> tuple[list[Source], bool]:
    """The images, and whether the caller listed them one by one."""
    if isinstance(images, str | os.PathLike):
        paths = catalogue.unlabelled(path := Path(images).expanduser(), Layout())
        return list(paths), paths == [path]
    is_one = not isinstance(images, Iterable) or (isinstance(images, np.ndarray) and images.ndim < 4)
    return [_source(image) for image in ([images] if is_one or isinstance(images, Tensor) else images)], True


def _source(image: Any) -> Source:
    if isinstance(image, str | os.PathLike):
        return Path(image).expanduser()
    if isinstance(image, Image.Image):
        return image
    if isinstance(image, np.ndarray) and image.ndim >= 2 and (image.dtype.name, image.shape[2:]) in _ARRAYS:
        return image
    found = type(image).__name__ + (
        f" of {image.dtype}, {tuple(image.shape)}" if hasattr(image, "dtype") else ""
    )
    raise TypeError(
        "an image must be a path, a Pillow image, or a uint8 RGB array (height, width, 3), not a "
        f"{found}. For a tensor that is already preprocessed, call the model itself"
    )
