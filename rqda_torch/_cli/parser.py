"""From the words of a command to a model, its data and a trainer, with no option dropped in silence."""

import inspect
import pkgutil
import signal
from pathlib import Path
from typing import Any, ClassVar, NoReturn

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from typing_extensions import override

from rqda_torch._backbones import transformers_models
from rqda_torch._cli import configs
from rqda_torch._cli.arguments import Arguments
from rqda_torch._cli.checkpoints import CommandCheckpoints, read_checkpoint
from rqda_torch._cli.operating_point import OperatingPoint
from rqda_torch._core import ranks
from rqda_torch._core.inputs import as_share
from rqda_torch._core.notices import warn
from rqda_torch._data.files import counted
from rqda_torch.exceptions import UnusedOptionWarning
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.lightning.module import ImageClassifier
from rqda_torch.photos import _defaults as photo_defaults

# The callback's pass does all the work, so the training loop needs only the step that a checkpoint waits for.
TRAINER_DEFAULTS = {
    "max_epochs": 1,
    "limit_train_batches": 1,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
    "enable_model_summary": False,
    "devices": 1,
    "default_root_dir": "runs",
}
_HEAD_SETTINGS = ("estimator", "gamma", "pooling", "priors", "max_rank", "detect_related", "class_names")


def folder_defaults() -> dict[str, Any]:
    """For a command on image files that has no config."""
    batch_size = photo_defaults.batch_size()
    data = {"class_path": "rqda_torch.lightning.ImageFolderData", "init_args": {"batch_size": batch_size}}
    return {"data": data, "trainer": {"logger": False}}


class _Parser(LightningArgumentParser):
    @override
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{message.strip()}\nSee rqda-torch COMMAND --help")


