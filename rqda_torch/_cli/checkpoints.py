"""Read a command's checkpoint once, and write its checkpoints whole."""

import pickle
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from typing_extensions import override

from rqda_torch.photos._writing import write_checkpoint


class CommandCheckpoints(TorchCheckpointIO):
    """`already_read` holds checkpoints by path. The trainer gets those without a second reading."""

    def __init__(self, already_read: dict[str, dict[str, Any]]) -> None:
        super().__init__()
        self._already_read = already_read

    @override
    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return self._already_read.pop(str(path), None) or super().load_checkpoint(path, *args, **kwargs)

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Lightning drafts a checkpoint in the temporary folder, which may be a slow copy away."""
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        write_checkpoint(checkpoint, path)


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"the checkpoint {path} does not exist")
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
        checkpoint["hyper_parameters"]["preprocessing"]
    except (RuntimeError, OSError, EOFError, LookupError, TypeError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is damaged, or is not a checkpoint of rqda-torch fit") from error
    return checkpoint
