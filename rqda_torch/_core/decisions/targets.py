"""The biases of an operating point: those of the priors and the costs, moved until every target holds.

A recall's threshold is an order statistic of the class's out-of-fold margins, as in Neyman-Pearson
classification (Tong, Feng and Li, 2018). A precision's is set by a lower confidence bound. The classes with
targets move in turn, each as little as it must, until none has to.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from rqda_torch._core.batching import Segments, sort_by
from rqda_torch._core.decisions.precision_recall import precision_bounds, prevalence_of
from rqda_torch._core.error_estimators import HeldOutEstimator, allowed_misses
from rqda_torch._core.fit import Fit
from rqda_torch._core.operating_point import OperatingPoint, Target, check_estimator, decision_priors
from rqda_torch.exceptions import RecallWarning, RQDAWarning, TargetWarning

_CLEARANCE = 1e-5  # By so much the sample at a threshold falls on its side, so that it does in float32 too.
_MOST_ROUNDS = 50  # Targets that still push each other after so many cannot hold together.


def with_operating_point(fit: Fit, point: OperatingPoint) -> Fit:
    """Return the fit with the priors and biases of `point`. `target_caveats` lists what it misses."""
    check_estimator(point, fit.settings.estimator)
    priors = decision_priors(point, fit.settings.priors, fit.counts)
    fit = replace(fit, operating_point=point, priors=priors, biases=fit.error_estimator.biases(priors))
    return replace(fit, biases=_Targets(fit).solve()) if point.targets else fit


def target_caveats(fit: Fit, names: Sequence[object]) -> list[RQDAWarning]:
    """Return a warning for each target that does not hold, or that too few samples support."""
    if not fit.operating_point.targets:
        return []
    targets = _Targets(fit)
    return [warning for each in fit.operating_point.targets for warning in targets.caveats(each, names)]


def dormant_targets(fit: Fit, targets: Iterable[Target], names: Sequence[object]) -> list[TargetWarning]:
    """Return a warning for each of `targets` whose class is ruled out. It waits for other priors."""
    ruled_out = fit.labels[~fit.is_possible].tolist()
    return [_missed(target, names, "ruled out") for target in targets if target.label in ruled_out]


def with_inferred_targets(fit: Fit) -> Fit:
    """Return a fit of format 3 or older with recall targets, of which it kept only the moved biases."""
    if not isinstance(estimator := fit.error_estimator, HeldOutEstimator):
        return fit
    moved = ((fit.biases - estimator.biases(fit.priors)).abs() > 1e-9).nonzero()[:, 0].tolist()
    recalls = {
        int(fit.labels[k]): _promised_recall(estimator, fit.biases, k, Target.confidence) for k in moved
    }
    targets = tuple(Target("recall", label, recall) for label, recall in recalls.items() if recall > 0)
    return replace(fit, operating_point=OperatingPoint(targets=targets))


class _Targets:
    """Measures the targets of a fit on its out-of-fold scores, under any biases `(K,)`."""

    def __init__(self, fit: Fit) -> None:
        assert isinstance(fit.error_estimator, HeldOutEstimator)
        self._fit, self._estimator = fit, fit.error_estimator
        self._classes = Segments(self._estimator.targets, len(fit.biases))
        self._sizes = self._estimator.rows.round().long().tolist()
        usable = ((self._classes.lengths > 0) & fit.is_possible).nonzero()[:, 0]
        self._positions = dict(zip(fit.labels[usable].tolist(), usable.tolist(), strict=True))
        self._allowed_misses = cache(allowed_misses)

    def solve(self) -> Tensor:
        """Return biases under which the targets hold. In a conflict, a later one gets what is left."""
        point = self._fit.operating_point
        held = targets = [target for target in point.targets if target.label in self._positions]
        if not targets:
            return self._fit.biases
        if (biases := self._settled(self._fit.biases, targets)) is None:
            biases, held = self._fit.biases, []
            for target in targets:
                if (settled := self._settled(biases, [*held, target])) is not None:
                    biases, held = settled, [*held, target]
            biases, held = self._with_lowered(biases, [each for each in targets if each not in held], held)
        for target in targets:
            # Without costs to say otherwise, a precision target wants all the recall that it allows.
            if target.measure == "precision" and (point.costs is None or target not in held):
                biases = self._pushed(biases, target, held)
        return biases

    def caveats(self, target: Target, names: Sequence[object]) -> list[RQDAWarning]:
        biases = self._fit.biases
        if target.label not in self._positions:
            return (
                [] if dormant_targets(self._fit, [target], names) else [_missed(target, names, "no scores")]
            )
        position = self._positions[target.label]
        if target.measure == "precision":
            bounds, _, _, current = self._sweep(biases, target)
            cause = "conflict" if bounds.max() >= target.value else "data"
            reached = float(bounds[current])
            return [_missed(target, names, cause, reached)] if reached < target.value else []
        if not self._hold(biases, [target]):
            reached = _promised_recall(self._estimator, biases, position, target.confidence)
            return [_missed(target, names, "conflict", reached)]
        if self._misses(target) < 0:
            return [
                RecallWarning(names[target.label], self._sizes[position], target.value, target.confidence)
            ]
        return []

    def _misses(self, target: Target) -> int:
        return self._allowed_misses(
            self._sizes[self._positions[target.label]], target.value, target.confidence
        )

    def _settled(self, biases: Tensor, targets: list[Target]) -> Tensor | None:
        """Return `biases` after the least moves that make all `targets` hold; None if there are none."""
        for _ in range(_MOST_ROUNDS):
            start, biases = biases, biases + self._recall_steps(biases, targets)
            for target in (target for target in targets if target.measure == "precision"):
                bounds, _, steps, current = self._sweep(biases, target)
                if not len(enough := (bounds >= target.value).nonzero()[:, 0]):
                    return None
                stricter = enough[enough <= current]
                biases = self._moved(biases, target, steps[stricter[-1] if len(stricter) else enough[0]])
            if torch.equal(start, biases) and self._hold(biases, targets):
                return biases
        return None

    def _with_lowered(
        self, biases: Tensor, missed: list[Target], held: list[Target]
    ) -> tuple[Tensor, list[Target]]:
        """Return biases and targets that add to `held` the largest possible part of the `missed` recalls."""
        best, recalls = (biases, held), [target for target in missed if target.measure == "recall"]

        def holds(part: float) -> bool:
            nonlocal best
            targets = [*held, *(replace(target, value=part * target.value) for target in recalls)]
            if (settled := self._settled(best[0], targets)) is not None:
                best = settled, targets
            return settled is not None

        _furthest(holds, steps=10)
        return best

    def _pushed(self, biases: Tensor, target: Target, held: list[Target]) -> Tensor:
        """Return `biases` with a class moved to serve its precision `target`, as far as `held` allow."""
        bounds, recalls, steps, current = self._sweep(biases, target)
        if (is_enough := bounds >= target.value).any():
            best = int((recalls * is_enough).argmax())
            step = steps[current if is_enough[current] and recalls[current] >= recalls[best] else best]
        else:  # The highest precision that can be promised, at this threshold or a stricter one.
            step = steps[current - int(bounds[: current + 1].flip(0).argmax())]
        part = _furthest(lambda part: self._hold(self._moved(biases, target, part * step), held))
        return self._moved(biases, target, part * step)

    def _hold(self, biases: Tensor, targets: list[Target]) -> bool:
        sweeps = ((self._sweep(biases, each), each.value) for each in targets if each.measure == "precision")
        has_recalls = not self._recall_steps(biases, targets).any()
        return has_recalls and all(bounds[current] >= value for (bounds, _, _, current), value in sweeps)

    def _moved(self, biases: Tensor, target: Target, step: Tensor) -> Tensor:
        moved = biases.clone()
        moved[self._positions[target.label]] += step
        return moved

    def _recall_steps(self, biases: Tensor, targets: list[Target]) -> Tensor:
        """`(K,)`: how far each class must rise to meet its recall target. Too few samples allow no miss."""
        allowed = [2.0] * len(biases)  # The proportion that each class may miss.
        for target in (target for target in targets if target.measure == "recall"):
            position = self._positions[target.label]
            allowed[position] = max(self._misses(target), 0) / self._sizes[position]
        classes, margins, limits = self._classes, self._estimator.margins(biases), biases.new_tensor(allowed)
        order = sort_by(classes.ids, margins)
        up_to = classes.cumsum(self._estimator.weights[order])
        lost = classes.sum((up_to <= limits[classes.ids] + 1e-9).long())
        thresholds = margins[order[(classes.starts + lost).clamp(max=len(order) - 1)]]
        return (_CLEARANCE - thresholds).where((thresholds < _CLEARANCE / 2) & (limits < 1), 0)

    def _sweep(self, biases: Tensor, target: Target) -> tuple[Tensor, Tensor, Tensor, int]:
        """Predict the target's class for the 0, 1, ... N samples in which it leads most.

        Returns:
            For each count, the lower bound on the precision, the recall, and the step of the bias that gets
            there; and the count under `biases`. The bound is 0 where no threshold can part two samples.
        """
        estimator, position = self._estimator, self._positions[target.label]
        leads, order = estimator.leads(biases, position).sort(descending=True, stable=True)
        prevalence = prevalence_of(self._fit, target.prevalence)
        bounds, recalls = precision_bounds(estimator, order, position, prevalence, target.confidence)
        steps = -_CLEARANCE - torch.cat([leads, leads[-1:] - 1])
        current = int((leads > 0).sum())
        is_parted = steps.diff(prepend=steps[:1] - 1) > 2 * _CLEARANCE
        steps[current], is_parted[current] = 0, True
        return bounds * is_parted, recalls, steps, current


def _missed(target: Target, names: Sequence[object], cause: str, reached: float = 0.0) -> TargetWarning:
    return TargetWarning(
        [names[target.label]], target.measure, target.value, target.confidence, reached, cause
    )


def _promised_recall(estimator: HeldOutEstimator, biases: Tensor, position: int, confidence: float) -> float:
    """Return the highest recall target that one class meets under `biases`."""
    is_missed = (estimator.targets == position) & (estimator.margins(biases) <= 0)
    size = round(float(estimator.rows[position]))
    misses = float(estimator.weights[is_missed].sum()) * size - 1e-6
    return _furthest(lambda recall: recall < 1 and allowed_misses(size, recall, confidence) >= misses)


def _furthest(holds: Callable[[float], bool], steps: int = 30) -> float:
    """Return the largest number from 0 to 1 that `holds`, by bisection. 0 is taken to hold."""
    if holds(1.0):
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
