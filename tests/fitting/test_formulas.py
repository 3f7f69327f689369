"""The heads against dense transcriptions, brute force and simulation."""

import dense
import numpy as np
import pytest
import torch
from helpers import assert_close, blobs, class_errors, fitted, spherical
from scipy.optimize import minimize
from scipy.special import logsumexp

from rqda_torch import ClassStatistics, ImprovedRQDAHead, StandardRQDAHead
from rqda_torch._core.fitting.calibration.newton import Objective
from rqda_torch._core.fitting.calibration.temperature import calibrate
from rqda_torch._core.fitting.loo.sampled_classes import SampledClasses

# Rows that span a small subspace; n < p; one class on each side of p; n > p.
SHAPES = [((8, 20), 60), ((14, 30), 40), ((10, 70), 25), ((40, 90), 12)]
# One class with nearly all the rows.
DOMINATED = [((6, 70), 35), ((5, 30), 80), ((3, 40, 4), 45)]


def test_four_points():
    head = ImprovedRQDAHead(2, 2).fit([[0, 0], [0, 1], [10, 0], [10, 1]], [0, 0, 1, 1])
    assert head.predict([[1, 0.5], [4, 3], [6, -3], [9, 0.5]]).tolist() == [0, 0, 1, 1]
    assert_close(head.predict_proba([5, 0.5]), [0.5, 0.5])


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        ("paper", [0.5472782448, -0.5440548868, 0.1307511536, 0.6377743282]),
        ("rmt", [0.5160574503, -0.0524109238, 0.1871700406, -0.2029199800]),
    ],
)
def test_worked_example(estimator, expected):
    row, column = np.arange(1, 31)[:, None], np.arange(1, 13)
    rows = np.sin(row**2 * column + column**2)
    rows[8:] = 1.5 * rows[8:] + 0.5
    head = ImprovedRQDAHead(12, 2, estimator, gamma=0.7, priors=(0.3, 0.7)).fit(rows, np.arange(30) >= 8)
    score = head.decision_function(np.full(12, 0.25))
    assert_close([head.gammas[1], head.theta, head.estimated_error, score], expected, 1e-9)


@pytest.mark.parametrize("rare", [0, 1])
@pytest.mark.parametrize(("counts", "width"), SHAPES)
@pytest.mark.parametrize("estimator", ["paper", "rmt"])
def test_two_classes_match_the_dense_formulas(estimator, counts, width, rare):
    rows, labels = blobs(counts, width, gap=4)
    queries = blobs((5, 5), width, seed=1)[0]
    classes = rows[labels == 0].numpy(), rows[labels == 1].numpy()
    expected = dense.two_class_rule(*classes, 0.6, (0.2, 0.8), **dense.SWITCHES[estimator])
    order = -1 if rare else 1
    head = fitted(rows, labels ^ rare, estimator, gamma=0.6, priors=(0.2, 0.8)[::order])
    assert_close(head.gammas, expected.gammas[::order])
    assert_close(head.theta, order * expected.theta)
    assert_close(head.estimated_error, expected.error)
    assert_close(head.decision_function(queries), order * expected.decision(queries.numpy()))


@pytest.mark.parametrize("estimator", ["paper", "rmt"])
def test_gamma_is_chosen_by_theorem_5(estimator):
    rows, labels = blobs((30, 90), 20)
    head = fitted(rows, labels, estimator)
    classes = rows[labels == 0].numpy(), rows[labels == 1].numpy()
    grid = [candidate.gamma for candidate in head.report().candidates]
    errors = [dense.two_class_rule(*classes, g, (0.5, 0.5), **dense.SWITCHES[estimator]).error for g in grid]
    assert_close([head.gammas[0], head.estimated_error], [grid[np.argmin(errors)], min(errors)])


def test_many_class_biases_are_the_least_squares_fit_to_the_pairwise_thresholds():
    rows, labels = blobs((15, 40, 90), 20, gap=4)
    priors = np.array([0.2, 0.3, 0.5])
    head = fitted(rows, labels, "rmt", gamma=0.5, priors=priors)
    classes = [rows[labels == k].numpy() for k in range(3)]
    gammas = [0.5] + [
        dense.two_class_rule(classes[0], x, 0.5, (1, 1), **dense.SWITCHES["rmt"]).gammas[1]
        for x in classes[1:]
    ]
    assert_close(head.gammas, gammas)

    q = dense.pooled_distances(rows.numpy(), rows.numpy(), labels.numpy(), [14, 39, 89], gammas, 0)
    logits = head(rows).numpy()
    slope = -np.polyfit(q[:, 0], logits[:, 0], 1)[0]
    offsets = (logits / slope + q).mean(0)
    design, thresholds = [], []
    for i, j in ((0, 1), (0, 2), (1, 2)):
        pair = dense.two_class_rule(
            classes[i], classes[j], gammas[i], priors[[i, j]], **dense.SWITCHES["rmt"], gamma_1=gammas[j]
        )
        design.append(np.eye(3)[j] - np.eye(3)[i])
        thresholds.append(pair.theta * np.sqrt(20))
    assert_close(offsets - offsets.mean(), np.linalg.lstsq(design, thresholds)[0])


@pytest.mark.parametrize(("counts", "width"), [*SHAPES, *DOMINATED, ((5, 30, 60, 45), 14), ((4,) * 40, 10)])
def test_default_logits_are_affine_in_the_root_of_the_dense_distances(counts, width):
    rows, labels = blobs(counts, width, gap=4)
    queries = blobs((20, 20), width, seed=1)[0]
    head = fitted(rows, labels, gamma=0.9, pooling=0.4, max_rank=None)
    distances = (
        dense.pooled_distances(
            queries.numpy(), rows.numpy(), labels.numpy(), np.array(counts) - 1, head.gammas.numpy(), 0.4
        )
        ** 0.5
    )
    logits = head(queries).numpy()
    slope = np.polyfit(distances[:, 0], logits[:, 0], 1)[0]
    assert slope < 0
    assert_close(logits - logits[0], slope * (distances - distances[0]))


