"""`rqda-torch fit FOLDER` at its default settings, beside the linear probe and another release."""

import csv
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from benchmarks.images import ImageTask
from benchmarks.peers import PEERS, PROBE, balanced_error, class_means
from benchmarks.tables import show
from rqda_torch import ImprovedRQDAHead, PhotoClassifier
from rqda_torch._data.layout import groups_of, labels_of
from rqda_torch.lightning import ImageFolderData
from rqda_torch.photos import _camera_step as camera_step
from rqda_torch.photos import _pipeline as pipeline
from rqda_torch.photos import _selection as selection
from rqda_torch.photos._classifier import FAST_BACKBONE

_FEATURES_AND_CLASSIFIERS = [
    "probe, class token",
    "head, class token",
    "probe, fit's features",
    "head, fit's features",
]
_OTHER_SETTINGS = [
    "no patches",
    "camera not ignored",
    "ResNet-18",
    "ResNet-18, no patches",
    "ResNet-18, camera not ignored",
]
_SELF_ASSESSMENT = ["estimate", "gap", "false alarms", "other sets flagged"]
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

    model: PhotoClassifier
    embeddings: Tensor  # The backbone's own.
    pooled: selection.Chosen  # What `patches=False` gives.
    plain: selection.Chosen  # What `ignore_camera=False` gives.
    final: selection.Chosen


def watched_fit(source: Path, backbone: str, cache: Path) -> Watched:
    seen: list[Any] = []
    choose = selection.choose

    def watched(pooled: Any, sets: Any, rows: Tensor, *rest: Any) -> selection.Chosen:
        blocks = dict(zip(pooled.blocks, rows.split(list(pooled.blocks.values()), 1), strict=True))
        seen.extend([blocks["mean", 4], choose(pooled, sets, rows, *rest)])
        return seen[-1]

    with (
        mock.patch.object(selection, "choose", watched),
        mock.patch.object(camera_step, "ignore_camera", wraps=camera_step.ignore_camera) as step,
        mock.patch.object(pipeline, "evaluate", wraps=pipeline.evaluate) as evaluate,
        warnings.catch_warnings(action="ignore"),
    ):
        model = PhotoClassifier.from_images(source, backbone, cache=cache, progress=False, **_SETTINGS)
    (embeddings, pooled), (plain, *rest), final = seen, step.call_args.args, evaluate.call_args.args[0]
    pooled = final if plain is pooled else camera_step.ignore_camera(pooled, *rest)[0]
    count = len(final.features)  # The changed copies come after these.
    return Watched(model, embeddings[:count], pooled, plain._replace(features=plain.features[:count]), final)


def error_of_release(release: Path, source: Path, cache: Path, backbone: str = "auto") -> float:
    command = [
        sys.executable,
        "-m",
        "rqda_torch.lightning.cli",
        "fit",
        str(source),
        f"--cache={cache.resolve()}",
        f"--model.backbone={backbone}",
    ]
    environment = os.environ | {"PYTHONPATH": str(release.resolve())}
    result = subprocess.run(
        command, cwd=source.parent, env=environment, capture_output=True, text=True, check=True
    )
    return float(re.findall(r"Test error ([\d.]+)%", result.stdout)[0]) / 100


def _measure(source: Path, strangers: list[Path], release: Path | None, cache: Path) -> dict[str, float]:
    """One run of one task: a share for each column of the tables."""
    best, fast = (watched_fit(source, name, cache) for name in ("auto", FAST_BACKBONE))
    model = best.model
    assert model.evaluation is not None
    train, test = (ImageFolderData(str(source)).items(split) for split in ("train", "test"))
    known, truth = (np.array(labels_of(items, model.class_names or [])) for items in (train, test))

    def probe_error(rows: Tensor) -> float:
        scores = PEERS[PROBE](rows[: len(train)].numpy(), known, groups_of(train))
        return balanced_error(scores(rows[len(train) :].numpy()), truth)

    def head_error(head: ImprovedRQDAHead, rows: Tensor) -> float:
        return balanced_error(head(rows[len(train) :]).numpy(), truth)

    plain = ImprovedRQDAHead(best.embeddings.shape[1], model.head.num_classes)
    with warnings.catch_warnings(action="ignore"):
        plain.fit(best.embeddings[: len(train)], known, groups=groups_of(train))
        flagged = torch.as_tensor(model.predict_images(strangers).unfamiliar).numpy()
    error, estimate = model.evaluation.errors["test"], model.evaluation.estimated_error
    alarms = model.head.ood_score(best.final.features[len(train) :]).numpy() > model.unfamiliar_above
    return {
        "probe, class token": probe_error(best.embeddings),
        "head, class token": head_error(plain, best.embeddings),
        "probe, fit's features": probe_error(best.final.features),
        "head, fit's features": head_error(best.final.head, best.final.features),
        "no patches": head_error(best.pooled.head, best.pooled.features),
        "ResNet-18": head_error(fast.final.head, fast.final.features),
        "ResNet-18, no patches": head_error(fast.pooled.head, fast.pooled.features),
        "camera not ignored": head_error(best.plain.head, best.plain.features),
        "ResNet-18, camera not ignored": head_error(fast.plain.head, fast.plain.features),
        "estimate": estimate,
        "gap": abs(error - estimate),
        "false alarms": class_means(alarms, truth).mean(),
        "other sets flagged": flagged.mean(),
    } | ({"other release": error_of_release(release, source, cache)} if release else {})


def _measure_tasks(
    sources: dict[str, list[Path]], release: Path | None, cache: Path
) -> dict[str, list[dict[str, float]]]:
    tested = {
        files[0].parent: [item.path for item in ImageFolderData(str(files[0])).items("test")]
        for files in sources.values()
    }
    runs = {}
    for name, files in tqdm(sources.items(), "Folders", leave=False):
        others = [path for folder, paths in tested.items() if folder != files[0].parent for path in paths]
        strangers = others[:: max(1, len(others) // _STRANGERS)] or tested[files[0].parent][:1]
        runs[name] = [_measure(file, strangers, release, cache) for file in files]
    return runs


def _show(title: str, columns: list[str], runs: dict[str, list[dict[str, float]]]) -> None:
    means = 100 * np.array([[fmean(run[key] for run in task) for key in columns] for task in runs.values()])
    rows = [[name, *(f"{value:.1f}" for value in row)] for name, row in zip(runs, means, strict=True)]
    show(title, ["task", *columns], [*rows, ["**mean**", *(f"**{value:.2f}**" for value in means.mean(0))]])


def run(
    tasks: list[ImageTask], published: dict[str, Path], seeds: list[int], release: Path | None, cache: Path
) -> None:
    sources = {name: [path] for name, path in published.items()}
    sources |= {task.name: [labels_file(task, seed) for seed in seeds] for task in tasks}
    runs = _measure_tasks(sources, release, cache)
    _show("Balanced test error, %, by features and classifier", _FEATURES_AND_CLASSIFIERS, runs)
    _show(
        "Balanced test error, %, with other settings",
        _OTHER_SETTINGS + ["other release"] * bool(release),
        runs,
    )
    _show("The estimated error, its gap, and images flagged as unfamiliar, %", _SELF_ASSESSMENT, runs)
