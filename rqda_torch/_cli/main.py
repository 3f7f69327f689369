"""The `rqda-torch` command."""

import inspect
import logging
import pickle
import pkgutil
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from typing_extensions import override

from rqda_torch._base import NotFittedError
from rqda_torch._cli import configs
from rqda_torch._cli.predictions import PredictionWriter
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.lightning.module import ImageClassifier

# The callback's pass does all the work, so the training loop needs only the step that a checkpoint waits for.
_TRAINER_DEFAULTS = {
    "max_epochs": 1,
    "limit_train_batches": 1,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
    "enable_model_summary": False,
    "devices": 1,
    "default_root_dir": "runs",
}
_IRRELEVANT_WARNINGS = (
    "LightningCLI's args parameter is intended",
    ".*does not have many workers",
    r"Found \d+ module\(s\) in eval mode",
    "Checkpoint directory .* exists and is not empty",
    "Starting from v1.9.0, `tensorboardX` has been removed",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
    "Total length of `list` across ranks is zero",
    "The dirpath has changed",
)
_IRRELEVANT_NOTICES = ("`Trainer(limit_train_batches=1", "💡 Tip")


class _CLI(LightningCLI):
    model: ImageClassifier

    @override
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--images", type=str | None, help="For predict: a folder of images, at any depth."
        )
        parser.add_argument(
            "--output", type=str, default="predictions.csv", help="For predict: the CSV file."
        )

    @override
    def before_instantiate_classes(self) -> None:
        options = self.config[self.subcommand]
        if options.images is not None and self.subcommand != "predict":
            raise ValueError(f"--images is for predict; {self.subcommand} reads the folders under data:")
        if options.get("data") is None and options.images is None:
            wanted = "--images FOLDER" if self.subcommand == "predict" else "--config, such as --config demo"
            raise ValueError(f"there is no data: pass {wanted}")
        _require_values("model", ImageClassifier, options.model)
        if options.get("data") is not None:
            _require_values(
                "data", pkgutil.resolve_name(options.data.class_path), options.data.get("init_args")
            )

    @override
    def _parse_ckpt_path(self) -> None:
        path = self.config[self.config.subcommand].get("ckpt_path")
        if path is not None and not Path(path).is_file():
            raise FileNotFoundError(f"the checkpoint {path} does not exist")
        try:
            if path is not None:
                torch.load(path, "cpu", weights_only=True, mmap=True)["hyper_parameters"]["preprocessing"]
        except (RuntimeError, OSError, LookupError, TypeError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is damaged, or is not a checkpoint of rqda-torch fit") from error
        super()._parse_ckpt_path()

    @override
    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.config_init[self.subcommand]
        callbacks = options.trainer.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        saves = options.trainer.enable_checkpointing is not False
        if self.subcommand == "predict":
            callbacks = [*callbacks, PredictionWriter(Path(options.output).expanduser())]
        elif (
            self.subcommand == "fit" and saves and not any(isinstance(c, ModelCheckpoint) for c in callbacks)
        ):
            folder = options.trainer.default_root_dir
            callbacks = [*callbacks, ModelCheckpoint(folder, "head", enable_version_counter=False)]
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)

    def after_fit(self) -> None:
        if self.trainer.is_global_zero:
            print(self.model.head.report(self.model.class_names))
            if path := getattr(self.trainer.checkpoint_callback, "best_model_path", None):
                print(f"Saved {path}")

    def before_predict(self) -> None:
        options = self.config_init["predict"]
        options.return_predictions = False
        if options.images is None:
            return
        if isinstance(self.datamodule, ImageFolderData):
            self.datamodule.predict_dir = options.images
        elif options.ckpt_path is None:
            raise ValueError("--images needs a fitted model: pass the --ckpt_path that fit printed")
        else:
            self.datamodule = ImageFolderData(predict_dir=options.images)


def _require_values(section: str, kind: type, values: Any) -> None:
    """The parser lets an empty value through for any type."""
    for name, parameter in inspect.signature(kind).parameters.items():
        optional = parameter.default is None or "None" in str(parameter.annotation)
        if name in (values or {}) and values[name] is None and not optional:
            raise ValueError(f"{section}.{name} is empty: give it a value, or leave it out")


def _is_relevant(record: logging.LogRecord) -> bool:
    return not record.getMessage().startswith(_IRRELEVANT_NOTICES)


def main(arguments: list[str] | None = None) -> None:
    """Run `rqda-torch fit | validate | test | predict` with `arguments`, or with those of the process."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_relevant)
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
        for message in _IRRELEVANT_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            _CLI(
                ImageClassifier,
                args=configs.resolve(sys.argv[1:] if arguments is None else arguments, Path(scratch)),
                trainer_defaults=_TRAINER_DEFAULTS,
                seed_everything_default=0,
                save_config_kwargs={"overwrite": True},
                auto_configure_optimizers=False,
                parser_kwargs={
                    "prog": "rqda-torch",
                    "description": "Fit and run an RQDA head on a pretrained CNN.",
                },
            )
        except (ImportError, MemoryError, NotFittedError, OSError, ValueError) as error:
            sys.exit(f"rqda-torch: error: {error}")
