"""Errors against one variable, as a figure and as a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from benchmarks.tables import show


@dataclass(frozen=True)
class Curves:
    title: str
    x_label: str
    y_label: str
    x: Sequence[float]
    series: dict[str, list[list[float]]]  # For each x, one value per draw.
    styles: dict[str, str]
    log_x: bool = False

    def figure(self) -> Figure:
        """Means over the draws, with bars of one standard error."""
        figure = Figure((7.5, 4.2), layout="constrained")
        ax = figure.subplots()
        for name, values in self.series.items():
            draws = len(values[0])
            bars = np.std(values, 1, ddof=1) / draws**0.5 if draws > 1 else None
            ax.errorbar(
                self.x, np.mean(values, 1), bars, fmt=self.styles[name], label=name, capsize=2, markersize=5
            )
        ax.set(
            title=self.title,
            xlabel=self.x_label,
            ylabel=self.y_label,
            xscale="log" if self.log_x else "linear",
        )
        ax.set_xticks(self.x, [f"{x:g}" for x in self.x])
        ax.minorticks_off()
        ax.set_ylim(bottom=0)
        ax.grid(alpha=0.3)
        figure.legend(loc="outside right center")
        return figure

    def show(self) -> None:
        means = np.transpose([np.mean(values, 1) for values in self.series.values()])
        rows = ([f"{x:g}", *(f"{mean:.3f}" for mean in row)] for x, row in zip(self.x, means, strict=True))
        show(self.title, [self.x_label, *self.series], rows)
