"""The patches of every image of a job, in a temporary file, so that memory does not grow with them."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rqda_torch._backbones.patch_features import as_patches, usable_stages
from rqda_torch._backbones.stages import probing, recording
from rqda_torch.vision import PooledStages

_CHUNK_VALUES = 2**21  # Read at once. They stay in the processor's cache.


class PatchLayout(NamedTuple):
    stages: list[int]
    widths: list[int]  # The channels of each stage.
    patches: int  # Of an image and its views.

    @classmethod
    def of(cls, backbone: PooledStages, image_shape: list[int]) -> "PatchLayout":
        with probing(backbone), recording(backbone.extractor) as views:
            backbone(backbone.scales.new_zeros(1, 3, *image_shape))
        stages = usable_stages(views[0])
        return cls(stages, [views[0][stage].shape[1] for stage in stages], as_patches(views, stages).shape[1])

    @property
    def record_bytes(self) -> int:
        return _record_type(self.patches, sum(self.widths)).itemsize


def _record_type(patches: int, channels: int) -> np.dtype[Any]:
    """One image's patches, in 8 bits a value: each channel has 256 steps from its lowest to its highest."""
    return np.dtype(
        [("low", "<f4", channels), ("step", "<f4", channels), ("codes", "u1", (patches, channels))]
    )


def records_of(network: nn.Module, images: Tensor, layout: PatchLayout) -> tuple[Tensor, list[bytes]]:
    """Run `network`, which holds a `PooledStages`. Returns its output, and a record for each image."""
    pooled = next(module for module in network.modules() if isinstance(module, PooledStages))
    with recording(pooled.extractor) as views:
        features = network(images)
    return features, _quantized(as_patches(views, layout.stages))


def _quantized(patches: Tensor) -> list[bytes]:
    low, high = patches.amin(1, keepdim=True).float(), patches.amax(1, keepdim=True).float()
    step = ((high - low) / 255).clamp(min=1e-30)
    records = np.empty(len(patches), _record_type(*patches.shape[1:]))
    records["low"], records["step"] = low[:, 0].cpu().numpy(), step[:, 0].cpu().numpy()
    records["codes"] = (patches - low).div_(step).round_().byte().cpu().numpy()
    return [record.tobytes() for record in records]


class PatchStore:
    """Records by row. A store that `is_shared` can be written by spawned processes too."""

    def __init__(self, layout: PatchLayout, is_shared: bool, cleanup: ExitStack) -> None:
        self.layout, self._type = layout, _record_type(layout.patches, sum(layout.widths))
        self._places: Sequence[int] | None = None
        self._file: Path | IO[bytes]
        if is_shared:
            self._file = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "patches")
            self._file.touch()
        else:  # A file without a name goes even if the process is killed.
            self._file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def keep(self, rows: Sequence[int]) -> None:
        """Number these rows from 0, and forget the others."""
        self._places = rows

    def write(self, row: int, record: bytes) -> None:
        try:
            with self._at(row) as file:
                file.write(record)
                file.flush()
        except OSError as error:
            raise OSError(
                f"cannot keep the patches of the images in {tempfile.gettempdir()}: {error.strerror}. Set "
                "TMPDIR to a folder with more room, or do without them: patches=False (--model.patches false)"
            ) from None

    def read(self, row: int) -> bytes:
        with self._at(row) as file:
            return file.read(self._type.itemsize)

    def chunks(self, rows: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """The patches of `rows`, a few images at a time: their slice of `rows`, and `(n, patches, C)`."""
        size = max(1, _CHUNK_VALUES // self._type.itemsize)
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            records = np.frombuffer(bytearray().join(map(self.read, rows[part].tolist())), self._type)
            low, step = (torch.from_numpy(records[name].copy())[:, None] for name in ("low", "step"))
            yield part, torch.from_numpy(records["codes"]).float().mul_(step).add_(low)

    @contextmanager
    def _at(self, row: int) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            file = stack.enter_context(self._file.open("r+b")) if isinstance(self._file, Path) else self._file
            file.seek((row if self._places is None else self._places[row]) * self._type.itemsize)
            yield file
