from pathlib import Path

import torch

from rqda_torch import ImprovedRQDAHead

ROOT = Path(__file__).resolve().parents[1]


def blobs(counts, width, seed=0, gap=2.5):
    """Shuffled float64 rows of Gaussian classes that differ in mean and in covariance."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")

    shapes = [(normal(width) * gap / width**0.5, normal(width, width) * 0.5 / width**0.5) for _ in counts]
    noise = [normal(count, width) for count in counts]
    rows = torch.cat([mean + z + z @ mixing for z, (mean, mixing) in zip(noise, shapes, strict=True)])
    labels = torch.repeat_interleave(torch.tensor(counts))
    order = torch.randperm(len(rows), generator=generator)
    return rows[order], labels[order]


def spherical(counts, width=12, gap=2.0):
    """Sorted float64 rows of unit normal classes, whose means lie `gap` along an axis each."""
    labels = torch.repeat_interleave(torch.tensor(counts))
    return torch.randn(len(labels), width, dtype=torch.float64) + gap * torch.eye(width)[labels], labels


def fitted(rows, labels, estimator="loo", **settings):
    return ImprovedRQDAHead(rows.shape[1], int(labels.max()) + 1, estimator, **settings).fit(rows, labels)


def assert_close(actual, expected, tolerance=1e-8):
    actual, expected = (torch.as_tensor(value, dtype=torch.float64) for value in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def assert_same_fit(head, other, queries, tolerance=1e-7):
    assert_close(head(queries), other(queries), tolerance)
    assert_close(head.gammas, other.gammas, tolerance)
    assert_close(head.estimated_error, other.estimated_error, tolerance)


def assert_same_state(state, other):
    assert list(state) == list(other)
    for name, value in state.items():
        assert value.dtype == other[name].dtype, name
        assert torch.equal(value, other[name]), name


def class_errors(predicted, labels):
    return torch.stack([(predicted[labels == k] != k).double().mean() for k in labels.unique()])


def patterned(like):
    """Values that depend on the shape alone, so that a fixture need not hold a network's weights."""
    return (
        (torch.arange(like.numel(), dtype=torch.float64).square() % 101 / 1000 - 0.05).view_as(like).float()
    )


def is_weight(key, value):
    return key.startswith("backbone.") and (value.ndim > 1 or key.endswith("bias"))
