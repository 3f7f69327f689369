"""Costs and precision targets on test samples, and the estimate of average precision.

The test samples are weighted to the prevalence of the training set.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from sklearn.metrics import average_precision_score, make_scorer, precision_recall_curve
from sklearn.model_selection import TunedThresholdClassifierCV

from benchmarks.accuracy import fit_head
from benchmarks.peers import probe_estimator
from benchmarks.tables import show
from benchmarks.tasks import Split, Task
from rqda_torch import ImprovedRQDAHead
from rqda_torch.exceptions import TargetWarning

_RATIOS = (5, 20, 100)
_PRECISIONS = (0.5, 0.8, 0.9)
_MOST_CLASSES = 10

Figures = dict[str, list[float]]


def _weights(split: Split) -> np.ndarray:
    return (np.bincount(split.y_train) / len(split.y_train) / np.bincount(split.y_test))[split.y_test]


def _best_cost(logits: np.ndarray, truth: np.ndarray, penalties: np.ndarray, is_costly: np.ndarray) -> float:
    """Return the lowest cost that any one offset on the logits of the costly classes gives."""
    costly, other = (np.where(mask, logits, -np.inf) for mask in (is_costly, ~is_costly))
    before, after = (penalties * (part.argmax(1) != truth) for part in (other, costly))
    changes = (after - before)[np.argsort(other.max(1) - costly.max(1))]
    return float(before.sum() + min(changes.cumsum().min(), 0))


def _costs(head: ImprovedRQDAHead, split: Split, figures: Figures) -> None:
    """A miss of one of the rarest third of the classes costs more."""
    counts, truth = np.bincount(split.y_train), split.y_test
    is_costly = counts.argsort().argsort() < max(len(counts) // 3, 1)
    probe = probe_estimator(split.x_train, split.y_train) if len(counts) == 2 else None
    for ratio in _RATIOS:
        costs = np.where(is_costly, ratio, 1)
        penalties, logits = (
            _weights(split) * costs[truth],
            head.set_costs(costs, "empirical")(split.x_test).numpy(),
        )
        best = _best_cost(logits, truth, penalties, is_costly)
        figures[f"head, {ratio}"].append(penalties @ (logits.argmax(1) != truth) / best)
        if probe is not None:
            scoring = make_scorer(lambda y, predicted, costs=costs: -np.mean(costs[y] * (predicted != y)))
            peer = TunedThresholdClassifierCV(probe, scoring=scoring, response_method="decision_function")
            cost = penalties @ (peer.fit(split.x_train, split.y_train).predict(split.x_test) != truth)
            own = _best_cost(
                peer.decision_function(split.x_test)[:, None] * [0, 1], truth, penalties, is_costly
            )
            figures[f"peer, {ratio}"].append(cost / own)
            figures["peer's cost over the head's"].append(cost / (penalties @ (logits.argmax(1) != truth)))
    head.set_costs(None)


def _precisions(head: ImprovedRQDAHead, split: Split, figures: Figures) -> None:
    """For every class but the majority class."""
    weights, report = _weights(split), head.report(prevalence="empirical")
    probabilities = head.predict_proba(split.x_test.astype(np.float64)).numpy()
    for label in np.bincount(split.y_train).argsort()[:-1].tolist():
        is_it, estimate = split.y_test == label, report.classes[label].average_precision
        area = average_precision_score(is_it, probabilities[:, label], sample_weight=weights)
        for name, value in {
            "test AP": area,
            "estimate": estimate,
            "absolute gap": abs(estimate - area),
        }.items():
            figures[name].append(100 * value)
        precisions, recalls, _ = precision_recall_curve(is_it, probabilities[:, label], sample_weight=weights)
        for target in _PRECISIONS:
            with warnings.catch_warnings(record=True, action="always", category=TargetWarning) as caught:
                head.set_min_precision(target, label, "empirical")
            is_alarm = head.predict(split.x_test).numpy() == label
            head.clear_targets()
            figures["no warning"].append(100 * (not caught))
            if not caught:
                figures["of those, held"].append(
                    100 * (weights @ (is_alarm & is_it) >= target * weights @ is_alarm)
                )
                figures["their recall"].append(100 * is_alarm[is_it].mean())
                figures["the best in hindsight"].append(100 * recalls[precisions >= target].max())


def _show(title: str, columns: list[str], results: dict[str, Figures], decimals: int) -> None:
    def cells(means: Iterable[float]) -> list[str]:
        return ["" if np.isnan(mean) else f"{mean:.{decimals}f}" for mean in means]

    means = np.array([[np.mean(task[name] or np.nan) for name in columns] for task in results.values()])
    rows = [[name, *cells(row)] for name, row in zip(results, means, strict=True)]
    is_binary = np.array([bool(task[f"peer, {_RATIOS[0]}"]) for task in results.values()])
    for name, chosen in {"two classes": means[is_binary], "all": means}.items():
        overall = np.ma.masked_invalid(chosen).mean(0).filled(np.nan) if len(chosen) else []
        rows.append([f"**{cell}**" if cell else "" for cell in [name, *cells(overall)]])
    show(title, ["task", *columns], rows)


def run(tasks: list[Task], seeds: Iterable[int]) -> None:
    results: dict[str, Figures] = {}
    for task in (task for task in tasks if len(task.classes) <= _MOST_CLASSES):
        figures = results[task.name] = defaultdict(list)
        for split in map(task.draw, seeds):
            head = fit_head(split)
            _precisions(head, split, figures)
            _costs(head, split, figures)
    columns = [f"{model}, {ratio}" for model in ("head", "peer") for ratio in _RATIOS]
    title = "Test cost over that of the best threshold in hindsight, by the cost of a miss"
    _show(title, [*columns, "peer's cost over the head's"], results, 2)
    columns = ["no warning", "of those, held", "their recall", "the best in hindsight"]
    title = f"Precision targets of {_PRECISIONS}, and average precision, %"
    _show(title, [*columns, "test AP", "estimate", "absolute gap"], results, 1)
