"""How an image classifier learns its classes from the data, and what it keeps in a checkpoint."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from typing_extensions import override

from rqda_torch._backbones import transformers_models
from rqda_torch._backbones.stages import FitToPatches
from rqda_torch._core.inputs import in_class_order
from rqda_torch._core.notices import warn
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch.exceptions import FallbackWarning
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning._frozen import RQDAClassifierModule
from rqda_torch.lightning._refit import batches
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.photos import _inference as inference
from rqda_torch.photos import _selection as selection
from rqda_torch.vision import PooledStages


class ImageModule(RQDAClassifierModule):
    """The Lightning hooks of `ImageClassifier`."""

    unfamiliar_above: float | None = None  # The `ood_score` that few familiar images exceed, if it is known.
    # For the batch of the last `predict_step`:
    last_logits: torch.Tensor | None = None
    last_unfamiliar: torch.Tensor | None = None
    _named_priors: Mapping[Any, float] | None = None  # They wait for the class names.
    _fit_to_patches: FitToPatches | None = None
    _version = 2  # As in `PooledStages`: a state of version 1 was fitted without `FitToPatches`.

    def name_classes(self, names: Sequence[str]) -> None:
        """Start again with an unfitted head for these classes, as wide as the backbone's features now are."""
        self.head, self.class_names = self._head_for(names), list(names)

    @override
    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> torch.Tensor:
        if self.unfamiliar_above is None:
            logits = self(batches.inputs_of(batch))
        else:
            rows = batches.features_of(self.backbone, batches.inputs_of(batch))
            logits, self.last_unfamiliar = inference.classify(self.head, rows, self.unfamiliar_above)
        self.last_logits = logits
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
        if stage == "fit":
            self._drop_patch_features()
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
        transformers_models.describe(self, checkpoint)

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
        transformers_models.rename_weights(self, checkpoint)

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
        if scales is not None and len(scales) != self.head.in_features:
            self.head = self._new_head(self.head.num_classes, self.head.priors, len(scales))
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def _drop_patch_features(self) -> None:
        """They have learnt the labels. A training loop cannot cross-fit them, so its estimate would lie."""
        backbone = self.backbone
        if self.hparams.get("patches") or getattr(backbone, "patch_features", None) is not None:
            warn(
                FallbackWarning(
                    "a Trainer fits without patch features. For those, use fit_images "
                    "(rqda-torch fit FOLDER)",
                    ["patches"],
                )
            )
            self.hparams["patches"] = False
        if isinstance(backbone, PooledStages) and backbone.patch_features is not None:
            self.backbone, self.unfamiliar_above = selection.without_patches(backbone), None
            self.name_classes(self.class_names or [])

    def _head_for(self, names: Sequence[str], width: int | None = None) -> ImprovedRQDAHead:
        priors = (
            self.head.priors if self._named_priors is None else priors_by_label(self._named_priors, names)
        )
        return self._new_head(len(names), priors, width)

    def _new_head(self, classes: int, priors: Any, width: int | None = None) -> ImprovedRQDAHead:
        old = self.head
        if width is None:
            width = self.backbone.out_features if isinstance(self.backbone, PooledStages) else old.in_features
        settings: dict[str, Any] = {
            name: getattr(old, name) for name in ("gamma", "pooling", "max_rank", "detect_related")
        }
        return ImprovedRQDAHead(width, classes, old.estimator, priors=priors, **settings).to(old.device)


def priors_by_label(priors: Any, names: Sequence[str]) -> Any:
    """YAML reads a class called 7 as a number."""
    if not isinstance(priors, Mapping):
        return priors
    return in_class_order({str(name): weight for name, weight in priors.items()}, names)
