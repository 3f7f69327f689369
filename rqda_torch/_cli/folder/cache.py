"""Embeddings on disk, under a hash of the image's bytes and of all that turns those into features."""

import hashlib
import os
import sqlite3
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path

import numpy as np

_DIGEST_BYTES = 32


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rqda-torch")


class Cache:
    """One SQLite file for each recipe. Each entry has a checksum, and any fault counts as a miss."""

    def __init__(self, folder: Path, recipe: bytes) -> None:
        self._path, self._recipe = folder / f"{recipe.hex()[:32]}.sqlite", recipe

    def read(self, images: Iterable[bytes]) -> dict[bytes, np.ndarray]:
        found = {}

        def look_up(database: sqlite3.Connection) -> None:
            for image in images:
                for (entry,) in database.execute("SELECT entry FROM features WHERE image = ?", [image]):
                    if isinstance(entry, bytes) and entry == self._sealed(image, entry[_DIGEST_BYTES:]):
                        found[image] = np.frombuffer(entry, "<f4", offset=_DIGEST_BYTES)

        if self._path.exists():
            self._attempt(look_up)
        return found

    def write(self, features: Mapping[bytes, np.ndarray]) -> None:
        def insert(database: sqlite3.Connection) -> None:
            database.execute("CREATE TABLE IF NOT EXISTS features (image BLOB PRIMARY KEY, entry BLOB)")
            entries = (
                (image, self._sealed(image, row.astype("<f4").tobytes())) for image, row in features.items()
            )
            database.executemany("REPLACE INTO features VALUES (?, ?)", entries)

        if features and self._attempt(insert) and (error := self._attempt(insert)):
            warnings.warn(f"cannot keep the embeddings in {self._path.parent}: {error}", stacklevel=1)

    def _sealed(self, image: bytes, values: bytes) -> bytes:
        return hashlib.sha256(self._recipe + image + values).digest() + values

    def _attempt(self, job: Callable[[sqlite3.Connection], None]) -> Exception | None:
        """What went wrong, if anything. A damaged file is removed, so that the next attempt starts afresh."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with closing(sqlite3.connect(self._path, timeout=30)) as database, database:
                    job(database)
            except (sqlite3.Error, UnicodeDecodeError) as error:
                if getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_BUSY:
                    self._path.unlink(missing_ok=True)
                return error
        except OSError as error:
            return error
        return None
