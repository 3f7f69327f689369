"""Imbalanced tasks drawn from files of features."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Split:
    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray

    @property
    def sizes(self) -> tuple[int, int]:
        """Features and classes."""
        return self.x_train.shape[1], int(self.y_train.max()) + 1


def read(path: Path) -> Split:
    """The arrays of a file, which is loaded only once."""
    return _read(path.resolve())


@cache
def _read(path: Path) -> Split:
    names = ("x_train", "y_train", "x_test", "y_test")
    with np.load(path) as file:
        if missing := [name for name in names if name not in file]:
            raise ValueError(f"{path} lacks the arrays {missing}; it has {list(file)}")
        return Split(*(file[name] for name in names))


@dataclass(frozen=True)
class Task:
    name: str
    path: Path
    deep: bool
    classes: list[int]
    counts: list[int]

    def draw(self, seed: int) -> Split:
        """`counts` random training rows of `classes`, and all their test rows, labelled 0, 1, ..."""
        source, rng = read(self.path), np.random.default_rng(seed)
        wanted = zip(self.classes, self.counts, strict=True)
        train = [rng.permutation(np.flatnonzero(source.y_train == label))[:count] for label, count in wanted]
        test = [np.flatnonzero(source.y_test == label) for label in self.classes]
        return Split(*_take(source.x_train, train), *_take(source.x_test, test))


def _take(features: np.ndarray, rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    labels = np.repeat(np.arange(len(rows)), [len(indices) for indices in rows])
    return features[np.concatenate(rows)].astype(np.float32), labels


def listed_tasks(folder: Path) -> list[Task]:
    if not (folder / "tasks.json").is_file():
        raise FileNotFoundError(f"{folder} has no tasks.json; `python -m benchmarks.datasets` writes one")
    entries = json.loads((folder / "tasks.json").read_text())
    return [
        Task(name, folder / e["file"], e["deep"], e["classes"], e["counts"]) for name, e in entries.items()
    ]


def whole_file(path: Path) -> Task:
    classes, counts = np.unique(read(path).y_train, return_counts=True)
    return Task(path.stem, path, True, classes.tolist(), counts.tolist())
