"""scikit-learn's classifiers, each tuned on the training rows only and given equal priors.

A peer is a function from training rows and labels to a scoring function, whose scores are largest for
the predicted class. Those of the logistic regressions are logits.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
from scipy.special import log_softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

Scores = Callable[[np.ndarray], np.ndarray]
Peer = Callable[..., Scores]  # Of rows and labels. One that is tuned also takes groups, and keeps them whole.
# Fits each of the settings in turn, so that they can share work.
Path = Callable[[np.ndarray, np.ndarray, Sequence[Any]], Iterator[Scores]]
Loss = Callable[[np.ndarray, np.ndarray], float]

# C of the logistic regressions. With a few rare rows per fold, log-loss picks it better than the error does.
_STRENGTHS = [0.001, 0.01, 0.1, 1, 10]


def class_means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.array([values[labels == label].mean(0) for label in np.unique(labels)])


def balanced_error(scores: np.ndarray, labels: np.ndarray) -> float:
    return float(class_means(scores.argmax(1) != labels, labels).mean())


def balanced_log_loss(logits: np.ndarray, labels: np.ndarray) -> float:
    return float(-class_means(log_softmax(logits, 1)[np.arange(len(labels)), labels], labels).mean())


def _best(
    path: Path, grid: Sequence[Any], loss: Loss, x: np.ndarray, y: np.ndarray, groups: Sequence[str] | None
) -> Any:
    splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
    folds = splitter(3, shuffle=True, random_state=0).split(x, y, groups)
    losses = [[loss(scores(x[b]), y[b]) for scores in path(x[a], y[a], grid)] for a, b in folds]
    return grid[np.mean(losses, 0).argmin()]


def tuned(path: Path, grid: Sequence[Any], loss: Loss = balanced_error) -> Peer:
    """Choose from `grid` by 3-fold cross-validation, on features centred and scaled to unit mean variance."""

    def fit(x: np.ndarray, y: np.ndarray, groups: Sequence[str] | None = None) -> Scores:
        mean, scale = x.mean(0), np.sqrt(x.var(0).mean())
        x = (x - mean) / scale
        best = next(path(x, y, [_best(path, grid, loss, x, y, groups)]))
        return lambda rows: best((rows - mean) / scale)

    return fit


def _columns(decision: np.ndarray) -> np.ndarray:
    return decision if decision.ndim == 2 else np.stack([-decision / 2, decision / 2], 1)


def _logistic(weighted: bool) -> Path:
    def path(x: np.ndarray, y: np.ndarray, grid: Sequence[float]) -> Iterator[Scores]:
        model = LogisticRegression(
            class_weight="balanced" if weighted else None, max_iter=1000, warm_start=True
        )
        shift = 0 if weighted else np.log(np.bincount(y))
        for c in grid:
            model.set_params(C=c).fit(x, y)
            yield lambda rows: _columns(model.decision_function(rows)) - shift

    return path


def probe_estimator(x: np.ndarray, y: np.ndarray) -> Pipeline:
    """Return the probe as an unfitted scikit-learn estimator, with the scaling and the C that it chooses."""
    mean, scale = x.mean(0), np.sqrt(x.var(0).mean())
    c = _best(_logistic(weighted=False), _STRENGTHS, balanced_log_loss, (x - mean) / scale, y, None)
    return make_pipeline(
        FunctionTransformer(lambda rows: (rows - mean) / scale), LogisticRegression(C=c, max_iter=1000)
    )


def _equal_priors(y: np.ndarray) -> np.ndarray:
    return np.full(y.max() + 1, 1 / (y.max() + 1))


def _lda(x: np.ndarray, y: np.ndarray, grid: Sequence[Any]) -> Iterator[Scores]:
    for shrinkage in grid:
        model = LinearDiscriminantAnalysis("lsqr", shrinkage, _equal_priors(y)).fit(x.astype(np.float64), y)
        yield lambda rows, model=model: _columns(model.decision_function(rows))  # type: ignore[misc]


def fit_qda(x: np.ndarray, y: np.ndarray, shrinkage: float) -> QuadraticDiscriminantAnalysis:
    model = QuadraticDiscriminantAnalysis(
        solver="eigen", shrinkage=shrinkage, priors=_equal_priors(y), tol=1e-12
    )
    # SciPy's default LAPACK driver can fail on the many equal eigenvalues of a small, shrunk class.
    with mock.patch("scipy.linalg.eigh", partial(scipy.linalg.eigh, driver="evd")):
        return model.fit(x.astype(np.float64), y)


def _qda(x: np.ndarray, y: np.ndarray, grid: Sequence[float]) -> Iterator[Scores]:
    for shrinkage in grid:
        yield lambda rows, model=fit_qda(x, y, shrinkage): _columns(model.decision_function(rows))  # type: ignore[misc]  # noqa: B008


def _nearest_mean(x: np.ndarray, y: np.ndarray) -> Scores:
    means = class_means(x, y)
    return lambda rows: -euclidean_distances(rows, means)


def _neighbours(x: np.ndarray, y: np.ndarray, grid: Sequence[tuple[str, int]]) -> Iterator[Scores]:
    votes = np.eye(y.max() + 1)[y] / np.bincount(y)  # A row of a rare class counts for more.
    for metric, k in grid:
        index = NearestNeighbors(n_neighbors=min(k, len(x)), metric=metric).fit(x)
        yield lambda rows, index=index: index.kneighbors_graph(rows) @ votes  # type: ignore[misc]


def _svm(x: np.ndarray, y: np.ndarray, grid: Sequence[tuple[float, float]]) -> Iterator[Scores]:
    for width, c in grid:
        gamma = width / x.shape[1]
        model = SVC(C=c, kernel="precomputed", class_weight="balanced").fit(rbf_kernel(x, gamma=gamma), y)
        yield lambda rows, model=model, gamma=gamma: np.eye(y.max() + 1)[
            model.predict(rbf_kernel(rows, x, gamma))
        ]  # type: ignore[misc]


def _forest(x: np.ndarray, y: np.ndarray, grid: Sequence[int]) -> Iterator[Scores]:
    for leaf in grid:
        model = RandomForestClassifier(60, min_samples_leaf=leaf, random_state=0).fit(x, y)
        yield lambda rows, model=model: model.predict_proba(rows) / np.bincount(y)  # type: ignore[misc]


PROBE = "probe"
PEERS: dict[str, Peer] = {
    PROBE: tuned(_logistic(weighted=False), _STRENGTHS, balanced_log_loss),
    "weighted LR": tuned(_logistic(weighted=True), _STRENGTHS, balanced_log_loss),
    "LDA": tuned(_lda, ["auto", 0.1, 0.5, 0.9]),
    "QDA": tuned(_qda, [0.1, 0.5, 0.9]),
    "class mean": _nearest_mean,
    "k-NN": tuned(
        _neighbours, [(metric, k) for metric in ("euclidean", "cosine") for k in (1, 5, 15, 50, 150)]
    ),
    "SVM": tuned(_svm, [(width, c) for width in (0.25, 1) for c in (0.03, 0.3, 1, 3, 30)]),
}
random_forest = tuned(_forest, [1, 5])
