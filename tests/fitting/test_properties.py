import pytest
import torch
from helpers import assert_close, assert_same_fit, blobs
from hypothesis import given
from hypothesis import strategies as st

from rqda_torch import ClassStatistics, ImprovedRQDAHead

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@st.composite
def problems(draw):
    estimator = draw(st.sampled_from(["loo", "loo", "rmt"]))
    counts = draw(st.lists(st.integers(1 if estimator == "loo" else 2, 30), min_size=2, max_size=4))
    width = draw(st.integers(1, 40))
    rows, labels = blobs(counts, width, draw(st.integers(0, 999)), draw(st.sampled_from([0, 3, 30])))
    return rows, labels, lambda: ImprovedRQDAHead(width, len(counts), estimator)


@pytest.mark.slow
@given(problems(), st.integers(2, 12))
def test_merging_is_associative(problem, sample_size):
    rows, labels, new_head = problem

    def shard(index):
        statistics = ClassStatistics(rows.shape[1], int(labels.max()) + 1, sample_size=sample_size)
        return statistics.update(rows[index::3], labels[index::3])

    left, right = shard(0).merge(shard(1)).merge(shard(2)), shard(0).merge(shard(1).merge(shard(2)))
    assert_close(left.counts, labels.bincount())
    assert_same_fit(new_head().fit_statistics(left), new_head().fit_statistics(right), rows, 1e-5)


@pytest.mark.slow
@given(problems(), st.data())
def test_relabelling_permutes_the_logits(problem, data):
    rows, labels, new_head = problem
    new = torch.tensor(data.draw(st.permutations(range(int(labels.max()) + 1))))
    assert_close(
        new_head().fit(rows, new[labels])(rows + 0.1)[:, new], new_head().fit(rows, labels)(rows + 0.1), 1e-5
    )


@pytest.mark.slow
@given(problems(), st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([torch.float32, torch.float64]))
def test_probabilities_are_finite_and_sum_to_one(problem, scale, dtype):
    rows, labels, new_head = problem
    head = (
        new_head().fit(rows.round(), labels)
        if new_head().estimator == "loo"
        else new_head().fit(rows, labels)
    )
    assert_close(head.predict_proba((rows * scale).to(dtype)).sum(1), torch.ones(len(rows)), 1e-5)
    assert 0 <= head.estimated_error <= 1 or "no estimate" in str(head.report())


@pytest.mark.slow
@given(problems())
def test_a_reload_changes_nothing(problem):
    rows, labels, new_head = problem
    head, fresh = new_head().fit(rows, labels), new_head()
    fresh.load_state_dict(head.state_dict())
    assert torch.equal(fresh(rows), head(rows))
    assert fresh.report().to_dict() == head.report().to_dict()
