"""Costs, and floors on recall and precision, against simulation and scikit-learn."""

import copy
import io
import pickle
import random
import warnings

import numpy as np
import pytest
import torch
from helpers import assert_close, assert_same_state, class_errors, fitted, spherical
from scipy.stats import norm
from sklearn.metrics import precision_recall_curve

from rqda_torch import ImprovedRQDAHead
from rqda_torch.exceptions import LearntRowsWarning, RecallWarning, TargetWarning

pytestmark = pytest.mark.filterwarnings("error::rqda_torch.exceptions.TargetWarning")


def recalls(head, rows, labels):
    return 1 - class_errors(head.predict(rows), labels)


def precision(head, rows, labels, label, prevalence):
    weights = (torch.tensor(prevalence, dtype=torch.float64) / labels.bincount())[labels]
    is_alarm = head.predict(rows) == label
    return float(weights[is_alarm & (labels == label)].sum() / weights[is_alarm].sum())


def reloaded(head):
    torch.save(head.state_dict(), file := io.BytesIO())
    file.seek(0)
    fresh = ImprovedRQDAHead(head.in_features, head.num_classes)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize("estimator", ["loo", "rmt"])
@pytest.mark.parametrize("ratio", [5, 100])
def test_costs_come_near_the_bayes_risk(estimator, ratio):
    head = fitted(*spherical((3000, 150), gap=1.5), estimator).set_costs([1, ratio], prevalence=[99, 1])
    thresholds = np.linspace(-6, 8, 2001)
    least = (0.99 * norm.sf(thresholds) + 0.01 * ratio * norm.cdf(thresholds - 1.5 * 2**0.5)).min()
    errors = 1 - recalls(head, *spherical((100_000, 20_000), gap=1.5))
    cost = float(0.99 * errors[0] + 0.01 * ratio * errors[1])
    assert cost < 1.12 * least
    assert head.report().expected_cost == pytest.approx(cost, rel=0.2)


def test_costs_multiply_the_prevalence_that_was_last_given():
    rows, labels = spherical((300, 60, 40))
    head = fitted(rows, labels)

    def assert_priors(priors):
        assert_close(head(rows), fitted(rows, labels, priors=priors)(rows))

    head.set_costs({2: 10}), assert_priors([300, 60, 400])
    head.set_costs([1, 2, 3], prevalence=[5, 1, 1]), assert_priors([5, 2, 3])
    head.set_costs([1, 2, 4]), assert_priors([5, 2, 4])
    head.set_priors([7, 1, 0]), assert_priors([7, 2, 0])
    head.set_costs([1, 3, 3], "empirical"), assert_priors([300, 180, 0])
    head.set_costs(None), assert_priors([7, 1, 0])
    head.set_costs([1, 1, 1]), assert_priors([7, 1, 0])
    head = pickle.loads(pickle.dumps(ImprovedRQDAHead(12, 3, priors=[8, 1, 1]).set_costs([1, 1, 5])))
    head.fit(rows, labels), assert_priors([8, 1, 5])


@pytest.mark.parametrize("estimator", ["loo", "rmt"])
def test_probabilities_under_other_priors_change_nothing(estimator):
    rows, labels = spherical((300, 0, 60, 40))
    head = fitted(rows, labels, estimator).set_costs([1, 1, 5, 20])
    if estimator == "loo":
        head.set_min_recall(0.9, 0)
    before = head.state_dict()
    for priors in ("empirical", "uniform", [1, 1, 0, 3]):
        expected = copy.deepcopy(head).clear_targets().set_costs(None).set_priors(priors).predict_proba(rows)
        assert_close(head.predict_proba(rows, priors=priors), expected)
        assert_close(head.predict_proba(rows.float(), priors), expected, 1e-4)
    assert_same_state(head.state_dict(), before)


def test_a_floor_that_holds_already_moves_nothing():
    rows, labels = spherical((600, 200), gap=5)
    head, before = fitted(rows, labels), fitted(rows, labels)(rows)
    assert torch.equal(head.set_min_recall(0.9).set_min_recall(0.9, 0).set_min_precision(0.5)(rows), before)
    rows, labels = spherical((600, 200), gap=1.5)
    before = (head := fitted(rows, labels).set_costs([1, 2]))(rows)
    assert torch.equal(head.set_min_precision(0.3)(rows), before)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "prevalence"), [(0.8, [10, 1]), (0.2, [10, 1]), (0.3, [100, 1])])
