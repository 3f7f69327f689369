"""The ready-made LightningModules."""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_only
from typing_extensions import override

from rqda_torch._base import NotFittedError
from rqda_torch._checks.inputs import as_integer, in_class_order
from rqda_torch._photos import cache as caching
from rqda_torch._photos import defaults, features, inference, pipeline, writing
from rqda_torch._photos.embedding import Machine
from rqda_torch._photos.evaluation import Evaluation
from rqda_torch._photos.notes import noting
from rqda_torch._photos.predictions import Predictions
from rqda_torch._vision import backbones, transformers_checkpoints
from rqda_torch._vision.patches import FitToPatches
from rqda_torch._vision.preprocessing import Preprocessing
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning._frozen import RQDAClassifierModule
from rqda_torch.lightning._refit import batches
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.vision import PooledStages

__all__ = ["ImageClassifier", "RQDAClassifierModule"]

_Source = str | os.PathLike[str] | ImageFolderData


class ImageClassifier(RQDAClassifierModule):
    """A pretrained image backbone, by name, with its preprocessing and a head.

    `from_images` fits one to a folder of photos; or construct one, and give it to a `Trainer`.
    Its checkpoints hold the weights, the class names and the preprocessing, and open without a download.

    Args:
        backbone: "timm/NAME" or "torchvision/NAME", such as "torchvision/resnet50.IMAGENET1K_V1"; or an image
            model of the `transformers` library, such as "facebook/dinov2-small" or a folder that holds one.
        weights: A local file of weights for that backbone, in place of a download.
        image_size: Side of the square that the backbone sees. By default, the size that it was trained at.
        estimator: "loo", "rmt" or "paper".
        gamma: Regulariser of the rarest class, or "auto".
        pooling: Weight of the pooled covariance, or "auto".
        priors: "uniform", "empirical", or one weight per class, as a list or by name.
        class_names: One name per label. By default, those of the data module.
        preprocessing: Replaces fields of the backbone's own: size, resize, mean, std, interpolation,
            crop_mode ("whole" crops nothing), and levels (black and white in images of more than 8 bits).
        pretrained: False leaves the weights random, for a checkpoint to fill in.
        max_rank: Directions that each class keeps: "auto", a number, or None for all.
        stages: The stages, from 1 to 4, whose means are the features. By default, only the last.
        spreads: The stages whose standard deviations over the image are features too.
        centres: The stages whose means with more weight in the middle of the image are features too.
        views: "mirror", "flip" or both. Each image is averaged with those views of it.
        backbone_config: A `transformers` backbone's config. A checkpoint gives it, to spare a download.
    """

    unfamiliar_above: float | None = None  # The `ood_score` that few familiar images exceed, if it is known.
    evaluation: Evaluation | None = (
        None  # What `from_images` or `fit_images` found. It is not in a checkpoint.
    )
    last_unfamiliar: torch.Tensor | None = None  # For the batch of the last `predict_step`.
    _chooses_features = False
    _named_priors: Mapping[Any, float] | None = None  # They wait for the class names.
    _fit_to_patches: FitToPatches | None = None
    _version = 2  # As in `PooledStages`: a state of version 1 was fitted without `FitToPatches`.

    def __init__(
        self,
        backbone: str = "timm/resnet18.a1_in1k",
        weights: str | None = None,
        image_size: int | None = None,
        estimator: str = "loo",
        gamma: float | str = "auto",
        pooling: float | str = "auto",
        priors: list[float] | dict[Any, float] | str = "uniform",
        class_names: list[str] | None = None,
        preprocessing: dict[str, Any] | None = None,
        pretrained: bool = True,
        *,
        max_rank: int | str | None = "auto",
        stages: list[int] | None = None,
        spreads: list[int] | None = None,
        centres: list[int] | None = None,
        views: list[str] | str | None = None,
        backbone_config: dict[str, Any] | None = None,
    ) -> None:
        network, own = backbones.load(backbone, weights, image_size, pretrained, backbone_config)
        prepare = _changed(own, preprocessing or {})
        fit_to_patches, image = FitToPatches.of(network), torch.zeros(1, 3, *prepare.shape)
        width = _embedding_width(network, fitted := fit_to_patches(image), prepare, backbone)
        if stages is not None or spreads or centres or views:
            pools: dict[str, Any] = {"spreads": spreads or (), "centres": centres or (), "views": views or ()}
            network = PooledStages(
                network, [4] if stages is None else stages, **pools, image_size=prepare.shape
            )
            width = network.out_features
        elif fitted is not image:
            network.register_forward_pre_hook(fit_to_patches.as_pre_hook)
        # Until the classes are known, a head of any size holds the settings.
        head = ImprovedRQDAHead(width, 2, estimator, gamma=gamma, pooling=pooling, max_rank=max_rank)
        super().__init__(network, head)
        self.save_hyperparameters()
        self.preprocessing, self._fit_to_patches = prepare, fit_to_patches
        if isinstance(priors, Mapping):
            self._named_priors = priors
        else:
            self.head = self._new_head(2 if isinstance(priors, str) else len(priors), priors)
        if class_names is not None:
            self.name_classes(class_names)

    @classmethod
    def from_images(cls, source: _Source, backbone: str | os.PathLike[str] = "auto", **options: Any) -> Self:
        """Fit a model to labelled photos, as `rqda-torch fit SOURCE` does.

        It sees each image whole, and chooses which stages of the backbone to pool, unless told otherwise.

        Args:
            source: As for `fit_images`.
            backbone: As for the constructor. "auto" is "facebook/dinov2-small"; or ResNet-18, if `weights`
                are given or, with a warning, if that model or the `transformers` library cannot be had.
            **options: Other arguments of the constructor, and those of `fit_images`.

        Returns:
            The fitted model. Its `evaluation` says how good it is.
        """
        names = inspect.signature(ImageClassifier).parameters.keys() & options.keys()
        settings = {name: options.pop(name) for name in names}
        notes: list[str] = []
        with noting(notes):
            model = defaults.build(cls, os.fspath(backbone), settings)
        model._chooses_features = defaults.leaves_features_open(settings)
        model.fit_images(source, **options)
        assert model.evaluation is not None
        model.evaluation.warnings.extend(notes)
        return model

    def fit_images(
        self,
        source: _Source,
        *,
        min_recall: Mapping[str, float] | None = None,
        cache: bool | str | os.PathLike[str] = True,
        trainer: Trainer | None = None,
        progress: bool = True,
        **data: Any,
    ) -> Self:
        """Fit the head to labelled photos, with this model's backbone, features and preprocessing.

        A fitted model takes its classes from the new images. If the fit fails, the model stays as it was.

        Args:
            source: A folder of class folders or of split folders, a labels file, or an `ImageFolderData`.
            min_recall: One class and the share of it to catch with 90% confidence, as `{"crack": 0.95}`.
            cache: The folder that keeps embeddings for the next fit; True for the usual one, False for none.
            trainer: Its devices and precision embed the images, and its loggers get the errors.
            progress: Whether to show progress bars on a terminal or in a notebook.
            **data: Other arguments of `ImageFolderData`, such as `val_dir` or `group_pattern`.

        Raises:
            ValueError: If the images or the options cannot make a model. The message names the cause.
            OSError: If `source` is missing. An unreadable image is left out, with a warning.
        """
        if not isinstance(source, ImageFolderData):
            data.setdefault("batch_size", defaults.batch_size())
            source = ImageFolderData(os.fspath(source), **data)
        elif data:
            raise TypeError(f"give {', '.join(data)} to the ImageFolderData")
        job = pipeline.Job(
            sources=source,
            backbone=self.backbone,
            backbone_name=self.hparams["backbone"],
            preprocessing=self.preprocessing,
            new_head=self._head_for,
            class_names=None if self.head.is_fitted else self.class_names,
            chooses_features=self._chooses_features,
            min_recall=min_recall,
        )
        folder = (
            None if not cache else caching.default_folder() if cache is True else Path(cache).expanduser()
        )
        fitted = pipeline.fit(job, Machine(trainer, source.batch_size, source.num_workers, folder, progress))

        self.backbone, self.preprocessing, self.head = fitted.backbone, fitted.preprocessing, fitted.head
        self.class_names, self.evaluation = fitted.class_names, fitted.evaluation
        self.unfamiliar_above, self._chooses_features = fitted.evaluation.images.unfamiliar_above, False
        if isinstance(self.backbone, PooledStages):
            stages, spreads, centres, _ = features.pooled_by(self.backbone)
            self.hparams.update(stages=stages, spreads=spreads, centres=centres)
        errors = {f"{each.title.lower()}/balanced_error": each.error for each in self.evaluation.measurements}
        for logger in trainer.loggers if trainer else []:
            logger.log_metrics({"head/estimated_error": self.head.estimated_error, **errors}, step=0)
            logger.finalize("success")
        return self

    def predict_images(self, images: Any, *, batch_size: int | None = None) -> Predictions:
        """Classify images, as `rqda-torch predict` does, on the device that the model is on.

        Args:
            images: A folder, a table that lists images, one image, or several. An image is a path, a
                Pillow image, or a `uint8` RGB array `(height, width, 3)`.
            batch_size: Images that the backbone takes at once.

        Returns:
            `classes`, `probabilities`, `unfamiliar` and `paths`, with a row for each image.

        Raises:
            OSError: If a file that was named cannot be read. One in a folder is left out, with a warning.
        """
        size = defaults.batch_size() if batch_size is None else as_integer(batch_size, "batch_size", 1)
        parts = self.backbone, self.head, self.preprocessing, self._fitted_classes(), self.unfamiliar_above
        return inference.predict(*parts, images, size)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `load_from_checkpoint` and the command line, whole or not at all.

        If the model has an `evaluation`, its HTML report goes beside that, with the suffix ".html".
        Under DDP, only the first rank writes.
        """
        names = self._fitted_classes()
        if rank_zero_only.rank != 0:  # type: ignore[attr-defined]
            return
        output = writing.writable(Path(path))
        page = writing.report_beside(output) if self.evaluation else None
        checkpoint = {
            "epoch": 0,
            "global_step": 0,
            "pytorch-lightning_version": lightning.__version__,
            "state_dict": self.state_dict(),
        }
        self.on_save_checkpoint(checkpoint)
        writing.write_checkpoint(checkpoint, output)
        if self.evaluation is None or page is None:
            return
        evaluation = self.evaluation
        if evaluation.report.to_dict() != self.head.report(names).to_dict():
            stale = "the head has changed since it was evaluated, so the report describes it as it was before"
            warnings.warn(stale, stacklevel=2)
            evaluation = replace(evaluation, warnings=[stale, *evaluation.warnings])
        with writing.replacing(page) as draft:
            draft.write_text(evaluation.html(output.name), "utf-8", "backslashreplace")

    def name_classes(self, names: Sequence[str]) -> None:
        """Start again with an unfitted head for these classes, as wide as the backbone's features now are."""
        self.head, self.class_names = self._head_for(names), list(names)

    @override
    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> torch.Tensor:
        if self.unfamiliar_above is None:
            return super().predict_step(batch, batch_idx, dataloader_idx)
        rows = batches.features_of(self.backbone, batches.inputs_of(batch))
        logits, self.last_unfamiliar = inference.classify(self.head, rows, self.unfamiliar_above)
        return logits.softmax(-1)

    @override
    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if self.class_names is None and (names := getattr(data, "class_names", None)):
            self.name_classes(names)
        if self.class_names is None and stage == "fit":
            raise ValueError(
                "the classes are unknown: give the data module a train_dir, or the model class_names"
            )
        is_new = self.preprocessing.levels is None and not self.head.is_fitted
        if is_new and isinstance(data, ImageFolderData):
            self.preprocessing = replace(self.preprocessing, levels=data.levels())

    @override
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        settings = {name: value for name, value in self.hparams.items() if not name.startswith("_")}
        found = {"class_names": self.class_names, "preprocessing": asdict(self.preprocessing)}
        checkpoint["hyper_parameters"] = settings | found | {"weights": None, "pretrained": False}
        checkpoint["unfamiliar_above"] = self.unfamiliar_above
        transformers_checkpoints.describe(self, checkpoint)

    @override
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["class_names"]
        if self.class_names is None:
            self.name_classes(saved)
        elif self.class_names != saved:
            raise ValueError(
                f"the checkpoint has the classes {saved}, not {self.class_names}. "
                "Open it with ImageClassifier.load_from_checkpoint"
            )
        self.preprocessing = Preprocessing(**checkpoint["hyper_parameters"]["preprocessing"])
        self.unfamiliar_above = checkpoint.get("unfamiliar_above")
        transformers_checkpoints.rename_weights(self, checkpoint)

    @override
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """What `setup` found goes beside the keys, since only a state_dict comes back from `ddp_spawn`."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {}).get(prefix[:-1], {})
        metadata.update(class_names=self.class_names, levels=self.preprocessing.levels)

    @override
    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        if self.class_names is None and local_metadata.get("class_names"):
            self.name_classes(local_metadata["class_names"])
        if local_metadata.get("levels"):
            self.preprocessing = replace(self.preprocessing, levels=local_metadata["levels"])
        self._version = local_metadata.get("version", self._version)
        if self._fit_to_patches is not None:
            self._fit_to_patches.is_on = self._version > 1
        scales = state_dict.get(f"{prefix}backbone.scales")
        if self._version == 1 and scales is not None and len(scales) != self.head.in_features:
            self.head = self._new_head(self.head.num_classes, self.head.priors, len(scales))
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def _fitted_classes(self) -> list[str]:
        if self.class_names is None or not self.head.is_fitted:
            raise NotFittedError(
                "this ImageClassifier is not fitted. Make one with from_images or load_from_checkpoint"
            )
        return self.class_names

    def _head_for(self, names: Sequence[str], width: int | None = None) -> ImprovedRQDAHead:
        priors = (
            self.head.priors if self._named_priors is None else priors_by_label(self._named_priors, names)
        )
        return self._new_head(len(names), priors, width)

    def _new_head(self, classes: int, priors: Any, width: int | None = None) -> ImprovedRQDAHead:
        old = self.head
        if width is None:
            width = self.backbone.out_features if isinstance(self.backbone, PooledStages) else old.in_features
        settings: dict[str, Any] = {"gamma": old.gamma, "pooling": old.pooling, "max_rank": old.max_rank}
        return ImprovedRQDAHead(width, classes, old.estimator, priors=priors, **settings).to(old.device)


def priors_by_label(priors: Any, names: Sequence[str]) -> Any:
    """YAML reads a class called 7 as a number."""
    if not isinstance(priors, Mapping):
        return priors
    return in_class_order({str(name): weight for name, weight in priors.items()}, names)


def _changed(own: Preprocessing, changes: dict[str, Any]) -> Preprocessing:
    known = [field.name for field in fields(own)]
    if unknown := [name for name in changes if name not in known]:
        raise ValueError(f"preprocessing has no field {unknown[0]!r}; it has {', '.join(known)}")
    return replace(own, **changes)


def _embedding_width(network: torch.nn.Module, image: torch.Tensor, prepare: Preprocessing, name: str) -> int:
    try:
        with torch.no_grad():
            return batches.features_of(network.eval(), image).shape[1]
    except (AssertionError, RuntimeError, ValueError) as error:
        raise ValueError(f"{name} does not take images of size {prepare.size}: {error}") from None
