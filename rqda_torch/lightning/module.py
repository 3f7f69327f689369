"""The ready-made LightningModules."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from typing_extensions import override

from rqda_torch._checks.inputs import in_class_order
from rqda_torch._vision import backbones, transformers_checkpoints
from rqda_torch._vision.patches import FitToPatches
from rqda_torch._vision.preprocessing import Preprocessing
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning._frozen import RQDAClassifierModule
from rqda_torch.lightning._refit import batches
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.vision import PooledStages

__all__ = ["ImageClassifier", "RQDAClassifierModule"]


class ImageClassifier(RQDAClassifierModule):
    """A pretrained image backbone, by name, with its preprocessing and a head.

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
        backbone_config: The config of a `transformers` backbone. A checkpoint gives it, in place of a download.
    """

    unfamiliar_above: float | None = None  # The `ood_score` that few familiar images exceed, if it is known.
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

    def name_classes(self, names: Sequence[str]) -> None:
        """Start again with an unfitted head for these classes, as wide as the backbone's features now are."""
        priors = (
            self.head.priors if self._named_priors is None else priors_by_label(self._named_priors, names)
        )
        self.head = self._new_head(len(names), priors)
        self.class_names = list(names)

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
