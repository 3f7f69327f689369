"""What `max_rank` costs and saves, and large fits, each in a process of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers import balanced_error
from benchmarks.tables import show
from benchmarks.tasks import Split, Task
from rqda_torch import ImprovedRQDAHead

_HERE = Path(__file__).parent
_COMPARED = ("cifar100-long-tail", "banking77-long-tail", "cat-dog", "cat-dog-resnet50")
_WIDE = 3584
# Classes, the largest and the smallest of them, rows in all, and features.
SHAPES = {"scale": [1000, 620, 5, 128_000, 2048], "largest": [8142, 1000, 2, 440_000, 2048]}


def _in_process(job: dict[str, Any], checkout: Path = _HERE.parent) -> dict[str, float]:
    command = [sys.executable, str(_HERE / "worker.py"), json.dumps({"options": {}, **job})]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)}))


def _cut_and_whole(split: Split) -> list[float]:
    heads = [
        ImprovedRQDAHead(*split.sizes, max_rank=rank).fit(split.x_train, split.y_train)
        for rank in ("auto", None)
    ]
    return [100 * balanced_error(head(split.x_test).numpy(), split.y_test) for head in heads]


def _ranks(tasks: list[Task], seeds: list[int]) -> Iterator[list[str]]:
    for kind, deep in (("deep", True), ("other", False)):
        if own := [task for task in tasks if task.deep == deep]:
            errors = np.array([[_cut_and_whole(task.draw(seed)) for seed in seeds] for task in own]).mean(1)
            worst = int((errors[:, 0] - errors[:, 1]).argmax())
            means = (f"{value:.2f}" for value in errors.mean(0))
            yield [kind, *means, f"{errors[worst, 0] - errors[worst, 1]:+.2f} ({own[worst].name})"]


def _widened(split: Split) -> Split:
    """With as many features as stages 2 to 4 of ResNet-50. The new ones are random ReLU units."""
    mixing = np.random.default_rng(0).standard_normal(
        (split.sizes[0], _WIDE - split.sizes[0]), dtype=np.float32
    )
    train, test = (np.c_[x, (x @ mixing / len(mixing) ** 0.5).clip(0)] for x in (split.x_train, split.x_test))
    return Split(train, split.y_train, test, split.y_test)


def _beside_release(tasks: list[Task], seed: int, release: Path, scratch: Path) -> Iterator[list[str]]:
    splits = {name: task.draw(seed) for name in _COMPARED for task in tasks if task.name == name}
    if "cat-dog-resnet50" in splits:
        splits[f"the same, {_WIDE:,} features"] = _widened(splits["cat-dog-resnet50"])
    for name, split in splits.items():
        np.savez(scratch / "task.npz", split.x_train, split.y_train, split.x_test, split.y_test)
        job = {"file": str(scratch / "task.npz"), "budget": 4}
        new, old = _in_process(job), _in_process(job, release)
        columns = (("seconds", 1, ".2f"), ("size", 1e-6, ".1f"), ("predict", 1e3, ".0f"))
        yield [name, *(f"{new[key] * unit:{spec}} ({old[key] * unit:{spec}})" for key, unit, spec in columns)]


def _large(name: str, release: Path | None) -> Iterator[list[str]]:
    job = {"shape": SHAPES[name], "budget": 1e-3}
    versions = {"head": (job, _HERE.parent), "gamma=0": ({**job, "options": {"gamma": 0}}, _HERE.parent)}
    if release is not None and name == "scale":  # It refuses the larger fit.
        versions["release"] = job, release
    for version, arguments in versions.items():
        got = _in_process(*arguments)
        sizes = f"{got['seconds']:.0f}", f"{got['peak'] / 1e9:.1f}", f"{got['size'] / 1e6:,.0f}"
        yield [version, *sizes, f"{got['error']:.2%}", f"{got['estimate']:.1%}", f"{got['predict']:.1f}"]


def run_compact(tasks: list[Task], seeds: list[int], release: Path | None, scratch: Path) -> None:
    header = ["tasks", 'max_rank="auto"', "None", "worst task"]
    show("Balanced test error, %", header, _ranks(tasks, seeds))
    if release is not None:
        header = ["task", "fit, s", "saved, MB", "predict 4,096 rows, ms"]
        show(
            "The release's figures are in brackets",
            header,
            _beside_release(tasks, seeds[0], release, scratch),
        )


def run_large(name: str, release: Path | None) -> None:
    classes, largest, smallest, rows, width = SHAPES[name]
    title = f"{classes:,} classes of {largest:,} to {smallest} rows ({rows:,} in all), {width:,} features"
    header = ["", "fit, s", "peak, GB", "saved, MB", "error", "estimate", "predict 4,096 rows, s"]
    show(title, header, _large(name, release))
