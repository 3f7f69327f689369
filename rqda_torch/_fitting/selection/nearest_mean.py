"""The rule for rows too few to judge by: the nearest class mean, lightly whitened. It has no estimate."""

import torch

from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import Spectrum, whitening
from rqda_torch._fitting.loo.scored_rows import evenly_spread
from rqda_torch._fitting.tuning import Tuning
from rqda_torch._rule.error_estimators import HeldOutEstimator

_POOLING = 0.1  # κ s
_PROBES = 256
_LOGITS_APART = 5.0  # Between neighbouring means. It keeps the probabilities of new rows modest.


def tune(basis: PooledBasis, pooling: float | None) -> Tuning:
    pooling = _POOLING if pooling is None else pooling
    scale, zeros = whitening(basis, pooling), torch.zeros_like(basis.counts)
    means = basis.means * scale
    probes = means[evenly_spread(means.norm(dim=1), _PROBES)]
    _, to_next = torch.cdist(probes, means).topk(2, largest=False).values.T
    apart = to_next.quantile(0.5)
    inverse_temperature = torch.where(apart > 1e-9, _LOGITS_APART / apart, 0)
    # The noise in the mean of n rows adds 1 / n of a row's squared length to every q.
    expected = (basis.pooled @ scale.square() * (1 + 1 / basis.effective_sizes)).sqrt()
    error_estimator = HeldOutEstimator.none(inverse_temperature * (expected - expected.mean()))
    spectra = [Spectrum(scale[:0], means[:0])] * len(means)
    candidates = zeros.new_tensor([[pooling, 0, torch.nan, torch.nan]])
    return Tuning(
        pooling, spectra, zeros, inverse_temperature, error_estimator, candidates, torch.ones_like(zeros)
    )
