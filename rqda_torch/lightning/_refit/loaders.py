"""Turn a training loader into one that yields each training row once."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import torch
from torch.utils import data

from rqda_torch._core import ranks
from rqda_torch._core.storage.envelope import checksum
from rqda_torch.lightning._refit.batches import describe
from rqda_torch.lightning._refit.lookup import is_a

_REMEDY = "Give RQDARefitCallback one loader of the training rows with dataloader="
_DRY_EPOCHS = 20
_MAX_EPOCHS = 200
_MAX_DRAWS = 20_000_000


def checked(loader: Any) -> Iterable[Any]:
    """`loader` as one iterable of batches that can be read without using it up."""
    if isinstance(loader, list | tuple) and len(loader) == 1 and isinstance(loader[0], data.DataLoader):
        return loader[0]
    several = isinstance(loader, list | tuple) and any(isinstance(item, data.DataLoader) for item in loader)
    if several or isinstance(loader, Mapping) or is_a(loader, "CombinedLoader"):
        raise ValueError(
            f"the training data is {describe(loader)}, which combines several loaders. {_REMEDY}"
        )
    if isinstance(loader, Iterator) and not isinstance(loader, data.IterableDataset):
        raise ValueError(f"the training data is {describe(loader)}, which can be read only once. {_REMEDY}")
    if not isinstance(loader, Iterable):
        raise TypeError(f"the training data is {describe(loader)}, not a loader. {_REMEDY}")
    return loader


def row_count(loader: Any) -> int | None:
    rows = getattr(loader, "dataset", loader)
    return len(rows) if isinstance(rows, Sized) else None


def may_overlap(loader: Any, other: Any) -> bool:
    """Whether two loaders may hold the same rows. A copy without augmentation is known by its length."""
    first, second = (getattr(compared, "dataset", compared) for compared in (loader, other))
    if isinstance(first, data.Subset) and isinstance(second, data.Subset):
        return not set(map(int, first.indices)).isdisjoint(map(int, second.indices))
    lengths = {row_count(loader), row_count(other)}
    wholes = {
        row_count(compared.dataset) for compared in (first, second) if isinstance(compared, data.Subset)
    }
    return None in lengths or len(lengths) == 1 or not lengths.isdisjoint(wholes)


def is_stream(loader: Iterable[Any]) -> bool:
    """Whether the rows can only be read in turn, so that they cannot be dealt out to ranks by index."""
    return not isinstance(loader, data.DataLoader) or isinstance(loader.dataset, data.IterableDataset)


def single_pass(loader: Iterable[Any]) -> Iterable[Any]:
    """This rank's rows, in order and with none dropped. Every rank must call it."""
    if not isinstance(loader, data.DataLoader):
        return copy.copy(loader)
    if is_stream(loader):
        # No workers: a data set that does not split itself between them would be read once by each.
        return _clone(loader, dataset=copy.copy(loader.dataset), num_workers=0, timeout=0)

    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    rows, batch_size = _sampled_rows(sampler, loader.dataset)

    def over(indices: list[Any], **changes: Any) -> data.DataLoader[Any]:
        order = (
            indices if batch_size is None else list(data.BatchSampler(indices, batch_size, drop_last=False))
        )
        return _clone(
            loader, **{"sampler" if loader.batch_sampler is None else "batch_sampler": order}, **changes
        )

    rank, size = ranks.rank_and_size()
    if size > 1:
        shared = isinstance(loader.sampler, data.DistributedSampler)
        if not shared:  # The user may have given each rank a data set of its own.
            length = row_count(loader) or 0
            probe = over(list(range(0, length, 1 + length // 8)), num_workers=0, timeout=0)
            shared = len(set(ranks.gather((length, tuple(_checksums(list(probe))))))) == 1
        if shared:
            rows = sorted(set().union(*ranks.gather(rows)))[rank::size]
    return over(rows)


def _clone(loader: data.DataLoader[Any], **changes: Any) -> data.DataLoader[Any]:
    """A copy keeps the loader's subclass and options, but neither its live iterator nor its generator."""
    clone = object.__new__(type(loader))
    private = {"generator": torch.Generator().manual_seed(0), "persistent_workers": False, "_iterator": None}
    vars(clone).update(vars(loader), drop_last=False, **private, **changes)
    return clone


def _sampled_rows(sampler: Any, dataset: Any) -> tuple[list[Any], int | None]:
    """The indices that `sampler` can ever draw, and its batch size if it draws batches."""
    if type(sampler) is data.BatchSampler:
        return _sampled_rows(sampler.sampler, dataset)[0], sampler.batch_size
    if is_a(sampler, "DistributedSamplerWrapper"):
        return _sampled_rows(getattr(sampler.dataset, "_sampler"), dataset)  # noqa: B009
    if type(sampler) is data.DistributedSampler:
        return list(range(len(dataset))), None
    if type(sampler) in (data.SequentialSampler, data.RandomSampler):
        return list(range(len(sampler.data_source))), None
    if type(sampler) is data.SubsetRandomSampler:
        return sorted(set(map(int, sampler.indices))), None
    if type(sampler) is data.WeightedRandomSampler:
        return sampler.weights.nonzero()[:, 0].tolist(), None
    return _observed_rows(copy.deepcopy(sampler, {id(dataset): dataset}), len(dataset))


def _observed_rows(sampler: Any, size: int) -> tuple[list[Any], int | None]:
    """Run an unknown sampler until it finds no new row. One that keeps finding some is given all the rows."""
    rows: set[Any] = set()
    batch_size, dry = None, 0
    for epoch in range(min(_MAX_EPOCHS, max(2 * _DRY_EPOCHS, _MAX_DRAWS // max(size, 1)))):
        for part in (sampler, getattr(sampler, "sampler", sampler)):
            if hasattr(part, "set_epoch"):
                part.set_epoch(epoch)
        known = len(rows)
        for item in islice(sampler, 2 * size):  # It may be endless.
            item = item.tolist() if hasattr(item, "tolist") else item
            if isinstance(item, list | tuple | range):
                rows.update(index.item() if hasattr(index, "item") else index for index in item)
                batch_size = max(batch_size or 0, len(item))
            else:
                rows.add(item)
        dry = dry + 1 if len(rows) == known else 0
        if dry == _DRY_EPOCHS or len(rows) >= size:
            return sorted(rows), batch_size
    return list(range(size)), batch_size


def _checksums(value: Any) -> Iterator[Any]:
    if isinstance(value, torch.Tensor):
        yield checksum(value)
    elif isinstance(value, str | int | float):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _checksums(item)
