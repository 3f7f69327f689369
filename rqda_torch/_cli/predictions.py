"""Write predictions as a CSV file."""

import csv
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from typing_extensions import override

from rqda_torch.lightning._refit import ranks


class PredictionWriter(Callback):
    """One row per image: its path, its class and each class's probability.

    The file is written once every image has been read, so a failed run leaves an earlier file as it was.
    """

    def __init__(self, path: Path) -> None:
        if path.is_dir():
            raise IsADirectoryError(f"the output {path} is a folder; give the name of a CSV file")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._rows: list[tuple[str, Any]] = []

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
        shards = ranks.gather(self._rows)
        if not trainer.is_global_zero:
            return
        rows = [shard[index] for index in range(len(shards[0])) for shard in shards if index < len(shard)]
        names = [_as_text(name) for name in pl_module.class_names]
        with self._path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            writer = csv.writer(file)
            writer.writerow(["path", "class", *(f"p({name})" for name in pl_module.class_names)])
            for path, probabilities in rows:
                writer.writerow(
                    [_as_text(path), names[probabilities.argmax()], *(f"{p:.6g}" for p in probabilities)]
                )
        print(f"Wrote {len(rows)} predictions to {self._path}")


def _as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading the cell as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
