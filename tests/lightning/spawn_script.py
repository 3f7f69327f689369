"""Run by test_ddp.py: heads go into processes that torch or Lightning starts, and come back."""

import fast_start  # noqa: F401
import torch
from helpers import assert_close
from training import LABELS, ROWS, Model, assert_head_matches_backbone, loader, trainer

from rqda_torch import ClassStatistics, ImprovedRQDAHead
from rqda_torch.lightning import DigitsData, ImageClassifier, RQDARefitCallback


def child(_, unfitted, fitted, statistics):
    assert_close(unfitted.fit_statistics(statistics)(ROWS), fitted(ROWS))


if __name__ == "__main__":
    classifier = ImageClassifier("timm/test_resnet", image_size=32, pretrained=False)
    run = trainer(strategy="ddp_notebook", devices=2, max_epochs=1, limit_val_batches=0)
    run.fit(classifier, datamodule=DigitsData(12, 5))
    assert [row.count for row in classifier.head.report(classifier.class_names).classes][::9] == [12, 5]

    model = Model()
    trainer(RQDARefitCallback(), strategy="ddp_spawn", devices=2, max_epochs=1).fit(model, loader(), loader())
    assert_head_matches_backbone(model)

    heads = ImprovedRQDAHead(6), ImprovedRQDAHead(6).fit(ROWS, LABELS)
    torch.multiprocessing.spawn(child, (*heads, ClassStatistics(6, 2).update(ROWS, LABELS)))
    print("all started and came back")
