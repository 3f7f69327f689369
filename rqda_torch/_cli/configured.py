"""The commands that run a Lightning loop: `fit --config`, `validate`, `test` and `predict`."""

import sys
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from typing_extensions import override

from rqda_torch._cli.arguments import Arguments
from rqda_torch._cli.overlays import OverlayWriter
from rqda_torch._cli.parser import BaseCLI, folder_defaults
from rqda_torch._cli.predictions import PredictionWriter
from rqda_torch._core import progress
from rqda_torch._core.notices import warn
from rqda_torch.exceptions import FitWarning, UnusedOptionWarning
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.photos import _summary as summary
from rqda_torch.photos._embedding import is_spawned
from rqda_torch.photos._signals import KeepSigterm
from rqda_torch.photos._writing import writable


class ConfiguredCLI(BaseCLI):
    def __init__(self, arguments: Arguments, scratch: Path) -> None:
        typed, defaults = arguments.typed, {}
        wants_files = "images" in typed or any(name.startswith("data.") for name in typed)
        if wants_files and not (arguments.before or typed.keys() & {"config", "data", "data.class_path"}):
            defaults = folder_defaults()
        saving: dict[str, Any] = {"save_config_callback": None} if defaults else {}
        super().__init__(arguments, scratch, defaults, save_config_kwargs={"overwrite": True}, **saving)

    @override
    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        options = self.options
        if options.get("data") is None and options.images is None:
            wanted = {"fit": "a folder of photos, or --config demo", "predict": "--images FOLDER"}
            split = "val" if self.subcommand == "validate" else "test"
            raise ValueError(
                f"there is no data: pass {wanted.get(str(self.subcommand), f'--data.{split}_dir FOLDER')}"
            )
        if options.cache is not None:
            warn(
                UnusedOptionWarning(
                    "--cache is not used: only rqda-torch fit FOLDER keeps embeddings", ["cache"]
                )
            )
        if "output" in self.typed and self.subcommand in ("validate", "test"):
            warn(
                UnusedOptionWarning(f"--output is not used: {self.subcommand} prints its result", ["output"])
            )

    @override
    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.config_init[self.subcommand]
        callbacks = options.trainer.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        callbacks = [KeepSigterm(), *callbacks, self.operating_point]
        saves = self.subcommand == "fit" and options.trainer.enable_checkpointing is not False
        if self.subcommand == "predict":
            self._writer = PredictionWriter(
                writable(options.output, beside=options.ckpt_path), options.coverage
            )
            callbacks.append(self._writer)
            if options.heat_maps is not None:
                callbacks.append(OverlayWriter(options.heat_maps))
        elif saves and not any(isinstance(callback, ModelCheckpoint) for callback in callbacks):
            if self.checkpoint_output is None:
                folder = options.trainer.default_root_dir
                callbacks.append(ModelCheckpoint(folder, "head", enable_version_counter=False))
            else:
                kwargs["enable_checkpointing"] = False
        has_own_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if options.trainer.enable_progress_bar is None and not has_own_bar:
            kwargs["enable_progress_bar"] = progress.is_shown(sys.stdout)
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)

    @override
    def after_instantiate_classes(self) -> None:
        super().after_instantiate_classes()
        if self.options.images is not None:
            self._predict_on(self.options.images)
        # A spawned process could not say which files it had skipped, so there the first one stops the run.
        if isinstance(self.datamodule, ImageFolderData):
            self.datamodule.skip_unreadable = not is_spawned(self.trainer)

    def before_fit(self) -> None:
        if (output := self.checkpoint_output) is not None:
            writable(output)
        # The report repeats the head's warnings, with the names of the classes.
        warnings.simplefilter("ignore", FitWarning)

    def after_fit(self) -> None:
        saved = getattr(self.trainer.checkpoint_callback, "best_model_path", None)
        if (output := self.checkpoint_output) is not None:
            self.operating_point.apply(self.model)
            self.trainer.save_checkpoint(saved := writable(output), weights_only=False)
        if not self.trainer.is_global_zero:
            return
        report, tally = self.model.head.report(self.model.class_names), self.model.last_tally
        if tally is not None and tally.any():
            measured = [summary.Measurement("val", *tally.cpu())]
            print(summary.headlines(report, measured)[0], flush=True)
            for warning in summary.disagreements(report, measured):
                warn(warning)
        elif (error := self.trainer.callback_metrics.get("val/balanced_error")) is not None:
            print(f"Validation error {float(error):.1%}")  # Only this comes back from a spawned process.
        print(report)
        print(f"Saved {saved}" if saved else "No checkpoint was saved")

    def before_predict(self) -> None:
        self.config_init["predict"].return_predictions = False

    def after_predict(self) -> None:
        for line in self._writer.news:
            print(line)
        if self.options.heat_maps is not None and self.trainer.is_global_zero:
            print(f"Wrote a heat map of each image to {self.options.heat_maps}")

    def _predict_on(self, images: str) -> None:
        is_folder_data = isinstance(self.datamodule, ImageFolderData)
        if self.options.ckpt_path is None and not (is_folder_data and self.datamodule.train_dir):
            raise ValueError("--images needs a fitted model: pass the --ckpt_path that fit printed")
        if not is_folder_data:
            self.datamodule = ImageFolderData()
        self.datamodule.predict_dir = images
