"""Choose what to pool from the backbone, by the head's own held-out scores."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning.module import ImageClassifier
from rqda_torch.vision import PooledStages

_Choice = dict[str, list[int]]

# Early stages and spreads see textures and small defects. The second choice suits subjects in the middle.
_CHOICES: list[_Choice] = [
    {"stages": [1, 2, 3, 4], "spreads": [1, 2, 3], "centres": []},
    {"stages": [1, 2, 3], "spreads": [1, 2, 3], "centres": [4]},
]
_KINDS = {"stages": "mean", "spreads": "spread", "centres": "centre"}


def offer_choices(model: ImageClassifier) -> list[_Choice]:
    """Make the model pool all that any choice needs, and return the choices."""
    assert isinstance(model.backbone, PooledStages)
    available = model.backbone.available_stages
    choices = [
        {name: [s for s in stages if s in available] for name, stages in each.items()} for each in _CHOICES
    ]
    _select(model, {name: sorted({stage for each in choices for stage in each[name]}) for name in _KINDS})
    return choices


def fit_best(
    model: ImageClassifier,
    choices: list[_Choice],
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

    def adopt(choice: _Choice) -> Tensor:
        _select(model, choice)
        joined = torch.cat([blocks[block] for block in backbone.blocks], 1)
        backbone.standardise(joined[training])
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


def _current(backbone: PooledStages) -> _Choice:
    return {name: [stage for kind, stage in backbone.blocks if kind == own] for name, own in _KINDS.items()}


def _select(model: ImageClassifier, choice: _Choice) -> None:
    assert isinstance(model.backbone, PooledStages)
    model.backbone.select(choice["stages"], spreads=choice["spreads"], centres=choice["centres"])
    model.hparams.update(choice)
    model.name_classes(model.class_names or [])
