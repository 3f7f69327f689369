"""The report and the operating point."""

import json

import numpy as np
import pytest
import torch
from helpers import assert_close, blobs, class_errors, fitted
from matplotlib import pyplot
from scipy.stats import binom, binomtest
from sklearn.metrics import auc, roc_auc_score

from rqda_torch._core.error_estimators import allowed_misses, wilson_interval


def draws(count, rare=60):
    """Fitted heads, each with many more rows from its own distribution."""
    for seed in range(count):
        rows, labels = blobs((rare + 1000, 1200), 8, seed, gap=1.5)
        train = torch.cat([(labels == 0).nonzero()[:rare, 0], (labels == 1).nonzero()[:200, 0]])
        test = torch.ones(len(rows), dtype=torch.bool).index_fill(0, train, False)
        yield fitted(rows[train], labels[train]), rows[test], labels[test]


@pytest.mark.parametrize("estimator", ["loo", "rmt"])
def test_table_and_plain_data(estimator):
    head = fitted(*blobs((12, 40, 90), 6), estimator)
    report = head.report(["ant", "bee", "cicada"])
    assert str(report).splitlines()[3].split()[:2] == ["bee", "40"]
    assert ("optimistic" in str(report)) == (estimator == "rmt")
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data == report.to_dict()
    assert_close(1 - np.mean([row["recall"] for row in data["classes"]]), head.estimated_error)
    assert_close([row["gamma"] for row in data["candidates"] if row["chosen"]], [head.gammas[0]])


def test_interval_and_tolerance_bound_match_scipy():
    low, high = wilson_interval(
        torch.tensor(17 / 20, dtype=torch.float64), torch.tensor(20, dtype=torch.float64)
    )
    assert_close([low, high], binomtest(17, 20).proportion_ci(method="wilson"))
    for rows in (20, 45, 100, 1000):
        misses = allowed_misses(rows, 0.95, 0.9)
        assert binom.cdf(misses, rows, 0.05) <= 0.1 < binom.cdf(misses + 1, rows, 0.05)


@pytest.mark.slow
def test_intervals_cover_and_the_roc_curve_has_the_right_area():
    covered, gaps = [], []
    for head, rows, labels in draws(40):
        report = head.report()
        recalls = 1 - class_errors(head.predict(rows), labels)
        covered += [
            row.recall_low <= recall <= row.recall_high
            for row, recall in zip(report.classes, recalls, strict=True)
        ]
        false_rate, true_rate = report.roc_curve()
        gaps.append(auc(false_rate, true_rate) - roc_auc_score(labels == 0, head.decision_function(rows)))
    assert np.mean(covered) >= 0.9
    assert abs(np.mean(gaps)) < 0.02


def test_a_minimum_recall_holds_about_as_often_as_promised():
    recalls = [
        1 - class_errors(head.set_min_recall(0.9).predict(rows), labels)[0]
        for head, rows, labels in draws(40, 100)
    ]
    assert np.mean([recall >= 0.9 for recall in recalls]) >= 0.8
    assert np.mean(recalls) < 0.97


def test_a_minimum_recall_says_when_it_cannot_be_promised():
    rows, labels = blobs((20, 40, 90), 6)
    head = fitted(rows, labels)
    with pytest.warns(UserWarning, match="class 0 has 20 rows.*64%"):
        head.set_min_recall(0.95)
    assert class_errors(head.predict(rows), labels)[0] == 0
    assert torch.equal(head.set_priors("uniform")(rows), fitted(rows, labels)(rows))
    for arguments, message in (((95,), "between 0 and 1"), ((0.9, 7), "label 7")):
        with pytest.raises(ValueError, match=message):
            head.set_min_recall(*arguments)
    with pytest.raises(ValueError, match="loo"):
        fitted(rows, labels, "rmt").set_min_recall(0.9)


@pytest.mark.parametrize("settings", [{}, {"estimator": "rmt"}, {"gamma": 0, "pooling": 0}])
def test_plots_draw_the_reported_numbers(settings):
    report = fitted(*blobs((20, 90), 6), **settings).report()
    assert list(report.plot_recall().lines[0].get_ydata()) == [row.recall for row in report.classes[::-1]]
    assert list(report.plot_roc().lines[0].get_ydata()) == report.roc_curve()[1]
    drawn = {loss for line in report.plot_tuning().lines for loss in line.get_ydata()}
    assert drawn == {candidate.loss for candidate in report.candidates}
    pyplot.close("all")
