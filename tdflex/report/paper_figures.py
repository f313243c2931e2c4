"""Figures for papers, as PDF and PNG."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from tdflex.results.figure_style import COLOURS, STYLE

MARGIN = 1.1  # a panel's width over that of its region


def save(figure: Figure, stem: Path) -> None:
    for suffix in (".pdf", ".png"):
        figure.savefig(stem.with_suffix(suffix), dpi=200, bbox_inches="tight")


@rc_context(STYLE)
def draw_projections(outlines: Mapping[tuple[int, int], Mapping[str, np.ndarray]], stem: Path) -> Figure:
    """A panel for each pair of periods. In each, the first outline is the true region's."""
    columns = min(3, len(outlines))
    rows = -(-len(outlines) // columns)
    figure = Figure(figsize=(max(2.4 * columns, 4.8), 2.3 * rows + 0.4), layout="compressed")
    figure.get_layout_engine().set(wspace=0.08, hspace=0.08)  # type: ignore[union-attr, call-arg]
    for panel, ((first, second), shapes) in enumerate(outlines.items(), 1):
        axes = figure.add_subplot(rows, columns, panel)
        (label, true), *others = shapes.items()
        axes.fill(*true.T, facecolor="0.92", edgecolor="0.55", linewidth=0.8, label=label)
        for (label, points), colour, dashes in zip(others, COLOURS, ("-", "--", "-."), strict=False):
            axes.plot(*points.T, color=colour, linestyle=dashes, linewidth=1.3, label=label)
        axes.set(xlabel=f"Power in period {first + 1} (MW)", ylabel=f"Power in period {second + 1} (MW)")
        # Equal scales by limits of our own: an aspect would change the ticks after the labels have been given room.
        low, high = true.min(axis=0), true.max(axis=0)
        reach = MARGIN * ((high - low).max() or 1) / 2 * np.array([-1, 1])
        axes.set(xlim=(low[0] + high[0]) / 2 + reach, ylim=(low[1] + high[1]) / 2 + reach, box_aspect=1)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4 if columns == 3 else 2)
    save(figure, stem)
    return figure


@rc_context(STYLE)
def draw_volumes(table: pd.DataFrame, periods: int, stem: Path) -> None:
    figure = Figure(figsize=(3.5, 2.5), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(100 * table["delta"], table["volume"].astype(float), "o-", color=COLOURS[0])
    axes.set(xlabel="Load uncertainty δ (%)", ylabel=f"Volume (MW^{periods})", ylim=(0, None), xlim=(2.5, 32.5))
    save(figure, stem)
