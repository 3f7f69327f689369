"""Features of image files: from the cache where it has them, else through a trainer's devices."""

import hashlib
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader
from typing_extensions import override

from rqda_torch._backbones.copies import fast_copy
from rqda_torch._core import progress, ranks
from rqda_torch._data.images import IGNORED, Images
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch._data.survey import content_digest
from rqda_torch.photos._cache import Cache
from rqda_torch.photos._patch_store import PatchStore, records_of
from rqda_torch.photos._signals import KeepSigterm, keeping_ctrl_c

_REVISION = 1  # Raise it if the same file and settings come to give other features.
_LIBRARIES = ("torch", "torchvision", "pillow", "timm", "transformers")
_PATCHES = b"patches"  # After a file's hash, it is the cache's key of that file's patches.
_EXCHANGED_ROWS = 64  # The images whose patches the ranks hold in memory at once.


@dataclass(frozen=True)
class Machine:
    """Where and how the backbone runs."""

    trainer: Trainer | None  # By default, one device of the best kind.
    batch_size: int
    num_workers: int
    cache_folder: Path | None
    shows_progress: bool


@dataclass(frozen=True)
class Embedded:
    features: Tensor  # (n, p), float32; zero for a file that could not be read
    problems: dict[int, str]  # What is wrong with each such file, by row
    cached: int


def embed(
    backbone: nn.Module,
    description: object,
    prepare: Preprocessing,
    paths: list[Path],
    machine: Machine,
    store: PatchStore | None,
) -> Embedded:
    """`description` is what the backbone's `repr` and weights leave out. A `store` is given the patches."""
    with _quiet_lightning():
        trainer = machine.trainer or Trainer(
            devices=1, logger=False, enable_progress_bar=False, enable_checkpointing=False
        )
        cache = None
        if machine.cache_folder is not None:
            cache = Cache(machine.cache_folder, _recipe(backbone, description, prepare, trainer))
        images = Images(paths, range(len(paths)), prepare, None, True)
        embedder = _Embedder(backbone, images, cache, store, machine)
        cached = int(embedder.is_done.sum())
        # A rank cannot know what the others' caches lack, so several ranks always meet.
        if cached < len(paths) or trainer.world_size > 1:
            if is_spawned(trainer):
                embedder.features.share_memory_(), embedder.is_done.share_memory_()
            try:
                with keeping_ctrl_c():
                    trainer.predict(embedder, return_predictions=False)
            finally:
                if cache is not None:
                    cache.trim()
    if len(overflown := (~embedder.features.sum(1).isfinite()).nonzero()):
        raise ValueError(
            f"the backbone gives NaN or infinite features for {paths[int(overflown[0])]}. Check its weights, "
            "and the trainer's precision (--trainer.precision)"
        )
    unread = (~embedder.is_done).nonzero()[:, 0].tolist()
    return Embedded(embedder.features, {row: embedder.images.problem(row) for row in unread}, cached)


def is_spawned(trainer: Trainer) -> bool:
    """Whether its loops run in other processes, from which only shared tensors and weights come back."""
    return "MultiProcessing" in type(trainer.strategy.launcher).__name__


