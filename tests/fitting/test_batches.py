"""Padded batches: they change no result, and their number hardly grows with the classes."""

import numpy as np
import pytest
import torch
from helpers import assert_close, assert_same_fit, blobs, fitted
from torch.utils._python_dispatch import TorchDispatchMode

from rqda_torch import ClassStatistics, ImprovedRQDAHead
from rqda_torch._core import batching
from rqda_torch._core.fitting.covariance.pooled import pooled_basis
from rqda_torch._core.fitting.loo.sampled_classes import SampledClasses, sample_classes
from rqda_torch._core.fitting.loo.scored_rows import ScoredRows, choose_rows
from rqda_torch._core.fitting.loo.scores import pooled_scores
from rqda_torch._core.fitting.training_set import TrainingSet

pytestmark = pytest.mark.filterwarnings("ignore::rqda_torch.exceptions.FitWarning")
LONG_TAIL = np.geomspace(60, 4, 40).round().astype(int).tolist()


class Counter(TorchDispatchMode):
    """Counts the ops that compute something, and those among them that a GPU's host would wait for."""

    ops = waits = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.ops += not op.is_view
        self.waits += torch.Tag.data_dependent_output in op.tags or "nonzero" in str(op)
        return op(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["loo", "rmt"])
def test_ops_and_host_syncs_hardly_grow_with_the_classes(estimator):
    def counted(classes):
        rows, labels = blobs(np.geomspace(24, 5, classes).round().astype(int).tolist(), 32, gap=4)
        with Counter() as counter:
            fitted(rows, labels, estimator)
        return np.array([counter.ops, counter.waits])

    few, many = counted(40), counted(200)
    assert (many < 1.5 * few).all()
    assert (many < [10_000, 250]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "group_size"), [("loo", 1), ("loo", 3), ("rmt", 1)])
def test_a_class_at_a_time_gives_the_same_fit(monkeypatch, estimator, group_size):
    rows, labels = blobs(LONG_TAIL, 20, gap=4)
    groups = torch.arange(len(rows)) // group_size if group_size > 1 else None

    def fit():
        statistics = ClassStatistics(20, 40, sample_size=40).update(rows, labels, groups=groups)
        return ImprovedRQDAHead(20, 40, estimator).fit_statistics(statistics)

    monkeypatch.setattr("rqda_torch._core.fitting.calibration.newton._TOLERANCE", 1e-10)
    together = fit()
    monkeypatch.setattr(batching, "MOST_VALUES", 1500)
    monkeypatch.setattr("rqda_torch._core.fitting.covariance.spectra._FILL", 9)
    assert_same_fit(fit(), together, rows, 1e-4)


def basis_of(rows, labels, groups=None):
    statistics = ClassStatistics(rows.shape[1], int(labels.max()) + 1).update(rows, labels, groups=groups)
    data = TrainingSet.of(statistics.summary())
    return pooled_basis(data, data.effective_sizes)


@pytest.mark.parametrize("group_size", [1, 4])
def test_scores_against_sampled_classes_are_entries_of_the_full_table(group_size):
    rows, labels = blobs(LONG_TAIL, 20, gap=4)
    basis = basis_of(rows, labels, 1000 * labels + torch.arange(len(rows)) // 40 // group_size)
    scored, poolings = ScoredRows.of(basis, choose_rows(basis)[0]), rows.new_tensor([0.1, 3.0])
    sampled = sample_classes(basis, scored, 1.0)
    full = pooled_scores(basis, scored, SampledClasses.all(scored.targets, 40), poolings)
    assert_close(
        pooled_scores(basis, scored, sampled, poolings), full.gather(1, sampled.table.expand(2, -1, -1))
    )
    assert torch.equal(sampled.of_own(sampled.table[None])[0, 0], scored.targets)
    assert (len(sampled.table), sampled.importance_weights.sum()) == (16, 40)


def test_a_class_far_from_all_others_is_still_sampled():
    rows, labels = blobs([10] * 100, 20)
    basis = basis_of(rows + 3 * (labels == 0)[:, None], labels)
    table = sample_classes(basis, scored := ScoredRows.of(basis, choose_rows(basis)[0]), 1.0).table
    assert table[:, scored.targets != 0].flatten().bincount(minlength=100).min() >= 40


def test_the_scored_rows_of_a_large_class_are_evenly_spaced_by_length():
    basis = basis_of(*blobs((10, 700, 1000), 5))
    chosen, data = choose_rows(basis)[0], basis.data
    for label, size in enumerate(data.classes.sizes):
        own = (data.classes.ids == label).nonzero()[:, 0]
        by_length = own[(data.rows[own] - data.rows[own].mean(0)).norm(dim=1).argsort()]
        count = min(size, 256)
        expected = by_length[((torch.arange(count) + 0.5) * size / count).long()]
        assert chosen[data.classes.ids[chosen] == label].tolist() == sorted(expected.tolist())


def test_the_sum_for_a_gpu_equals_that_for_a_cpu():
    values, ids = torch.randn(3, 2, 50, dtype=torch.float64), torch.randint(7, (50,))
    expected = values @ torch.eye(8, dtype=torch.float64)[ids]
    assert_close(batching.sum_by(values, ids, 8), expected)
    assert_close(batching.add_in_order(torch.zeros_like(expected), ids, values), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize(("estimator", "group_size"), [("loo", 1), ("loo", 3), ("rmt", 1)])
def test_many_classes_on_cuda(estimator, group_size):
    rows, labels = blobs(LONG_TAIL, 20, gap=4)
    groups = torch.arange(len(rows)) // group_size
    heads = [ImprovedRQDAHead(20, 40, estimator).to(device) for device in ("cpu", "cuda", "cuda")]
    cpu, cuda, again = (head.fit(rows, labels, groups=groups)(rows).cpu() for head in heads)
    assert_close(cuda, cpu, 1e-5)
    assert torch.equal(cuda, again)
