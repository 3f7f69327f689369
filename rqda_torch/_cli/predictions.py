"""Gather the predictions of a Lightning loop, and write them as a CSV file."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from typing_extensions import override

from rqda_torch import _ranks as ranks
from rqda_torch._photos.predictions import Predictions
from rqda_torch._vision.files import counted
from rqda_torch._vision.folding import for_inference
from rqda_torch.lightning.data import ImageFolderData


class PredictionWriter(Callback):
    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: list[
            tuple[str, Any, bool]
        ] = []  # A path, its probabilities, and whether it is unfamiliar.
        self.news: list[str] = []  # To print once the progress bar has gone.

    @override
    def on_predict_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.backbone = for_inference(pl_module.backbone, pl_module.preprocessing.shape)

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
        self._rows += zip(batch[1], outputs.cpu().numpy(), flags, strict=True)

    @override
    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        data = trainer.datamodule  # type: ignore[attr-defined]
        unread = data.problems() if isinstance(data, ImageFolderData) else {}
        shards = ranks.gather([None if row[0] in unread else row for row in self._rows])
        in_order = (shard[index] for index in range(len(shards[0])) for shard in shards if index < len(shard))
        if not (trainer.is_global_zero and (rows := [row for row in in_order if row is not None])):
            return
        paths, probabilities, flags = zip(*rows, strict=True)
        unfamiliar = None if pl_module.unfamiliar_above is None else torch.tensor(flags)
        table = torch.stack([torch.from_numpy(probability) for probability in probabilities])
        Predictions(list(paths), table, unfamiliar, pl_module.class_names).write_csv(self._path)
        self.news.append(f"Wrote {counted(rows, 'prediction')} to {self._path}")
        if any(flags):
            self.news.append(
                f"Unlike any class: {counted(sum(flags), 'image')}, marked in the column unfamiliar"
            )
