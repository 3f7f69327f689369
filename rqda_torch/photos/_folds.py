"""Nearest neighbours of embeddings, and stratified folds that keep related images together."""

import numpy as np
import torch
from torch import Tensor

FOLDS = 4
_SKETCH_WIDTH = 256
_BLOCK_ROWS = 256


def group_ids(groups: list[str] | None, features: Tensor, are_related: bool = False) -> Tensor:
    """The group of each image, `(n,)`, numbered from 0.

    Without `groups`, an image joins its nearest neighbour, which may be a copy or a view. If the images are
    known to be related, each such cluster then joins its nearest too, since one round splits a series of
    photos. Labels have no say: if like images of one class alone shared a fold, unlikeness to the other folds
    would give the class away.
    """
    if groups is not None:
        return torch.from_numpy(np.unique(groups, return_inverse=True)[1])
    ids = _join_nearest(features)
    if are_related and len(sizes := ids.bincount()) > 1:
        sums = features.new_zeros(len(sizes), features.shape[1]).index_add_(0, ids, features)
        return _join_nearest(sums / sizes[:, None])[ids]
    return ids


def assign(labels: Tensor, ids: Tensor) -> Tensor:
    """The fold of each image, `(n,)`, given the `ids` of their groups."""
    ranks = labels.bincount().argsort(stable=True).argsort()  # 0 for the rarest class.
    count = int(ids.max()) + 1
    rarest = ranks.new_zeros(count).scatter_reduce(0, ids, ranks[labels], "amin", include_self=False)
    shuffled = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    dealt = shuffled[rarest[shuffled].argsort(stable=True)]  # Like cards, class after class.
    return (dealt.argsort() % FOLDS)[ids]


def _join_nearest(rows: Tensor) -> Tensor:
    return _components(nearest(rows, 1)[1][:, 0])


def _components(links: Tensor) -> Tensor:
    """The connected components, numbered from 0, of the graph that joins each row to `links[row]`."""
    ids = torch.arange(len(links))
    while not torch.equal(ids, ids[links]):
        ids = torch.minimum(ids, ids[links]).scatter_reduce(0, links, ids, "amin")
    return ids.unique(return_inverse=True)[1]


def nearest(features: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The squared distances and the indices, `(n, count)`, of each row's nearest other rows.

    They are found in a random projection, which keeps distances and is quick.
    """
    mixing = torch.randn(features.shape[1], _SKETCH_WIDTH, generator=torch.Generator().manual_seed(0))
    mean, mixing = features.mean(0), mixing.to(features)
    sketch = torch.cat([(block - mean) @ mixing for block in features.split(_BLOCK_ROWS)])
    found = [
        torch.cdist(sketch[rows], sketch).scatter_(1, rows[:, None], torch.inf).topk(count, largest=False)
        for rows in torch.arange(len(sketch)).split(_BLOCK_ROWS)
    ]
    distances, indices = map(torch.cat, zip(*found, strict=True))
    return distances.square_(), indices
