"""Fit a slope and K biases to held-out distances, for several candidates at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.loo.sampled_classes import SampledClasses

_MAX_STEPS = 60
_TOLERANCE = 0.02  # On the Newton decrement before the last step, times the rows: sampling noise is about K.
_GRADIENT_STEPS = 25
_RESIDUAL = 1e-3  # Of the first squared residual, at which conjugate gradients stop.


@dataclass(frozen=True)
class Objective:
    """The class-balanced log-loss of N rows, and what holds the slope and the biases back."""

    rivals: SampledClasses
    weights: Tensor  # (N,), summing to 1 / K in each class
    rows: float  # the effective size of that balanced sample
    ridges: Tensor  # (K,): how firmly each bias is tied to Theorem 3's
    votes: Tensor  # (N,), summing to 1: the weights by which candidates are compared
    tied_to_zero: bool = False  # instead


def calibrate(
    distances: Tensor, objective: Objective, guess: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Minimise the log-loss of `biases - slope * distances` `(G, M, N)` by Newton's method.

    Returns slopes `(G,)` and biases `(G, K)`, all zero for a candidate that shows no signal, and a
    `guess` from which a call for similar candidates needs fewer steps.

    Platt's smoothed targets keep separable data finite, and amount to a penalty on the slope of the mean
    margin / (rows + 2). The median class's margin stands in for the mean, so that one far class cannot
    flatten the probabilities of the rest.
    """
    rivals = objective.rivals
    start, separation = _pairwise_thresholds(distances, objective)
    if objective.tied_to_zero:
        start = torch.zeros_like(start)
    unit = separation.maximum(1e-9 * distances.mean(1) @ objective.weights).clamp(min=1e-300)

    # Scores relative to the row's own class, in units of the typical separation.
    scores = (rivals.spread(start) - distances) / unit[:, None, None]
    scores = scores - scores.take_along_dim(rivals.own, 1)
    signal = -(rivals.mean(scores) @ objective.weights) > 1 / (objective.rows + 2)
    inverse_temperatures, biases = torch.zeros_like(unit), torch.zeros_like(start)
    if signal.any():
        points = _newton(scores[signal], objective, guess)
        inverse_temperatures[signal], biases[signal] = points[:, 0].clamp(min=0), points[:, 1:]
        guess = points[-1] if points[-1, 0] > 0 else None
    inverse_temperatures = inverse_temperatures / unit
    return inverse_temperatures, biases + inverse_temperatures[:, None] * start, guess


