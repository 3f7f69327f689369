"""Drift of a batch, against a dense transcription and against simulated shifts, mixes and groups."""

import io
import math
import warnings

import pytest
import torch
from helpers import assert_close, fitted
from torch.utils.data import DataLoader

from rqda_torch import ImprovedRQDAHead, NotFittedError
from rqda_torch.exceptions import DriftWarning
from rqda_torch.sklearn import ImprovedRQDAClassifier


class World:
    """Gaussian classes whose variance falls from one direction to the next, as in real embeddings."""

    def __init__(self, width=48, classes=3):
        self.spreads = torch.arange(1, width + 1, dtype=torch.float64).rsqrt()
        self.means = 10 + 1.5 * self.noise(classes)

    def noise(self, count):
        return torch.randn(count, len(self.spreads), dtype=torch.float64) * self.spreads

    def draw(self, *counts):
        labels = torch.repeat_interleave(torch.tensor(counts))
        return self.means[labels] + self.noise(len(labels)), labels

    def groups(self, sizes, correlation):
        shared = self.noise(len(sizes)).repeat_interleave(torch.tensor(sizes), 0)
        return self.means[0] + correlation**0.5 * shared + (1 - correlation) ** 0.5 * self.noise(sum(sizes))


@pytest.mark.parametrize("width", [12, 300])
def test_the_score_is_the_formula(width):
    world = World(width)
    rows, labels = world.draw(10, 30, 60)
    batch = world.draw(20, 5, 15)[0] + 0.5 * world.noise(1)
    classes = [rows[labels == label] for label in range(3)]
    weights = torch.tensor([len(own) - 1.0 for own in classes], dtype=torch.float64).sqrt()
    pooled = sum(weight * own.T.cov() for weight, own in zip(weights / weights.sum(), classes, strict=True))
    root = torch.linalg.cholesky(torch.linalg.inv(pooled + pooled.diag().mean() * torch.eye(width)))
    means = torch.stack([own.mean(0) for own in classes]) @ root
    span, z = (means[1:] - means[0]).T, batch @ root - means[0]
    z = z - (span @ torch.linalg.lstsq(span, z.T).solution).T
    expected = z.mean(0).square().sum() / z.var(0).sum() - 1 / len(z)
    assert_close(fitted(rows, labels, pooling=3.0, detect_related=False).drift(batch).score, expected, 1e-6)


@pytest.mark.parametrize("estimator", ["loo", "rmt"])
def test_a_shift_that_flags_few_samples_is_large(estimator):
    world = World()
    rows, labels = world.draw(30, 100, 300)
    head, batch = fitted(rows, labels, estimator), world.draw(10, 30, 60)[0] + 0.6 * world.noise(1)
    reference = fitted(rows, labels)
    assert (reference.ood_score(batch) > reference.ood_threshold).double().mean() < 0.3
    score, is_large = head.drift(batch)
    assert is_large is True
    assert 0.1 < score < 1


@pytest.mark.slow
@pytest.mark.parametrize("width", [3, 48, 400])
def test_ordinary_batches_of_any_mix_or_size_are_seldom_large(width):
    verdicts = []
    for _ in range(10):
        world = World(width)
        head = fitted(*world.draw(5, 40, 200))
        mixes = [(30, 0, 0), (0, 30, 0), (0, 0, 30), (10, 10, 10), (300, 0, 0), (0, 500, 5000)]
        verdicts += [head.drift(world.draw(*mix)[0]).is_large for mix in mixes]
    assert sum(verdicts) <= len(verdicts) / 20


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_a_few_groups_raise_the_score_but_are_not_large(correlation):
    world = World()
    head = fitted(*world.draw(200, 50, 50))
    results = [head.drift(world.groups(sizes, correlation)) for sizes in ([8] * 4, [6] * 5, [30] * 6) * 14]
    assert sum(result.score > 0.03 for result in results) > 35
    assert sum(result.is_large for result in results) <= 2
    assert head.drift(world.groups([8] * 6, correlation) + 1.5 * world.noise(1)).is_large


