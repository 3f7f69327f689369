"""Lightning integration: a callback that refits the head, and ready-made modules."""

from rqda_torch.lightning.callback import RQDARefitCallback
from rqda_torch.lightning.data import DigitsData, FashionMNISTData, ImageFolderData
from rqda_torch.lightning.module import ImageClassifier, RQDAClassifierModule

__all__ = [
    "DigitsData",
    "FashionMNISTData",
    "ImageClassifier",
    "ImageFolderData",
    "RQDAClassifierModule",
    "RQDARefitCallback",
]
