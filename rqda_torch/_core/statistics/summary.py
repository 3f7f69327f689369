"""A bounded summary of labelled rows: a bottom-k sample of each class, and the moments of its other rows.

Bottom-k sampling (Cohen and Kaplan, 2007) keeps the rows whose hashes are smallest. A row that ends among
those was never dropped on the way, so the result depends neither on the order of the rows nor on sharding.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from rqda_torch._core.batching import Segments, batches_by_size, run_numbers, sort_by, sum_by, take
from rqda_torch._core.statistics.hashes import content_hash
from rqda_torch._core.statistics.moments import Moments, class_means

_FEWEST_GROUPS = 8  # In a class's sample, however large they are. More would cost memory.
_ROWS_PER_UPDATE = 256  # Of a p × p scatter. With fewer, streaming waits for memory; more must be buffered.


class Rows(NamedTuple):
    values: Tensor  # (n, p); float32 if they came so, which halves the memory of a large fit
    labels: Tensor  # (n,)
    weights: Tensor  # (n,)
    groups: Tensor  # (n,): the hash of each row's group, or 0
    hashes: Tensor  # (n,): of the values

    @classmethod
    def of(cls, values: Tensor, labels: Tensor, weights: Tensor, groups: Tensor) -> "Rows":
        return cls(values, labels, weights, groups, content_hash(values))

    @classmethod
    def sorted(cls, parts: list["Rows"]) -> "Rows":
        """The rows of all `parts` by label, key and hash.

        It empties the list as it goes, so that the values are never held twice.
        """
        columns = [torch.cat(column) for column in list(zip(*parts, strict=True))[1:]]
        labels, _, groups, hashes = columns
        order = sort_by(labels, groups.where(groups != 0, hashes), hashes)
        dtype = max((part.values.dtype for part in parts), key=lambda dtype: dtype.itemsize)
        values = hashes.new_empty(len(order), parts[0].values.shape[1], dtype=dtype)
        for places in order.argsort().split([len(part.values) for part in parts]):
            values.index_copy_(0, places, parts.pop(0).values.to(dtype))
        return cls(values, *(column[order] for column in columns))

    @property
    def keys(self) -> Tensor:
        """What the sample is chosen by: the hash of a row's group, or of its values if it has no group."""
        return self.groups.where(self.groups != 0, self.hashes)

    def where(self, mask: Tensor) -> "Rows":
        positions = mask.nonzero()[:, 0]
        return self if len(positions) == len(mask) else Rows(*(take(column, positions) for column in self))

    def to(self, device: torch.device) -> "Rows":
        return Rows(*(column.to(device) for column in self))


