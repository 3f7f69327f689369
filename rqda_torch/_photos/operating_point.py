"""A recall target, by class name."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from rqda_torch.exceptions import RecallWarning
from rqda_torch.head import ImprovedRQDAHead


class RecallTarget(NamedTuple):
    label: int
    name: str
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
        return cls(names.index(str(name)), str(name), recall)

    def apply(self, head: ImprovedRQDAHead) -> None:
        if math.isnan(head.report().classes[self.label].recall):
            raise ValueError(f"min_recall needs more independent images of {self.name!r}")
        with warnings.catch_warnings(record=True, action="always") as caught:
            head.set_min_recall(self.recall, self.label)
        for warning in (record.message for record in caught):
            named = replace(warning, label=self.name) if isinstance(warning, RecallWarning) else warning
            warnings.warn(named, stacklevel=1)
