"""`rqda-torch fit FOLDER`: the options of `ImageClassifier.from_images`, and what it found."""

import inspect
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from lightning.pytorch import Trainer
from typing_extensions import override

from rqda_torch._cli.arguments import Arguments, by_name
from rqda_torch._cli.parser import TRAINER_DEFAULTS, BaseCLI, folder_defaults
from rqda_torch._core.notices import warn
from rqda_torch.exceptions import UnusedOptionWarning
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.lightning.module import ImageClassifier
from rqda_torch.photos._writing import report_beside, writable

# The rest are about a training loop, and a fit in closed form has none.
_TRAINER_OPTIONS = {
    *("accelerator", "strategy", "devices", "num_nodes", "precision", "plugins", "inference_mode"),
    *("deterministic", "benchmark", "profiler", "logger", "enable_progress_bar", "default_root_dir"),
}


class FolderCLI(BaseCLI):
    datamodule: ImageFolderData
    model_defaults: ClassVar[dict[str, Any]] = BaseCLI.model_defaults | {"backbone": "auto"}

    def __init__(self, arguments: Arguments, scratch: Path) -> None:
        self._source = str(arguments.source)
        defaults = folder_defaults() | {"model": {"backbone": "auto"}}
        defaults["trainer"]["default_root_dir"] = "."
        super().__init__(arguments, scratch, defaults, save_config_callback=None)

    @override
    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        data = self.options.data
        is_folder_data = data.class_path.endswith(".ImageFolderData")
        if not is_folder_data or data.init_args.train_dir not in (None, self._source):
            raise ValueError(f"the data are given twice: as {self._source}, and under data: or --data")
        data.init_args.train_dir = self._source
        if data.init_args.predict_dir is not None:
            warn(
                UnusedOptionWarning(
                    "data.predict_dir is not used by fit; run rqda-torch predict next", ["data.predict_dir"]
                )
            )

    @override
    def instantiate_classes(self) -> None:
        """All but the model, which `fit` makes."""
        self.config_init = self.parser.instantiate_classes(self.config, instantiate_groups=False)
        self.datamodule, self.trainer = self.config_init["fit"].data, self.instantiate_trainer()

    @override
    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init["fit"].trainer.as_dict()
        parameters = inspect.signature(Trainer).parameters
        usual = {name: parameter.default for name, parameter in parameters.items()} | TRAINER_DEFAULTS
        used = {name: given.pop(name) for name in _TRAINER_OPTIONS}
        if idle := [f"trainer.{name}" for name, value in given.items() if value != usual[name]]:
            warn(
                UnusedOptionWarning(
                    f"not used, since fit FOLDER runs no training loop: {', '.join(idle)}", idle
                )
            )
        used.update(enable_progress_bar=False, enable_checkpointing=False)
        return Trainer(**used)

    @override
    def after_instantiate_classes(self) -> None:
        """There is no model yet, and the trainer only embeds."""

    @override
    def _run_subcommand(self, subcommand: str) -> None:
        options = self.options
        output = self.checkpoint_output or Path(self.trainer.default_root_dir, "model.ckpt")
        page = report_beside(output := writable(output, self._source))
        settings = options.model.as_dict()
        job: dict[str, Any] = {
            "min_recall": options.min_recall and by_name(options.min_recall, "min_recall"),
            "cache": options.cache != "off" and (options.cache or True),
            "trainer": self.trainer,
            "progress": options.trainer.enable_progress_bar is not False,
        }
        with _printing_steps(self.trainer.is_global_zero):
            if self.checkpoint is None:
                self.model = ImageClassifier.from_images(self.datamodule, **settings, **job)
            else:
                self.model = ImageClassifier(**settings)
                self.load_backbone()
                self.model.fit_images(self.datamodule, **job)
        if self.trainer.is_global_zero:
            self.model.save(output)
            print(f"\n{self.model.evaluation}\n\nSaved {output}, and the report {page}")

    @override
    def unreadable_files(self) -> list[str]:
        return self.model.evaluation.unreadable if self.model.evaluation else []


@contextmanager
def _printing_steps(is_shown: bool) -> Iterator[None]:
    """The pipeline logs what it has found and embedded."""
    logger, handler = logging.getLogger("rqda_torch"), logging.StreamHandler(sys.stdout)
    level, propagates = logger.level, logger.propagate
    logger.setLevel(logging.INFO if is_shown else logging.WARNING)
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates
