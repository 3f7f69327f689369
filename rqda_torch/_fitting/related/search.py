"""Look for related rows, and deal with them only on evidence: needless caution costs accuracy too.

Blends are dropped, near copies become groups, and views are linked. Those three show in the rows
themselves. Weaker ties show only in a fit, whose estimate then rests on each row's look-alikes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from rqda_torch._fitting.classes import ClassRows
from rqda_torch._fitting.estimators import Tuning
from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.related import blends, links
from rqda_torch._fitting.related.neighbours import Neighbours
from rqda_torch._fitting.rivals import nearest_rivals
from rqda_torch._fitting.sample import build_sample, evenly_spread
from rqda_torch._fitting.score_tables import ScoreTables
from rqda_torch._fitting.spectra import whitening
from rqda_torch._progress import track
from rqda_torch._rule.evidence import HeldOutEvidence

_STEP = "looking for near duplicates"
_POOLING = 3.0  # The κ s of the whitening. Of those tried, it parted relatives from neighbours best.
_PROBES = 96
_FEWEST_FOR_COPIES, _FEWEST_FOR_VIEWS = 3, 8  # Features. With fewer, independent rows are as close.
_NATURAL_SHARE = 0.07  # Of the rows of a class, that have a close twin in ordinary data.
_WHITENED_AXES = 256
_SOME_ROWS, _NEARLY_ALL_ROWS, _ALL_ROWS = 0.4, 0.9, 0.95  # Shares whose best match is more than chance.
_SOME_GAIN, _GREAT_GAIN = 0.55, 0.4  # The estimate, as a share of the worst candidate's.
_FEW_ROWS = 100
_TESTED_ROWS, _TESTED_CLASSES, _TESTED_RIVALS = 144, 16, 5
_FEWEST_DIMENSIONS = 32  # For that test: with fewer, a row's look-alikes are a whole side of its class.


@dataclass
class _Suspect:
    """A class, and its rows as the search sees them."""

    each: ClassRows
    whiten: Callable[[Tensor], Tensor]
    residuals: Tensor  # (n, d), whitened
    _probes: Neighbours | None = field(default=None)

    def become(self, each: ClassRows) -> None:
        self.each, self.residuals, self._probes = each, self.whiten(each.residuals()), None

    def probe_rows(self, most: int = _PROBES) -> Tensor:
        return evenly_spread(self.residuals.norm(dim=1), most)

    def probes(self) -> Neighbours:
        self._probes = self._probes or Neighbours.of(self.residuals, self.each.units, self.probe_rows())
        return self._probes

    def all_neighbours(self) -> Neighbours:
        rows = torch.arange(len(self.residuals), device=self.residuals.device)
        return Neighbours.of(self.residuals, self.each.units, rows)


def _scale(frame: Frame) -> Tensor:
    """Fewer rows than features get less whitening, or their own covariance would flatten all likeness."""
    filled = min(float(frame.counts.sum()) / len(frame.centre), 1.0)
    return whitening(frame, _POOLING * filled)


def _whitener(frame: Frame) -> Callable[[Tensor], Tensor]:
    """For residuals `(n, p)`. A large fit whitens only the leading axes, at a fraction of the cost."""
    scale = _scale(frame)
    if frame.is_small or len(scale) <= 2 * _WHITENED_AXES:
        return lambda residuals: residuals @ frame.rotation * scale
    least, leading = scale.topk(_WHITENED_AXES, largest=False)
    axes, removed = frame.axes[:, leading], 1 - least / least.max()

    def whiten(residuals: Tensor) -> Tensor:
        tamed = residuals * frame.column_scales
        return tamed.addmm_(tamed @ axes * removed, axes.T, alpha=-1)

    return whiten


def _suspects(frame: Frame, among: Sequence[int]) -> Iterator[tuple[int, _Suspect]]:
    """The classes that have rows to compare, one at a time."""
    scale, whiten = _scale(frame), _whitener(frame)
    for k in track(among, _STEP):
        if (each := frame.classes[k]).can_hold_out and len(each.rows) > 2:
            residuals = frame.residuals(k) * scale if frame.is_small else whiten(each.residuals())
            yield k, _Suspect(each, whiten, residuals)


def treat_plain_cases(frame: Frame) -> list[ClassRows]:
    """The frame's classes, each replaced if it has blends, near copies or views."""
    classes, copies, views = list(frame.classes), {}, {}
    for k, suspect in _suspects(frame, range(len(classes))):
        if (real := blends.real_rows(suspect.residuals, suspect.probe_rows())) is not None:
            suspect.become(suspect.each.only(real))
        copies[k] = _Tally.of(suspect.probes().copies().any(1), suspect.each)
        if copies[k].is_telling(len(classes)) and len(frame.centre) >= _FEWEST_FOR_COPIES:
            _group_copies(suspect)
        if suspect.each.can_hold_out and len(frame.centre) >= _FEWEST_FOR_VIEWS:
            views[k] = _Tally.of(suspect.probes().have_views(len(frame.centre)), suspect.each)
        classes[k] = suspect.each
    return link_views(frame, classes, _classes_with_views(views))