def test_more_classes_than_dimensions():
    world = World(16, 40)
    head = fitted(*world.draw(*[20] * 40))
    batch = world.draw(*[40] * 3)[0]
    assert not head.drift(batch).is_large
    assert head.drift(batch + 3 * world.noise(1)).is_large


def test_order_batching_and_form_do_not_matter():
    world = World(8)
    rows, labels = world.draw(30, 30, 30)
    head, batch = fitted(rows, labels), (world.draw(2000, 500, 100)[0] + world.noise(1)).float()
    expected = head.drift(batch)
    for form in (
        (part for part in batch[torch.randperm(len(batch))].split(37)),
        DataLoader(batch, 500),
        list(batch.split(1000)),
        batch.view(26, 100, 8).numpy(),
        batch.tolist(),
        batch.repeat(2, 1).requires_grad_(),
    ):
        assert head.drift(form) == pytest.approx(expected)
    with torch.autocast("cpu"), torch.device("meta"):
        assert head.drift(batch) == expected
    assert ImprovedRQDAClassifier().fit(rows, labels).drift(batch.numpy()) == pytest.approx(expected)


def test_a_loaded_head_and_other_units_give_the_same():
    world = World()
    rows, labels = world.draw(30, 30, 30)
    head, loaded, batch = fitted(rows, labels), ImprovedRQDAHead(48, 3), world.draw(40)[0] + world.noise(1)
    torch.save(head.state_dict(), file := io.BytesIO())
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert loaded.drift(batch) == head.drift(batch)
    assert fitted(1e4 * rows - 7, labels).drift(1e4 * batch - 7) == pytest.approx(head.drift(batch))


def test_a_batch_too_small_to_judge_says_so():
    world = World()
    head, far = fitted(*world.draw(30, 30, 30)), world.draw(20)[0] + 5
    for batch in (far[:0], [], far[0], far[:19], far[:3].repeat(20, 1)):
        score, is_large = head.drift(batch)
        assert math.isnan(score)
        assert is_large is False
    assert head.drift(far).is_large


def test_bad_input_is_named():
    world = World()
    head, batch = fitted(*world.draw(30, 30, 30)), world.draw(3000)[0]
    with pytest.raises(ValueError, match="expected 48 columns"):
        head.drift(batch[:, :5])
    batch[-1, 0] = torch.inf
    with pytest.raises(ValueError, match="NaN or infinite"):
        head.drift(batch)
    with pytest.raises(NotFittedError):
        ImprovedRQDAHead(48).drift(batch)


def test_prevalence_warns_under_drift_or_when_most_of_the_batch_is_ood():
    world = World()
    head, batch = fitted(*world.draw(100, 100, 100)), world.draw(90, 10, 0)[0]
    with warnings.catch_warnings(action="error"):
        head.estimate_prevalence(batch)
    with pytest.warns(DriftWarning, match="cannot be trusted") as caught:
        head.estimate_prevalence(shifted := batch + 0.5 * world.noise(1))
    assert vars(caught[0].message) == {"score": head.drift(shifted).score, "ood_proportion": None}

    scattered = batch + 1.2 * world.noise(100)
    proportion = (head.ood_score(scattered) > head.ood_threshold).double().mean().item()
    for given in ({"features": scattered}, {"logits": head(scattered)}):
        with pytest.warns(DriftWarning, match="out of distribution") as caught:
            head.estimate_prevalence(**given)
        assert vars(caught[0].message) == {"score": None, "ood_proportion": pytest.approx(proportion)}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu():
    world = World()
    head, batch = fitted(*world.draw(30, 30, 30)), world.draw(3000)[0] + world.noise(1)
    expected = head.drift(batch)
    assert head.cuda().drift(batch.cuda().split(500)) == pytest.approx(expected)
