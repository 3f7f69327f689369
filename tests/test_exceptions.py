"""Warnings have classes and fields."""

import ast
import copy
import pickle
import warnings
from pathlib import Path

import pytest
import torch
from helpers import ROOT, assert_close, blobs
from photos import SETTINGS, write_photos, write_weights
from xdist.remote import serialize_warning_message
from xdist.workermanage import unserialize_warning_message

from rqda_torch import ImprovedRQDAHead, exceptions
from rqda_torch.lightning import ImageClassifier


def test_a_warning_names_its_classes_and_the_report_repeats_it_by_name():
    rows, labels = blobs((30, 1, 30), 6, gap=4)
    head = ImprovedRQDAHead(6, 5)
    with pytest.warns(exceptions.FitWarning) as caught:
        head.fit(rows, labels)
    expected = [exceptions.EmptyClassWarning, exceptions.SingleGroupWarning]
    assert [(record.category, record.message.classes) for record in caught] == [
        *zip(expected, [[3, 4], [1]], strict=True)
    ]
    report = head.report("abcde")
    assert [(type(warning), warning.classes) for warning in report.warnings] == [
        *zip(expected, [["d", "e"], ["b"]], strict=True)
    ]
    assert "warnings" not in report.to_dict()


def test_related_rows_can_be_made_an_error_that_has_both_estimates():
    rows, labels = blobs((20, 40), 30, gap=1.5)
    rows, labels = rows.repeat(5, 1) + 0.05 * torch.randn(300, 30), labels.repeat(5)
    head = ImprovedRQDAHead(30)
    with warnings.catch_warnings(action="error"), pytest.raises(exceptions.RelatedRowsWarning) as caught:
        head.fit(rows, labels)
    assert not head.is_fitted
    with warnings.catch_warnings(action="ignore"):
        careful, naive = (
            ImprovedRQDAHead(30, detect_related=flag).fit(rows, labels) for flag in (True, False)
        )
    assert_close(
        [caught.value.estimated_error, caught.value.naive_error],
        [careful.estimated_error, naive.estimated_error],
    )


def test_a_recall_that_cannot_be_promised():
    head = ImprovedRQDAHead(6).fit(*blobs((15, 60), 6, gap=3))
    with pytest.warns(exceptions.RecallWarning) as caught:
        head.set_min_recall(0.99)
    assert vars(caught[0].message) == {"label": 0, "rows": 15, "recall": 0.99, "confidence": 0.9}


@pytest.mark.parametrize(
    "warning",
    [
        exceptions.RelatedRowsWarning(["dent"], 0.2, naive_error=0.01, row="image"),
        exceptions.NoSignalWarning(),
        exceptions.TargetWarning(["dent"], "precision", 0.9, 0.9, 0.7, "data"),
        exceptions.RefitNeededWarning(undecided=0.1),
        exceptions.RecallWarning("dent", 9, 0.95, 0.9),
        exceptions.DriftWarning(0.4, 0.9),
        exceptions.SkippedInputWarning("skipped two", ["a", "b"]),
        exceptions.UnreadableImagesWarning(["a.jpg is empty"]),
    ],
)
def test_warnings_survive_pickling_and_the_workers_of_pytest_xdist(warning):
    sent = warnings.WarningMessage(warning, type(warning), "train.py", 1)
    for other in (pickle.loads(pickle.dumps(warning)), copy.deepcopy(warning)):
        assert (type(other), vars(other), other.args) == (type(warning), vars(warning), warning.args)
    assert isinstance(unserialize_warning_message(serialize_warning_message(sent)).message, Warning)


def test_the_package_issues_no_bare_text():
    for path in (ROOT / "rqda_torch").rglob("*.py"):
        calls = (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Call))
        for call in (call for call in calls if ast.unparse(call.func) in ("warn", "warnings.warn")):
            assert not isinstance(call.args[0], ast.Constant | ast.JoinedStr), f"{path}:{call.lineno}"


def test_a_warning_is_issued_once_and_points_at_the_callers_line():
    write_weights(), write_photos("photos", (1, 6, 7))
    Path("photos/猫/notes.txt").touch()
    with warnings.catch_warnings(record=True, action="always") as caught:
        ImprovedRQDAHead(6, 3).fit(*blobs((30, 30), 6))
        ImageClassifier.from_images("photos", **SETTINGS).predict_images("photos/bébé", coverage=0.99)
    categories = [record.category for record in caught]
    for name in ("EmptyClassWarning", "SkippedInputWarning", "SingleGroupWarning", "CoverageWarning"):
        assert categories.count(getattr(exceptions, name)) == 1
    assert {record.filename for record in caught} == {__file__}
