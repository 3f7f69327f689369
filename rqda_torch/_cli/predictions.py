"""Gather the predictions of a Lightning loop, and write them as a CSV file."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from typing_extensions import override

from rqda_torch._backbones.copies import fast_copy
from rqda_torch._core import ranks
from rqda_torch._data.files import counted
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.photos._inference import check_coverage
from rqda_torch.photos._predictions import Predictions
from rqda_torch.photos._summary import shares


class PredictionWriter(Callback):
    def __init__(self, path: Path, coverage: float | None) -> None:
        self._path, self._coverage = path, coverage
        self._rows: list[tuple[str, Any, Any, bool]] = []  # A path, probabilities, logits, and if unfamiliar.
        self.news: list[str] = []  # To print once the progress bar has gone.

    @override
    def on_predict_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self._coverage is not None:
            check_coverage(pl_module.head, self._coverage)
        pl_module.backbone = fast_copy(pl_module.backbone, pl_module.preprocessing.shape)

    @override
    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        flags = (
            [False] * len(outputs)
            if pl_module.last_unfamiliar is None
            else pl_module.last_unfamiliar.tolist()
        )
        logits = outputs.clamp(min=1e-38).log() if pl_module.last_logits is None else pl_module.last_logits
        self._rows += zip(batch[1], outputs.cpu().numpy(), logits.cpu().numpy(), flags, strict=True)

    @override
    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        data = trainer.datamodule  # type: ignore[attr-defined]
        unread = data.problems() if isinstance(data, ImageFolderData) else {}
        shards = ranks.gather([None if row[0] in unread else row for row in self._rows])
        in_order = (shard[index] for index in range(len(shards[0])) for shard in shards if index < len(shard))
        if not (trainer.is_global_zero and (rows := [row for row in in_order if row is not None])):
            return
        paths, probabilities, logits, flags = zip(*rows, strict=True)
        unfamiliar = None if pl_module.unfamiliar_above is None else torch.tensor(flags)
        table, scores = (torch.from_numpy(np.stack(column)) for column in (probabilities, logits))
        result = Predictions(list(paths), table, unfamiliar, pl_module.class_names, logits=scores)
        if self._coverage is not None:
            result = result.with_sets(pl_module.head, self._coverage)
        result.write_csv(self._path)
        self.news += [f"Wrote {counted(rows, 'prediction')} to {self._path}", shares(result, pl_module.head)]
        if result.sets is not None:
            doubtful = counted(int((result.sets.sum(1) > 1).sum()), "image")
            self.news.append(f"In need of a look: {doubtful} with several classes in the column candidates")
        if any(flags):
            self.news.append(
                f"Unlike any class: {counted(sum(flags), 'image')}, marked in the column unfamiliar"
            )
