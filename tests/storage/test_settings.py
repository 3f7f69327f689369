"""A fit holds the settings that made it, and its out-of-fold OOD scores."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, assert_same_fit, assert_same_state, blobs, spherical

from rqda_torch import ImprovedRQDAHead, StandardRQDAHead

pytestmark = pytest.mark.filterwarnings("ignore::rqda_torch.exceptions.FitWarning")
SETTINGS = [
    {"pooling": 1.0},
    {"gamma": 0.5, "max_rank": 3},
    {"priors": (1.0, 5.0), "detect_related": False},
    {"ignore_index": 255},
]


def samples(ignore_index=-100):
    rows, labels = blobs((50, 70), 12)
    rows[:, 0] *= 300  # Only pooling="auto" rescales such a column.
    labels[:5] = ignore_index
    return rows, labels


def loaded(head, **settings):
    other = type(head)(head.in_features, head.num_classes, **settings)
    other.load_state_dict(head.state_dict())
    return other


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_default_head_becomes_the_one_that_it_loads(settings):
    rows, labels = samples(settings.get("ignore_index", -100))
    head = ImprovedRQDAHead(12, **settings).fit(rows, labels)
    other = loaded(head)
    assert other.report().settings.items() >= settings.items()
    assert (repr(other), other.ood_threshold) == (repr(head), head.ood_threshold)
    assert_close(other.held_out_logits(rows, labels), head.held_out_logits(rows, labels))
    assert torch.equal(other.find_label_issues(rows, labels), head.find_label_issues(rows, labels))
    assert_same_state(
        other.fit(rows[:90], labels[:90]).state_dict(), head.fit(rows[:90], labels[:90]).state_dict()
    )


def test_a_head_with_settings_of_its_own_keeps_them_for_its_next_fit_only():
    rows, labels = samples(255)
    head = ImprovedRQDAHead(12, ignore_index=255).fit(rows, labels)
    other = loaded(head, estimator="rmt", gamma=2.0)
    assert_close(other.held_out_logits(rows, labels), head.held_out_logits(rows, labels))
    expected = ImprovedRQDAHead(12, 2, "rmt", gamma=2.0).fit(rows[5:], labels[5:])
    assert_same_fit(other.fit(rows[5:], labels[5:]), expected, rows)


def test_settings_that_came_with_one_state_go_with_the_next():
    head = loaded(ImprovedRQDAHead(12, gamma=3.0).fit(*samples()).set_priors("empirical"))
    assert (head.gamma, head.priors) == (3.0, "empirical")
    head.load_state_dict(ImprovedRQDAHead(12).fit(*samples()).state_dict())
    assert (head.gamma, head.priors) == ("auto", "uniform")
    assert loaded(StandardRQDAHead(12, gamma=3.0).fit(*samples())).gamma == 3.0


def test_a_setting_that_is_changed_after_the_fit_does_not_reach_it():
    rows, labels = samples()
    head = ImprovedRQDAHead(12).fit(rows, labels)
    expected = head.held_out_logits(rows, labels)
    head.pooling, head.ignore_index = 1.0, None
    assert_close(head.held_out_logits(rows, labels), expected)


@pytest.mark.parametrize("counts", [(3, 3), (1, 20, 30), (40, 200), (150, 160, 170)], ids=str)
def test_the_ood_threshold_is_a_quantile_of_the_leave_one_out_scores(counts):
    rows, labels = blobs(counts, 30)
    head = ImprovedRQDAHead(30, len(counts)).fit(rows, labels)
    scores = head.held_out_ood_score(rows, labels).numpy()
    scores, labels = scores[~np.isnan(scores)], labels.numpy()[~np.isnan(scores)]
    level = min(0.99 * (len(scores) + 1) / len(scores), 1)
    counts = np.bincount(labels)[labels]
    balanced = np.repeat(scores, np.lcm.reduce(counts) // counts)  # Every class is then equally large.
    quantiles = (np.quantile(sample, level, method="inverted_cdf") for sample in (scores, balanced))
    assert_close(head.ood_threshold, max(quantiles), 1e-6)


@pytest.mark.parametrize("counts", [(100, 400), (30, 5000), (40,) * 45], ids=["two", "sampled", "many"])
def test_one_new_sample_in_a_hundred_exceeds_it(counts):
    rates = []
    for _ in range(4):
        head = ImprovedRQDAHead(50, len(counts)).fit(*spherical(counts, 50, 3.0))
        new, _ = spherical([count * 8000 // sum(counts) for count in counts], 50, 3.0)
        rates.append((head.ood_score(new) > head.ood_threshold).double().mean())
    assert 0.002 < np.mean(rates) < 0.015


def test_calibration_raises_a_threshold_that_learnt_samples_made_too_low():
    rows, labels = spherical((200, 200))
    head = ImprovedRQDAHead(12).fit(rows, labels)
    before = head.ood_threshold
    assert head.calibrate(rows[::40], labels[::40]).ood_threshold == before
    wider = [rows + 2 * torch.randn_like(rows) for _ in range(2)]
    head.calibrate(wider[0], labels)
    assert (head.ood_score(wider[1]) > head.ood_threshold).double().mean() < 0.03


def test_a_threshold_that_is_assigned_is_saved_and_lasts_until_the_next_fit():
    head = ImprovedRQDAHead(12).fit(*samples())
    fitted, head.ood_threshold = head.ood_threshold, 7.5
    assert loaded(head).ood_threshold == 7.5
    with pytest.raises(ValueError, match="ood_threshold is a distance"):
        head.ood_threshold = math.nan
    assert head.fit(*samples()).ood_threshold == fitted
    assert ImprovedRQDAHead(12, 2, "rmt").fit(*samples()).ood_threshold is None
