"""Images → a pretrained ResNet-18 → the head, in a Lightning run, beside a linear probe."""

import logging
import sys
import warnings
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import recall_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rqda_torch.lightning import DigitsData, ImageClassifier

logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="lightning")
try:
    model = ImageClassifier("timm/resnet18.a1_in1k", image_size=96)
except OSError as error:
    sys.exit(f"The demo stops: {error}")

print("Fitting on scikit-learn's digits, made long-tailed ...")
data = DigitsData()
trainer = Trainer(
    max_epochs=1,
    devices=1,
    limit_val_batches=0,
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
)
trainer.fit(model, data)


@torch.no_grad()
def embed(loader: Any) -> tuple[np.ndarray, np.ndarray]:
    features, labels = zip(*((model.backbone(images), labels) for images, labels in loader), strict=True)
    return torch.cat(features).numpy(), torch.cat(labels).numpy()


(x_train, y_train), (x_test, y_test) = embed(data.train_dataloader()), embed(data.test_dataloader())
probe = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
search = GridSearchCV(probe, {"logisticregression__C": np.logspace(-3, 1, 5)}, cv=3, scoring="neg_log_loss")
adjusted = search.fit(x_train, y_train).decision_function(x_test) - np.log(np.bincount(y_train))

report = model.head.report()
recalls = np.array(
    [
        [row.recall for row in report.classes],
        recall_score(y_test, model.head.predict(x_test), average=None),
        recall_score(y_test, adjusted.argmax(1), average=None),
    ]
)
print(f"\nRecall on {len(y_test)} held-out images\ndigit  training rows  head's estimate     head    probe")
for row, (estimate, head, linear) in zip(report.classes, recalls.T, strict=True):
    print(f"{row.name:>5} {row.count:14.0f} {estimate:16.1%} {head:8.1%} {linear:8.1%}")
print("balanced error       {:16.1%} {:8.1%} {:8.1%}".format(*(1 - recalls.mean(1))))
print("The probe is a logit-adjusted logistic regression, with C chosen by 3-fold cross-validation.")
