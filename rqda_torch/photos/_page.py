"""The HTML report: what goes into the template `report.html`. It is one file, with no script."""

import base64
import io
from collections.abc import Sequence
from functools import partial
from typing import Any

import jinja2
from PIL import Image

from rqda_torch._data import pixels
from rqda_torch._data.files import counted
from rqda_torch._data.layout import Item
from rqda_torch.photos import _summary as summary
from rqda_torch.photos._findings import Findings
from rqda_torch.photos._heat_maps import Explainer
from rqda_torch.photos._inference import Model
from rqda_torch.report import FitReport

MOST_PROBLEMS = 20
_MOST_CLASSES = 30
_THUMBNAIL = 320  # Pixels: twice the width that is shown.


def render(
    title: str,
    settings: str,
    warnings: Sequence[str],
    report: FitReport,
    measurements: Sequence[summary.Measurement],
    findings: Findings,
    model: Model,
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rqda_torch.photos", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        counted=counted, percent=_percent, thumbnail=partial(_thumbnail, levels=model.prepare.levels)
    )
    try:
        overlay, obstacle = partial(_overlay, explainer=Explainer(*model[:3])), None
    except ValueError as error:
        overlay, obstacle = None, str(error)
    heading, *table = summary.recall_table(report, measurements)
    return environment.get_template("report.html").render(
        title=title,
        settings=settings,
        warnings=warnings,
        headlines=summary.headlines(report, measurements),
        names=[row.name for row in report.classes],
        recall_heading=heading,
        recalls=zip(table, summary.recall_intervals(report, measurements), strict=True),
        matrix=_most_confused(findings),
        matrix_source=measurements[0].title if measurements else None,
        findings=findings,
        overlay=overlay,
        obstacle=obstacle,
    )


def _most_confused(findings: Findings) -> dict[str, Any]:
    """The labels of the classes with the most confusion, and their rows of counts and of shares."""
    counts = findings.confusion
    shares = counts / counts.sum(1, keepdim=True).clamp(min=1)
    trouble = shares.sum(0) + shares.sum(1) - 2 * shares.diagonal()
    shown = trouble.argsort(descending=True, stable=True)[:_MOST_CLASSES].sort().values
    return {
        "labels": shown.tolist(),
        "counts": counts[shown][:, shown].tolist(),
        "shares": shares[shown][:, shown].tolist(),
    }


def _percent(share: float, decimals: int = 0) -> str:
    return f"{share:.{decimals}%}"


def _thumbnail(item: Item, levels: list[float] | None) -> str | None:
    """A JPEG in base 64, or None if the file can no longer be read."""
    try:
        with pixels.opened(item.path) as image:
            image.draft(None, (_THUMBNAIL, _THUMBNAIL))
            small = pixels.to_rgb(image, levels)
    except pixels.UnreadableImageError:
        return None
    small.thumbnail((_THUMBNAIL, _THUMBNAIL))
    return _encoded(small)


def _overlay(item: Item, label: int, explainer: Explainer) -> str | None:
    """As `_thumbnail`, with the heat map of the class `label` on it."""
    try:
        image, heat = explainer.explain(item.path, label)
    except pixels.UnreadableImageError:
        return None
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    return _encoded(heat.drawn_on(image))


def _encoded(image: Image.Image) -> str:
    image.save(jpeg := io.BytesIO(), "JPEG", quality=80)
    return base64.b64encode(jpeg.getvalue()).decode()
