"""What a head keeps in order to move its operating point, and to estimate its errors there, without rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

FEW_ROWS = 24  # In a balanced sample. With fewer, luck alone can make an estimate look good.
_KEPT_CLASSES = 16  # For each row. A change of priors seldom lifts a class from further down to the top.


def class_sums(values: Tensor, targets: Tensor, classes: int) -> Tensor:
    """Sum the rows of `values` by class. `targets` is sorted. Unlike `index_add`, this is deterministic."""
    return torch.segment_reduce(values.contiguous(), "sum", lengths=targets.bincount(minlength=classes))


def balanced_size(rows: Tensor) -> float:
    """The effective size of a sample with `rows` `(K,)` in its classes, if each class weighs the same."""
    present = rows[rows > 0]
    return float(len(present) ** 2 / present.reciprocal().sum())


@dataclass(frozen=True)
class HeldOutEstimator:
    """The logits that N rows got from a rule that had not seen them."""

    logits: Tensor  # (N, M), with equal priors: the row's own class, then its nearest rivals
    classes: Tensor  # (N, M), int32: whose logits they are; the first column is sorted
    weights: Tensor  # (N,), summing to 1 in each class
    offsets: Tensor  # (K,): the biases in those logits
    rows: Tensor  # (K,): the effective number of independent rows behind each class's estimate; may be 0
    doubt: Tensor  # (K,) or (): how far the errors are moved towards those of a guess, from 0 to 1

    @classmethod
    def nearest(
        cls,
        logits: Tensor,
        classes: Tensor,
        targets: Tensor,
        weights: Tensor,
        offsets: Tensor,
        rows: Tensor,
        size: float,
    ) -> "HeldOutEstimator":
        """Keep, of the `logits` `(N, M)` of `classes` `(N, M)`, those that could decide a row.

        `size` is the effective size of the balanced sample that the biases were fitted to.
        """
        own_first = logits.masked_fill(classes == targets[:, None], torch.inf)
        kept = own_first.topk(min(_KEPT_CLASSES, logits.shape[1])).indices
        doubt = torch.full_like(rows, max(1 - size / FEW_ROWS, 0) ** 2 if logits.any() else 0)
        return cls(logits.gather(1, kept), classes.gather(1, kept).int(), weights, offsets, rows, doubt)

    @classmethod
    def none(cls, offsets: Tensor) -> "HeldOutEstimator":
        logits = offsets.new_zeros(0, 2)
        return cls(
            logits,
            logits.int(),
            offsets.new_zeros(0),
            offsets,
            torch.zeros_like(offsets),
            offsets.new_zeros(()),
        )

    @property
    def targets(self) -> Tensor:
        return self.classes[:, 0].long()

    def biases(self, priors: Tensor) -> Tensor:
        return self.offsets + priors.log()

    def margins(self, biases: Tensor) -> Tensor:
        """`(N,)`: by how much each row's own class beats its best rival under `biases`."""
        logits = self.logits + (biases - self.offsets)[self.classes]
        return logits[:, 0] - logits[:, 1:].amax(1)

    def errors(self, biases: Tensor) -> Tensor:
        """`(K,)`: the share of each class's margins below zero; NaN for a class that has none.

        Counting is noisy in a small class, so the margins are smoothed by a normal kernel, after being
        drawn towards their mean so that their variance stays the same.
        """
        if not len(self.logits):
            return torch.full_like(biases, torch.nan)
        if not self.logits.any():
            return 1 - torch.nn.functional.one_hot(biases.argmax(), len(biases)).to(biases)
        targets, margins = self.targets, self.margins(biases)

        def mean(values: Tensor) -> Tensor:
            return class_sums(self.weights * values, targets, len(biases))

        centre = mean(margins)[targets]
        spread = mean((margins - centre).square()).sqrt()[targets]
        width = (self.rows ** (-1 / 3)).clamp(max=0.9)[targets]
        drawn = centre + (margins - centre) * (1 - width.square()).sqrt()
        errors = mean(torch.special.ndtr(-drawn / (width * spread).clamp(min=1e-300))).clamp(0, 1)
        errors = errors.lerp(1 - (biases - self.offsets).softmax(0), self.doubt)
        return errors.masked_fill(self.rows == 0, torch.nan)


@dataclass(frozen=True)
class GaussianEstimator:
    """A normal model of q_i - q_j on rows of class i. The paper's factors √p cancel, and are left out."""

    gaps: Tensor  # (K, K): the mean, √p β
    variances: Tensor  # (K, K): p σ²
    widths: Tensor  # (K, K), symmetric: what Theorem 3 multiplies the log prior ratio by, p α² when corrected

    def signal(self) -> Tensor:
        """`(K, K)`: the pairs that the rule can tell apart."""
        return (
            (self.gaps + self.gaps.T < 0) & (self.variances.minimum(self.variances.T) > 0) & (self.widths > 0)
        )

    def inverse_temperature(self) -> Tensor:
        """The factor that turns q into log odds, fitted to the pairs in which a mistake is likeliest."""
        signal = self.signal()
        if not signal.any():
            return self.gaps.new_zeros(())
        separation, widths = -(self.gaps + self.gaps.T)[signal], self.widths[signal]
        return (-separation.square() / (8 * widths)).softmax(0) @ (separation / widths)

    def biases(self, priors: Tensor) -> Tensor:
        """Theorem 3 for each pair, then the `(K,)` biases that fit those thresholds by least squares."""
        inverse_temperature, log_priors = self.inverse_temperature(), priors.log()
        if inverse_temperature == 0:
            return log_priors
        response = torch.where(
            self.signal(), self.widths / (self.gaps + self.gaps.T), -1 / inverse_temperature
        )
        thresholds = (self.gaps.T - self.gaps) / 2 - response * (log_priors - log_priors[:, None])
        return -inverse_temperature * thresholds.mean(1)

    def errors(self, biases: Tensor) -> Tensor:
        """Theorem 5: the error of each class, `(K,)`.

        With several rivals, their margins share the noise of the row's own score and are taken to have
        correlation 1/2. With one rival the integral over that shared noise is the paper's Φ.
        """
        inverse_temperature = self.inverse_temperature()
        if inverse_temperature == 0:
            return 1 - torch.nn.functional.one_hot(biases.argmax(), len(biases)).to(biases)
        margins = ((biases[:, None] - biases) / inverse_temperature - self.gaps) / self.variances.sqrt()
        margins = torch.where(self.signal(), margins, 0).fill_diagonal_(torch.inf)
        noise = torch.linspace(-9, 9, 55, dtype=biases.dtype, device=biases.device)
        wins = [torch.special.log_ndtr(math.sqrt(2) * margins - shared).sum(1) for shared in noise]
        return (-noise.square() / 2).softmax(0) @ -torch.stack(wins).expm1()


@dataclass(frozen=True)
class Determinants:
    offsets: Tensor  # (K,): log |H| / 2

    def biases(self, priors: Tensor) -> Tensor:
        return self.offsets + priors.log()
