"""The HTML report: one file with no script, in which every name is escaped."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from rqda_torch._cli import summary
from rqda_torch._cli.folder.assessment import Assessment
from rqda_torch._vision import pixels
from rqda_torch._vision.files import counted
from rqda_torch._vision.items import Item

_MOST_SUSPECTS, _MOST_PAIRS, _MOST_CLASSES = 24, 18, 30
_THUMBNAIL = 160

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; }
body { max-width: 1100px; margin: 2em auto; padding: 0 1em; }
h2 { margin: 1.8em 0 .2em; }
p { margin: .4em 0; }
.result { font-size: 1.25em; }
.result:first-of-type { font-weight: 600; }
.note, figcaption small { color: #566173; }
.warning { background: #fff4dc; border-left: 4px solid #d98a00; padding: .5em .8em; overflow-wrap: anywhere; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; margin-top: .6em; font-variant-numeric: tabular-nums; }
th, td { padding: .25em .7em; text-align: right; white-space: nowrap; border-bottom: 1px solid #e3e7ed; }
th:first-child { text-align: left; }
.matrix td { text-align: center; min-width: 1.6em; }
.matrix thead th:not(:first-child) { writing-mode: vertical-rl; transform: rotate(180deg); text-align: left; }
.track { display: inline-block; position: relative; width: 120px; height: 10px; margin-left: .6em; }
.track { background: #e9edf3; }
.track i, .track b { position: absolute; height: 100%; background: #9dbdea; }
.track b { width: 3px; margin-left: -2px; background: #173f7d; }
.cards { display: flex; flex-wrap: wrap; gap: 18px; margin-top: .8em; }
.pair { display: flex; gap: 6px; padding: 6px; border: 1px solid #e3e7ed; }
figure { margin: 0; width: 160px; font-size: 13px; overflow-wrap: anywhere; }
img { display: block; width: 160px; height: 140px; object-fit: contain; background: #f2f4f7; }
</style>"""


