"""Features of image files: from the cache where it has them, else through the trainer's devices."""

import hashlib
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from tqdm.auto import tqdm
from typing_extensions import override

from rqda_torch._cli.folder.cache import Cache
from rqda_torch._vision.folding import for_inference
from rqda_torch._vision.images import IGNORED
from rqda_torch._vision.survey import content_digest
from rqda_torch.lightning._refit import ranks
from rqda_torch.lightning._refit.batches import features_of
from rqda_torch.lightning.data import ImageFolderData
from rqda_torch.lightning.module import ImageClassifier

_PACKAGE = Path(__file__).parents[2]


@dataclass(frozen=True)
class Embedded:
    features: Tensor  # (n, p), float32
    is_read: Tensor  # (n,): False for a file that could not be read
    cached: int


class _Embedder(LightningModule):
    """It fills a table on the CPU. A spawned process shares that table, and other ranks send theirs."""

    def __init__(self, model: ImageClassifier, rows: int, shows_progress: bool) -> None:
        super().__init__()
        self.network: nn.Module = model.backbone
        self._shape, self._shows_progress = model.preprocessing.shape, shows_progress
        self.table = torch.zeros(rows, model.head.in_features, dtype=torch.float32)
        self.is_done = torch.zeros(rows, dtype=torch.bool)
        self.placeholder = nn.Parameter(torch.zeros(()))  # DDP refuses a module with nothing to train.

    @override
    def setup(self, stage: str) -> None:
        self.network = for_inference(
            self.network, self._shape
        )  # A copy, so the precision cannot reach the model.

    @override
    def on_predict_start(self) -> None:
        is_quiet = not (self._shows_progress and self.trainer.is_global_zero)
        self._bar = tqdm(
            desc="Embedding", total=len(self.table), unit=" images", leave=False, disable=is_quiet or None
        )

    @override
    def predict_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        features, rows = features_of(self.network, batch[0]).float().cpu(), batch[1].cpu()
        is_read = rows != IGNORED
        self.table[rows[is_read]], self.is_done[rows[is_read]] = features[is_read], True
        self._bar.update(len(rows) * self.trainer.world_size)

    @override
    def on_predict_end(self) -> None:
        self._bar.close()
        if self.trainer.world_size > 1:
            rows = self.is_done.nonzero()[:, 0]
            for theirs, features in ranks.gather((rows, self.table[rows])):
                self.table[theirs], self.is_done[theirs] = features, True


def embed(
    model: ImageClassifier,
    data: ImageFolderData,
    trainer: Trainer,
    paths: list[Path],
    cache_folder: Path | None,
    shows_progress: bool,
) -> Embedded:
    features = torch.zeros(len(paths), model.head.in_features, dtype=torch.float32)
    cache = None if cache_folder is None else Cache(cache_folder, _recipe(model, trainer))
    digests = [None if cache is None else content_digest(path) for path in paths]
    known = {} if cache is None else cache.read(filter(None, digests))
    for row, digest in enumerate(digests):
        if digest in known:
            features.numpy()[row] = known[digest]
    is_read = torch.tensor([digest in known for digest in digests])
    missing = (~is_read).nonzero()[:, 0].tolist()
    if not missing:
        return Embedded(features, is_read, len(paths))

    embedder = _Embedder(model, len(missing), shows_progress)
    data.skip_unreadable = True
    loader = data.loader([paths[row] for row in missing], range(len(missing)), model.preprocessing)
    try:
        trainer.predict(embedder, loader, return_predictions=False)
    finally:  # An interrupted run keeps what it has.
        features[missing], is_read[missing] = embedder.table, embedder.is_done
        if cache is not None and trainer.is_global_zero:
            # A file that changed while the network ran must not be kept under its old hash.
            fresh = (row for row in missing if is_read[row] and content_digest(paths[row]) == digests[row])
            cache.write({digest: features[row].numpy() for row in fresh if (digest := digests[row])})
    if len(overflown := (~features.isfinite().all(1)).nonzero()):
        raise ValueError(
            f"the backbone gives NaN or infinite features for {paths[int(overflown[0])]}. Check its weights, "
            "and --trainer.precision"
        )
    return Embedded(features, is_read, len(paths) - len(missing))


def _recipe(model: ImageClassifier, trainer: Trainer) -> bytes:
    """A hash of the network, its weights, the preprocessing, the arithmetic, and the code that does them."""
    libraries = ["torch", "torchvision", "pillow"]
    settings = (
        model.hparams["backbone"],
        model.backbone,
        model.preprocessing,
        trainer.precision,
        trainer.strategy.root_device.type,
        [metadata.version(name) for name in libraries],
    )
    digest = hashlib.sha256(repr(settings).encode())
    for tensor in model.backbone.state_dict().values():
        digest.update(tensor.cpu().flatten().view(torch.uint8).numpy())
    for source in sorted([_PACKAGE / "vision.py", *_PACKAGE.glob("_vision/*.py")]):
        digest.update(source.read_bytes())
    return digest.digest()
