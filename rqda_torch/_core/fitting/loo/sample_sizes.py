"""How many samples of a class are scored out of fold, and against how many classes."""

from statistics import harmonic_mean
from typing import Any

import torch
from torch import Tensor

from rqda_torch._core.fitting.training_set import TrainingSet

# These bound time and memory. Larger values make the estimate of a large fit a little less noisy.
_MOST_ROWS = 2**14  # In all classes together.
MOST_OF_A_CLASS = 4096
_ENOUGH_FOR_ONE_IN_A_THOUSAND = 2302  # Samples that can promise a false-alarm rate of 0.1%, at 90%.
# Classes for each sample. The time of a fit grows with them, and more lower the error only among thousands.
_FEWEST_SAMPLED, _MOST_SAMPLED, _CLASSES_PER_SAMPLED = 16, 32, 64
_ALL_UP_TO = 32  # Classes. Dense products with so few cost no more than a sample.


def most_scored(sizes: list[int]) -> int:
    """Return the most samples of a class to score. Small classes set the noise, so more would tell little."""
    typical = round(harmonic_mean([max(size, 5) for size in sizes]))
    wanted = max(3 * typical, min(256, 2048 // len(sizes)))
    return max(8, min(wanted, MOST_OF_A_CLASS, _MOST_ROWS // len(sizes)))


def is_majority(size: Any, total: Any) -> Any:
    """Return whether a class causes so many of the false alarms that more of it is scored than is tuned on.

    It holds over half of all samples; or a quarter, and enough of them to measure a very low rate.
    """
    return (2 * size > total) | (4 * size >= total) & (size >= _ENOUGH_FOR_ONE_IN_A_THOUSAND)


def most_by_class(data: TrainingSet) -> Tensor:
    """Return the most samples of each class to tune on, and to score: `(2, K)`."""
    most = torch.full_like(data.classes.lengths, most_scored(data.classes.sizes))
    return torch.stack([most, most.masked_fill(is_majority(data.counts, data.counts.sum()), MOST_OF_A_CLASS)])


def sampled_count(classes: int) -> int:
    """M, the number of classes that a sample is scored against."""
    if classes <= _ALL_UP_TO:
        return classes
    return min(max(classes // _CLASSES_PER_SAMPLED, _FEWEST_SAMPLED), _MOST_SAMPLED)