@dataclass(frozen=True)
class Page:
    title: str
    settings: str
    warnings: Sequence[str]
    result: Assessment
    levels: list[float] | None

    def html(self) -> str:
        parts = [
            f"{_HEAD}<title>{escape(self.title)}</title></head><body><h1>{escape(self.title)}</h1>",
            *(
                _paragraph(line, "result")
                for line in summary.headlines(self.result.report, self.result.measurements)
            ),
            _paragraph(
                f"An error is the share of mistakes, with every class counting the same. {self.settings}"
            ),
            *(_paragraph(warning, "warning") for warning in self.warnings),
            *self._recalls(),
            *self._confusion(),
            *self._suspects(),
            *self._duplicates(),
            "</body></html>\n",
        ]
        return "\n".join(parts)

    def _recalls(self) -> list[str]:
        heading, *table = summary.recall_table(self.result.report, self.result.measurements)
        estimated = [(row.recall, row.recall_low, row.recall_high) for row in self.result.report.classes]
        columns = [*(each.intervals() for each in self.result.measurements), estimated]
        rows = []
        for label, (name, count, *recalls) in enumerate(table):
            cells = (
                f"<td>{text}{_bar(*column[label])}</td>"
                for text, column in zip(recalls, columns, strict=True)
            )
            rows.append(f"<tr><th>{escape(name)}</th><td>{count}</td>{''.join(cells)}</tr>")
        note = "The share of each class that is recognised, with a 95% interval. Bars run from 0% to 100%."
        return ["<h2>Recall</h2>", _paragraph(note), _table(heading, rows, "recalls")]

    def _confusion(self) -> list[str]:
        counts, names = self.result.confusion, [row.name for row in self.result.report.classes]
        shares = counts / counts.sum(1, keepdim=True).clamp(min=1)
        trouble = shares.sum(0) + shares.sum(1) - 2 * shares.diagonal()
        shown = sorted(trouble.argsort(descending=True, stable=True)[:_MOST_CLASSES].tolist())
        rows = []
        for true in shown:
            cells = (
                _cell(int(counts[true, said]), float(shares[true, said]), true == said) for said in shown
            )
            rows.append(f"<tr><th>{escape(names[true])}</th>{''.join(cells)}</tr>")
        source = "Training images, each while it was left out"
        if self.result.measurements:
            source = f"{self.result.measurements[0].split} images"
        note = f"{source}. A row is the true class, and a column the predicted one."
        if len(shown) < len(names):
            note += f" These are the {len(shown)} most confused of {len(names):,} classes."
        table = _table(["", *(names[label] for label in shown)], rows, "matrix")
        return ["<h2>Confusion matrix</h2>", _paragraph(note), table]

    def _suspects(self) -> list[str]:
        cards = []
        for row, rival, rival_probability, own_probability in self.result.suspects[:_MOST_SUSPECTS]:
            said = f"labelled <b>{escape(self.result.items[row].label)}</b> ({own_probability:.0%})"
            other = self.result.report.classes[rival].name
            seen = f"looks like <b>{escape(other)}</b> ({rival_probability:.0%})"
            cards.append(self._figure(self.result.items[row], f"{said}<br>{seen}"))
        note = (
            f"The model puts {counted(self.result.suspects, 'training image')} in another class when it is "
            f"not shown the image's label{_shown(self.result.suspects, _MOST_SUSPECTS)}. Some are only hard."
        )
        return ["<h2>Likeliest to be mislabelled</h2>", _paragraph(note), _cards(cards, "suspects")]

    def _duplicates(self) -> list[str]:
        cards = []
        for pair in self.result.duplicates[:_MOST_PAIRS]:
            items = [self.result.items[row] for row in pair]
            figures = (self._figure(item, f"<b>{escape(item.label)}</b>, {item.split}") for item in items)
            cards.append(f'<div class="pair">{"".join(figures)}</div>')
        note = (
            f"Found {counted(self.result.duplicates, 'pair')}{_shown(self.result.duplicates, _MOST_PAIRS)}. "
            "A pair across two classes has a wrong label, and one across two splits makes the measured error "
            "too low."
        )
        return ["<h2>Near duplicates</h2>", _paragraph(note), _cards(cards, "duplicates")]

    def _figure(self, item: Item, caption: str) -> str:
        encoded = io.BytesIO()
        try:
            with pixels.opened(item.path) as image:
                small = pixels.to_rgb(image, self.levels)
                small.thumbnail((2 * _THUMBNAIL, 2 * _THUMBNAIL))
                small.save(encoded, "JPEG", quality=80)
        except pixels.UnreadableImageError:
            caption += "<br>(the file is gone)"
        source, path = base64.b64encode(encoded.getvalue()).decode(), escape(str(item.path))
        picture = f'<img src="data:image/jpeg;base64,{source}" alt="{path}">'
        return f"<figure>{picture}<figcaption>{caption}<br><small>{path}</small></figcaption></figure>"


def _paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{escape(text[0].upper() + text[1:])}</p>'


def _shown(found: Sequence[object], most: int) -> str:
    return f"; these are the {most} clearest" if len(found) > most else ""


def _cards(cards: list[str], name: str) -> str:
    return f'<div class="cards" id="{name}">{"".join(cards)}</div>'


def _table(heading: Sequence[str], rows: list[str], kind: str) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in heading)
    table = f'<table class="{kind}"><thead><tr>{head}</tr></thead>{"".join(rows)}</table>'
    return f'<div class="scroll">{table}</div>'


def _bar(recall: float, low: float, high: float) -> str:
    marks = f'<i style="left:{low:.1%};width:{high - low:.1%}"></i><b style="left:{recall:.1%}"></b>'
    return f'<span class="track">{"" if math.isnan(recall) else marks}</span>'


def _cell(count: int, share: float, is_right: bool) -> str:
    colour = "70 130 215" if is_right else "225 95 60"
    return f'<td style="background:rgb({colour} / {0.7 * share**0.7:.2f})">{count or ""}</td>'
