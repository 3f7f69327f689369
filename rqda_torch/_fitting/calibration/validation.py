"""Set the slope, the biases and the estimates of a fit from rows that nothing was trained on."""

from dataclasses import replace

import torch
from torch import Tensor

from rqda_torch._fitting.calibration.temperature import Objective, calibrate
from rqda_torch._fitting.loo.sampled_classes import SampledClasses, rival_count
from rqda_torch._fitting.loo.scored_rows import effective_rows
from rqda_torch._rule.error_estimators import FEW_ROWS, HeldOutEstimator, balanced_size, class_sums
from rqda_torch._rule.fit import Fit, Source

# A backbone that has learnt its rows shifts the biases mostly with the log of the class size. So they get
# one shared tilt, and then each a small change of its own. Both are held back by normal priors, in logits.
_TILT_SPREAD, _OWN_SPREAD = 1.5, 0.8
_TILTS = 25


def recalibrate(fit: Fit, distances: Tensor, targets: Tensor, weights: Tensor, groups: Tensor) -> Fit:
    """`distances` `(N, K)` are those of rows of the classes `targets`, which are sorted."""
    classes = len(fit.biases)
    weights = weights / class_sums(weights, targets, classes)[targets]
    sets = torch.stack([targets, groups], 1).unique(dim=0, return_inverse=True)[1]
    rows = effective_rows(weights, targets, sets, classes)
    inverse_temperature, offsets = _slope_and_offsets(fit, distances, targets, weights, rows)
    everyone = torch.arange(classes, device=targets.device).expand_as(distances)
    error_estimator = HeldOutEstimator.nearest(
        offsets - inverse_temperature * distances,
        everyone,
        targets,
        weights,
        offsets,
        rows,
        balanced_size(rows),
    )
    return replace(
        fit,
        error_estimator=error_estimator,
        inverse_temperature=inverse_temperature,
        tau=torch.where(inverse_temperature > 0, 2 * inverse_temperature, 1),
        biases=error_estimator.biases(fit.priors),
        source=torch.full_like(fit.source, Source.CALIBRATION.value),
    )


def _slope_and_offsets(
    fit: Fit, distances: Tensor, targets: Tensor, weights: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    seen = rows > 0
    objective, scores = _objective(
        (distances - fit.distance_offsets)[:, seen], (seen.cumsum(0) - 1)[targets], weights, rows[seen]
    )
    rivals, sizes = objective.rivals, fit.effective_sizes.log()
    sizes = sizes - sizes.mean()

    # A first slope turns tilts from logits into distances. Classes of equal size cannot be tilted.
    first = calibrate(scores[None], replace(objective, tied_to_zero=False))[0][0]
    if first == 0:
        inverse_temperature = fit.inverse_temperature if objective.rows < FEW_ROWS else first
        return inverse_temperature, inverse_temperature * fit.distance_offsets
    tilts = torch.linspace(-3, 3, _TILTS, dtype=scores.dtype, device=scores.device) * _TILT_SPREAD
    costs = []
    for tilt in tilts:
        tilted = scores - rivals.spread(tilt / first * sizes[None, seen])
        inverse_temperature, biases, _ = calibrate(tilted, objective)
        logits = rivals.counted(rivals.spread(biases) - inverse_temperature * tilted)
        surprise = -logits.log_softmax(1).take_along_dim(rivals.own, 1)[0, 0]
        loss = surprise @ objective.weights + biases[0].square() @ objective.ridges / 2
        costs.append(objective.rows * loss + (tilt / _TILT_SPREAD) ** 2 / 2)
    extra = (-torch.stack(costs)).softmax(0) @ tilts / first * sizes

    inverse_temperatures, biases, _ = calibrate(scores - rivals.spread(extra[None, seen]), objective)
    inverse_temperature = inverse_temperatures[0] if inverse_temperatures[0] > 0 else first
    return inverse_temperature, inverse_temperature * (fit.distance_offsets + extra) + torch.zeros_like(
        extra
    ).masked_scatter(seen, biases[0])


def _objective(scores: Tensor, targets: Tensor, weights: Tensor, rows: Tensor) -> tuple[Objective, Tensor]:
    """For `scores` `(N, K)`; and those of each row's rivals, `(M, N)`."""
    classes, total = len(rows), balanced_size(rows)
    count, rivals = rival_count(len(scores), classes), SampledClasses.everyone(targets, classes)
    if count < classes:
        rivals = SampledClasses.of([scores], targets, classes, count)
    ridges = torch.full_like(rows, 1 / (_OWN_SPREAD**2 * total))
    objective = Objective(rivals, weights / classes, total, ridges, weights / classes, tied_to_zero=True)
    return objective, scores.gather(1, rivals.table.T).T - scores.min()
