"""`rqda-torch fit FOLDER` beside the linear probe, its flag for unfamiliar images, and its speed."""

import contextlib
import csv
import io
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import timm
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

from benchmarks.images import BACKBONE, Files, ImageTask, pixels
from benchmarks.peers import PEERS, PROBE, balanced_error, class_means
from benchmarks.tables import show
from rqda_torch._cli.folder import embedding, features
from rqda_torch.lightning import ImageClassifier
from rqda_torch.lightning.cli import main

_LAST_STAGE = slice(448, 960)  # Of the pooled features of ResNet-18.
_STRANGERS, _TIMED_IMAGES, _TIMED_IN_BFLOAT = 32, 384, 32


def _fit(source: Path, *options: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main(["fit", str(source), f"--output={source.parent / 'model.ckpt'}", *options])


def _fit_and_watch(source: Path, *options: str) -> tuple[ImageClassifier, Tensor, Tensor]:
    """The saved model, all features that the command embedded, and those that it chose."""
    seen, fit_best = [], features.fit_best

    def watched(model: Any, choices: Any, embedded: Tensor, *rest: Any) -> Tensor:
        seen.extend([embedded, fit_best(model, choices, embedded, *rest)])
        return seen[-1]

    with mock.patch.object(features, "fit_best", watched):
        _fit(source, *options)
    return ImageClassifier.load_from_checkpoint(source.parent / "model.ckpt", "cpu").eval(), seen[0], seen[1]


def _labels_file(task: ImageTask, train: Files, test: Files) -> Path:
    path = task.folder.parent / "labels.csv"
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["path", "label", "split"])
        for split, files in (("train", train), ("test", test)):
            table.writerows([each, task.names[label], split] for each, label in zip(*files, strict=True))
    return path


def _measure(task: ImageTask, seed: int, strangers: list[Path]) -> list[float]:
    train, test = task.draw(seed)
    source, tested = _labels_file(task, train, test), slice(-len(test.paths), None)
    options = f"--model.image_size={task.size}", f"--cache={source.parent / 'cache'}"
    model, embedded, chosen = _fit_and_watch(source, *options)
    mirrored, _, averaged = _fit_and_watch(source, *options, "--model.views=mirror")

    def probe(rows: Tensor) -> np.ndarray:
        return PEERS[PROBE](rows[: len(train.paths)].numpy(), train.labels)(rows[tested].numpy())

    heads = model.head(chosen[tested]).numpy(), mirrored.head(averaged[tested]).numpy()
    errors = [
        balanced_error(s, test.labels) for s in (probe(embedded[:, _LAST_STAGE]), probe(chosen), *heads)
    ]
    with torch.no_grad():
        others = model.backbone(torch.stack([pixels(path, task.size) for path in strangers]))
    alarms, caught = (
        model.head.ood_score(x).numpy() > model.unfamiliar_above for x in (chosen[tested], others)
    )
    return [*errors, model.head.estimated_error, class_means(alarms, test.labels).mean(), caught.mean()]


def _accuracy(tasks: list[ImageTask], seeds: list[int]) -> Iterator[list[str]]:
    means = []
    for task in tasks:
        others = sorted(
            {path for each in tasks if each.folder != task.folder for path in each.draw(0)[1].paths}
        )
        strangers = others[:: max(1, len(others) // _STRANGERS)] or task.draw(0)[1].paths[:1]
        means.append(100 * np.mean([_measure(task, seed, strangers) for seed in seeds], 0))
        yield [task.name, *(f"{value:.1f}" for value in means[-1])]
    yield ["**mean**", *(f"**{value:.2f}**" for value in np.mean(means, 0))]


def _plain_seconds(folder: Path, size: int, workers: int) -> float:
    network = timm.create_model(BACKBONE, pretrained=True, num_classes=0).eval()
    config = timm.data.resolve_model_data_config(network) | {"input_size": (3, size, size)}
    start = time.perf_counter()
    with torch.inference_mode():
        for images, _ in DataLoader(
            ImageFolder(folder, timm.data.create_transform(**config)), 64, num_workers=workers
        ):
            network(images)
    return time.perf_counter() - start


def _own_seconds(folder: Path, size: int, *options: str) -> float:
    """Of the command's embedding step, with the setting up of its network and trainer."""
    spent, embed = [], embedding.embed

    def timed(*arguments: Any) -> embedding.Embedded:
        start = time.perf_counter()
        result = embed(*arguments)
        spent.append(time.perf_counter() - start)
        return result

    with mock.patch.object(embedding, "embed", timed):
        _fit(folder, f"--model.image_size={size}", "--cache=off", *options)
    return spent[0]


def _linked(task: ImageTask, most: int) -> tuple[Path, int]:
    folder, paths = task.folder.parent / f"timed-{task.folder.name}-{most}", task.draw(0)[1].paths
    chosen = paths[:: max(1, len(paths) // most)][:most]
    for path in chosen:
        (folder / path.parent.name).mkdir(parents=True, exist_ok=True)
        (folder / path.parent.name / path.name).symlink_to(path)
    return folder, len(chosen)


def _speed(task: ImageTask) -> Iterator[list[object]]:
    (folder, count), (few, few_count) = _linked(task, _TIMED_IMAGES), _linked(task, _TIMED_IN_BFLOAT)
    for size in (task.size, 224):
        jobs: list[Callable[[], float]] = [
            partial(_plain_seconds, folder, size, workers) for workers in (0, 2)
        ]
        jobs.append(partial(_own_seconds, folder, size))
        *plain, own = np.min([[job() for job in jobs] for _ in range(2)], 0)
        half = _own_seconds(few, size, "--trainer.precision=bf16-mixed")
        yield [
            size,
            f"{count / min(plain):.0f}",
            f"{count / own:.0f} ({min(plain) / own:.2f}×)",
            f"{few_count / half:.0f}",
        ]


def run(tasks: list[ImageTask], seeds: list[int]) -> None:
    header = ["task", "probe, last stage", "probe, same features", "fit FOLDER", "with mirrors", "estimate"]
    header += ["false alarms", "other sets flagged"]
    show("Balanced test error, and images flagged as unfamiliar, %", header, _accuracy(tasks, seeds))


def run_speed(tasks: list[ImageTask]) -> None:
    header = ["image size", "plain loop", "fit FOLDER", "in bf16-mixed"]
    show(f"Images a second, on {tasks[0].folder.name}", header, _speed(tasks[0]))
