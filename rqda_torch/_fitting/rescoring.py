"""The held-out distances of every training row, under a fit that was made from those rows."""

import torch
from torch import Tensor

from rqda_torch._checks.labelled import Labelled
from rqda_torch._fitting import pipeline
from rqda_torch._fitting.classes import ClassRows
from rqda_torch._fitting.frame import Frame
from rqda_torch._fitting.related import search
from rqda_torch._fitting.rivals import Rivals
from rqda_torch._fitting.sample import build_sample
from rqda_torch._fitting.score_tables import ScoreTables
from rqda_torch._progress import timed_fit
from rqda_torch._rule.fit import Fit
from rqda_torch._statistics.hashes import content_hash
from rqda_torch.statistics import ClassStatistics


@timed_fit()
def held_out_distances(
    fit: Fit, statistics: ClassStatistics, batch: Labelled, settings: pipeline.Settings
) -> Tensor:
    """`(n, K)` for the rows of `batch`, all of which `statistics` has kept. NaN where a row has none."""
    if not torch.allclose(statistics.counts, fit.counts):
        raise ValueError(
            "held-out scores need the rows that the head was fitted on, but the classes have "
            f"{statistics.counts[:20].tolist()} rows here, and had {fit.counts[:20].tolist()}"
        )
    frame = _frame_of(fit, pipeline.list_classes(statistics), settings)
    everything = [torch.arange(len(each.rows), device=fit.biases.device) for each in frame.classes]
    sample = build_sample(frame, frame.classes, everything)
    rivals = Rivals.everyone(sample.owners, len(frame.classes))
    pooling, gammas = float(fit.pooling) * frame.variance, fit.gammas[None] * frame.variance
    cuts = [int(fit.cut)] if fit.cut else []
    tables = ScoreTables(frame, sample, rivals, pooling, gammas, cuts, keep=0)
    distances = tables.cut(0, fit.rule.scales.expand(len(cuts) + 1, -1))[0].T

    hashes = torch.cat([content_hash(chunk) for _, chunk in batch.chunks()])
    result = distances.new_full((len(hashes), len(frame.classes)), torch.nan)
    for each, own in zip(frame.classes, distances.split([len(index) for index in everything]), strict=True):
        known, order = content_hash(each.rows).sort()
        rows = ((batch.labels == each.label) & (batch.weights > 0)).nonzero()[:, 0]
        places = torch.searchsorted(known, hashes[rows]).clamp(max=len(known) - 1)
        is_scored = (known[places] == hashes[rows]) & each.can_hold_out
        result[rows[is_scored]] = own[order[places[is_scored]]]
    return result


def _frame_of(fit: Fit, classes: list[ClassRows], settings: pipeline.Settings) -> Frame:
    frame = pipeline.held_out_frame(classes, settings)
    if not fit.related.any():
        return frame
    treated = search.treat_plain_cases(frame)
    weakly = {k for k, each in enumerate(classes) if fit.related[k] and treated[k] is each}
    return pipeline.held_out_frame(search.link_views(frame, treated, weakly), settings)
