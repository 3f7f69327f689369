"""The name under which an `ImageClassifier` that was pickled in format 1 finds its preprocessing."""

from rqda_torch._vision.preprocessing import Preprocessing

__all__ = ["Preprocessing"]
