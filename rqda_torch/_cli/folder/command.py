"""The steps of `rqda-torch fit FOLDER`: find, embed, fit, measure, save, report."""

import inspect
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor
from typing_extensions import override

from rqda_torch._cli.arguments import Arguments
from rqda_torch._cli.folder import cache, embedding, features, terminal
from rqda_torch._cli.folder.assessment import Assessment, fit_and_assess
from rqda_torch._cli.folder.page import Page
from rqda_torch._cli.parser import TRAINER_DEFAULTS, BaseCLI, folder_defaults
from rqda_torch._cli.saving import WholeCheckpoints, replacing, writable
from rqda_torch._vision.files import counted, some
from rqda_torch._vision.items import Item, labels_of
from rqda_torch.lightning.data import ImageFolderData

_MOST_PROBLEMS_SHOWN = 20
# The rest are about a training loop, and a fit in closed form has none.
_TRAINER_OPTIONS = {
    *("accelerator", "strategy", "devices", "num_nodes", "precision", "plugins", "inference_mode"),
    *("deterministic", "benchmark", "profiler", "logger", "enable_progress_bar", "default_root_dir"),
}


class FolderCLI(BaseCLI):
    datamodule: ImageFolderData

    def __init__(self, arguments: Arguments, scratch: Path) -> None:
        self._source = str(arguments.source)
        defaults = folder_defaults()
        defaults["trainer"]["default_root_dir"] = "."
        super().__init__(arguments, scratch, defaults, save_config_callback=None)

    @override
    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        model, data = self.options.model, self.options.data
        is_folder_data = data.class_path.endswith(".ImageFolderData")
        if not is_folder_data or data.init_args.train_dir not in (None, self._source):
            raise ValueError(f"the data are given twice: as {self._source}, and under data: or --data")
        data.init_args.train_dir = self._source
        if data.init_args.predict_dir is not None:
            warnings.warn("data.predict_dir is not used by fit; run rqda-torch predict next", stacklevel=1)
        is_new = self.checkpoint is None
        self._chooses_features = is_new and model.stages is None and not (model.spreads or model.centres)
        if self._chooses_features:
            model.stages = [4]
        if is_new and not (model.preprocessing or {}).keys() & {"crop_mode", "resize"}:
            model.preprocessing = {**(model.preprocessing or {}), "crop_mode": "whole"}

    @override
    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init["fit"].trainer.as_dict()
        parameters = inspect.signature(Trainer).parameters
        usual = {name: each.default for name, each in parameters.items()} | TRAINER_DEFAULTS
        used = {name: given.pop(name) for name in _TRAINER_OPTIONS}
        if idle := [f"trainer.{name}" for name, value in given.items() if value != usual[name]]:
            warnings.warn(
                f"not used, since fit FOLDER runs no training loop: {', '.join(idle)}", stacklevel=1
            )
        used.update(enable_progress_bar=False, enable_checkpointing=False)
        return Trainer(**used)

    def fit(self, **_: Any) -> None:
        output = writable(
            self.checkpoint_output or Path(self.trainer.default_root_dir, "model.ckpt"), self._source
        )
        page_path = writable(output.with_suffix(".html"), beside=output)
        with terminal.noting_warnings() as noted:
            items = self._find_images()
            choices = features.offer_choices(self.model) if self._chooses_features else []
            items, rows = self._embed(items)
            if not self.trainer.is_global_zero:
                return
            result = fit_and_assess(self.model, items, rows, choices, self.operating_point)
        self._save(output)
        self._write_page(page_path, output.name, result, noted)
        self._log(result)
        terminal.show(result)
        print(f"\nSaved {output}, and the report {page_path}")

    def _find_images(self) -> list[Item]:
        """The training images come first. This also names the model's classes and sets its grey levels."""
        model, data = self.model, self.datamodule
        splits = {split: data.items(split) for split in ("train", "val", "test")}
        items = [item for each in splits.values() for item in each]
        if len(names := model.class_names or data.class_names or []) < 2:
            raise ValueError(f"{self._source} has only one class, {names[0]!r}. A fit needs at least two")
        labels_of(items, names)
        model.name_classes(names)
        features.reset_scales(model)
        self.operating_point.check(model)
        if self.trainer.is_global_zero:
            print(terminal.found(splits), flush=True)
        data.review()
        if model.preprocessing.levels is None:
            model.preprocessing = replace(model.preprocessing, levels=data.levels())
        for split, each in splits.items():
            data.surveyed([item.path for item in each]).warn(model.preprocessing, split == "train")
        return items

    def _embed(self, items: list[Item]) -> tuple[list[Item], Tensor]:
        """The items that could be read, and their features."""
        choice, shows = self.options.cache, self.options.trainer.enable_progress_bar is not False
        folder = None if choice == "off" else Path(choice).expanduser() if choice else cache.default_folder()
        paths = [item.path for item in items]
        result = embedding.embed(self.model, self.datamodule, self.trainer, paths, folder, shows)
        if self.trainer.is_global_zero:
            fresh = int(result.is_read.sum()) - result.cached
            print(
                f"Embedded {counted(fresh, 'image')}"
                + (f", and took {result.cached:,} from the cache" if result.cached else "")
            )
        kept = [item for item, is_read in zip(items, result.is_read, strict=True) if is_read]
        if len({item.label for item in kept if item.split == "train"}) < 2:
            problems = some(list(self.datamodule.problems().values()))
            raise OSError(f"fewer than two classes have training images that can be read: {problems}")
        return kept, result.features[result.is_read]

    def _save(self, output: Path) -> None:
        """By a trainer of its own, since only this rank is left."""
        saver = Trainer(
            accelerator="cpu", logger=False, enable_checkpointing=False, plugins=[WholeCheckpoints()]
        )
        saver.strategy.connect(self.model)
        saver.save_checkpoint(output, weights_only=True)

    def _write_page(self, path: Path, title: str, result: Assessment, noted: list[str]) -> None:
        backbone, prepare = self.model.hparams["backbone"], self.model.preprocessing
        size = " × ".join(map(str, prepare.shape))
        settings = f"The images of {self._source} were seen by {backbone} at {size}."
        problems = list(self.datamodule.problems().values())[:_MOST_PROBLEMS_SHOWN]
        page = Page(title, settings, [*terminal.cautions(result), *noted, *problems], result, prepare.levels)
        with replacing(path) as draft:
            draft.write_text(page.html(), "utf-8", "backslashreplace")

    def _log(self, result: Assessment) -> None:
        metrics = {f"{each.split.lower()}/balanced_error": each.error for each in result.measurements}
        for logger in self.trainer.loggers:
            logger.log_metrics({"head/estimated_error": result.report.estimated_error, **metrics}, step=0)
            logger.finalize("success")
