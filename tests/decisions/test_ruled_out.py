"""A prior of 0 rules a class out of predictions, estimates, sets and prevalence."""

import pytest
import torch
from helpers import assert_close, class_errors, fitted, spherical

from rqda_torch import ImprovedRQDAHead
from rqda_torch.exceptions import RefitNeededWarning


def many_classes(classes, spread):
    """A function that draws so many samples of each of the first classes."""
    means = spread * torch.randn(classes, 16, dtype=torch.float64)

    def draw(each, first=classes):
        labels = torch.arange(first).repeat_interleave(each)
        return means[labels] + torch.randn(len(labels), 16), labels

    return draw


def error(head, rows, labels):
    return float((head.predict(rows) != labels).double().mean())


@pytest.mark.parametrize("estimator", ["loo", "rmt"])
def test_a_class_is_not_predicted_however_far_it_lies_from_the_others(estimator):
    rows, labels = spherical((60, 60, 60), gap=3000)
    head = fitted(rows, labels, estimator, priors=[1, 1, 0])
    assert head.predict(rows).max() == head.predict(rows.float()).max() == 1
    assert head.predict_proba(rows)[:, 2].max() < 1e-100
    assert head.report().classes[2].prior == 0


@pytest.mark.parametrize("classes", [4, 60])
def test_sets_and_prevalence_hold_only_the_other_classes(classes):
    draw = many_classes(classes, 0.4 if classes == 4 else 1)
    head = fitted(*draw(100))
    rows, labels = draw(1500, first=2)
    rows, labels = rows[1000:], labels[1000:]
    before = head.predict_set(rows)
    head.set_priors([1, 1] + [0] * (classes - 2))
    sets = head.predict_set(rows)
    assert not sets[:, 2:].any()
    assert all(sets[labels == k, k].double().mean() > 0.83 for k in (0, 1))
    assert sets.sum() < before.sum()
    assert head.predict_set(torch.full((16,), torch.nan)).nonzero()[:, 0].tolist() == [0, 1]
    shares, lower, upper = head.estimate_prevalence(rows)
    assert not upper[2:].any()
    assert_close(shares.sum(), 1)
    assert lower[0] < 0.25 < upper[0] < lower[0] + 0.2


def test_an_estimated_share_never_rules_a_class_out():
    head = fitted(*spherical((200, 200), gap=4))
    far = spherical((300, 0), gap=6)[0]
    head.set_priors(head.estimate_prevalence(logits=head(far)).prevalence)
    assert_close(head.estimate_prevalence(spherical((500, 500), gap=4)[0]).prevalence, [0.5, 0.5], 0.03)


def test_the_estimate_holds_when_most_of_many_classes_are_ruled_out():
    draw = many_classes(100, 1.0)
    head = fitted(*draw(60)).set_priors([1] * 10 + [0] * 90)
    assert_close(head.estimated_error, error(head, *draw(500, first=10)), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("classes", [24, 100])
@pytest.mark.parametrize("remedy", ["fit", "calibrate"])
def test_it_asks_for_a_refit_where_its_scores_cannot_tell_and_is_then_right(classes, remedy):
    draw, priors = many_classes(classes, 0.3), [1] * 3 + [0] * (classes - 3)
    training = draw(120)
    head = fitted(*training)
    with pytest.warns(RefitNeededWarning):
        head.set_priors(priors)
    truth = error(head, *draw(2000, first=3))
    assert head.estimated_error > truth - 0.04
    assert [type(warning) for warning in head.report().warnings] == [RefitNeededWarning]

    rows, labels = training if remedy == "fit" else draw(120)
    getattr(head, remedy)(rows, labels)
    (loaded := ImprovedRQDAHead(16, classes)).load_state_dict(head.state_dict())
    logits = head.held_out_logits(rows, labels) if remedy == "fit" else head(rows)
    counted = class_errors(logits[labels < 3].argmax(1), labels[labels < 3]).mean()
    assert_close(loaded.estimated_error, counted, 0.02)
    assert not loaded.report().warnings
