"""Write predictions as a CSV file."""

import csv
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from typing_extensions import override

from rqda_torch._cli.saving import replacing, writable
from rqda_torch._vision.files import counted
from rqda_torch._vision.folding import for_inference
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning._refit import ranks
from rqda_torch.lightning.data import ImageFolderData


class PredictionWriter(Callback):
    """One row per image: its path, its class, each probability and, if known, whether it is unfamiliar."""

    def __init__(self, path: Path) -> None:
        self._path = writable(path)
        self._rows: list[tuple[str, Any]] = []
        self._ood_scores: list[float] = []
        self.news: list[str] = []  # To print once the progress bar has gone.

    @override
    def on_predict_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.backbone = for_inference(pl_module.backbone, pl_module.preprocessing.shape)
        if pl_module.unfamiliar_above is not None:
            pl_module.head.register_forward_pre_hook(self._score_familiarity)

    def _score_familiarity(self, head: ImprovedRQDAHead, inputs: tuple[Tensor]) -> None:
        self._ood_scores += head.ood_score(*inputs).tolist()

    @override
    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._rows += zip(batch[1], outputs.cpu().numpy(), strict=True)

    @override
    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        limit, data = pl_module.unfamiliar_above, trainer.datamodule  # type: ignore[attr-defined]
        flags = (
            [[]] * len(self._rows) if limit is None else [[int(each > limit)] for each in self._ood_scores]
        )
        unread = data.problems() if isinstance(data, ImageFolderData) else {}
        own = [
            None if row[0] in unread else (*row, flag) for row, flag in zip(self._rows, flags, strict=True)
        ]
        shards = ranks.gather(own)
        if not trainer.is_global_zero:
            return
        in_order = (shard[index] for index in range(len(shards[0])) for shard in shards if index < len(shard))
        if not (rows := [row for row in in_order if row is not None]):
            return
        self._write(rows, pl_module.class_names, [] if limit is None else ["unfamiliar"])
        self.news.append(f"Wrote {counted(rows, 'prediction')} to {self._path}")
        if unfamiliar := sum(sum(flag) for *_, flag in rows):
            self.news.append(
                f"Unlike any class: {counted(unfamiliar, 'image')}, marked in the column unfamiliar"
            )

    def _write(self, rows: list[tuple[str, Any, list[int]]], names: list[str], extra: list[str]) -> None:
        with (
            replacing(self._path) as draft,
            draft.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(["path", "class", *(f"p({name})" for name in names), *extra])
            for path, probabilities, flag in rows:
                name = names[probabilities.argmax()]
                writer.writerow([_as_text(path), _as_text(name), *(f"{p:.6g}" for p in probabilities), *flag])


def _as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading the cell as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
