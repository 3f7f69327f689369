"""The residuals of many classes, in padded batches of classes of similar size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._progress import track

BATCH_VALUES = 2**22  # In one array. It bounds the memory.


@dataclass(frozen=True)
class ClassBatch:
    """B classes, padded to n rows."""

    positions: list[int]  # In the basis's classes.
    residuals: Tensor  # (B, n, p): the rows less their class mean; 0 in the padding
    units: Tensor  # (B, n): as in `ClassRows`; -1 in the padding

    @property
    def is_row(self) -> Tensor:
        return self.units >= 0


def class_batches(basis: PooledBasis, positions: Sequence[int]) -> Iterator[ClassBatch]:
    """Of the basis's classes at `positions`. The sizes in a batch lie within a factor of √2."""
    sizes = {k: len(basis.classes[k].rows) for k in positions}
    parts = []
    for _, band in groupby(sorted(sizes, key=sizes.__getitem__), lambda k: int(2 * math.log2(sizes[k]))):
        members = list(band)
        size = sizes[members[-1]]
        step = max(1, BATCH_VALUES // (size * max(size, len(basis.centre))))
        parts += [members[start : start + step] for start in range(0, len(members), step)]
    return (_padded(basis, part) for part in track(parts, "looking for related rows"))


def _padded(basis: PooledBasis, positions: list[int]) -> ClassBatch:
    classes = [basis.classes[k] for k in positions]
    units = pad_sequence([each.units for each in classes], batch_first=True, padding_value=-1)
    rows = pad_sequence([each.rows for each in classes], batch_first=True).double()
    rows.sub_(torch.stack([each.mean for each in classes])[:, None]).mul_(basis.column_scales)
    return ClassBatch(positions, rows.masked_fill_((units < 0)[..., None], 0), units)
