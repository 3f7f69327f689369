"""A closed-form, self-tuning classifier head for pretrained networks and imbalanced labels."""

from rqda_torch import theory
from rqda_torch._base import NotFittedError
from rqda_torch.head import ImprovedRQDAHead, StandardRQDAHead
from rqda_torch.report import FitReport
from rqda_torch.statistics import ClassStatistics

__all__ = ["ClassStatistics", "FitReport", "ImprovedRQDAHead", "NotFittedError", "StandardRQDAHead", "theory"]
