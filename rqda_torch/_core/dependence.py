"""What a fit decided about training rows that are not independent."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Dependence:
    """Each field is `(K,)`, over the classes that had rows. All are finite, since they are saved."""

    related: Tensor  # bool: whether the fit found related rows by itself
    real_rows: Tensor  # int64: the rows that span a class with synthetic rows; else 0
    blocked: Tensor  # bool: whether rows were left out together with their near neighbours
    thresholds: Tensor  # in such a class, the similarity above which rows are near neighbours
    thinned: Tensor  # bool: whether the class was fitted to only some of its rows
    naive_errors: Tensor  # estimated with equal priors, as if the rows were independent; -1 if unknown

    @classmethod
    def none(cls, like: Tensor) -> "Dependence":
        """For independent rows. `like` is any float64 tensor `(K,)`."""
        zeros = torch.zeros_like(like)
        return cls(zeros.bool(), zeros.long(), zeros.bool(), zeros, zeros.bool(), zeros - 1)

    @property
    def is_recorded(self) -> bool:
        """False for related rows in a head of format 2, which did not keep what it did about them."""
        return bool((self.related == (self.blocked | (self.real_rows > 0))).all())
