"""The embedding loop of `rqda-torch predict`, which goes on where a run that was killed had stopped.

Each batch's scores go to a journal beside the output. An entry is found only by the same model, and only for
a file that has not been touched since. A batch is reused whole or computed again whole, since a batch of
another size could round differently.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from rqda_torch.photos._cache import Cache
from rqda_torch.photos._cached_embedding import recipe
from rqda_torch.photos._decoding import Header, stamp_of
from rqda_torch.photos._embedding import Batch, Embedder
from rqda_torch.photos._model import Model
from rqda_torch.photos._runner import Runner
from rqda_torch.photos._scoring import Scoring

_FOR_THE_DRIFT = 1024  # The journal keeps the embeddings of at least so many images.


def journal_beside(output: Path) -> Path | None:
    """Return where a run that writes `output` keeps its progress; None for a pipe or a device."""
    if output.exists() and not output.is_file():
        return None
    return (target := output.resolve()).with_name(f".{target.name[:50]}.{_checksum(target.name):08x}.resume")


def is_sampled(paths: Sequence[object], total: int, wanted: int) -> list[bool]:
    """Return whether each path is in a fixed random sample of `wanted` to twice as many, out of `total`."""
    return [_checksum(path) * max(total // wanted, 1) < 2**32 for path in paths]


class ResumingEmbedder(Embedder):
    """Its extras are scores. Of the embeddings, it yields only a sample, which serves to judge the drift."""

    def __init__(self, model: Model, paths: Sequence[Path], runner: Runner, journal: Path | None) -> None:
        super().__init__(model.backbone, model.prepare, paths, runner, Scoring(model.head))
        self._head, self.journal, self.resumed = model.head, None, 0
        if journal is not None:
            self.journal = Cache(journal, recipe(self, "scores", *model.head.state_dict().values()))
        self._has_earlier_run = journal is not None and journal.exists()

    def __iter__(self) -> Iterator[Batch]:
        for batch in super().__iter__():
            self.resumed += len(batch.indices) * batch.is_cached
            if self.journal is not None:
                self.journal.warn_of_failure("the progress of this run")
            if not batch.is_cached:
                batch = batch._replace(embeddings=batch.embeddings[self._are_sampled(batch.indices)])
            yield batch

    def _recall(self, indices: Sequence[int]) -> Batch | None:
        if self.journal is None or not self._has_earlier_run:
            return None
        found = self.journal.read([[self._key(index, stamp_of(self.sources[index]))] for index in indices])
        absent = (index for place, index in enumerate(indices) if place not in found)
        if not found or any(map(self.decoder.can_read, absent)):
            return None
        dtype = np.float64 if self.runner.dtype == torch.float64 else np.float32
        entries, width = [np.frombuffer(value, dtype) for (value,) in found.values()], self._head.num_classes
        embeddings = np.concatenate([entry[width + 3 :] for entry in entries])
        return Batch(
            [indices[place] for place in found],
            torch.from_numpy(embeddings).view(-1, self._head.in_features),
            torch.from_numpy(np.stack([entry[2 : width + 3] for entry in entries])),
            [Header(None, bool(entry[0]), bool(entry[1])) for entry in entries],
            is_cached=True,
        )

    def _store(self, batch: Batch) -> None:
        """An entry holds the two flags of the header, the scores, and perhaps the embedding."""
        if self.journal is None or not np.isfinite(scores := batch.extras.numpy()).all():
            return
        entries = {}
        columns = batch.headers, scores, batch.embeddings.numpy(), self._are_sampled(batch.indices)
        for index, header, own, embedding, is_kept in zip(batch.indices, *columns, strict=True):
            parts = np.array(header[1:], own.dtype), own, embedding[: None if is_kept else 0]
            entries[self._key(index, header.stamp)] = b"".join(part.tobytes() for part in parts)
        self.journal.write(entries)

    def _key(self, index: int, stamp: tuple[int, ...] | None) -> bytes:
        return _journal_key(f"{self.sources[index]}{stamp}")

    def _are_sampled(self, indices: list[int]) -> list[bool]:
        return is_sampled([self.sources[index] for index in indices], len(self.sources), _FOR_THE_DRIFT)


class PictureLog:
    """Notes in a `journal` which of the `pictures` have been drawn, each of an image and for its label."""

    def __init__(
        self, journal: Cache, images: Sequence[Path], labels: Sequence[int], pictures: Sequence[Path]
    ) -> None:
        self._journal, self._pictures = journal, pictures
        entries = zip(images, map(stamp_of, images), labels, pictures, strict=True)
        self._keys = [_journal_key(entry) for entry in entries]

    def missing(self) -> list[int]:
        """Return the indices of the pictures that were not drawn, or whose file has changed since."""
        found = self._journal.read([[key] for key in self._keys])
        return [i for i in range(len(self._keys)) if i not in found or found[i] != [self._stamp(i)]]

    def add(self, index: int) -> None:
        self._journal.write({self._keys[index]: self._stamp(index)})
        self._journal.warn_of_failure("the progress of this run")

    def _stamp(self, index: int) -> bytes:
        return str(stamp_of(self._pictures[index])).encode()


def _journal_key(entry: object) -> bytes:
    return hashlib.sha256(os.fsencode(str(entry))).digest()[:16]


def _checksum(name: object) -> int:
    return int.from_bytes(hashlib.blake2s(os.fsencode(str(name)), digest_size=4).digest())