class BaseCLI(LightningCLI):
    """Making one runs the command."""

    model: ImageClassifier
    model_defaults: ClassVar[dict[str, Any]] = {
        name: parameter.default for name, parameter in inspect.signature(ImageClassifier).parameters.items()
    }

    def __init__(self, arguments: Arguments, scratch: Path, defaults: dict[str, Any], **options: Any) -> None:
        """`defaults` come before the user's configs and options."""
        self.typed = arguments.typed
        self.checkpoint: dict[str, Any] | None = None  # For fit: the model whose backbone is taken.
        self._already_read: dict[str, dict[str, Any]] = {}
        self.operating_point = OperatingPoint()
        words = configs.resolve(arguments.before, scratch)
        if arguments.command is not None:
            first = [f"--config={configs.write(defaults, scratch, 'defaults.yaml')}"] if defaults else []
            words += [arguments.command, *first, *configs.resolve(arguments.options, scratch)]
        try:
            super().__init__(
                ImageClassifier,
                args=["--help" if word == "--help-all" else word for word in words],
                trainer_defaults=TRAINER_DEFAULTS,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                parser_class=_Parser,
                parser_kwargs={
                    "prog": "rqda-torch",
                    "description": "Fit and run a head on a pretrained network.",
                },
                **options,
            )
        except (KeyboardInterrupt, SystemExit):
            self._stop_other_ranks()
            raise
        if (problems := sorted(set(self.unreadable_files()))) and self.trainer.is_global_zero:
            raise OSError("\n  ".join([f"finished without {counted(problems, 'image')}:", *problems]))

    def _stop_other_ranks(self) -> None:
        """A signal may have reached only the process that started them."""
        if hasattr(self, "trainer") and (launcher := self.trainer.strategy.launcher) is not None:
            launcher.kill(getattr(signal, "SIGKILL", signal.SIGTERM))

    @property
    def options(self) -> Any:
        return self.config[self.config.subcommand]

    @property
    def checkpoint_output(self) -> str | None:
        """A config may serve both commands, and its CSV file is for predict."""
        if not self.options.output.lower().endswith(".csv"):
            return self.options.output
        if "output" in self.typed:
            warn(
                UnusedOptionWarning(
                    f"--output {self.options.output} is not used: fit writes a checkpoint", ["output"]
                )
            )
        return None

    @override
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--images", type=str | None, help="For predict: a folder of images, at any depth."
        )
        parser.add_argument(
            "--output",
            type=str,
            default="predictions.csv",
            help="The CSV of predict, or the checkpoint of fit.",
        )
        parser.add_argument(
            "--heat_maps",
            type=str | None,
            help="For predict: a folder for pictures of what drove each class.",
        )
        parser.add_argument(
            "--coverage", type=float | None, help="For predict: list the classes that each image may be."
        )
        parser.add_argument(
            "--min_recall", type=str | None, help="CLASS=RECALL: catch that share of one class."
        )
        parser.add_argument(
            "--cache", type=str | None, help="For fit FOLDER: where embeddings are kept, or off."
        )

    @override
    def _parse_ckpt_path(self) -> None:
        """The checkpoint decides the model. Typed priors win, and for fit the settings of what it learns."""
        options = self.options
        if options.get("ckpt_path") is None:
            return
        checkpoint, refits = read_checkpoint(options.ckpt_path), self.config.subcommand == "fit"
        defaults = self.model_defaults
        saved = defaults | checkpoint["hyper_parameters"] | ({"class_names": None} if refits else {})
        for name, default in defaults.items():
            asked, is_typed = options.model[name], f"model.{name}" in self.typed
            is_learnt = name in _HEAD_SETTINGS or (name == "patches" and saved["stages"] is not None)
            if is_typed and refits and is_learnt:
                continue
            if is_typed and name == "priors":
                self.operating_point.priors = asked
            elif (is_typed or asked != default) and not _agrees(name, asked, saved[name]):
                warn(
                    UnusedOptionWarning(
                        f"model.{name} is not used: the checkpoint has its own", [f"model.{name}"]
                    )
                )
            options.model[name] = saved[name]
        if refits:  # There is no training to resume. Only the backbone is taken.
            self.checkpoint, options.ckpt_path = checkpoint, None
        else:
            self._already_read[str(options.ckpt_path)] = checkpoint

    @override
    def before_instantiate_classes(self) -> None:
        options = self.options
        if options.images is not None and self.subcommand != "predict":
            raise ValueError(f"--images is for predict; {self.subcommand} reads the folders under data:")
        if options.heat_maps is not None and self.subcommand != "predict":
            raise ValueError(
                f"--heat_maps is for predict, not {self.subcommand}; the report of fit shows some"
            )
        if options.coverage is not None:
            if self.subcommand != "predict":
                raise ValueError(f"--coverage is for predict, not {self.subcommand}")
            as_share(options.coverage, "--coverage")
        _require_values("model", ImageClassifier, options.model)
        if options.get("data") is not None:
            _require_values(
                "data", pkgutil.resolve_name(options.data.class_path), options.data.get("init_args")
            )
        self.operating_point.min_recall = options.min_recall

    @override
    def after_instantiate_classes(self) -> None:
        self.load_backbone()
        if not self.options.trainer.plugins:
            self.trainer.strategy.checkpoint_io = CommandCheckpoints(self._already_read)

    def load_backbone(self) -> None:
        """Give the model the backbone weights of the checkpoint that fit starts from, if there is one."""
        if self.checkpoint is None:
            return
        transformers_models.rename_weights(self.model, self.checkpoint)
        saved, own = self.checkpoint["state_dict"], self.model.backbone.state_dict()
        if "backbone.patch_features.stages" in saved:  # They are learnt anew, and their scales come last.
            saved = saved | {"backbone.scales": saved["backbone.scales"][: len(own["scales"])]}
        for key, value in own.items():  # Scales of another width belong to features that were pooled wrongly.
            if key != "scales" or saved["backbone.scales"].shape == value.shape:
                own[key] = saved[f"backbone.{key}"]
        self.model.backbone.load_state_dict(own)

    def unreadable_files(self) -> list[str]:
        """What is wrong with each image that the command went without."""
        own = self.datamodule.problems() if isinstance(self.datamodule, ImageFolderData) else {}
        return [problem for of_rank in ranks.gather(own) for problem in of_rank.values()]


def _agrees(name: str, asked: Any, saved: Any) -> bool:
    """The file of weights is in the checkpoint, and its preprocessing has every field."""
    if name == "preprocessing":
        return all(saved.get(field) == value for field, value in (asked or {}).items())
    return name in ("weights", "pretrained") or asked == saved


def _require_values(section: str, kind: type, values: Any) -> None:
    """The parser lets an empty value through for any type."""
    for name, parameter in inspect.signature(kind).parameters.items():
        optional = parameter.default is None or "None" in str(parameter.annotation)
        if name in (values or {}) and values[name] is None and not optional:
            raise ValueError(f"{section}.{name} is empty: give it a value, or leave it out")
