"""Test error and log-loss beside the peers, and the head's estimate beside its test error."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from tqdm.auto import tqdm

from benchmarks.peers import PEERS, PROBE, balanced_error, balanced_log_loss
from benchmarks.tables import show
from benchmarks.tasks import Split, Task
from rqda_torch import ImprovedRQDAHead


def fit_head(split: Split, estimator: str = "loo") -> ImprovedRQDAHead:
    return ImprovedRQDAHead(*split.sizes, estimator).fit(split.x_train, split.y_train)


def _measure(split: Split, peers: Sequence[str]) -> dict[str, float]:
    head = fit_head(split)
    scores = {name: PEERS[name](split.x_train, split.y_train)(split.x_test) for name in peers}
    scores["head"] = head(split.x_test).numpy()
    results = {name: 100 * balanced_error(values, split.y_test) for name, values in scores.items()}
    results |= {f"{name} loss": balanced_log_loss(scores[name], split.y_test) for name in ("head", PROBE)}
    estimate = 100 * head.estimated_error
    return results | {"estimate": estimate, "absolute gap": abs(estimate - results["head"])}


def _with_means(
    tasks: list[Task], results: dict[str, list[dict[str, float]]]
) -> Iterator[tuple[str, dict[str, float]]]:
    groups = {task.name: [task] for task in tasks}
    if len(tasks) > 1:
        groups["**deep**"] = [task for task in tasks if task.deep]
        groups["**other**"] = [task for task in tasks if not task.deep]
        groups["**all**"] = tasks
    for name, members in groups.items():
        if runs := [run for task in members for run in results[task.name]]:
            yield name, {key: float(np.mean([run[key] for run in runs])) for key in runs[0]}


def run(tasks: list[Task], seeds: list[int], peers: Sequence[str] = tuple(PEERS)) -> None:
    peers = list(dict.fromkeys([PROBE, *peers]))
    results = defaultdict(list)
    for task, seed in tqdm([(task, seed) for task in tasks for seed in seeds], "Accuracy", leave=False):
        results[task.name].append(_measure(task.draw(seed), peers))
    means = list(_with_means(tasks, results))
    methods = ["head", *peers]

    def errors(row: dict[str, float]) -> list[str]:
        best = min(methods, key=row.__getitem__)
        return [f"**{row[name]:.2f}**" if name == best else f"{row[name]:.2f}" for name in methods]

    show("Balanced test error, %", ["task", *methods], ([name, *errors(row)] for name, row in means))
    formats = {"head loss": ".3f", f"{PROBE} loss": ".3f", "estimate": ".2f", "absolute gap": ".2f"}
    rows = ([name, *(format(row[key], spec) for key, spec in formats.items())] for name, row in means)
    show(
        "Balanced log-loss; estimated error, %, and its gap to the test error in a run",
        ["task", *formats],
        rows,
    )