def test_a_precision_holds_as_often_as_promised_with_nearly_the_most_recall(target, prevalence):
    rows, labels = spherical((60_000, 6000), width=4, gap=1.8)
    weights, held, lost = (torch.tensor(prevalence) / labels.bincount())[labels], [], []
    for _ in range(10):
        head = fitted(*spherical((3000, 300), width=4, gap=1.8)).set_min_precision(target, 1, prevalence)
        held.append(precision(head, rows, labels, 1, prevalence) >= target)
        curve = precision_recall_curve(labels, head.predict_proba(rows)[:, 1], sample_weight=weights)
        lost.append(curve[1][curve[0] >= target].max() - recalls(head, rows, labels)[1])
    assert sum(held) >= 9
    assert np.mean(lost) < 0.1


def test_several_targets_hold_together_and_can_be_cleared():
    training, test = spherical((1500, 400, 300, 300), gap=2.2), spherical((9000,) * 4, gap=2.2)
    head = fitted(*training, priors="empirical")
    plain = head(test[0])
    assert (recalls(head, *test)[1:3] < 0.85).all()
    head.set_min_recall(0.85, 1).set_min_recall(0.85, 2).set_min_precision(0.85, 3, "empirical")
    assert (recalls(head, *test)[1:3] > 0.84).all()
    assert precision(head, *test, 3, [1500, 400, 300, 300]) > 0.85
    assert [target.label for target in head.clear_targets(2).operating_point.targets] == [1, 3]
    assert recalls(head, *test)[2] < 0.85
    assert torch.equal(head.clear_targets()(test[0]), plain)


@pytest.mark.parametrize("second", ["recall", "precision"])
def test_in_a_conflict_the_first_target_holds_and_the_warning_says_what_the_second_reached(second):
    head, test = fitted(*spherical((2000, 500), gap=1.5)), spherical((30_000, 30_000), gap=1.5)
    head.set_min_recall(0.95, 1)
    with pytest.warns(TargetWarning, match=f"{second} target of 80% .* together") as caught:
        head.set_min_recall(0.8, 0) if second == "recall" else head.set_min_precision(0.8, 1)
    assert recalls(head, *test)[1] > 0.94
    real = recalls(head, *test)[0] if second == "recall" else precision(head, *test, 1, [4, 1])
    assert real - 0.06 < caught[0].message.reached < real + 0.01
    assert [warning.classes for warning in head.report("ab").warnings] == [
        ["a" if second == "recall" else "b"]
    ]


def test_a_precision_that_the_data_cannot_promise_warns_and_gets_no_worse():
    head, test = fitted(*spherical((150, 20), gap=1.5)), spherical((30_000, 30_000), gap=1.5)
    before = precision(head, *test, 1, [150, 20])
    with pytest.raises(TargetWarning):  # As an error, it leaves the head as it was.
        head.set_min_precision(0.99)
    assert not head.operating_point.targets
    with pytest.warns(TargetWarning, match="at no threshold") as caught:
        head.set_min_precision(0.99)
    assert precision(head, *test, 1, [150, 20]) > max(before, caught[0].message.reached)


def test_the_target_of_a_class_that_is_ruled_out_or_absent_waits():
    rows, labels = spherical((300, 200, 100), gap=1)
    head = fitted(rows, labels).set_min_recall(0.9)
    expected = head(rows)
    assert head.set_priors([1, 1, 0]).predict(rows).max() == 1
    assert [warning.cause for warning in head.report().warnings] == ["ruled out"]
    assert torch.equal(head.set_priors("uniform")(rows), expected)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        head.fit(rows[:500], labels[:500])
    assert [record.message.cause for record in caught if record.category is TargetWarning] == ["no scores"]
    with warnings.catch_warnings(action="ignore"):  # Two samples a class give no out-of-fold scores at all.
        assert head.fit(*spherical((2, 2, 2))).report().warnings[-1].cause == "no scores"
    assert torch.equal(head.fit(rows, labels)(rows), expected)
    head.set_priors([1, 0, 1])
    with pytest.warns(TargetWarning, match="rules the class out"):
        assert 1 not in head.set_min_recall(0.9, 1).predict(rows)


