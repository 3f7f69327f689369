"""The formulas, transcribed with NumPy and explicit inverses. Nothing here is shared with the package."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import eigh
from scipy.stats import norm


def quadratic(rows, mean, matrix):
    return (((rows - mean) @ matrix) * (rows - mean)).sum(1)


def two_class_rule(rare, common, gamma, priors, *, use_m, debias, keep_r, factor, gamma_1=None):
    """Theorems 4 and 5. The four switches apply the errata one at a time."""
    p, n = rare.shape[1], [len(rare), len(common)]
    m = [count - use_m for count in n]
    mu, s = [rare.mean(0), common.mean(0)], [np.cov(rare.T), np.cov(common.T)]

    def resolvent(i, g):
        h = np.linalg.inv(np.eye(p) + g * s[i])
        return h, (p - np.trace(h)) / m[i] / (1 - p / m[i] + np.trace(h) / m[i]) / g

    g = [gamma, gamma_1 or gamma / (1 - gamma * (m[0] / m[1] - 1) * resolvent(0, gamma)[1])]
    h, delta = zip(resolvent(0, g[0]), resolvent(1, g[1]), strict=True)
    d, beta, big_b, r = mu[0] - mu[1], [], [], []
    for i, j in ((0, 1), (1, 0)):
        own, other, boost, noise = s[i] @ h[i], s[i] @ h[j], 1 + g[i] * delta[i], debias / n[i]
        beta.append(
            (m[i] * delta[i] * (1 + noise) - (1 - noise) * np.trace(other) - d @ h[j] @ d) / np.sqrt(p)
        )
        terms = [
            boost**4 * np.trace(own @ own) - m[i] * delta[i] ** 2 * boost**2,
            np.trace(other @ other) - np.trace(other) ** 2 / m[i],
            -2 * boost**2 * np.trace(own @ other) + 2 * delta[i] * boost * np.trace(other),
        ]
        big_b.append(sum(terms) / p)
        r.append(d @ h[j] @ s[i] @ h[j] @ d / p)
    variance = 2 * np.array(big_b) + 4 * np.array(r)
    alpha2 = variance.mean() if keep_r else 2 * big_b[0]
    theta = (beta[1] - beta[0]) / 2 - factor * alpha2 / sum(beta) * np.log(priors[1] / priors[0])
    errors = norm.cdf([beta[0] + theta, beta[1] - theta] / np.sqrt(variance))

    def decision(rows):
        return (quadratic(rows, mu[1], h[1]) - quadratic(rows, mu[0], h[0]) - theta * np.sqrt(p)) / 2

    return SimpleNamespace(gammas=g, theta=theta, error=np.dot(priors, errors), decision=decision)


SWITCHES = {
    "paper": {"use_m": False, "debias": False, "keep_r": False, "factor": 2},
    "rmt": {"use_m": True, "debias": True, "keep_r": True, "factor": 1},
}


def pooled_distances(queries, rows, labels, degrees, gammas, pooling, shares=None, rank=None):
    """q of every class, from `rows` but with the given divisors. `rank` cuts the whitened classes."""
    classes = [rows[labels == k] for k in range(len(degrees))]
    covariances = [(x - x.mean(0)).T @ (x - x.mean(0)) / m for x, m in zip(classes, degrees, strict=True)]
    pooled = np.average(covariances, axis=0, weights=np.sqrt(degrees) if shares is None else shares)
    target = np.eye(rows.shape[1]) + pooling * pooled
    if rank is not None:
        leading = [
            (values[-rank:], target @ vectors[:, -rank:])
            for values, vectors in (eigh(s, target) for s in covariances)
        ]
        covariances = [(vectors * values) @ vectors.T for values, vectors in leading]
    parts = zip(classes, covariances, gammas, strict=True)
    return np.stack([quadratic(queries, x.mean(0), np.linalg.inv(target + g * s)) for x, s, g in parts], 1)
