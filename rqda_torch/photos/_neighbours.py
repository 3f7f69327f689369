"""Nearest neighbours of feature rows, in a random projection, which keeps distances and is quick."""

import torch
from torch import Tensor

_SKETCH_WIDTH = 256
_BLOCK_ROWS = 256


def nearest(features: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The squared distances and the indices, `(n, count)`, of each row's nearest other rows."""
    mixing = torch.randn(features.shape[1], _SKETCH_WIDTH, generator=torch.Generator().manual_seed(0))
    mean, mixing = features.mean(0), mixing.to(features)
    sketch = torch.cat([(block - mean) @ mixing for block in features.split(_BLOCK_ROWS)])
    found = [
        torch.cdist(sketch[rows], sketch).scatter_(1, rows[:, None], torch.inf).topk(count, largest=False)
        for rows in torch.arange(len(sketch)).split(_BLOCK_ROWS)
    ]
    distances, indices = map(torch.cat, zip(*found, strict=True))
    return distances.square_(), indices
