"""The nearest rows of the same class, and whether they stand out as copies or as views."""

from dataclasses import dataclass

import torch
from torch import Tensor

_MOST_NEIGHBOURS = 256
_BLOCK_ELEMENTS = 2**22
_COPY_RATIO = 100  # The next row is so much further, in squared distance, than a copy.
_BACKGROUND_RANK = 20
_MOST_BACKGROUND = 0.2  # Any higher, and the row at that rank is itself a relative.
_BEYOND_CHANCE = 1.4
_VIEW_GAP = 0.2
_SHORT_LIST, _CHANCE_GAP = 8, 2.6  # Among so few neighbours, chance leaves gaps of this over √p.
_VIEW_SHARE = 0.55  # Of the nearest row's standout, in one step.


@dataclass(frozen=True)
class Neighbours:
    """For n rows of a class, the c most alike in other units, most alike first.

    The likeness of whitened residuals is 1 - |u - v|² / (|u|² + |v|²): their cosine, but lower if their
    lengths differ. It is shifted so that a typical pair has 0, which in a small class has less.
    """

    rows: Tensor  # (n,)
    others: Tensor  # (n, c)
    likeness: Tensor  # (n, c)
    chance: (
        Tensor  # (n,): how unlike the least alike row is. Among unrelated rows, the most alike is as alike.
    )

    @classmethod
    def of(cls, residuals: Tensor, units: Tensor, rows: Tensor) -> "Neighbours":
        lengths = residuals.square().sum(1)
        count = min(_MOST_NEIGHBOURS, len(residuals) // 2 + 1)
        tops, others, typical, lowest = [], [], [], []
        for block in rows.split(max(1, _BLOCK_ELEMENTS // len(residuals))):
            values = (
                (residuals[block] @ residuals.T)
                .mul_(2)
                .div_((lengths[block, None] + lengths).clamp_(min=1e-300))
            )
            values.masked_fill_(units[block, None] == units, torch.nan)
            typical.append(values[:: 1 + len(rows) * len(residuals) // 2**14].flatten().clone())
            lowest.append(values.nan_to_num(1.0).amin(1))
            top, index = values.nan_to_num_(-1.0).topk(count)
            tops.append(top)
            others.append(index)
        median = torch.cat(typical).nanquantile(0.5).clamp(max=0)
        likeness = (torch.cat(tops) - median) / (1 - median)
        return cls(rows, torch.cat(others), likeness, (median - torch.cat(lowest)) / (1 - median))

    def standout(self) -> Tensor:
        """The likeness above what the density of the class around each row explains, `(n, c)`."""
        background = self.likeness[:, :_BACKGROUND_RANK][:, -1:].clamp(0, _MOST_BACKGROUND)
        return (self.likeness - background) / (1 - background)

    def copies(self) -> Tensor:
        """`(n, c)`: the rows that are all but equal to each row."""
        distances = (1 - self.likeness).clamp(min=1e-12)
        beyond = distances[:, 1:]
        if (
            self.likeness.shape[1] == _MOST_NEIGHBOURS
        ):  # Copies may fill the list; then a typical row is next.
            beyond = torch.cat([beyond, torch.ones_like(beyond[:, :1]) / _COPY_RATIO], 1)
        jumps = beyond > _COPY_RATIO * distances[:, : beyond.shape[1]]
        before_a_jump = jumps.flip(1).cumsum(1).flip(1) > 0
        return torch.nn.functional.pad(before_a_jump, (0, self.others.shape[1] - jumps.shape[1]))

    def beyond_chance(self) -> Tensor:
        """`(n,)`: a class with a few strong directions has look-alikes too, but it has as many opposites."""
        return self.likeness[:, 0] > _BEYOND_CHANCE * self.chance

    def have_views(self, in_features: int) -> Tensor:
        """`(n,)`: whether a few rows are far more alike than the next. Natural neighbours fade gradually."""
        standout = self.standout().clamp(min=0)
        gaps = -standout.diff(dim=1).amin(1)
        is_short = standout.shape[1] <= _SHORT_LIST
        least = max(_VIEW_GAP, _CHANCE_GAP / in_features**0.5 * is_short)
        return (gaps > least) & (gaps > _VIEW_SHARE * standout[:, 0]) & self.beyond_chance()

    def look_alikes(self, share: float) -> Tensor:
        """`(n, c)`: the rows whose standout is a `share` of that of a good match, and more than chance."""
        standout = self.standout()
        good_match = float(standout[:, 0].quantile(0.75))
        alike = standout > min(0.8 * share, max(share * good_match, 0.06))
        return alike & (self.likeness > (0.8 * self.chance[:, None]).clamp(max=good_match / 2))