class Summary:
    """Distinct rows with their total weights, and the moments of the rows that were dropped.

    A class keeps every row until it has more than both `sample_size` and the number of features. From then on
    it keeps the `sample_size` rows of smallest key, and the rest of the last group. Tensors are never changed
    in place, so summaries may share them.
    """

    def __init__(self, width: int, num_classes: int, sample_size: int, device: torch.device) -> None:
        self.sample_size = sample_size
        self.seen = torch.zeros(num_classes, dtype=torch.int64, device=device)  # Rows, repeats included.
        self._dropped: dict[int, Moments] = {}
        none = self.seen[:0]
        self._sample = Rows(none.float().view(0, width), none, none.double(), none, none)
        self._waiting: list[Rows] = []
        self._held = 0  # Rows in the sample or waiting.
        self._limits: Tensor | None = None  # (num_classes,): the largest key that can enter the sample

    def add(self, rows: Rows, seen: Tensor, dropped: Mapping[int, Moments] | None = None) -> None:
        """Add `rows`, and the moments of others by label. `seen` `(num_classes,)` counts the rows of both."""
        width = rows.values.shape[1]
        if dropped:
            for batch in batches_by_size([0] * len(seen), dropped, lambda _: width**2, seen.device):
                self._add_moments(batch.members, Moments.stack([dropped[k] for k in batch.members]))
        self._waiting.append(rows)
        self._held += len(rows.values)
        self.seen = self.seen + seen
        room = max(int(self.seen.clamp(max=max(self.sample_size, width)).sum()), len(self._sample.values))
        slack = max(room // 8, _ROWS_PER_UPDATE * (1 + len(self._dropped)))
        if self._held > room + slack:
            self._reject()
            if self._held > room + slack // 2:
                self._resample()

    def contents(self) -> tuple[Rows, Mapping[int, Moments]]:
        """The kept rows, sorted by label and key; and by label, the moments of the others."""
        if self._waiting:
            self._resample()
        return self._sample, self._dropped

    def counts(self) -> Tensor:
        """The total weight of each class, `(num_classes,)`."""
        rows, dropped = self.contents()
        counts = sum_by(rows.weights, rows.labels, len(self.seen))
        if dropped:
            counts[list(dropped)] += torch.stack([moments.weight for moments in dropped.values()])
        return counts

    def means(self) -> Tensor:
        """The mean of each class, `(num_classes, p)`; zero for a class with no rows."""
        rows, dropped = self.contents()
        means = class_means(rows.values, rows.weights, Segments(rows.labels, len(self.seen)))
        if dropped:
            labels = self.seen.new_tensor(list(dropped))
            shares = torch.stack([moments.weight for moments in dropped.values()]) / self.counts()[labels]
            others = torch.stack([moments.mean for moments in dropped.values()])
            means[labels] = means[labels].lerp(others, shares[:, None])
        return means

    def relabel(self, labels: list[int], num_classes: int) -> None:
        """Give class k the label `labels[k]`. They ascend."""
        rows, dropped = self.contents()
        new = self.seen.new_tensor(labels)
        self._sample, self._limits = rows._replace(labels=new[rows.labels]), None
        self._dropped = {labels[k]: moments for k, moments in dropped.items()}
        self.seen = self.seen.new_zeros(num_classes).index_copy_(0, new, self.seen)

    def _reject(self) -> None:
        """Drop the waiting rows that cannot enter the sample, which is cheaper than to build that again."""
        if self._limits is not None:
            rows = Rows.sorted(self._waiting)
            self._waiting = [rows]
            enters = rows.keys <= self._limits[rows.labels]
            self._drop(rows.where(~enters))
            self._waiting = [rows.where(enters)]
            self._held = len(self._sample.values) + len(self._waiting[0].values)

    def _resample(self) -> None:
        self._waiting.insert(0, self._sample)
        self._sample = Rows(
            *(column[:0].clone() for column in self._sample)
        )  # If the sort fails, all rows wait.
        self._sample = rows = Rows.sorted(self._waiting)
        copies = run_numbers(rows.labels, rows.keys, rows.hashes)
        rows = rows._replace(weights=sum_by(rows.weights, copies, len(copies))[copies])
        rows = rows.where(copies.diff(prepend=copies[:1] - 1) > 0)
        if len(rows.values):
            limits = self._largest_keys(rows)
            is_kept = rows.keys <= limits[rows.labels]
            self._drop(rows.where(~is_kept))
            rows, self._limits = rows.where(is_kept), limits
        self._sample, self._held = rows, len(rows.values)

    def _largest_keys(self, rows: Rows) -> Tensor:
        """`(num_classes,)`: the largest key in each class's sample of the sorted, distinct `rows`."""
        classes, fewest = Segments(rows.labels, len(self.seen)), min(_FEWEST_GROUPS, self.sample_size)
        groups = run_numbers(rows.labels, rows.keys)
        groups -= groups[classes.starts[rows.labels]]
        is_outgrown = classes.lengths > rows.values.shape[1]
        is_outgrown[list(self._dropped)] = True
        is_enough = (
            (classes.ranks + 1 >= self.sample_size) & (groups + 1 >= fewest) & is_outgrown[rows.labels]
        )
        no_limit = torch.iinfo(torch.int64).max
        limits = torch.full_like(self.seen, no_limit)
        return limits.scatter_reduce_(0, rows.labels, rows.keys.where(is_enough, no_limit), "amin")

    def _drop(self, rows: Rows) -> None:
        """Keep only the moments of `rows`, which are sorted by label."""
        if len(rows.values):
            classes, width = Segments(rows.labels, len(self.seen)), rows.values.shape[1]
            for batch in classes.batches(lambda size: max(size, width) * width):
                positions, is_row = classes.padded(batch)
                moments = Moments.of(take(rows.values, positions), rows.weights[positions] * is_row)
                self._add_moments(batch.members, moments)

    def _add_moments(self, labels: list[int], moments: Moments) -> None:
        if any(label in self._dropped for label in labels):
            empty = Moments.empty(moments.mean.shape[1], self.seen.device)
            moments = moments.merged(Moments.stack([self._dropped.get(label, empty) for label in labels]))
        self._dropped.update(zip(labels, moments.unstack(), strict=True))
