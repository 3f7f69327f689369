"""Choose what to pool from the backbone, by the head's own held-out scores."""

import copy
import math
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.photos._multiple_instance import Learnt
from rqda_torch.vision import PooledStages


class FeatureSet(NamedTuple):
    """The arguments of `PooledStages.select`, and the `last_weight` of its `standardise`."""

    stages: list[int]
    spreads: list[int]
    centres: list[int]
    last_weight: float = 1.0


class Chosen(NamedTuple):
    backbone: nn.Module
    head: ImprovedRQDAHead  # Fitted to the training rows.
    features: Tensor  # Of all images, as `backbone` gives them; but patch features are cross-fitted.

    @property
    def pooled_features(self) -> Tensor:
        """Those that no label has shaped."""
        learnt = getattr(self.backbone, "patch_features", None)
        return self.features if learnt is None else self.features[:, : -learnt.out_features]


# Early stages and spreads see textures and small defects. Centres suit a subject in the middle.
_TEXTURES = FeatureSet([1, 2, 3, 4], [1, 2, 3], [], last_weight=0.6)
_SUBJECTS = FeatureSet([1, 2, 3, 4], [1, 2, 3], [2, 3, 4])
_NARROWER_SUBJECTS = FeatureSet([1, 2, 3], [1, 2, 3], [4])
# A self-supervised network's own embedding can be better alone than among the others.
_EMBEDDING = FeatureSet([4], [], [])
_WIDEST = 4096  # Features. The time of a fit grows with their cube.


def candidates(backbone: nn.Module, may_choose: bool) -> tuple[nn.Module, list[FeatureSet]]:
    """A backbone that gives every candidate's features, unscaled, and the candidates."""
    if not isinstance(backbone, PooledStages):
        return backbone, []
    sets = [pooled_by(backbone)]
    if may_choose:
        is_narrow = _pooling(backbone, _SUBJECTS).out_features <= _WIDEST
        sets = [_TEXTURES, _SUBJECTS if is_narrow else _NARROWER_SUBJECTS, _EMBEDDING]
    stages, spreads, centres = (
        [*chain(*lists)] for lists in zip(*(feature_set[:3] for feature_set in sets), strict=True)
    )
    return _pooling(backbone, FeatureSet(stages, spreads, centres)), sets


def choose(
    backbone: nn.Module,
    sets: list[FeatureSet],
    features: Tensor,
    training: int,
    fit: Callable[[Tensor], ImprovedRQDAHead],
) -> Chosen:
    """`fit` a head to each set of the first `training` rows, and keep that of the lowest held-out loss."""
    if not isinstance(backbone, PooledStages):
        return Chosen(backbone, fit(features[:training]), features)
    blocks = dict(zip(backbone.blocks, features.split(list(backbone.blocks.values()), 1), strict=True))

    def columns(pooled: PooledStages, rows: slice) -> Tensor:
        return torch.cat([blocks[block][rows] for block in pooled.blocks], 1)

    def attempt(feature_set: FeatureSet) -> tuple[PooledStages, ImprovedRQDAHead]:
        pooled = _pooling(backbone, feature_set)
        return pooled, fit(pooled.standardise(columns(pooled, slice(training)), feature_set.last_weight))

    pooled, head = min(map(attempt, sets), key=lambda fitted: held_out_loss(fitted[1]))
    return Chosen(pooled, head, columns(pooled, slice(None)).mul_(pooled.scales.to(features)))


def with_patches(
    chosen: Chosen, learnt: Learnt, training: int, fit: Callable[[Tensor], ImprovedRQDAHead]
) -> Chosen:
    """`chosen`, with the patch features after its own, and a head for them all."""
    assert isinstance(chosen.backbone, PooledStages)
    scales = learnt.scales * (chosen.features[:training].var(0).mean().sqrt() or 1)
    backbone = _copy(chosen.backbone)
    backbone.patch_features = learnt.module.to(backbone.scales)
    backbone.scales = torch.cat([backbone.scales, scales.to(backbone.scales)])
    features = torch.cat([chosen.features, learnt.features * scales], 1)
    return Chosen(backbone, fit(features[:training]), features)


def without_patches(backbone: PooledStages) -> PooledStages:
    """A copy on the same network, with only its pooled features, as they are scaled."""
    pooled = _pooling(backbone, pooled_by(backbone))
    pooled.scales = backbone.scales[: pooled.out_features].clone()
    return pooled


def held_out_loss(head: ImprovedRQDAHead) -> float:
    loss = next(candidate.loss for candidate in head.report().candidates if candidate.chosen)
    return math.inf if math.isnan(loss) else loss


def pooled_by(backbone: PooledStages) -> FeatureSet:
    def stages(wanted: str) -> list[int]:
        return [stage for kind, stage in backbone.blocks if kind == wanted]

    return FeatureSet(stages("mean"), stages("spread"), stages("centre"))


def _pooling(backbone: PooledStages, feature_set: FeatureSet) -> PooledStages:
    """A copy on the same network, which pools as much of `feature_set` as that has stages for."""
    stages, spreads, centres = (
        [stage for stage in wanted if stage in backbone.available_stages] for wanted in feature_set[:3]
    )
    return _copy(backbone).select(stages, spreads=spreads, centres=centres)


def _copy(backbone: PooledStages) -> PooledStages:
    return copy.deepcopy(backbone, {id(backbone.extractor): backbone.extractor})
