"""Write files whole or not at all, and read checkpoints."""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from typing_extensions import override


def writable(name: str | Path, beside: str | Path | None = None) -> Path:
    """Fail now, rather than after the work. `beside` is a file that must not be overwritten."""
    path = Path(name).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"the output {path} is a folder; give the name of a file")
    if beside is not None and path.resolve() == Path(beside).resolve():
        raise ValueError(f"the output {path} would overwrite another file of this run; give it another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"cannot write the output {path}")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only if the block succeeds."""
    if path.exists() and not path.is_file():  # Such as /dev/stdout.
        yield path
        return
    target = path.resolve()
    draft = target.with_name(f".{os.getpid()}-{target.name}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}, which is left as it was: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning drafts a checkpoint in the temporary folder, and from another disk that is a slow copy."""

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        with replacing(writable(path)) as draft, draft.open("wb") as file:
            try:
                torch.save(checkpoint, file)
            except RuntimeError as error:  # It is how torch reports a full disk.
                raise OSError(error.__context__ or error) from None


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"the checkpoint {path} does not exist")
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
        checkpoint["hyper_parameters"]["preprocessing"]
    except (RuntimeError, OSError, EOFError, LookupError, TypeError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is damaged, or is not a checkpoint of rqda-torch fit") from error
    return checkpoint
