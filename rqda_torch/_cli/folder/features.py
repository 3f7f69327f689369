"""Choose what to pool from the backbone, by the head's own held-out scores."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning.module import ImageClassifier
from rqda_torch.vision import PooledStages


class Choice(NamedTuple):
    stages: list[int]
    spreads: list[int]
    centres: list[int]
    last_weight: float = 1.0


# Early stages and spreads see textures and small defects. Centres suit a subject in the middle.
_TEXTURES = Choice([1, 2, 3, 4], [1, 2, 3], [], last_weight=0.6)
_SUBJECTS = Choice([1, 2, 3, 4], [1, 2, 3], [2, 3, 4])
_NARROWER_SUBJECTS = Choice([1, 2, 3], [1, 2, 3], [4])
_WIDEST = 4096  # Features. The time of a fit grows with their cube.


def offer_choices(model: ImageClassifier) -> list[Choice]:
    """Make the model pool all that any choice needs, and return the choices."""
    assert isinstance(model.backbone, PooledStages)
    _select(model, _SUBJECTS)
    if model.backbone.out_features <= _WIDEST:
        return [_TEXTURES, _SUBJECTS]
    _select(model, _TEXTURES._replace(centres=_NARROWER_SUBJECTS.centres))
    return [_TEXTURES, _NARROWER_SUBJECTS]


def fit_best(
    model: ImageClassifier,
    choices: list[Choice],
    features: Tensor,
    training: Tensor,
    fit: Callable[[ImprovedRQDAHead, Tensor], object],
) -> Tensor:
    """Leave the model with the best choice, and a head that `fit` has fitted to the `training` rows.

    Returns the `features` as the model now gives them. Without `choices`, it keeps the blocks that it has.
    """
    backbone = model.backbone
    if not isinstance(backbone, PooledStages):
        fit(model.head, features[training])
        return features
    blocks = dict(zip(backbone.blocks, features.split(list(backbone.blocks.values()), 1), strict=True))

    def adopt(choice: Choice) -> Tensor:
        _select(model, choice)
        joined = torch.cat([blocks[block] for block in backbone.blocks], 1)
        backbone.standardise(joined[training], choice.last_weight)
        return joined * backbone.scales

    trials = []
    for choice in choices or [_current(backbone)]:
        rows = adopt(choice)
        fit(model.head, rows[training])
        loss = next(each.loss for each in model.head.report().candidates if each.chosen)
        trials.append((math.inf if math.isnan(loss) else loss, choice, model.head))
    _, choice, head = min(trials, key=lambda trial: trial[0])
    rows = adopt(choice)
    model.head = head
    return rows


def reset_scales(model: ImageClassifier) -> None:
    if isinstance(model.backbone, PooledStages):
        _select(model, _current(model.backbone))


def _current(backbone: PooledStages) -> Choice:
    def stages(wanted: str) -> list[int]:
        return [stage for kind, stage in backbone.blocks if kind == wanted]

    return Choice(stages("mean"), stages("spread"), stages("centre"))


def _select(model: ImageClassifier, choice: Choice) -> None:
    """As much of it as the backbone has stages for. The model gets a new head of that width."""
    assert isinstance(model.backbone, PooledStages)
    available = model.backbone.available_stages
    pools = {
        name: [stage for stage in getattr(choice, name) if stage in available]
        for name in ("stages", "spreads", "centres")
    }
    model.backbone.select(**pools)
    model.hparams.update(pools)
    model.name_classes(model.class_names or [])
