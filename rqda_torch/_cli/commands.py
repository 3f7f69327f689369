"""Which code a command runs, and how its warnings look."""

import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm.auto import tqdm

from rqda_torch._cli import export
from rqda_torch._cli.arguments import Arguments
from rqda_torch._cli.configured import ConfiguredCLI
from rqda_torch._cli.folder import FolderCLI
from rqda_torch._core.base import NotFittedError
from rqda_torch.exceptions import UnreadableImagesWarning

_IRRELEVANT_WARNINGS = (
    "LightningCLI's args parameter is intended",
    ".*does not have many workers",
    r"Found \d+ module\(s\) in eval mode",
    "Checkpoint directory .* exists and is not empty",
    "Starting from v1.9.0, `tensorboardX` has been removed",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
    "Total length of `list` across ranks is zero",
    "The dirpath has changed",
    "predict returned None",
    "Be aware that when using `ckpt_path`, callbacks used to create the checkpoint",
)
_CHATTY_LOGGERS = {
    "lightning.pytorch": logging.WARNING,
    "lightning.fabric": logging.WARNING,
    "lightning.pytorch.utilities.rank_zero": logging.WARNING,
    "torch.onnx": logging.ERROR,
}


def run(arguments: Arguments) -> None:
    try:
        with _quiet(), tempfile.TemporaryDirectory() as scratch:
            if arguments.command == "export":
                export.run([*arguments.before, *arguments.options])
            else:
                (ConfiguredCLI if arguments.source is None else FolderCLI)(arguments, Path(scratch))
    except NotFittedError as error:
        raise ValueError(error) from None
    except MisconfigurationException as error:
        raise ValueError(f"the --trainer options do not work here: {' '.join(str(error).split())}") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Show each warning once, as a plain line, and drop Lightning's notices."""
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown and rank_zero_only.rank == 0:  # type: ignore[attr-defined]
            shown.add(str(message))
            tqdm.write(f"warning: {message}", sys.stderr)

    levels = {name: logging.getLogger(name).level for name in _CHATTY_LOGGERS}
    with warnings.catch_warnings():
        warnings.showwarning = show
        for message in _IRRELEVANT_WARNINGS:
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", category=UnreadableImagesWarning)  # The command lists them last.
        try:
            for name, level in _CHATTY_LOGGERS.items():
                logging.getLogger(name).setLevel(level)
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
