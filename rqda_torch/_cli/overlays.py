"""`predict --heat_maps FOLDER`: draw each image's heat map on it, as the predictions come."""

import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from typing_extensions import override

from rqda_torch._core.notices import warn
from rqda_torch._data.pixels import UnreadableImageError
from rqda_torch.exceptions import InputWarning
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.photos._heat_maps import Explainer
from rqda_torch.photos._writing import replacing, writable

_SUFFIX = ".heat.jpg"  # So that no photo is ever overwritten.


class OverlayWriter(Callback):
    def __init__(self, folder: str) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"--heat_maps takes a folder, and {self.folder} is a file")

    @override
    def on_predict_start(self, trainer: Trainer, pl_module: Any) -> None:
        data = trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, ImageFolderData):
            raise ValueError("--heat_maps needs image files: pass --images FOLDER")
        if self.folder.resolve().is_relative_to(Path(str(data.predict_dir)).expanduser().resolve()):
            warn(
                InputWarning(
                    f"the heat maps go among the images, so a later run will read them too, unless it has "
                    f"--data.exclude '*{_SUFFIX}'",
                    ["heat_maps"],
                )
            )
        loader: Any = trainer.predict_dataloaders
        self._names = _overlay_names(loader.dataset.images)
        self._explainer = Explainer(pl_module.backbone, pl_module.head, pl_module.preprocessing)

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
        for path, label in zip(map(Path, batch[1]), outputs.argmax(1).tolist(), strict=True):
            with suppress(UnreadableImageError):  # The command names it at the end.
                image, heat = self._explainer.explain(path, label)
                with replacing(writable(self.folder / self._names[path])) as draft:
                    heat.drawn_on(image).save(draft, "JPEG", quality=90)


def _overlay_names(paths: list[Path]) -> dict[Path, Path]:
    """They keep the images' own subfolders. Images that differ only in their suffix keep that too."""
    absolute = {path: Path(os.path.abspath(path)) for path in paths}
    root = os.path.commonpath([resolved.parent for resolved in absolute.values()])
    short = {path: resolved.relative_to(root).with_suffix(_SUFFIX) for path, resolved in absolute.items()}
    uses = Counter(str(name).casefold() for name in short.values())
    return {
        path: name if uses[str(name).casefold()] == 1 else name.with_name(path.name + _SUFFIX)
        for path, name in short.items()
    }
