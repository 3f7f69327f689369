"""The theory against Monte Carlo, and each erratum against the formula as printed."""

from functools import cache

import dense
import numpy as np
import pytest
import torch
from helpers import assert_close
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from rqda_torch import ImprovedRQDAHead
from rqda_torch.theory import GaussianPair, ScoreMoments, fixed_point

P, COUNTS, GAMMA = 120, (50, 150), 0.8
MEANS = [np.zeros(P), np.where(np.arange(P) < 30, 0.6, 0)]


def covariances(equal):
    toeplitz = 0.5 ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))
    return [toeplitz, toeplitz if equal else toeplitz + np.diag(np.where(np.arange(P) < 30, 2.0, 0))]


@cache
def monte_carlo(equal):
    """β, B, r and the error of each class, exact given a training set and averaged over many."""
    sigmas, rng = covariances(equal), np.random.default_rng(0)
    pair = GaussianPair(MEANS, sigmas, COUNTS)
    gammas = pair.gammas(GAMMA)
    theta = pair.moments(gammas).optimal_theta()
    roots, results = [np.linalg.cholesky(sigma) for sigma in sigmas], []

    def draw(k, count):
        return MEANS[k] + rng.standard_normal((count, P)) @ roots[k].T

    for _ in range(150):
        train = [draw(k, COUNTS[k]) for k in (0, 1)]
        h = [np.linalg.inv(np.eye(P) + gammas[k] * np.cov(train[k].T)) for k in (0, 1)]
        for i, j in ((0, 1), (1, 0)):
            own, other = MEANS[i] - train[i].mean(0), MEANS[i] - train[j].mean(0)
            change, pull = (h[i] - h[j]) @ sigmas[i], h[i] @ own - h[j] @ other
            beta = (np.trace(change) + own @ h[i] @ own - other @ h[j] @ other) / P**0.5
            test = draw(i, 200) - MEANS[i]
            q = [(((test + shift) @ h[k]) * (test + shift)).sum(1) for k, shift in ((i, own), (j, other))]
            error = np.mean(q[0] - q[1] + (-1) ** i * theta * P**0.5 > 0)
            results.append([beta, np.sum(change * change.T) / P, pull @ sigmas[i] @ pull / P, error])
    return pair.moments(gammas), theta, np.reshape(results, (-1, 2, 4)).mean(0).T


@pytest.mark.slow
@pytest.mark.parametrize("equal", [True, False])
def test_theorem_1_predicts_simulations(equal):
    moments, theta, (betas, quadratic, linear, errors) = monte_carlo(equal)
    np.testing.assert_allclose(moments.betas, betas, atol=0.02)
    np.testing.assert_allclose(moments.quadratic, quadratic, rtol=0.03)
    np.testing.assert_allclose(moments.linear, linear, rtol=0.05)
    np.testing.assert_allclose(moments.class_errors(theta), errors, atol=0.015)


def test_without_the_finite_size_terms_the_theory_misses():
    limit = GaussianPair(MEANS, covariances(True), COUNTS, finite_size=False)
    assert abs(limit.moments(limit.gammas(GAMMA)).betas[0] - monte_carlo(True)[2][0][0]) > 0.05


def test_fixed_point_solves_the_quadratic_of_a_spherical_class():
    ratio, gamma = 30 / 20, 7.0
    assert_close(
        fixed_point(np.eye(30), gamma, 20), np.roots([gamma, 1 + gamma - ratio * gamma, -ratio]).max()
    )


def test_theorem_2_balances_the_traces_and_theorem_4_estimates_it():
    sigma = covariances(True)[0]
    gammas = GaussianPair(MEANS, [sigma, sigma], COUNTS).gammas(GAMMA)
    assert_close(*((n - 1) * fixed_point(sigma, g, n - 1) for n, g in zip(COUNTS, gammas, strict=True)))
    assert GaussianPair(MEANS, [sigma, sigma], COUNTS[::-1]).gammas(GAMMA) == gammas[::-1]
    labels = np.repeat([0, 1], COUNTS)
    rows = np.random.default_rng(0).multivariate_normal(MEANS[0], sigma, 200) + labels[:, None]
    assert_close(ImprovedRQDAHead(P, 2, "rmt", gamma=GAMMA).fit(rows, labels).gammas, gammas, 0.02)


def test_bad_statistics_are_refused():
    for means, sigmas, message in (
        (MEANS, [np.eye(P), np.eye(3)], "shape"),
        (MEANS, [np.eye(P), np.tri(P)], "symmetric"),
        (MEANS, [np.eye(P), -np.eye(P)], "semi-definite"),
        (MEANS[:1], [np.eye(P)], "two classes"),
    ):
        with pytest.raises(ValueError, match=message):
            GaussianPair(means, sigmas, COUNTS)


def test_erratum_alpha_squared_is_not_doubled():
    moments = ScoreMoments((-1.3, -0.7), (0.405, 0.405), (0, 0))
    best = minimize_scalar(
        lambda t: 0.2 * norm.cdf((t - 1.3) / 0.9) + 0.8 * norm.cdf((-0.7 - t) / 0.9), (0, 1)
    ).x
    printed = 0.3 - 2 * 0.81 / -2 * np.log(4)
    assert_close(moments.optimal_theta((0.2, 0.8)), best, 1e-6)
    assert abs(printed - best) > 0.5


