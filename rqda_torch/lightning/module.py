"""The ready-made LightningModules."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_only

from rqda_torch._backbones import loading
from rqda_torch._backbones.stages import FitToPatches
from rqda_torch._core.base import NotFittedError
from rqda_torch._core.inputs import as_integer
from rqda_torch._core.notices import recording, warn
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch.exceptions import ChangedHeadWarning
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning._frozen import RQDAClassifierModule
from rqda_torch.lightning._image_module import ImageModule
from rqda_torch.lightning._refit import batches
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.photos import _cache as caching
from rqda_torch.photos import _defaults as defaults
from rqda_torch.photos import _export as export
from rqda_torch.photos import _inference as inference
from rqda_torch.photos import _pipeline as pipeline
from rqda_torch.photos import _selection as selection
from rqda_torch.photos import _writing as writing
from rqda_torch.photos._embedding import Machine
from rqda_torch.photos._evaluation import Evaluation
from rqda_torch.photos._predictions import Predictions
from rqda_torch.vision import PooledStages

__all__ = ["ImageClassifier", "RQDAClassifierModule"]

_Source = str | os.PathLike[str] | ImageFolderData


class ImageClassifier(ImageModule):
    """A pretrained image backbone, by name, with its preprocessing and a head.

    `from_images` fits one to a folder of photos; or construct one, and give it to a `Trainer`.
    Its checkpoints hold the weights, the class names and the preprocessing, and open without a download.

    Args:
        backbone: "timm/NAME" or "torchvision/NAME", such as "torchvision/resnet50.IMAGENET1K_V1"; or an image
            model of the `transformers` library, such as "facebook/dinov2-small" or a folder that holds one.
        weights: A local file of weights for that backbone, in place of a download.
        image_size: What the backbone sees: the side of a square, or a height and a width. By default, the
            size that it was trained at.
        estimator: "loo", "rmt" or "paper".
        gamma: Regulariser of the rarest class, or "auto".
        pooling: Weight of the pooled covariance, or "auto".
        priors: "uniform", "empirical", or one weight per class, as a list or by name.
        class_names: One name per label. By default, those of the data module.
        preprocessing: Replaces fields of the backbone's own: size, resize, mean, std, interpolation,
            crop_mode ("whole" crops nothing), and levels (black and white in images of more than 8 bits).
        pretrained: False leaves the weights random, for a checkpoint to fill in.
        max_rank: Directions that each class keeps: "auto", a number, or None for all.
        detect_related: Whether the head looks for related images that no groups name, and allows for them.
        stages: The stages, from 1 to 4, whose means are the features. By default, only the last.
        spreads: The stages whose standard deviations over the image are features too.
        centres: The stages whose means with more weight in the middle of the image are features too.
        views: "mirror", "flip" or both. Each image is averaged with those views of it.
        patches: Whether `fit_images` adds features of the patches that tell each class, which find small
            defects. By default `from_images` adds them if they help, unless it is told what to pool.
        backbone_config: A `transformers` backbone's config. A checkpoint gives it, to spare a download.
    """

    evaluation: Evaluation | None = None  # What the fit to photos found. It is not in a checkpoint.
    _chooses_features = False

    def __init__(
        self,
        backbone: str = "timm/resnet18.a1_in1k",
        weights: str | None = None,
        image_size: int | list[int] | None = None,
        estimator: str = "loo",
        gamma: float | str = "auto",
        pooling: float | str = "auto",
        priors: list[float] | dict[Any, float] | str = "uniform",
        class_names: list[str] | None = None,
        preprocessing: dict[str, Any] | None = None,
        pretrained: bool = True,
        *,
        max_rank: int | str | None = "auto",
        detect_related: bool = True,
        stages: list[int] | None = None,
        spreads: list[int] | None = None,
        centres: list[int] | None = None,
        views: list[str] | str | None = None,
        patches: bool | None = None,
        backbone_config: dict[str, Any] | None = None,
    ) -> None:
        network, own = loading.load(backbone, weights, image_size, pretrained, backbone_config)
        prepare = _changed(own, preprocessing or {})
        fit_to_patches, image = FitToPatches.of(network), torch.zeros(1, 3, *prepare.shape)
        width = _embedding_width(network, fitted := fit_to_patches(image), prepare, backbone)
        if stages is not None or spreads or centres or views or patches:
            pools: dict[str, Any] = {"spreads": spreads or (), "centres": centres or (), "views": views or ()}
            network = PooledStages(
                network, [4] if stages is None else stages, **pools, image_size=prepare.shape
            )
            width = network.out_features
        elif fitted is not image:
            network.register_forward_pre_hook(fit_to_patches.as_pre_hook)
        # Until the classes are known, a head of any size holds the settings.
        head = ImprovedRQDAHead(
            width,
            2,
            estimator,
            gamma=gamma,
            pooling=pooling,
            max_rank=max_rank,
            detect_related=detect_related,
        )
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
        with recording(notes):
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
        patches = self.hparams.get("patches")
        job = pipeline.Job(
            sources=source,
            backbone=self.backbone,
            backbone_name=self.hparams["backbone"],
            preprocessing=self.preprocessing,
            new_head=self._head_for,
            class_names=None if self.head.is_fitted else self.class_names,
            chooses_features=self._chooses_features,
            patches=patches if self._chooses_features else bool(patches),
            min_recall=min_recall,
        )
        folder = (
            None if not cache else caching.default_folder() if cache is True else Path(cache).expanduser()
        )
        machine = Machine(trainer, source.batch_size, source.num_workers, folder, progress)
        self.evaluation = pipeline.fit(job, machine)

        self.backbone, self.head, self.preprocessing, self.class_names, self.unfamiliar_above = (
            self.evaluation.model
        )
        self._chooses_features = False
        if isinstance(self.backbone, PooledStages):
            stages, spreads, centres, _ = selection.pooled_by(self.backbone)
            self.hparams.update(stages=stages, spreads=spreads, centres=centres)
            self.hparams["patches"] = self.backbone.patch_features is not None
        errors = {
            f"{measurement.title.lower()}/balanced_error": measurement.error
            for measurement in self.evaluation.measurements
        }
        for logger in trainer.loggers if trainer else []:
            logger.log_metrics({"head/estimated_error": self.head.estimated_error, **errors}, step=0)
            logger.finalize("success")
        return self

    def predict_images(
        self,
        images: Any,
        *,
        batch_size: int | None = None,
        heat_maps: bool = False,
        coverage: float | None = None,
    ) -> Predictions:
        """Classify images, as `rqda-torch predict` does, on the device that the model is on.

        Args:
            images: A folder, a table that lists images, one image, or several. An image is a path, a
                Pillow image, or a `uint8` RGB array `(height, width, 3)`.
            batch_size: Images that the backbone takes at once.
            heat_maps: Whether to show what in each image drove its class. It takes a second pass.
            coverage: If given, each image gets the classes that it may be, as by the head's `predict_set`.

        Returns:
            `classes`, `probabilities`, `unfamiliar`, `candidates`, `paths` and `heat_maps`, a row an image.

        Raises:
            OSError: If a file that was named cannot be read. One in a folder is left out, with a warning.
        """
        size = defaults.batch_size() if batch_size is None else as_integer(batch_size, "batch_size", 1)
        return inference.predict(self._fitted(), images, size, heat_maps, coverage)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `load_from_checkpoint` and the command line, whole or not at all.

        If the model has an `evaluation`, its HTML report goes beside that, with the suffix ".html".
        Under DDP, only the first rank writes.

        Args:
            path: Of the checkpoint.

        Raises:
            OSError: It cannot be written. An earlier file stays as it was.
        """
        names = self._fitted().class_names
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
            warn(stale := ChangedHeadWarning())
            evaluation = replace(
                evaluation, warnings=[str(stale), *evaluation.warnings], model=self._fitted()
            )
        with writing.replacing(page) as draft:
            draft.write_text(evaluation.html(output.name), "utf-8", "backslashreplace")

    def export_onnx(self, path: str | os.PathLike[str], *, input: str = "float32") -> list[Path]:
        """Write the backbone and the head as an ONNX graph, as `rqda-torch export` does.

        Args:
            path: The file. It is replaced only once ONNX Runtime has reproduced the model.
            input: "uint8" takes decoded RGB images of any size, `(batch, height, width, 3)`, and resizes and
                normalises them in the graph. "float32" takes what `preprocessing` gives.

        Returns:
            The files written: `path`, and for weights of over 1.5 GB, `path` with ".data" added.
        """
        return export.write_onnx(self._fitted(), writing.writable(Path(path)), input)

    def _fitted(self) -> inference.Model:
        if self.class_names is None or not self.head.is_fitted:
            raise NotFittedError(
                "this ImageClassifier is not fitted. Make one with from_images or load_from_checkpoint"
            )
        return inference.Model(
            self.backbone, self.head, self.preprocessing, self.class_names, self.unfamiliar_above
        )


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
