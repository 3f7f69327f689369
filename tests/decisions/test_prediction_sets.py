"""Prediction sets against the recipe by hand, and against simulated rows."""

import copy
import io
import math
import pickle

import pytest
import torch
from helpers import assert_close, blobs, fitted, spherical
from torch.utils._python_dispatch import TorchDispatchMode

from rqda_torch import ImprovedRQDAHead, NotFittedError
from rqda_torch.exceptions import CoverageWarning, LearntRowsWarning


def coverages(sets, labels):
    return torch.stack([sets[labels == k, k].double().mean() for k in labels.unique()])


@pytest.mark.parametrize("coverage", [0.5, 0.8, 0.9, 0.95])
def test_thresholds_are_order_statistics_of_the_held_out_probabilities(coverage):
    (rows, labels), (queries, _) = spherical((19, 40, 99)), spherical((300, 300, 300))
    head = fitted(rows, labels, max_rank=None)
    own = head.held_out_logits(rows, labels).softmax(1)[torch.arange(len(rows)), labels]
    ordered = [own[labels == k].sort().values for k in range(3)]
    thresholds = torch.stack(
        [scores[math.floor((1 - coverage) * (len(scores) + 1) + 1e-9) - 1] for scores in ordered]
    )
    expected = (head.predict_proba(queries) >= thresholds) | torch.eye(3).bool()[head.predict(queries)]
    assert torch.equal(head.predict_set(queries, coverage), expected)


def test_every_class_is_covered_however_rare():
    queries, truth = spherical((500, 500, 500), gap=1.5)
    found = [
        coverages(fitted(*spherical((10, 40, 400), gap=1.5)).predict_set(queries), truth) for _ in range(25)
    ]
    assert_close(torch.stack(found).mean(0), [0.915] * 3, 0.02)


def test_many_classes_of_which_some_are_too_small():
    counts = torch.logspace(1.8, 0.6, 48).round().int().tolist()
    head, (queries, truth) = fitted(*spherical(counts, 48, 3.5)), spherical([100] * 48, 48, 3.5)
    small = [label for label, count in enumerate(counts) if count < 9]
    with pytest.warns(CoverageWarning, match="coverage of 90%, which needs 9 independent") as caught:
        sets = head.predict_set(queries)
    assert caught[0].message.classes == small
    found = coverages(sets, truth)
    assert min(found.mean(), found[small].mean()) > 0.88
    assert sets.sum(1).double().mean() < len(small)  # Which to include them always would give.


def test_groups_count_as_one_row_each():
    def draw(counts):
        rows, labels = spherical(counts, 40)
        return (
            rows.repeat(6, 1) + 0.05 * torch.randn(6 * len(rows), 40),
            labels.repeat(6),
            torch.arange(len(rows)).repeat(6),
        )

    queries, truth = spherical((500, 500), 40)
    found = []
    for rows, labels, groups in (draw((15, 40)) for _ in range(10)):
        head = ImprovedRQDAHead(40).fit(rows, labels, groups=groups)
        found.append(coverages(head.predict_set(queries), truth))
    assert torch.stack(found).mean(0).min() > 0.87
    with pytest.warns(CoverageWarning, match="class 0 has too few"):
        head.predict_set(queries, 0.95)


def test_calibration_rows_take_the_place_of_learnt_ones():
    head = fitted(*spherical((100, 300), gap=5)).mark_rows_as_learnt()
    queries, truth = spherical((2000, 2000), gap=1)
    with pytest.warns(LearntRowsWarning):
        assert coverages(head.predict_set(queries), truth).mean() < 0.8
    assert_close(
        coverages(head.calibrate(*spherical((400, 400), gap=1)).predict_set(queries), truth), [0.9] * 2, 0.03
    )


def test_priors_change_only_the_predicted_class_in_a_set():
    head, (queries, _) = fitted(*spherical((30, 200, 60), gap=1)), spherical((99, 99, 99), gap=1)
    before = head.predict_set(queries) | torch.eye(3).bool()[1]
    first = torch.eye(3).bool()[head.predict(queries)]
    assert torch.equal(head.set_priors([1e-30, 1, 1e-30]).predict_set(queries) | first, before)


@pytest.mark.filterwarnings("ignore::rqda_torch.exceptions.FitWarning")
def test_what_the_head_cannot_tell_gets_every_class():
    rows, labels = blobs((30, 30), 5)
    head = ImprovedRQDAHead(5, 3).fit(rows, 2 * labels)
    assert head.predict_set(torch.full((5,), torch.nan)).tolist() == [True, False, True]
    assert not head.predict_set(rows, 0.999)[:, 1].any()
    assert fitted(*blobs((2, 2, 3), 5)).predict_set(rows).all()


def test_sets_survive_saving_and_follow_the_shape_of_the_input():
    rows, labels = spherical((20, 40))
    head = fitted(rows, labels)
    torch.save(head.state_dict(), file := io.BytesIO())
    (loaded := ImprovedRQDAHead(12)).load_state_dict(
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    )
    expected = head.predict_set(rows)
    for other in (loaded, copy.deepcopy(head).half(), pickle.loads(pickle.dumps(head))):
        assert torch.equal(other.predict_set(rows.view(6, 10, 12).numpy()), expected.view(6, 10, 2))
    assert torch.equal(head.predict_set(logits=head(rows).tolist()), expected)
    assert head.predict_set(rows[:0]).shape == (0, 2)


def test_no_host_sync():
    class NoReads(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            assert torch.Tag.data_dependent_output not in op.tags, op
            assert op.overloadpacket.__name__ not in ("nonzero", "bincount", "masked_select"), op
            return op(*args, **(kwargs or {}))

    rows, labels = spherical((20, 40))
    head = fitted(rows, labels)
    with NoReads():
        head.predict_set(rows)
    assert head.to("meta").predict_set(rows.to("meta")).shape == (60, 2)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_decisions_on_cuda():
    rows, labels = spherical((20, 40, 80))
    head = fitted(rows, labels)
    expected = (
        head.predict_set(rows),
        head.estimate_prevalence(rows).upper,
        head.find_label_issues(rows, labels),
    )
    head, rows = head.cuda(), rows.cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        sets = head.predict_set(rows)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    found = sets, head.estimate_prevalence(rows).upper, head.find_label_issues(rows, labels)
    for actual, wanted in zip(found, expected, strict=True):
        assert_close(actual.cpu(), wanted, 1e-6)


def test_bad_arguments():
    rows, labels = spherical((20, 40))
    head = fitted(rows, labels)
    for coverage in (0, 1, 90, math.nan, "0.9"):
        with pytest.raises(ValueError, match="coverage must be between 0 and 1"):
            head.predict_set(rows, coverage)
    with pytest.raises(ValueError, match="either features or logits"):
        head.predict_set(rows, logits=head(rows))
    with pytest.raises(ValueError, match=r"logits of shape \(\.\.\., 2\)"):
        head.predict_set(logits=rows)
    with pytest.raises(ValueError, match='needs the scores of estimator="loo"'):
        fitted(rows, labels, "rmt").predict_set(rows)
    with pytest.raises(NotFittedError):
        ImprovedRQDAHead(12).predict_set(rows)
