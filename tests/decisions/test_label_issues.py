"""Labels that were flipped on purpose must come first."""

import pytest
import torch
from helpers import blobs, fitted

from rqda_torch import ImprovedRQDAHead


def flipped(seed):
    torch.manual_seed(seed)
    truth = (torch.arange(840) < 40).long()
    is_wrong = torch.rand(840) < 0.03
    return torch.randn(840, 32) + 0.55 * truth[:, None], truth ^ is_wrong, is_wrong


def test_with_a_rare_class_the_first_rows_are_wrong_labels():
    hits = []
    for rows, labels, is_wrong in map(flipped, range(5)):
        hits.append(is_wrong[fitted(rows, labels).find_label_issues(rows, labels)[: is_wrong.sum()]])
    assert torch.cat(hits).double().mean() > 0.75


def test_the_operating_point_plays_no_part():
    rows, labels, _ = flipped(0)
    head = fitted(rows, labels)
    expected = head.find_label_issues(rows, labels)
    assert torch.equal(head.set_priors([0, 1]).find_label_issues(rows, labels), expected)
    assert torch.equal(
        head.set_priors("uniform").set_min_recall(0.9).find_label_issues(rows, labels), expected
    )


def test_the_views_of_a_mislabelled_image_do_not_vouch_for_each_other():
    rows, labels = blobs((30, 30), 60, gap=7)
    labels[:2] = 1 - labels[:2]
    rows, labels, groups = (
        rows.repeat(4, 1) + 0.01 * torch.randn(240, 60),
        labels.repeat(4),
        torch.arange(60).repeat(4),
    )
    found = ImprovedRQDAHead(60).fit(rows, labels, groups=groups).find_label_issues(rows, labels, groups)
    assert sorted(groups[found[:8]].tolist()) == [0] * 4 + [1] * 4


@pytest.mark.filterwarnings("ignore::rqda_torch.exceptions.EmptyClassWarning")
def test_row_numbers_count_ignored_rows_and_clean_rows_are_not_listed():
    rows, labels = blobs((40, 60), 8, gap=15)
    labels = 2 * labels + 1
    labels[:5], labels[50] = -100, 4 - labels[50]
    assert ImprovedRQDAHead(8, 5).fit(rows, labels).find_label_issues(rows, labels).tolist() == [50]