@pytest.mark.slow
def test_targets_among_many_classes():
    head, test = fitted(*spherical([150] * 40, width=40, gap=3)), spherical([1000] * 40, width=40, gap=3)
    assert recalls(head, *test)[:10].mean() < 0.78
    head.set_min_precision(0.6, 39)
    for label in range(10):
        head.set_min_recall(0.8, label)
    assert (recalls(head, *test)[:10] >= 0.8).sum() >= 8
    assert precision(head, *test, 39, [1] * 40) >= 0.6


@pytest.mark.filterwarnings("ignore::rqda_torch.exceptions.NoSignalWarning")
def test_features_without_signal_promise_no_precision():
    rows = torch.randn(200, 5, dtype=torch.float64).repeat(2, 1)
    head = fitted(rows, torch.arange(400) // 200)
    with pytest.warns(TargetWarning):
        head.set_min_precision(0.9, 1)
    assert_close([head.report().classes[1].average_precision, head.report().classes[1].roc_auc], [0.5, 0.5])


def test_bad_costs_and_targets_name_the_cause_and_change_nothing():
    rows, labels = spherical((100, 60))
    head = fitted(rows, labels).set_costs([1, 3])
    before = head.state_dict()
    for call, message in [
        (lambda: head.set_costs([1, 2, 3]), "2 finite numbers above 0"),
        (lambda: head.set_costs([[0, 1], [20, 0]]), "cost of missing a sample"),
        (lambda: head.set_costs([0, 1]), "above 0"),
        (lambda: head.set_costs([1, float("nan")]), "finite"),
        (lambda: head.set_costs({2: 5}), "costs names 2"),
        (lambda: head.set_costs([1, 2], prevalence=0.01), "prevalence must be"),
        (lambda: head.set_min_precision(90), "precision must be between 0 and 1"),
        (lambda: head.set_min_precision(0.9, 5), "label 5"),
        (lambda: head.set_min_precision(0.9, prevalence="rare"), "prevalence must be"),
        (lambda: head.set_min_precision(0.9, confidence=1), "confidence"),
        (lambda: head.clear_targets(2), "label 2"),
        (lambda: head.predict_proba(rows, priors=[1]), "priors must be"),
        (lambda: fitted(rows, labels, "rmt").set_min_precision(0.9), "loo"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_same_state(head.state_dict(), before)
    with pytest.warns(LearntRowsWarning):
        head.mark_rows_as_learnt().set_min_precision(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_after_any_steps_every_floor_holds_or_has_warned(seed):
    """The truth is a large sample. A floor fails by chance one time in ten, so it gets a margin."""
    choose, classes = random.Random(seed), 2 + seed % 2
    counts, floors = (900, 300, 300)[:classes], {}
    test = spherical((6000,) * classes, width=4, gap=1.6)
    head = fitted(*spherical(counts, width=4, gap=1.6))

    def weights():
        return [choose.choice([1, 2, 10]) for _ in range(classes)]

    for _ in range(14):
        step = choose.choice(
            ["recall", "precision"] * 2 + ["costs", "priors", "fit", "calibrate", "load", "clear"]
        )
        label, value = choose.randrange(classes), choose.choice([0.5, 0.7, 0.9, 0.999])
        with warnings.catch_warnings(record=True, action="always") as caught:
            if step == "recall":
                head.set_min_recall(value, label)
                floors[step, label] = value, None
            elif step == "precision":
                head.set_min_precision(value, label, prevalence := weights())
                floors[step, label] = value, prevalence
            elif step == "costs":
                head.set_costs(weights(), weights())
            elif step == "priors":
                head.set_priors(weights())
            elif step == "clear":
                head.clear_targets(label)
                floors = {key: floor for key, floor in floors.items() if key[1] != label}
            elif step == "load":
                head = choose.choice([reloaded, copy.deepcopy])(head)
            else:
                getattr(head, step)(*spherical(counts, width=4, gap=1.6))
        said = head.report().warnings if step == "load" else [record.message for record in caught]
        warned = {("recall", each.label) for each in said if isinstance(each, RecallWarning)}
        warned |= {(each.measure, *each.classes) for each in said if isinstance(each, TargetWarning)}
        assert [(target.measure, target.label) for target in head.operating_point.targets] == list(floors)
        for (measure, label), (value, prevalence) in floors.items():
            real = precision(head, *test, label, prevalence) if prevalence else recalls(head, *test)[label]
            assert (measure, label) in warned or real >= value - 0.04, (step, measure, label)