def link_views(frame: Frame, classes: list[ClassRows], chosen: set[int]) -> list[ClassRows]:
    """`classes`, with the look-alikes linked in the `chosen` ones."""
    if not chosen:
        return classes
    classes, whiten = list(classes), _whitener(frame)
    for k, each in enumerate(track(classes, _STEP)):
        if k in chosen and each.can_hold_out and len(each.rows) > 2:
            suspect = _Suspect(each, whiten, whiten(each.residuals()))
            _forget_unseen_relatives(suspect, lambda found: found.look_alikes(0.7))
            classes[k] = links.link_views(suspect.each, suspect.all_neighbours())
    return classes


def rests_on_look_alikes(frame: Frame, tuning: Tuning) -> bool:
    """Whether a fit's low estimate vanishes when each row's look-alikes leave with it."""
    evidence = tuning.evidence
    assert isinstance(evidence, HeldOutEvidence)
    errors = evidence.errors(evidence.offsets)
    error = float(errors.mean())
    variances = frame.pooled * _scale(frame).square()
    # Such a fit has gained much of its accuracy from candidates that can memorise. With few rows, all can.
    rows, worst = float(frame.counts.sum()), float(tuning.candidates[:, 3].max().clamp(min=1e-9))
    is_few = rows < min(_FEW_ROWS, len(frame.centre) / 2)
    kept = 0.0 if is_few or len(tuning.candidates) == 1 else error / worst
    is_wide = is_few or variances.sum().square() > _FEWEST_DIMENSIONS * variances.square().sum()
    if not (error < 0.25 and kept < _SOME_GAIN and is_wide):
        return False

    classes, beyond_chance = list(frame.classes), []
    chosen = [frame.counts.new_zeros(0, dtype=torch.int64)] * len(classes)
    tested = evenly_spread(frame.counts + errors.nan_to_num() / 2, _TESTED_CLASSES).tolist()
    for k, suspect in _suspects(frame, tested):
        chosen[k] = suspect.probe_rows(_TESTED_ROWS // len(tested))
        found = Neighbours.of(suspect.residuals, suspect.each.units, chosen[k])
        classes[k] = links.link_probes(suspect.each, found)
        beyond_chance += found.beyond_chance().tolist()
    share = sum(beyond_chance) / max(len(beyond_chance), 1)
    if share <= (_SOME_ROWS if kept < _GREAT_GAIN else _ALL_ROWS):
        return False
    sample = build_sample(frame, classes, chosen)
    rivals = nearest_rivals(frame, sample, tuning.pooling, only=_TESTED_RIVALS)
    cuts = [] if tuning.rank is None else [tuning.rank]
    tables = ScoreTables(frame, sample, rivals, tuning.pooling, tuning.gammas[None], cuts, keep=0)
    distances = tables.cut(0, tuning.scales.expand(len(cuts) + 1, -1))[0]
    wrong = (evidence.offsets[rivals.table] - tuning.slope * distances).argmax(0) != rivals.own[0, 0]
    stressed = float(wrong.double() @ sample.weights / sample.weights.sum())
    error = float(errors[sample.owners.unique()].mean())
    if share > _NEARLY_ALL_ROWS:
        return stressed > 2.5 * error + 0.015
    return stressed > error + 0.12 and error < 0.3 * stressed


@dataclass(frozen=True)
class _Tally:
    """How many of a class's probes have relatives."""

    hits: int
    probes: int
    visible: float  # the share of the class that is in its sample, and so the chance to see a relative

    @classmethod
    def of(cls, hits: Tensor, each: ClassRows) -> "_Tally":
        return cls(int(hits.sum()), len(hits), float(each.weights.sum()) / each.count)

    @property
    def share(self) -> float:
        return min(self.hits / self.probes / self.visible, 1)

    def is_telling(self, classes: int) -> bool:
        """Whether chance would seldom give so many in any of `classes`. Pairs double the variance."""
        expected = _NATURAL_SHARE * self.visible * self.probes
        return self.hits > expected + (2 + math.log(classes) / 2) * math.sqrt(2 * expected)


def _classes_with_views(tallies: dict[int, _Tally]) -> set[int]:
    """Those that leave no doubt; or, if the data as a whole have views, all that show a hint of them."""
    if not tallies:
        return set()
    telling = {k for k, tally in tallies.items() if tally.is_telling(len(tallies))}
    every = tallies.values()
    together = _Tally(sum(t.hits for t in every), sum(t.probes for t in every), visible=1.0)
    is_common = together.is_telling(1) and sum(t.share for t in every) > 0.18 * len(every)
    if is_common or len(telling) >= 0.1 * len(tallies):
        return telling | {k for k, tally in tallies.items() if tally.share > _NATURAL_SHARE}
    return {k for k in telling if tallies[k].share > (0.6 if tallies[k].hits >= 10 else 0.9)}


def _group_copies(suspect: _Suspect) -> None:
    _forget_unseen_relatives(suspect, Neighbours.copies)
    suspect.become(links.group_copies(suspect.each, suspect.all_neighbours()))


def _forget_unseen_relatives(suspect: _Suspect, relatives: Callable[[Neighbours], Tensor]) -> None:
    """Relatives outside a class's sample cannot be left out. If they matter, fit the sample alone."""
    each = suspect.each
    if each.dropped is not None:
        per_row = (
            float(relatives(suspect.probes()).sum(1).double().mean()) * each.count / float(each.weights.sum())
        )
        if each.count / (1 + per_row) < 4 * suspect.residuals.shape[1]:
            suspect.become(each.only(torch.ones_like(each.groups, dtype=torch.bool)))
