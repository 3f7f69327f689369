"""Fit the head to embedded images, and find out how good it is."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._cli.folder import features, findings
from rqda_torch._cli.operating_point import OperatingPoint
from rqda_torch._cli.summary import Measurement
from rqda_torch._vision.items import Item, groups_of, labels_of
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning.module import ImageClassifier
from rqda_torch.report import FitReport

_HELD_OUT_SPLITS = {"val": "Validation", "test": "Test"}


@dataclass(frozen=True)
class Assessment:
    items: list[Item]  # The training images come first.
    report: FitReport
    measurements: list[Measurement]
    confusion: Tensor  # (K, K), of the first measurement, or else of the training images while left out
    suspects: list[findings.Suspect]
    duplicates: list[tuple[int, int]]


def fit_and_assess(
    model: ImageClassifier,
    items: list[Item],
    embedded: Tensor,
    choices: list[features.Choice],
    operating_point: OperatingPoint,
) -> Assessment:
    names = model.class_names or []
    labels = torch.tensor(labels_of(items, names))
    training = torch.tensor([item.split == "train" for item in items])
    known, groups = labels[training], groups_of([item for item in items if item.split == "train"])

    def fit(head: ImprovedRQDAHead, rows: Tensor) -> ImprovedRQDAHead:
        with warnings.catch_warnings():  # The report repeats them, with the names of the classes.
            warnings.filterwarnings("ignore", "(?!.*ignores groups)", module="rqda_torch._fitting")
            return head.fit(rows, known, groups=groups)

    rows = features.fit_best(model, choices, embedded, training, fit)
    operating_point.apply(model)
    seen, judge = rows[training], model.head
    if judge.estimator == "loo":
        scores = judge.held_out_ood_score(seen, known, groups=groups)
        model.unfamiliar_above = findings.unfamiliar_above(scores, known)
    else:  # It has no held-out scores, so a default head looks for wrong labels.
        judge = fit(ImprovedRQDAHead(rows.shape[1], len(names)), seen)
    held_out = judge.held_out_logits(seen, known, groups=groups)

    matrices = {}
    for split, title in _HELD_OUT_SPLITS.items():
        if own := [row for row, item in enumerate(items) if item.split == split]:
            matrices[title] = findings.confusion(labels[own], model.head.predict(rows[own]), len(names))
    scored = ~held_out.isnan().any(1)
    left_out = findings.confusion(known[scored], held_out[scored].argmax(1), len(names))
    return Assessment(
        items=items,
        report=model.head.report(names),
        measurements=[Measurement(title, each.sum(1), each.diagonal()) for title, each in matrices.items()],
        confusion=next(iter(matrices.values()), left_out),
        suspects=findings.suspects(held_out, known),
        duplicates=findings.near_duplicates(rows),
    )