@pytest.mark.parametrize("gamma", [1e3, 1e5, 1e9, 1e18])
def test_a_dominant_class_of_low_rank_takes_any_gamma(gamma):
    rows, labels = blobs((6, 70), 35, gap=4)
    rows[labels == 1, 10:] = 0
    assert fitted(rows, labels, gamma=gamma, pooling=gamma).predict(rows).tolist() == labels.tolist()


@pytest.mark.parametrize("guess", [None, torch.tensor([9.0, 3, -4, 1], dtype=torch.float64)])
def test_calibration_agrees_with_a_general_optimiser(guess):
    owners = torch.repeat_interleave(torch.tensor([10, 30, 60]))
    distances = (
        5 + torch.randn(100, 3, dtype=torch.float64) + torch.tensor([2.0, 0, -1]) - 1.5 * torch.eye(3)[owners]
    )
    weights = 1 / (3 * owners.bincount()[owners].double())

    def loss(point):
        logits = np.append(point[1:], 0) - point[0] * distances.numpy()
        return weights.numpy() @ (logsumexp(logits, 1) - logits[np.arange(100), owners])

    expected = minimize(loss, np.zeros(3), tol=1e-12).x
    objective = Objective(SampledClasses.all(owners, 3), weights, 1e12, weights.new_full((3,), 1e-9))
    slopes, biases, _ = calibrate(distances.T[None], objective, guess)
    assert_close([slopes[0], *(biases[0, :2] - biases[0, 2])], expected, 1e-4)


@pytest.mark.parametrize(("counts", "width"), [*SHAPES, ((5, 30, 60), 14)])
def test_standard_head_matches_the_dense_rule(counts, width):
    rows, labels = blobs(counts, width)
    head = StandardRQDAHead(width, len(counts), gamma=2.0, priors="empirical").fit(rows, labels)
    expected = []
    for k, count in enumerate(counts):
        own = rows[labels == k].numpy()
        h = np.linalg.inv(np.eye(width) + 2 * np.cov(own.T))
        expected.append(
            (np.linalg.slogdet(h)[1] - dense.quadratic(rows.numpy(), own.mean(0), h)) / 2
            + np.log(count / len(rows))
        )
    assert_close(head(rows), np.stack(expected, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "counts", "width", "settings", "draws"),
    [
        ("rmt", (40, 400), 400, {"gamma": 1.0}, 12),
        ("rmt", (40, 400), 400, {}, 12),
        ("rmt", (40, 80, 160, 240), 100, {"gamma": 0.1}, 12),
        ("loo", (40, 400), 100, {}, 20),
        ("loo", (20, 40, 80, 160), 50, {"priors": "empirical"}, 12),
    ],
)
def test_estimate_is_within_two_points_of_the_test_error(estimator, counts, width, settings, draws):
    gaps = []
    for _ in range(draws):
        head = fitted(*spherical(counts, width, 3 / 2**0.5), estimator, **settings)
        rows, labels = spherical([1000] * len(counts), width, 3 / 2**0.5)
        priors = torch.tensor([row.prior for row in head.report().classes], dtype=torch.float64)
        gaps.append(head.estimated_error - priors @ class_errors(head.predict(rows), labels))
    assert abs(np.mean(gaps)) < 0.02


def test_the_standard_rule_collapses_on_unequal_classes_and_the_improved_one_does_not():
    train, (rows, labels) = spherical((100, 200), 200, 8**0.5), spherical((500, 500), 200, 8**0.5)
    assert StandardRQDAHead(200, 2, gamma=10.0).fit(*train).predict(rows).bincount().max() > 990
    assert class_errors(fitted(*train, "rmt", gamma=10.0).predict(rows), labels).max() < 0.35


def test_classes_that_differ_only_in_covariance_are_separated():
    def draw(counts):
        rows, labels = spherical(counts, 20, 0.0)
        return rows * torch.where((labels[:, None] == 0) == (torch.arange(20) < 10), 2.0, 1.0), labels

    rows, labels = draw((1000, 1000))
    assert class_errors(fitted(*draw((100, 600))).predict(rows), labels).mean() < 0.1


@pytest.mark.parametrize("weight", [1.0, 0.01])
def test_classes_that_have_outgrown_their_sample_keep_their_whole_covariance(weight):
    rows, labels = blobs((9, 70, 80), 10)
    statistics = ClassStatistics(10, 3, sample_size=12).update(
        rows, labels, torch.full((159,), weight).double()
    )
    sampled, whole = (
        StandardRQDAHead(10, 3).fit_statistics(statistics),
        StandardRQDAHead(10, 3).fit(rows, labels),
    )
    assert_close(sampled(rows), whole(rows))


@pytest.mark.parametrize("estimator", ["loo", "rmt"])
def test_truncation_keeps_the_mean_distance_of_the_other_classes_rows(estimator):
    rows, labels = blobs((150, 150), 30, gap=3)
    heads = [fitted(rows, labels, estimator, gamma=5.0, pooling=0, max_rank=rank) for rank in (2, None)]
    # A row at a class's own mean is nearest to that class. Near it, so are the other class's residuals.
    means = torch.stack([rows[labels == k].mean(0) for k in range(2)])
    residuals = (rows - means[labels])[labels == 1]
    truncated, whole = (head.ood_score(means[0] + 0.01 * residuals).mean() for head in heads)
    assert 0.85 < truncated / whole < 1.15
