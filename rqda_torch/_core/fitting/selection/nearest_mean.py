"""The nearest class mean, lightly whitened: the rule when rows are too few to tune on. It has no estimate."""

import torch

from rqda_torch._core.error_estimators import HeldOutEstimator
from rqda_torch._core.fitting.covariance.pooled import PooledBasis
from rqda_torch._core.fitting.loo.scored_rows import evenly_spaced
from rqda_torch._core.fitting.tuning import Candidates, Tuning

_POOLING = 0.1  # κ s. More whitening would trust a covariance of very few rows.
_PROBES = 256  # Classes whose distance from the next is measured.
_LOGITS_APART = 5.0  # Between neighbouring means. It keeps the probabilities of new rows modest.


def tune(basis: PooledBasis, pooling: float | None) -> Tuning:
    pooling = _POOLING if pooling is None else pooling
    whitening, zeros = basis.whitening(pooling), torch.zeros_like(basis.shares)
    means = basis.means * whitening
    probes = means[evenly_spaced(means.norm(dim=1), _PROBES)]
    _, to_next = torch.cdist(probes, means).topk(2, largest=False).values.T
    apart = to_next.quantile(0.5)
    inverse_temperature = torch.where(apart > 1e-9, _LOGITS_APART / apart, 0)
    # The noise in the mean of n rows adds 1 / n of a row's squared length to every q.
    expected = (basis.eigenvalues @ whitening.square() * (1 + 1 / basis.effective_sizes)).sqrt()
    error_estimator = HeldOutEstimator.none(inverse_temperature * (expected - expected.mean()))
    candidates = Candidates(*zeros.new_tensor([[pooling], [0], [torch.nan], [torch.nan]]))
    return Tuning(pooling, [], zeros, inverse_temperature, error_estimator, candidates, zeros + 1)
