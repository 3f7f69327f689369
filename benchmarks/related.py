"""Training rows that are augmented, oversampled or very few, and what the search for related rows costs."""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
from imblearn.over_sampling import ADASYN, SMOTE

from benchmarks.images import ImageTask, last_stage
from benchmarks.peers import PEERS, PROBE, balanced_error
from benchmarks.tables import show
from benchmarks.tasks import Split, Task
from rqda_torch import ImprovedRQDAHead
from rqda_torch._fitting import pipeline

_IMAGE_TASKS = ("trash-long-tail", "glass-plastic", "steel-long-tail", "shirt-tshirt", "cat-dog")
_MOST_ROWS = 5000  # After oversampling. The probe is slow on more.
_VIEWS = {"mirrors": ["mirror"], "crops": ["left crop", "right crop"]}

# The name of a variant, the plain rows, those with extra rows, and the groups of the latter if they exist.
_Variant = tuple[str, Split, Split, np.ndarray | None]


def _head(split: Split, groups: np.ndarray | None = None) -> tuple[float, float, bool]:
    """The test error and the estimate in %, and whether the head warned of related rows."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        head = ImprovedRQDAHead(*split.sizes).fit(split.x_train, split.y_train, groups=groups)
    warned = any("related rows" in str(each.message) for each in caught)
    return 100 * balanced_error(head(split.x_test).numpy(), split.y_test), 100 * head.estimated_error, warned


def _peer(name: str, split: Split) -> float:
    return 100 * balanced_error(PEERS[name](split.x_train, split.y_train)(split.x_test), split.y_test)


def _repeated(name: str, plain: Split, views: list[np.ndarray]) -> _Variant:
    times = len(views) + 1
    extended = replace(
        plain, x_train=np.vstack([plain.x_train, *views]), y_train=np.tile(plain.y_train, times)
    )
    return name, plain, extended, np.tile(np.arange(len(plain.y_train)), times)


def _of_images(task: ImageTask, seed: int) -> Iterator[_Variant]:
    train, test = task.draw(seed)
    plain = Split(
        last_stage(train.paths, task.size), train.labels, last_stage(test.paths, task.size), test.labels
    )
    for name, views in _VIEWS.items():
        yield _repeated(name, plain, [last_stage(train.paths, task.size, view) for view in views])


def _of_features(task: Task, seed: int) -> Iterator[_Variant]:
    plain = task.draw(seed)
    x, y = plain.x_train, plain.y_train
    noise = np.random.default_rng(seed).standard_normal(x.shape, dtype=np.float32)
    yield _repeated("near copies", plain, [x + 1e-3 * x.std() * noise])
    for sampler in (SMOTE, ADASYN):
        rows, labels = sampler(random_state=seed).fit_resample(x, y)
        yield sampler.__name__, plain, replace(plain, x_train=rows, y_train=labels), None


def _extra_rows(tasks: list[Task], images: list[ImageTask], seeds: list[int]) -> Iterator[list[str]]:
    sources = [_of_images(task, seed) for task in images if task.name in _IMAGE_TASKS for seed in seeds]
    small = [task for task in tasks if task.deep and len(task.counts) * max(task.counts) <= _MOST_ROWS]
    sources += [_of_features(task, seed) for task in small for seed in seeds]
    results = defaultdict(list)
    for name, plain, extended, groups in (variant for source in sources for variant in source):
        given = (np.nan, np.nan) if groups is None else _head(extended, groups)[:2]
        error, estimate, warned = _head(extended)
        probe = _peer(PROBE, extended)
        run = [_head(plain)[0], given[0], abs(given[1] - given[0]), error, abs(estimate - error), probe]
        results[name].append([*run, error - probe, warned])
    for name, runs in results.items():
        table = np.array(runs)
        means = ("" if np.isnan(value) else f"{value:.2f}" for value in table[:, :-2].mean(0))
        yield [name, *means, f"{table[:, -2].max():+.1f}", f"{table[:, -1].sum():.0f} of {len(table)}"]


def _few_rows(tasks: list[Task], seeds: list[int]) -> Iterator[list[object]]:
    for rows in (1, 2, 3, 5):
        few = [replace(task, counts=[rows] * len(task.counts)) for task in tasks if task.deep]
        splits = [task.draw(seed) for task in few for seed in seeds]
        errors, estimates, _ = np.array([_head(split) for split in splits]).T
        shortfalls = (errors - estimates)[~np.isnan(estimates)]
        peer = np.mean([_peer("class mean", split) for split in splits])
        gaps = [f"{-shortfalls.mean():+.1f}", f"{-shortfalls.max():+.1f}"] if len(shortfalls) else ["", ""]
        yield [rows, f"{errors.mean():.2f}", f"{peer:.2f}", f"{len(shortfalls)} of {len(splits)}", *gaps]


def _search_row(task: Task, seeds: list[int]) -> list[str]:
    search, spent = pipeline._allow_for_related_rows, []

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = search(*arguments)
        spent.append(time.perf_counter() - start)
        return result

    total = alarms = 0.0
    for split in (task.draw(seed) for seed in seeds):
        alarms += _head(split)[2]
        with mock.patch.object(pipeline, "_allow_for_related_rows", timed):
            start = time.perf_counter()
            ImprovedRQDAHead(*split.sizes).fit(split.x_train, split.y_train)
            total += time.perf_counter() - start
    return [task.name, f"{alarms:.0f} of {len(seeds)}", f"{sum(spent) / total:.0%}"]


def run(tasks: list[Task], images: list[ImageTask], seeds: list[int]) -> None:
    header = ["extra rows", "without them", "with groups", "its gap", "found alone", "its gap", PROBE]
    show(
        "Balanced test error, %, and the mean absolute gap of the estimate",
        [*header, "worst run against the probe", "warned"],
        _extra_rows(tasks, images, seeds),
    )
    header = [
        "rows a class",
        "head",
        "class mean",
        "runs with an estimate",
        "estimate less error",
        "at worst",
    ]
    show("Tiny classes: balanced test error, %", header, _few_rows(tasks, seeds))
    header = ["task", "warned of related rows", "share of the fit that the search takes"]
    show("Ordinary tasks", header, (_search_row(task, seeds) for task in tasks))
