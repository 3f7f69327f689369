"""The parts of a fitted photo model, and the settings of its head by class name."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import nn

from rqda_torch._core.base import NotFittedError
from rqda_torch._core.inputs import in_class_order
from rqda_torch._core.notices import naming_classes
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch.head import ImprovedRQDAHead


class Model(NamedTuple):
    backbone: nn.Module
    head: ImprovedRQDAHead
    prepare: Preprocessing
    class_names: list[str]
    limit: float | None  # The `ood_score` above which an image is unfamiliar.

    @classmethod
    def of(cls, classifier: Any) -> "Model":
        """Return the parts that a `PhotoClassifier` has now."""
        head, names = classifier.head, classifier.class_names
        if names is None or not head.is_fitted:
            raise NotFittedError(
                f"this {type(classifier).__name__} is not fitted. Make one with from_images or "
                "load_from_checkpoint"
            )
        return cls(classifier.backbone, head, classifier.preprocessing, names, classifier.unfamiliar_above)


def new_head(settings: Mapping[str, Any], names: Sequence[str], width: int) -> ImprovedRQDAHead:
    """Return an unfitted head for these classes. The priors among its `settings` may be by name."""
    priors = priors_by_label(settings["priors"], names)
    return ImprovedRQDAHead(width, len(names), **{**settings, "priors": priors})


def priors_by_label(priors: Any, names: Sequence[str]) -> Any:
    """YAML reads a class called 7 as a number."""
    if not isinstance(priors, Mapping):
        return priors
    return in_class_order({str(name): weight for name, weight in priors.items()}, names)


class RecallTarget(NamedTuple):
    label: int
    names: Sequence[str]
    recall: float

    @classmethod
    def of(cls, min_recall: Mapping[str, float], names: Sequence[str]) -> "RecallTarget":
        if not isinstance(min_recall, Mapping) or len(min_recall) != 1:
            raise ValueError(
                "min_recall takes one class and its recall, since raising one recall lowers the others, "
                f"not {min_recall!r}"
            )
        ((name, recall),) = min_recall.items()
        if str(name) not in names:
            raise ValueError(f"min_recall names {name!r}, which is not among the classes {names[:20]}")
        if not 0 < recall < 1:
            raise ValueError(f"min_recall must be between 0 and 1, both excluded, not {recall:g}")
        return cls(names.index(str(name)), names, recall)

    def apply(self, head: ImprovedRQDAHead) -> None:
        if math.isnan(head.report().classes[self.label].recall):
            raise ValueError(f"min_recall needs more independent images of {self.names[self.label]!r}")
        with naming_classes(self.names):
            head.set_min_recall(self.recall, self.label)
