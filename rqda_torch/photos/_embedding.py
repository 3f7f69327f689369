"""The one loop that embeds images: for fitting, for predicting and for heat maps."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from rqda_torch._backbones.copies import fast_copy, private_copy
from rqda_torch._core import progress
from rqda_torch._data.camera import ChangedPhoto
from rqda_torch._data.images import IGNORED, Images, file_of
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch._data.survey import content_digest
from rqda_torch.photos._cache import Cache
from rqda_torch.photos._runner import Runner

_REVISION = 1  # Raise it if the same file and settings come to give other features.
_LIBRARIES = ("torch", "torchvision", "pillow", "timm", "transformers")
_EXTRA = b"patches"  # After a file's hash, it is the cache's key of that file's extra.
_CACHED_BATCH = 64  # Images that are read from the cache at once.
_WORTH_A_FAST_COPY = 64  # Images. For fewer, making the copy takes longer than it saves.

# It runs a network on images `(n, 3, height, width)`, whose indices it is told. It returns their embeddings,
# and an extra for each, such as its patches or its heat map.
Step = Callable[[nn.Module, Tensor, list[int]], tuple[Tensor, list[Any]]]


class Batch(NamedTuple):
    indices: list[int]
    embeddings: Tensor  # (n, p), on the CPU
    extras: list[Any]  # Empty without a step.
    is_cached: bool = False


class Embedder:
    """Iterating over it yields a `Batch` at a time, in any order, and without the files that cannot be read.

    The backbone is not touched, so any number of threads may share one.

    Args:
        is_strict: Whether a file that cannot be read raises an error.
        cache: A folder, and what the backbone's `repr` and weights leave out. The extras must then be bytes.
    """

    def __init__(
        self,
        backbone: nn.Module,
        prepare: Preprocessing,
        sources: list[Any],
        runner: Runner,
        step: Step | None = None,
        *,
        is_strict: bool = False,
        cache: tuple[Path, str] | None = None,
    ) -> None:
        self._backbone, self._runner, self._step = backbone, runner, step
        self._images = Images(sources, range(len(sources)), prepare, skip_unreadable=not is_strict)
        self._missing = set(range(len(sources)))
        self._cache = cache and Cache(cache[0], _recipe(backbone, cache[1], prepare, runner))
        if self._cache is not None:
            self._stamps = [_stamp(source) for source in sources]
            self._digests = [_digest(source) for source in sources]

    def __iter__(self) -> Iterator[Batch]:
        try:
            for batch in self._read_cache():
                self._missing.difference_update(batch.indices)
                yield batch
            for batch in self._runner.run(self._compute, sorted(self._missing)):
                self._missing.difference_update(batch.indices)
                yield batch
        finally:
            if self._cache is not None:
                self._cache.trim()

    def problems(self) -> list[str]:
        """Return what is wrong with each file that the loop went without."""
        return list(dict.fromkeys(map(self._images.problem, sorted(self._missing))))

    @torch.no_grad()
    def _compute(self, runner: Runner, indices: list[int]) -> Iterator[Batch]:
        if not indices:
            return
        step, shape = self._step or _plain_step, self._images.prepare.shape
        is_long = len(indices) >= _WORTH_A_FAST_COPY
        network = fast_copy(self._backbone, shape) if is_long else private_copy(self._backbone)
        like = next(network.to(runner.device, runner.dtype).parameters())
        # With a generator of its own, the loader leaves the global one alone.
        loader = DataLoader(
            self._images,
            runner.batch_size,
            sampler=indices,
            num_workers=runner.num_workers,
            generator=torch.Generator(),
        )
        with progress.allowed(runner.shows_progress):
            bar = progress.bar(None, "Embedding", len(indices), unit=" images")
        with bar:
            for images, found in loader:
                if read := found[is_read := found != IGNORED].tolist():
                    with runner.autocast():
                        embeddings, extras = step(network, images[is_read].to(like), read)
                    exact = torch.promote_types(embeddings.dtype, torch.float32)
                    batch = Batch(read, embeddings.flatten(1).to("cpu", exact), extras)
                    self._write_cache(batch)  # At once, so that a run that is stopped loses nothing.
                    yield batch
                bar.update(len(images))

    def _read_cache(self) -> Iterator[Batch]:
        if self._cache is None:
            return
        for start in range(0, len(self._images), _CACHED_BATCH):
            indices = range(len(self._images))[start : start + _CACHED_BATCH]
            if found := self._cache.read([self._keys(index) for index in indices]):
                embeddings = np.stack([np.frombuffer(values[0], "<f4") for values in found.values()])
                extras = [extra for values in found.values() for extra in values[1:]]
                yield Batch([indices[place] for place in found], torch.from_numpy(embeddings), extras, True)

    def _write_cache(self, batch: Batch) -> None:
        if self._cache is None:
            return
        entries = {}
        for place, index in enumerate(batch.indices):
            # A file that has changed since must not be kept under its old hash.
            if _stamp(self._images.images[index]) == self._stamps[index]:
                embedding = batch.embeddings[place].numpy().astype("<f4").tobytes()
                pairs = zip(self._keys(index), [embedding, *batch.extras[place : place + 1]], strict=True)
                entries.update({key: value for key, value in pairs if key})
        self._cache.write(entries)

    def _keys(self, index: int) -> list[bytes | None]:
        """The cache's keys for an image: that of its embedding, and that of its extra if there is a step."""
        digest = self._digests[index]
        return [digest, *([] if self._step is None else [digest and digest + _EXTRA])]


def _plain_step(network: nn.Module, images: Tensor, _: list[int]) -> tuple[Tensor, list[Any]]:
    return network(images), []


def _digest(source: Path | ChangedPhoto) -> bytes | None:
    return source.digest if isinstance(source, ChangedPhoto) else content_digest(source)


def _stamp(source: Path | ChangedPhoto) -> tuple[int, ...] | None:
    with suppress(OSError):
        status = file_of(source).stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def _recipe(backbone: nn.Module, description: str, prepare: Preprocessing, runner: Runner) -> bytes:
    """A hash of the network, its weights, the preprocessing, the arithmetic, and the libraries' versions."""
    versions = [
        distribution.version for name in _LIBRARIES for distribution in metadata.distributions(name=name)
    ]
    settings = _REVISION, description, backbone, prepare, runner.precision, runner.device.type, versions
    digest = hashlib.sha256(repr(settings).encode())
    for tensor in backbone.state_dict().values():
        digest.update(tensor.cpu().flatten().view(torch.uint8).numpy())
    return digest.digest()
