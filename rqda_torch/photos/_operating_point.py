"""A recall target, by class name."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rqda_torch._core.notices import naming_classes
from rqda_torch.head import ImprovedRQDAHead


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
