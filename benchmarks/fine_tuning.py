"""The head on a backbone that has learnt its rows, beside the network's own linear layer."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, Trainer, seed_everything
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.images import Files, ImageTask, pixels, pretrained
from benchmarks.peers import balanced_error
from benchmarks.tables import show
from rqda_torch import ImprovedRQDAHead
from rqda_torch.lightning import RQDARefitCallback

_TASKS = ("cat-dog", "cifar10-long-tail", "trash-long-tail", "shirt-tshirt", "fashion-long-tail")
_SIZE, _EPOCHS = 64, 12


class _FineTuner(LightningModule):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.backbone, self.linear = pretrained(), nn.Linear(512, classes)
        self.head = ImprovedRQDAHead(512, classes)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return F.cross_entropy(self.linear(self.backbone(batch[0])), batch[1])

    def configure_optimizers(
        self,
    ) -> tuple[list[torch.optim.Optimizer], list[torch.optim.lr_scheduler.LRScheduler]]:
        optimizer = torch.optim.AdamW(self.parameters(), lr=2e-3, fused=True)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _EPOCHS)]


def _images(files: Files) -> Tensor:
    return torch.stack([pixels(path, _SIZE) for path in files.paths])


def _set_aside(labels: np.ndarray, seed: int) -> np.ndarray:
    """A mask of a fifth of each class, and at least 3 rows."""
    rng, aside = np.random.default_rng(seed), np.zeros(len(labels), dtype=bool)
    for label, count in enumerate(np.bincount(labels)):
        aside[rng.permutation(np.flatnonzero(labels == label))[: max(3, count // 5)]] = True
    return aside


def _measure(task: ImageTask, seed: int) -> list[float]:
    seed_everything(seed, verbose=False)
    train, test = task.draw(seed)
    images, labels, aside = _images(train), torch.from_numpy(train.labels), _set_aside(train.labels, seed)
    loader = DataLoader(TensorDataset(images[~aside], labels[~aside]), 32, shuffle=True, drop_last=True)
    calibration = DataLoader(TensorDataset(images[aside], labels[aside]), 64)
    model = _FineTuner(len(task.counts))
    with warnings.catch_warnings(action="ignore"):
        Trainer(
            max_epochs=_EPOCHS,
            devices=1,
            callbacks=[RQDARefitCallback(every_n_epochs=_EPOCHS, calibration=calibration)],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(model, loader)

    with torch.no_grad():
        seen, new = (
            torch.cat([*map(model.eval().backbone, x.split(64))]) for x in (images[~aside], _images(test))
        )
        plain = ImprovedRQDAHead(512, len(task.counts)).fit(seen, labels[~aside])
        adjusted = model.linear(new) - labels[~aside].bincount().log()
        linear, before, after = (
            balanced_error(s.numpy(), test.labels) for s in (adjusted, plain(new), model.head(new))
        )
    estimate = model.head.estimated_error
    return [linear, before, plain.estimated_error, after, estimate, abs(estimate - after)]


def _rows(tasks: list[ImageTask], seeds: list[int]) -> Iterator[list[str]]:
    means = []
    for task in tasks:
        means.append(100 * np.mean([_measure(task, seed) for seed in seeds], 0))
        yield [task.name, *(f"{value:.1f}" for value in means[-1])]
    yield ["**mean**", *(f"**{value:.1f}**" for value in np.mean(means, 0))]


def run(tasks: list[ImageTask], seeds: list[int]) -> None:
    header = [
        "task",
        "linear layer",
        "head",
        "its estimate",
        "calibrated head",
        "its estimate",
        "absolute gap",
    ]
    chosen = [task for task in tasks if task.name in _TASKS] or tasks
    show("After fine-tuning: balanced test error, %", header, _rows(chosen, seeds))
