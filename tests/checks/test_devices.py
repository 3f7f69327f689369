"""Device handling: with the meta device everywhere, and against CUDA where there is one."""

import pytest
import torch
from helpers import assert_close, assert_same_state, blobs, fitted

from rqda_torch import ClassStatistics, ImprovedRQDAHead, StandardRQDAHead

CASES = [
    ("loo", (8, 20), 60),
    ("loo", (3, 30, 300), 10),
    ("loo", (2, 40), 12),
    ("rmt", (9, 30, 300), 10),
    ("paper", (8, 20), 60),
]
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize(("estimator", "counts", "width"), CASES)
def test_no_tensor_is_made_on_the_default_device(estimator, counts, width):
    """With "meta" as the default, a tensor made without `device=` holds no data and breaks the fit."""
    rows, labels = blobs(counts, width, gap=4)

    def run(head, baseline):
        statistics = (
            ClassStatistics(width, len(counts), sample_size=16)
            .update(rows, labels)
            .update(rows[:9], labels[:9])
        )
        head.fit_statistics(ClassStatistics.from_state_dict(statistics.state_dict())).set_priors("empirical")
        if estimator == "loo":
            head.set_min_recall(0.5, confidence=0.5)
        outputs = {
            "logits": head(rows.numpy()),
            "ood": head.ood_score(rows),
            "baseline": baseline.fit(rows, labels)(rows),
        }
        return head.state_dict() | outputs, head.report()

    plain, guarded = (
        (ImprovedRQDAHead(width, len(counts), estimator), StandardRQDAHead(width, len(counts)))
        for _ in range(2)
    )
    with torch.device("meta"):
        state, report = run(*guarded)
    expected_state, expected_report = run(*plain)
    assert_same_state(state, expected_state)
    assert report == expected_report


@pytest.mark.parametrize(("estimator", "counts", "width"), CASES)
def test_the_forward_pass_follows_the_module_and_reads_no_value(estimator, counts, width):
    """A meta tensor has no values, so a host sync or a branch on the data would raise."""
    model = torch.nn.Sequential(fitted(*blobs(counts, width, gap=4), estimator)).to("meta")
    for dtype in (torch.float32, torch.float64):
        logits = model(torch.empty(300, width, device="meta", dtype=dtype))
        assert (logits.device.type, logits.shape, logits.dtype) == ("meta", (300, len(counts)), dtype)


@cuda
@pytest.mark.parametrize(("estimator", "counts", "width"), CASES)
def test_cuda_agrees_with_the_cpu(estimator, counts, width):
    rows, labels = blobs(counts, width, gap=4)
    expected = fitted(rows, labels, estimator)
    head = ImprovedRQDAHead(width, len(counts), estimator).cuda().fit(rows.cuda(), labels.cuda())
    assert head.gammas.is_cuda
    assert_close(head(rows.cuda()).cpu(), expected(rows), 1e-6)
    assert_close(head(rows.float().cuda()).cpu(), expected(rows), 1e-3)
    assert_close(head.cpu()(rows), expected(rows), 1e-6)


@cuda
def test_the_cuda_forward_pass_does_not_synchronise():
    rows, labels = blobs((8, 200), 10)
    head, queries = fitted(rows, labels).cuda(), rows.float().cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        assert head(queries).is_cuda
    finally:
        torch.cuda.set_sync_debug_mode("default")