def _pairwise_thresholds(distances: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
    """Theorem 3 with equal priors, fitted to pairs of classes, `(G, K)`; and the typical margin `(G,)`."""
    rivals, classes = objective.rivals, objective.rivals.classes
    order, keys, lengths = rivals.by_pair
    weights = objective.weights.repeat(len(rivals.table)).index_select(0, order)[:, None]
    excess = (
        (distances - distances.take_along_dim(rivals.own, 1)).flatten(1).index_select(1, order).T.contiguous()
    )
    gaps = torch.segment_reduce(excess * weights, "sum", lengths=lengths)
    gaps /= torch.segment_reduce(weights, "sum", lengths=lengths)

    # Only a pair that was seen from both sides has a threshold. Each class is such a pair with itself.
    first, second = keys // classes, keys % classes
    mirror = torch.searchsorted(keys, second * classes + first).clamp(max=len(keys) - 1)
    seen = keys[mirror] == second * classes + first
    there, back, lengths = gaps[seen], gaps[mirror[seen]], first[seen].bincount(minlength=classes)
    start = torch.segment_reduce((back - there) / 2, "mean", lengths=lengths)
    margins = ((there + back) / 2).masked_fill((first == second)[seen, None], torch.inf)
    nearest = torch.segment_reduce(margins, "min", lengths=lengths).abs()[lengths > 1]
    typical = nearest.quantile(0.5, dim=0) if len(nearest) else gaps[first != second].abs().mean(0)
    return start.T, typical


def _newton(scores: Tensor, objective: Objective, guess: Tensor | None) -> Tensor:
    """The slope and then the biases of each candidate, `(G, 1 + K)`."""
    rivals, weights, ridges = objective.rivals, objective.weights, objective.ridges
    penalty = 1 / (objective.rows + 2)

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        inverse_temperatures, biases = point[:, 0], point[:, 1:]
        logits = rivals.counted(
            torch.addcmul(rivals.spread(biases), inverse_temperatures[:, None, None], scores)
        )
        top = logits.amax(1, keepdim=True)
        odds = logits.sub_(top).clamp_(min=-200).exp_()  # Subnormal numbers would slow the products.
        totals = odds.sum(1, keepdim=True)
        loss = (totals.log() + top)[:, 0] @ weights - biases.mean(1)
        return loss + penalty * inverse_temperatures + biases.square() @ ridges / 2, odds.div_(totals)

    point = _first_point(scores, objective) if guess is None else guess.expand(len(scores), -1)
    loss, probabilities = evaluate(point)
    for _ in range(_MAX_STEPS):
        expected = (probabilities * scores).sum(1, keepdim=True)
        curvature = _Curvature.at(probabilities, scores - expected, objective)
        bias_gradient = curvature.mass - 1 / rivals.classes + ridges * point[:, 1:]
        gradient = torch.cat([expected @ weights + penalty, bias_gradient], 1)
        step = curvature.solve(gradient)
        decrement = (gradient * step).sum(1)
        if decrement.max() < _TOLERANCE * penalty:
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


def _first_point(scores: Tensor, objective: Objective) -> Tensor:
    """Theorem 3's slope, the mean margin over its variance, is exact for two normal classes."""
    point = scores.new_zeros(len(scores), objective.rivals.classes + 1)
    classes = objective.rivals.classes
    margins = -objective.rivals.mean(scores) * classes / (classes - 1)
    mean = margins @ objective.weights
    variance = (margins - mean[:, None]).square() @ objective.weights
    point[:, 0] = (mean / (variance + mean * 0.1)).clamp(min=1e-3)
    return point


@dataclass(frozen=True)
class _Curvature:
    """The Hessian of the loss in the slope and the biases."""

    objective: Objective
    probabilities: Tensor  # (G, M, N)
    weighted: Tensor  # (G, M, N): times the weights of the rows
    mass: Tensor  # (G, K): their sum by class
    inverse_temperature: Tensor  # (G, 1): the entry of the slope with itself
    cross: Tensor  # (G, K): of the slope with each bias

    @classmethod
    def at(cls, probabilities: Tensor, centred_scores: Tensor, objective: Objective) -> "_Curvature":
        weighted = probabilities * objective.weights
        tilt = weighted * centred_scores
        mass, cross = objective.rivals.collect(weighted), objective.rivals.collect(tilt)
        inverse_temperature = tilt.mul_(centred_scores).sum((1, 2))[:, None] + 1e-12
        return cls(objective, probabilities, weighted, mass, inverse_temperature, cross)

    def solve(self, gradient: Tensor) -> Tensor:
        """Directly if the scores are a full table. Otherwise there are too many classes for that."""
        if not self.objective.rivals.is_complete:
            return self._conjugate_gradients(gradient)
        hessian = gradient.new_empty(*gradient.shape, gradient.shape[1])
        hessian[:, 0, :1] = self.inverse_temperature
        hessian[:, 0, 1:] = hessian[:, 1:, 0] = self.cross
        hessian[:, 1:, 1:] = (
            self.mass + self.objective.ridges
        ).diag_embed() - self.weighted @ self.probabilities.mT
        return torch.cholesky_solve(gradient[:, :, None], torch.linalg.cholesky(hessian))[:, :, 0]

    def _times(self, vector: Tensor) -> Tensor:
        rivals, inverse_temperatures, biases = self.objective.rivals, vector[:, :1], vector[:, 1:]
        expected = (self.probabilities * rivals.spread(biases)).sum(1, keepdim=True)
        rest = (self.mass + self.objective.ridges) * biases - rivals.collect(self.weighted * expected)
        first = self.inverse_temperature * inverse_temperatures + (self.cross * biases).sum(1, keepdim=True)
        return torch.cat([first, rest + self.cross * inverse_temperatures], 1)

    def _conjugate_gradients(self, gradient: Tensor) -> Tensor:
        def dot(left: Tensor, right: Tensor) -> Tensor:
            return (left * right).sum(1, keepdim=True).clamp(min=1e-300)

        own = self.objective.rivals.collect(self.weighted * (1 - self.probabilities))
        diagonal = torch.cat([self.inverse_temperature, own + self.objective.ridges], 1)
        solution, residual = torch.zeros_like(gradient), gradient
        direction = residual / diagonal
        first = size = dot(residual, direction)
        for _ in range(_GRADIENT_STEPS):
            image = self._times(direction)
            length = size / dot(direction, image)
            solution, residual = solution + length * direction, residual - length * image
            previous, size = size, dot(residual, residual / diagonal)
            if (size <= _RESIDUAL * first).all():
                break
            direction = residual / diagonal + size / previous * direction
        return solution
