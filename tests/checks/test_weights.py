"""What is passed as `sample_weight` by mistake."""

import warnings

import numpy as np
import pytest
import torch
from helpers import spherical

from rqda_torch import ImprovedRQDAHead
from rqda_torch.exceptions import InputWarning


def test_ids_that_are_passed_as_weights_draw_a_warning():
    rows, labels = spherical((150, 150))
    head, order = ImprovedRQDAHead(12), torch.randperm(300)
    for ids in (1000 + torch.arange(300) // 5, (order % 12).tolist(), order.numpy() // 2):
        with pytest.warns(InputWarning, match="groups="):
            head.fit(rows, labels, ids)
    with pytest.raises(TypeError, match="groups="):
        head.fit(rows, labels, [f"patient {index}" for index in range(300)])
    counts = np.random.default_rng(0).zipf(1.8, 300).clip(max=50)
    with warnings.catch_warnings(action="error", category=InputWarning):
        for weights in (order % 4, 1 + 9 * labels, counts, 1.0 + order % 50):
            head.fit(rows, labels, weights)