class _Embedder(LightningModule):
    """Fills a table on the CPU, and caches each batch at once, so that a stopped run loses nothing."""

    def __init__(
        self,
        backbone: nn.Module,
        images: Images,
        cache: Cache | None,
        store: PatchStore | None,
        machine: Machine,
    ) -> None:
        super().__init__()
        self.network, self.images, self._cache, self._store = backbone, images, cache, store
        self._loading: dict[str, Any] = {"batch_size": machine.batch_size, "num_workers": machine.num_workers}
        self._shows_progress = machine.shows_progress
        self._sigterm = KeepSigterm()  # Called by hand, so that it does not stay in a caller's trainer.
        self.placeholder = nn.Parameter(torch.zeros(()))  # DDP refuses a module with nothing to train.
        self.features = torch.zeros(
            len(images), _width(backbone, images.prepare), dtype=torch.float32, device="cpu"
        )
        self.is_done = torch.zeros(len(images), dtype=torch.bool, device="cpu")
        if cache is not None:
            self._stamps = [_stamp(path) for path in images.images]
            self._digests = [content_digest(path) for path in images.images]
            cache.read([self._keys(row) for row in range(len(images))], self._keep)

    @override
    def setup(self, stage: str) -> None:
        """A copy runs, so that the trainer's device and precision cannot reach the model."""
        self._sigterm.setup(self.trainer, self, stage)
        self.network = fast_copy(self.network, self.images.prepare.shape)
        self._missing = sorted(set().union(*ranks.gather((~self.is_done).nonzero()[:, 0].tolist())))

    @override
    def predict_dataloader(self) -> DataLoader[Any]:
        return DataLoader(torch.utils.data.Subset(self.images, self._missing), **self._loading)

    @override
    def on_predict_start(self) -> None:
        self._sigterm.on_predict_start(self.trainer, self)
        with progress.allowed(self._shows_progress):  # A spawned process would not know.
            self._bar = progress.bar(None, "Embedding", len(self._missing), unit=" images")

    @override
    def predict_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        features, records = self._run(batch[0])
        self._bar.update(len(features) * self.trainer.world_size)
        entries = {}
        for index, row in enumerate(batch[1].tolist()):
            if row == IGNORED:
                continue
            values = [features[index].numpy().astype("<f4").tobytes(), *records[index : index + 1]]
            self._keep(row, values)
            # A file that has changed since must not be kept under its old hash.
            if self._cache is not None and _stamp(self.images.images[row]) == self._stamps[row]:
                entries.update(
                    {key: value for key, value in zip(self._keys(row), values, strict=True) if key}
                )
        if self._cache is not None:
            self._cache.write(entries)

    @override
    def on_predict_end(self) -> None:
        self._bar.close()
        if self.trainer.world_size == 1:
            return
        for start in range(0, len(self._missing), _EXCHANGED_ROWS):
            rows = [row for row in self._missing[start : start + _EXCHANGED_ROWS] if self.is_done[row]]
            for theirs in ranks.gather({row: self._values(row) for row in rows}):
                for row in theirs.keys() - rows:
                    self._keep(row, theirs[row])

    def _run(self, images: Tensor) -> tuple[Tensor, list[bytes]]:
        """The features, and the records of the patches if they are wanted."""
        if self._store is None:
            return self.network(images).flatten(1).float().cpu(), []
        features, records = records_of(self.network, images, self._store.layout)
        return features.float().cpu(), records

    def _keys(self, row: int) -> list[bytes | None]:
        """The cache's keys for the values of a row: its features, and its patches if they are wanted."""
        digest = self._digests[row]
        return [digest, *([] if self._store is None else [digest and digest + _PATCHES])]

    def _values(self, row: int) -> list[bytes]:
        features = self.features[row].numpy().astype("<f4").tobytes()
        return [features, *([] if self._store is None else [self._store.read(row)])]

    def _keep(self, row: int, values: list[bytes]) -> None:
        if self._store is not None:
            self._store.write(row, values[1])
        self.features.numpy()[row] = np.frombuffer(values[0], "<f4")
        self.is_done[row] = True


def _width(backbone: nn.Module, prepare: Preprocessing) -> int:
    with torch.no_grad():
        return backbone(next(backbone.parameters()).new_zeros(1, 3, *prepare.shape)).numel()


def _stamp(path: Path) -> tuple[int, ...] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def _recipe(backbone: nn.Module, description: object, prepare: Preprocessing, trainer: Trainer) -> bytes:
    """A hash of the network, its weights, the preprocessing, the arithmetic, and the libraries' versions."""
    versions = [
        distribution.version for name in _LIBRARIES for distribution in metadata.distributions(name=name)
    ]
    device = trainer.strategy.root_device.type
    settings = _REVISION, description, backbone, prepare, trainer.precision, device, versions
    digest = hashlib.sha256(repr(settings).encode())
    for tensor in backbone.state_dict().values():
        digest.update(tensor.cpu().flatten().view(torch.uint8).numpy())
    return digest.digest()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its notices and advice are about training loops."""
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        logger.setLevel(level)
