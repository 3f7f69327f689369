"""`--model.priors` and `--min_recall`, for a model that is already fitted."""

from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Callback, Trainer
from typing_extensions import override

from rqda_torch._cli.arguments import by_name
from rqda_torch.lightning._image_module import priors_by_label
from rqda_torch.lightning.module import ImageClassifier
from rqda_torch.photos._operating_point import RecallTarget


@dataclass(eq=False)
class OperatingPoint(Callback):
    """It moves the biases of a fitted head. As a callback, it does so before the head is used or saved."""

    priors: Any = None
    min_recall: str | None = None

    def apply(self, model: ImageClassifier) -> None:
        names = model.class_names or []
        if self.priors is not None:
            model.head.set_priors(priors_by_label(self.priors, names))
        if self.min_recall is not None:
            RecallTarget.of(by_name(self.min_recall, "min_recall"), names).apply(model.head)

    @override
    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.apply(pl_module)

    on_validation_epoch_start = on_test_epoch_start = on_predict_epoch_start = on_train_epoch_start