def test_erratum_sign_of_the_total_error():
    moments, theta, (*_, errors) = monte_carlo(True)
    printed = norm.cdf(-(moments.betas[0] + theta) / moments.variances[0] ** 0.5)
    assert abs(moments.class_errors(theta)[0] - errors[0]) < 0.02 < abs(printed - errors[0])


def printed_theorem_1(i, equal):
    """B, r and the remark's B for class i, as the paper has them."""
    sigma, n, j = covariances(equal), COUNTS, 1 - i
    g = GaussianPair(MEANS, sigma, n).gammas(GAMMA)
    tilde = [1 / (1 + g[k] * fixed_point(sigma[k], g[k], n[k])) for k in (0, 1)]
    t = [np.linalg.inv(np.eye(P) + g[k] * tilde[k] * sigma[k]) for k in (0, 1)]
    phi = [np.trace(sigma[k] @ sigma[k] @ t[k] @ t[k]) / n[k] for k in (0, 1)]
    slack = [1 - (g[k] * tilde[k]) ** 2 * phi[k] for k in (0, 1)]
    b = (
        n[i] * phi[i] / slack[i]
        + np.trace(sigma[i] @ sigma[i] @ t[j] @ t[j])
        - 2 * np.trace(sigma[i] @ t[1] @ sigma[i] @ t[0])
    )
    b += n[i] * (g[j] * tilde[j]) ** 2 / slack[j] * (np.trace(sigma[i] @ sigma[j] @ t[j] @ t[j]) / n[i]) ** 2
    r = MEANS[1] @ sigma[j] @ t[j] @ t[j] @ MEANS[1] / slack[j]
    return {"b": b / P, "r": r / P, "remark": 2 * n[i] * (g[i] * tilde[i] * phi[i]) ** 2 / slack[i] / P}


@pytest.mark.parametrize(("formula", "equal", "i"), [("b", True, 0), ("remark", True, 0), ("r", False, 1)])
def test_errata_of_theorem_1(formula, equal, i):
    moments, _, (_, quadratic, linear, _) = monte_carlo(equal)
    corrected, simulated = (
        (moments.linear[i], linear[i]) if formula == "r" else (moments.quadratic[i], quadratic[i])
    )
    assert abs(corrected / simulated - 1) < 0.05
    assert abs(printed_theorem_1(i, equal)[formula] / simulated - 1) > 0.25


def errors_and_estimates(counts, width, distance, gamma, priors, **printed):
    """Mean test error and estimate of the "rmt" head, then of the same rule with one formula as printed."""
    rng, results = np.random.default_rng(0), []

    def draw(sizes):
        return [
            rng.standard_normal((size, width)) + k * distance / width**0.5 for k, size in enumerate(sizes)
        ]

    for _ in range(15):
        train, test = draw(counts), draw((500, 500))
        head = ImprovedRQDAHead(width, 2, "rmt", gamma=gamma, priors=priors).fit(
            np.vstack(train), np.repeat([0, 1], counts)
        )
        rule = dense.two_class_rule(*train, gamma, priors, **dense.SWITCHES["rmt"] | printed)
        for decide, estimate in ((head.decision_function, head.estimated_error), (rule.decision, rule.error)):
            wrong = [
                (torch.as_tensor(decide(rows)) * (-1) ** k < 0).double().mean() for k, rows in enumerate(test)
            ]
            results.append([np.dot(priors, wrong), estimate])
    return np.reshape(results, (-1, 2, 2)).mean(0)


def test_erratum_alpha_keeps_the_linear_term():
    corrected, printed = errors_and_estimates((50, 100), 40, 1.5, 0.01, (0.1, 0.9), keep_r=False)
    assert corrected[0] < 0.105 < 0.2 < printed[0]


def test_erratum_degrees_of_freedom():
    corrected, printed = errors_and_estimates((20, 200), 200, 4, 1.0, (0.5, 0.5), use_m=False)
    assert abs(corrected[1] - corrected[0]) < 0.03
    assert printed[0] > corrected[0] + 0.1
    assert printed[1] < printed[0] - 0.1


def test_erratum_noise_of_the_means():
    corrected, printed = errors_and_estimates((50, 100), 200, 2, 0.01, (0.5, 0.5), debias=False)
    assert abs(corrected[1] - corrected[0]) < 0.03
    assert printed[1] < printed[0] - 0.1


def test_erratum_class_0_must_be_the_smaller():
    """With n₀ = 2n₁, as in two captions, Theorem 2 gives the other class a negative γ."""
    assert 1 - (1 / 50 - 1 / 100) * 10 * 100 * fixed_point(4 * np.eye(P), 10, 100) < 0
    assert min(GaussianPair(MEANS, [4 * np.eye(P)] * 2, (100, 50)).gammas(10)) > 0
