"""One refit: which rows, how they are embedded, and the fit and calibration on them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from rqda_torch._core import progress
from rqda_torch._core.base import NotFittedError, QuadraticHead
from rqda_torch._core.notices import muting
from rqda_torch.exceptions import RecallWarning, TargetWarning
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning._refit import batches, embedding, isolation, loaders, lookup
from rqda_torch.statistics import ClassStatistics

_ALL_ROWS = 2**40


@dataclass(frozen=True)
class Recipe:
    """The arguments of `RQDARefitCallback` that say how to fit."""

    head: str
    embed: str | Callable[[Any, Any], tuple[Any, ...]]
    dataloader: Any
    groups: str | int | None
    calibration: Any
    ignore_index: int | None

    def loader(self, trainer: Trainer, module: LightningModule) -> Any:
        with isolation.fixed_seed(module.device):
            given = self.dataloader is not None
            loader = (
                lookup.given_loader(self.dataloader) if given else lookup.training_loader(trainer, module)
            )
        if loader is None:
            raise NotFittedError(
                f"{self.head!r} is not fitted to these weights, and there is no training data to fit it on. "
                "Call trainer.fit first, pass ckpt_path=, or give RQDARefitCallback dataloader="
            )
        return loaders.checked(loader)

    def uses_training_rows(self, trainer: Trainer, module: LightningModule, loader: Any) -> bool:
        if self.dataloader is None:
            return True
        return trainer.train_dataloader is None or loaders.may_overlap(loader, trainer.train_dataloader)

    def fit(self, trainer: Trainer, module: LightningModule, loader: Any) -> ClassStatistics:
        """Fit the head, and calibrate it if there are rows for that. Returns the statistics of `loader`."""
        head, limit = lookup.head(module, self.head), trainer.limit_train_batches
        if self.calibration is not None and head.estimator != "loo":
            raise ValueError(f'calibration= needs a head with estimator="loo", not {head.estimator!r}')
        # This is what ends an endless training stream. A loader that was passed is read whole.
        is_endless = self.dataloader is None and loaders.row_count(loader) is None and isinstance(limit, int)
        embed = partial(self._embed, module, needs_groups=True)
        with progress.allowed(trainer.progress_bar_callback is not None):
            statistics = embedding.collect(
                trainer, module, loader, embed, self._empty(head), int(limit) if is_endless else None
            )
            held_out = None if self.calibration is None else self._calibration_rows(trainer, module, head)
            # With calibration, the targets rest on those samples.
            with muting(() if held_out is None else (RecallWarning, TargetWarning)):
                head.fit_statistics(statistics)
            if held_out is not None and isinstance(head, ImprovedRQDAHead):
                features, labels, weights, groups = held_out
                head.calibrate(features, labels, weights, groups=groups)
        return statistics

    def _empty(self, head: QuadraticHead, sample_size: int | None = None) -> ClassStatistics:
        ignored = head.ignore_index if self.ignore_index is None else self.ignore_index
        sizes = head.in_features, head.num_classes
        return ClassStatistics(*sizes, sample_size=sample_size, device=head.device, ignore_index=ignored)

    def _calibration_rows(
        self, trainer: Trainer, module: LightningModule, head: QuadraticHead
    ) -> list[torch.Tensor]:
        """Features, labels, weights and groups. Statistics that keep every row bring them from all ranks."""
        with isolation.fixed_seed(module.device):
            loader = loaders.checked(lookup.given_loader(self.calibration))
        embed = partial(self._embed, module, needs_groups=False)
        statistics = embedding.collect(trainer, module, loader, embed, self._empty(head, _ALL_ROWS))
        rows = statistics.summary().contents()[0]
        if not len(rows.values):
            raise ValueError("the calibration loader holds no labelled rows")
        return [rows.values, rows.labels, rows.weights, rows.keys]

    def _embed(self, module: LightningModule, batch: Any, needs_groups: bool) -> tuple[Any, Any, Any]:
        groups = None
        if self.groups is not None:
            with suppress(*(() if needs_groups else (ValueError,))):
                groups = batches.groups_of(batch, self.groups)
        if isinstance(self.embed, str):
            labels, backbone = batches.labels_of(batch), lookup.backbone(module, self.embed)
            return batches.features_of(backbone, batches.inputs_of(batch)), labels, groups
        result = self.embed(module, batch)
        if not (isinstance(result, list | tuple) and len(result) in (2, 3)):
            raise TypeError(
                "embed must return (features, labels) or (features, labels, groups), but it returned "
                f"{batches.describe(result)}"
            )
        return result[0], result[1], result[2] if len(result) == 3 else groups
