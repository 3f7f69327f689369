"""Lightning integration: a callback that refits the head, and ready-made modules."""

from typing import TYPE_CHECKING

from rqda_torch._lazy import importer

__all__ = [
    "DigitsData",
    "FashionMNISTData",
    "ImageClassifier",
    "ImageFolderData",
    "RQDAClassifierModule",
    "RQDARefitCallback",
]

if TYPE_CHECKING:
    from rqda_torch.lightning.callback import RQDARefitCallback
    from rqda_torch.lightning.data import DigitsData, FashionMNISTData, ImageFolderData
    from rqda_torch.lightning.module import ImageClassifier, RQDAClassifierModule
else:
    __getattr__ = importer(
        __name__,
        {
            **dict.fromkeys(("DigitsData", "FashionMNISTData", "ImageFolderData"), "data"),
            **dict.fromkeys(("ImageClassifier", "RQDAClassifierModule"), "module"),
            "RQDARefitCallback": "callback",
        },
    )


def __dir__() -> list[str]:
    return [*globals(), *__all__]
