"""Figures for papers, as PDF and PNG."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdflex.results.figure_style import COLOURS, STYLE

MARGIN = 1.1  # a panel's width over that of its region
MAX_COLUMNS = 3
LINE_STYLES = ("-", "--", "-.")

# For each pair of periods, counted from 0, the boundary (points, 2) in MW of each region by its name.
Outlines = Mapping[tuple[int, int], Mapping[str, np.ndarray]]


def save(figure: Figure, stem: Path) -> None:
    for suffix in (".pdf", ".png"):
        figure.savefig(stem.with_suffix(suffix), dpi=200, bbox_inches="tight")


@rc_context(STYLE)
def draw_projections(outlines: Outlines, stem: Path) -> Figure:
    """Draw and save a panel for each pair of periods. In each, the first outline is the true region's."""
    columns = min(MAX_COLUMNS, len(outlines))
    rows = math.ceil(len(outlines) / columns)
    figure = Figure(figsize=(max(2.4 * columns, 4.8), 2.3 * rows + 0.4), layout="compressed")
    figure.get_layout_engine().set(wspace=0.08, hspace=0.08)  # type: ignore[union-attr, call-arg]
    for panel, (first, second) in enumerate(outlines, 1):
        axes = figure.add_subplot(rows, columns, panel)
        _draw_regions(axes, outlines[first, second])
        axes.set(xlabel=f"Power in period {first + 1} (MW)", ylabel=f"Power in period {second + 1} (MW)")
    legend_columns = 4 if columns == MAX_COLUMNS else 2
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=legend_columns)
    save(figure, stem)
    return figure


def _draw_regions(axes: Axes, regions: Mapping[str, np.ndarray]) -> None:
    true_name, *offer_names = regions
    true_mw = regions[true_name]
    axes.fill(*true_mw.T, facecolor="0.92", edgecolor="0.55", linewidth=0.8, label=true_name)
    for name, colour, line_style in zip(offer_names, COLOURS, LINE_STYLES, strict=False):
        axes.plot(*regions[name].T, color=colour, linestyle=line_style, linewidth=1.3, label=name)

    # The limits make the scales equal. Setting an aspect would change the ticks after the labels have been laid out.
    low_mw = true_mw.min(axis=0)
    high_mw = true_mw.max(axis=0)
    centre_mw = (low_mw + high_mw) / 2
    width_mw = (high_mw - low_mw).max() or 1
    ends_mw = MARGIN * width_mw / 2 * np.array([-1, 1])
    axes.set(xlim=centre_mw[0] + ends_mw, ylim=centre_mw[1] + ends_mw, box_aspect=1)


@rc_context(STYLE)
def draw_volumes(table: pd.DataFrame, periods: int, stem: Path) -> None:
    """Draw and save the table's `volume` against its `delta`."""
    figure = Figure(figsize=(3.5, 2.5), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(100 * table["delta"], table["volume"].astype(float), "o-", color=COLOURS[0])
    axes.set(xlabel="Load uncertainty δ (%)", ylabel=f"Volume (MW^{periods})", ylim=(0, None), xlim=(2.5, 32.5))
    save(figure, stem)
