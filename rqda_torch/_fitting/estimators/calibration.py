"""Fit a slope and K biases to leave-one-out distances, for several candidates at once."""

import torch
from torch import Tensor

from rqda_torch._rule.evidence import class_sums

_MAX_STEPS = 60
_TOLERANCE = 0.02  # On the Newton decrement before the last step, times the rows: sampling noise is about K.
_RIDGE = 1e-6  # Pins the bias of a class that overlaps no other, and the sum of the biases.


def calibrate(
    distances: Tensor, owners: Tensor, weights: Tensor, rows: float, guess: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Minimise the log-loss of `biases - slope * distances` `(G, N, K)` by Newton's method.

    `weights` `(N,)` give each class 1/K, and `rows` is the effective size of that balanced sample.
    Returns slopes `(G,)` and biases `(G, K)`, all zero for a candidate that shows no signal, and a
    `guess` from which a call for similar candidates needs fewer steps.

    Platt's smoothed targets keep separable data finite, and amount to a charge on the slope of the mean
    margin / (rows + 2). The median class's margin stands in for the mean, so that one far class cannot
    flatten the probabilities of the rest.
    """
    classes = distances.shape[2]
    class_means = classes * class_sums(distances.transpose(0, 1) * weights[:, None, None], owners, classes)
    gaps = class_means.transpose(0, 1) - class_means.diagonal(dim1=0, dim2=2)[:, :, None]
    start = (gaps.mT - gaps).mean(2) / 2  # Theorem 3 with equal priors, by least squares
    identity = torch.eye(classes, dtype=torch.bool, device=gaps.device)
    separation = ((gaps + gaps.mT) / 2).masked_fill(identity, torch.inf).amin(2).abs().quantile(0.5, dim=1)
    unit = separation.maximum(1e-9 * class_means.mean((0, 2))).clamp(min=1e-300)

    # Scores relative to the row's own class, in units of the typical separation.
    scores = (start[:, None] - distances) / unit[:, None, None]
    scores = scores - scores.take_along_dim(owners[None, :, None], 2)
    charge = 1 / (rows + 2)
    signal = -(scores.mean(2) @ weights) > charge
    slopes, biases = torch.zeros_like(unit), torch.zeros_like(start)
    if signal.any():
        points = _newton(scores[signal], weights, charge, guess)
        slopes[signal], biases[signal] = points[:, 0].clamp(min=0), points[:, 1:]
        guess = points[-1] if points[-1, 0] > 0 else None
    slopes = slopes / unit
    return slopes, biases + slopes[:, None] * start, guess


def _newton(scores: Tensor, weights: Tensor, charge: float, guess: Tensor | None) -> Tensor:
    """The slope and then the biases of each candidate, `(G, 1 + K)`."""
    size, _, classes = scores.shape
    ridge = _RIDGE / classes
    scores = scores.mT.contiguous()  # (G, K, N): reductions over a short last axis are slow.

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        slopes, biases = point[:, 0], point[:, 1:]
        logits = torch.addcmul(biases[:, :, None], slopes[:, None, None], scores)
        top = logits.amax(1, keepdim=True)
        odds = logits.sub_(top).clamp_(min=-200).exp_()  # Subnormal numbers would slow the products.
        totals = odds.sum(1, keepdim=True)
        loss = (totals.log() + top)[:, 0] @ weights - biases.mean(1)
        return loss + charge * slopes + ridge / 2 * biases.square().sum(1), odds.div_(totals)

    if (
        guess is None
    ):  # Theorem 3's slope, the mean margin over its variance, is exact for two normal classes.
        point = scores.new_zeros(size, classes + 1)
        margins = -scores.sum(1) / (classes - 1)
        mean = margins @ weights
        point[:, 0] = (mean / ((margins - mean[:, None]).square() @ weights + mean * 0.1)).clamp(min=1e-3)
    else:
        point = guess.expand(size, -1)
    loss, probabilities = evaluate(point)
    for _ in range(_MAX_STEPS):
        expected = (probabilities * scores).sum(1, keepdim=True)
        weighted, centred = probabilities * weights, scores - expected
        mass, tilt = weighted.sum(2), weighted * centred
        slope_gradient = expected @ weights + charge
        gradient = torch.cat([slope_gradient, mass - 1 / classes + ridge * point[:, 1:]], 1)
        hessian = scores.new_empty(size, classes + 1, classes + 1)
        hessian[:, 0, 1:] = hessian[:, 1:, 0] = tilt.sum(2)
        hessian[:, 0, 0] = tilt.mul_(centred).sum((1, 2)) + 1e-12
        hessian[:, 1:, 1:] = (mass + ridge).diag_embed() - weighted @ probabilities.mT
        step = torch.cholesky_solve(gradient[:, :, None], torch.linalg.cholesky(hessian))[:, :, 0]
        decrement = (gradient * step).sum(1)
        if decrement.max() < _TOLERANCE * charge:
            return point - step
        length = 0.9 / (step[:, 0] / point[:, 0]).clamp(min=0.9)  # The slope stays positive.
        for _ in range(40):
            trial = point - length[:, None] * step
            trial_loss, probabilities = evaluate(trial)
            worse = trial_loss > loss - 1e-4 * length * decrement + 1e-13
            if not worse.any():
                break
            length = torch.where(worse, length / 3, length)
        point, loss = trial, trial_loss
    return point
