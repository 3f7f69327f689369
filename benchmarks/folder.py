"""`rqda-torch fit FOLDER` at its default settings, beside the linear probe and another release."""

import csv
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.images import ImageTask
from benchmarks.peers import PEERS, PROBE, balanced_error, class_means
from benchmarks.tables import show
from rqda_torch._photos import features, pipeline
from rqda_torch._photos.defaults import FAST_BACKBONE
from rqda_torch._vision.items import groups_of, labels_of
from rqda_torch.lightning import ImageClassifier, ImageFolderData

_STRANGERS = 32
_SETTINGS: dict[str, Any] = {}  # None, but for a test of this code.


def labels_file(task: ImageTask, seed: int) -> Path:
    path = task.folder / f"{task.name}-{seed}.csv"
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["path", "label", "split"])
        for split, files in zip(("train", "test"), task.draw(seed), strict=True):
            table.writerows([each, task.names[label], split] for each, label in zip(*files, strict=True))
    return path


class Watched(NamedTuple):
    """A fit, and what its steps made of every image."""

    model: ImageClassifier
    embeddings: Tensor  # The backbone's own.
    pooled: features.Chosen  # What `patches=False` gives.
    final: features.Chosen


def watched_fit(source: Path, backbone: str, cache: Path) -> Watched:
    seen: list[Any] = []
    choose = features.choose

    def watched(pooled: Any, sets: Any, rows: Tensor, *rest: Any) -> features.Chosen:
        blocks = dict(zip(pooled.blocks, rows.split(list(pooled.blocks.values()), 1), strict=True))
        seen.extend([blocks["mean", 4], choose(pooled, sets, rows, *rest)])
        return seen[-1]

    with (
        mock.patch.object(features, "choose", watched),
        mock.patch.object(pipeline, "evaluate", wraps=pipeline.evaluate) as evaluate,
        warnings.catch_warnings(action="ignore"),
    ):
        model = ImageClassifier.from_images(source, backbone, cache=cache, progress=False, **_SETTINGS)
    return Watched(model, seen[0], seen[1], evaluate.call_args.args[0])


def _error_of_release(release: Path, source: Path, cache: Path) -> float:
    command = [
        sys.executable,
        "-m",
        "rqda_torch.lightning.cli",
        "fit",
        str(source),
        f"--cache={cache.resolve()}",
    ]
    environment = os.environ | {"PYTHONPATH": str(release.resolve())}
    result = subprocess.run(
        command, cwd=source.parent, env=environment, capture_output=True, text=True, check=True
    )
    return float(re.findall(r"Test error ([\d.]+)%", result.stdout)[0]) / 100


def _measure(source: Path, strangers: list[Path], release: Path | None, cache: Path) -> list[float]:
    best, fast = (watched_fit(source, name, cache) for name in ("auto", FAST_BACKBONE))
    model, chosen = best.model, best.final.features
    assert model.evaluation is not None
    train, test = (ImageFolderData(str(source)).items(split) for split in ("train", "test"))
    known, truth = (np.array(labels_of(items, model.class_names or [])) for items in (train, test))

    def probe(rows: Tensor) -> float:
        scores = PEERS[PROBE](rows[: len(train)].numpy(), known, groups_of(train))
        return balanced_error(scores(rows[len(train) :].numpy()), truth)

    def errors(fit: Watched) -> list[float]:
        """Without patch features, and as the fit chose."""
        return [balanced_error(each.head(each.features[len(train) :]).numpy(), truth) for each in fit[2:]]

    error, estimate = model.evaluation.errors["test"], model.evaluation.estimated_error
    alarms = model.head.ood_score(chosen[len(train) :]).numpy() > model.unfamiliar_above
    return [
        *([_error_of_release(release, source, cache)] if release else []),
        *(
            *errors(fast),
            probe(best.embeddings),
            probe(chosen),
            *errors(best),
            estimate,
            abs(error - estimate),
        ),
        class_means(alarms, truth).mean(),
        float(torch.as_tensor(model.predict_images(strangers).unfamiliar).double().mean()),
    ]


def _rows(sources: dict[str, list[Path]], release: Path | None, cache: Path) -> Iterator[list[str]]:
    tested = {
        each[0].parent: [item.path for item in ImageFolderData(str(each[0])).items("test")]
        for each in sources.values()
    }
    means = []
    for name, files in sources.items():
        others = [path for folder, paths in tested.items() if folder != files[0].parent for path in paths]
        strangers = others[:: max(1, len(others) // _STRANGERS)] or tested[files[0].parent][:1]
        means.append(100 * np.mean([_measure(file, strangers, release, cache) for file in files], 0))
        yield [name, *(f"{value:.1f}" for value in means[-1])]
    yield ["**mean**", *(f"**{value:.2f}**" for value in np.mean(means, 0))]


def run(
    tasks: list[ImageTask], published: dict[str, Path], seeds: list[int], release: Path | None, cache: Path
) -> None:
    sources = {name: [path] for name, path in published.items()}
    sources |= {task.name: [labels_file(task, seed) for seed in seeds] for task in tasks}
    header = ["task", *(["other release"] if release else []), "ResNet-18, no patches", "ResNet-18"]
    header += ["probe, class token", "probe, same features", "no patches", "fit FOLDER", "estimate", "gap"]
    header += ["false alarms", "other sets flagged"]
    show("Balanced test error, and images flagged as unfamiliar, %", header, _rows(sources, release, cache))
