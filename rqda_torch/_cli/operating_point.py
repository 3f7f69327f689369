"""Priors and a recall target, by class name."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Callback, Trainer
from typing_extensions import override

from rqda_torch._cli.arguments import by_name
from rqda_torch.lightning.module import ImageClassifier, priors_by_label


@dataclass(eq=False)
class OperatingPoint(Callback):
    """It moves the biases of a fitted head. As a callback, it does so before the head is used or saved."""

    priors: Any = None
    min_recall: str | None = None

    def check(self, model: ImageClassifier) -> tuple[int, float] | None:
        """The label and the recall that are wanted of it, if any."""
        if self.min_recall is None:
            return None
        (name, recall), *others = by_name(self.min_recall, "min_recall").items()
        names = model.class_names or []
        if others:
            raise ValueError("--min_recall takes one class, since raising one recall lowers the others")
        if name not in names:
            raise ValueError(f"--min_recall names {name!r}, which is not among the classes {names[:20]}")
        if not 0 < recall < 1:
            raise ValueError(f"--min_recall must be between 0 and 1, both excluded, not {recall:g}")
        return names.index(name), recall

    def apply(self, model: ImageClassifier) -> None:
        names = model.class_names or []
        if self.priors is not None:
            model.head.set_priors(priors_by_label(self.priors, names))
        if (target := self.check(model)) is not None:
            label, recall = target
            if math.isnan(model.head.report().classes[label].recall):
                raise ValueError(f"--min_recall needs more independent images of {names[label]!r}")
            with warnings.catch_warnings(record=True, action="always") as caught:
                model.head.set_min_recall(recall, label)
            for each in caught:
                warnings.warn(
                    str(each.message).replace(f"class {label}", f"class {names[label]}"), stacklevel=1
                )

    @override
    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.apply(pl_module)

    on_validation_epoch_start = on_test_epoch_start = on_predict_epoch_start = on_train_epoch_start
