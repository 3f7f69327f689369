"""What a head keeps in order to move its operating point, and to estimate its errors there, without rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def class_sums(values: Tensor, owners: Tensor, classes: int) -> Tensor:
    """Sum the rows of `values` by class. `owners` is sorted. Unlike `index_add`, this is deterministic."""
    return torch.segment_reduce(values.contiguous(), "sum", lengths=owners.bincount(minlength=classes))


def balance(weights: Tensor, owners: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """Weights `(N,)` that sum to 1 in each class, and the effective number of rows per class `(K,)`."""
    weights = weights / class_sums(weights, owners, classes)[owners]
    return weights, 1 / class_sums(weights.square(), owners, classes)


@dataclass(frozen=True)
class HeldOutEvidence:
    """The logits that N training rows got while they were left out."""

    logits: Tensor  # (N, K), with equal priors
    owners: Tensor  # (N,), sorted
    weights: Tensor  # (N,), summing to 1 in each class
    offsets: Tensor  # (K,): the biases in those logits

    def biases(self, priors: Tensor) -> Tensor:
        return self.offsets + priors.log()

    def margins(self, biases: Tensor) -> Tensor:
        """`(N,)`: by how much each row's own class beats its best rival under `biases`."""
        logits, own = self.logits + (biases - self.offsets), self.owners[:, None]
        return logits.gather(1, own)[:, 0] - logits.scatter(1, own, -torch.inf).amax(1)

    def rows(self) -> Tensor:
        """`(K,)`: the effective number of rows behind each class's estimate."""
        return balance(self.weights, self.owners, len(self.offsets))[1]

    def errors(self, biases: Tensor) -> Tensor:
        """`(K,)`: the share of each class's margins below zero.

        Counting is noisy in a small class, so the margins are smoothed by a normal kernel, after being
        drawn towards their mean so that their variance stays the same.
        """

        def mean(values: Tensor) -> Tensor:
            return class_sums(self.weights * values, self.owners, len(biases))

        if not self.logits.any():
            return 1 - torch.nn.functional.one_hot(biases.argmax(), len(biases)).to(biases)
        margins, rows = self.margins(biases), self.rows()
        centre = mean(margins)[self.owners]
        spread = mean((margins - centre).square()).sqrt()[self.owners]
        width = (rows ** (-1 / 3)).clamp(max=0.9)[self.owners]
        drawn = centre + (margins - centre) * (1 - width.square()).sqrt()
        return mean(torch.special.ndtr(-drawn / (width * spread).clamp(min=1e-300))).clamp(0, 1)


@dataclass(frozen=True)
class GaussianEvidence:
    """A normal model of q_i - q_j on rows of class i. The paper's factors √p cancel, and are left out."""

    gaps: Tensor  # (K, K): the mean, √p β
    variances: Tensor  # (K, K): p σ²
    widths: Tensor  # (K, K), symmetric: what Theorem 3 multiplies the log prior ratio by, p α² when corrected

    def signal(self) -> Tensor:
        """`(K, K)`: the pairs that the rule can tell apart."""
        return (
            (self.gaps + self.gaps.T < 0) & (self.variances.minimum(self.variances.T) > 0) & (self.widths > 0)
        )

    def slope(self) -> Tensor:
        """The factor that turns q into log odds, fitted to the pairs in which a mistake is likeliest."""
        signal = self.signal()
        if not signal.any():
            return self.gaps.new_zeros(())
        separation, widths = -(self.gaps + self.gaps.T)[signal], self.widths[signal]
        return (-separation.square() / (8 * widths)).softmax(0) @ (separation / widths)

    def biases(self, priors: Tensor) -> Tensor:
        """Theorem 3 for each pair, then the `(K,)` biases that fit those thresholds by least squares."""
        slope, log_priors = self.slope(), priors.log()
        if slope == 0:
            return log_priors
        response = torch.where(self.signal(), self.widths / (self.gaps + self.gaps.T), -1 / slope)
        thresholds = (self.gaps.T - self.gaps) / 2 - response * (log_priors - log_priors[:, None])
        return -slope * thresholds.mean(1)

    def errors(self, biases: Tensor) -> Tensor:
        """Theorem 5: the error of each class, `(K,)`.

        With several rivals, their margins share the noise of the row's own score and are taken to have
        correlation 1/2. With one rival the integral over that shared noise is the paper's Φ.
        """
        slope = self.slope()
        if slope == 0:
            return 1 - torch.nn.functional.one_hot(biases.argmax(), len(biases)).to(biases)
        margins = ((biases[:, None] - biases) / slope - self.gaps) / self.variances.sqrt()
        margins = torch.where(self.signal(), margins, 0).fill_diagonal_(torch.inf)
        noise = torch.linspace(-9, 9, 55, dtype=biases.dtype, device=biases.device)
        wins = [torch.special.log_ndtr(math.sqrt(2) * margins - shared).sum(1) for shared in noise]
        return (-noise.square() / 2).softmax(0) @ -torch.stack(wins).expm1()


@dataclass(frozen=True)
class Determinants:
    offsets: Tensor  # (K,): log |H| / 2

    def biases(self, priors: Tensor) -> Tensor:
        return self.offsets + priors.log()
