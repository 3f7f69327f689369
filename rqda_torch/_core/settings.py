"""The settings of a head. A fit keeps those that made it."""

import math
import operator
from dataclasses import dataclass, fields
from typing import Any

from rqda_torch._core import inputs


@dataclass(frozen=True)
class Settings:
    """The arguments of `ImprovedRQDAHead`, which describes them, with its defaults."""

    estimator: str = "loo"
    gamma: float | str = "auto"
    pooling: float | str = "auto"
    priors: str | tuple[float, ...] = "uniform"
    max_rank: int | str | None = "auto"
    ignore_index: int | None = -100
    detect_related: bool = True

    @classmethod
    def of(cls, head: Any) -> "Settings":
        """Return the settings of the next fit of `head`, which has them as attributes, in their plain types.

        Raises a ValueError or a TypeError if one is out of range, or does not suit the estimator.
        """
        estimator, pooling = head.estimator, _as_regulariser(head.pooling, "pooling")
        if head.detect_related not in (True, False):
            raise TypeError(f"detect_related must be True or False, not {head.detect_related!r}")
        if estimator == "paper" and head.num_classes != 2:
            raise ValueError(
                f'"paper" is a binary estimator: it takes two classes, not {head.num_classes}. '
                'Use "rmt" or "loo"'
            )
        if estimator != "loo" and pooling not in ("auto", 0):
            raise ValueError(
                f'pooling={head.pooling} needs estimator="loo"; {estimator!r} does not pool covariances'
            )
        return cls(
            estimator,
            _as_regulariser(head.gamma, "gamma"),
            pooling,
            inputs.as_priors(head.priors, head.num_classes),
            _as_max_rank(head.max_rank),
            inputs.as_ignore_index(head.ignore_index),
            bool(head.detect_related),
        )


SETTING_NAMES = tuple(field.name for field in fields(Settings))


def _as_regulariser(value: Any, name: str) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f'{name} must be "auto" or a finite number that is not negative, not {value!r}')
    return number


def _as_max_rank(value: Any) -> int | str | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f'max_rank must be "auto", None or an integer of at least 1, not {value!r}')
    return operator.index(value)
