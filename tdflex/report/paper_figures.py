"""Figures for papers, as PDF and PNG."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from tdflex.results.figure_style import COLOURS, STYLE


def _save(figure: Figure, stem: Path) -> None:
    for suffix in (".pdf", ".png"):
        figure.savefig(stem.with_suffix(suffix), dpi=200)


@rc_context(STYLE)
def draw_projections(outlines: Mapping[tuple[int, int], Mapping[str, np.ndarray]], stem: Path) -> None:
    """A panel for each pair of periods. In each, the first outline is the true region's."""
    columns = min(3, len(outlines))
    rows = -(-len(outlines) // columns)
    figure = Figure(figsize=(max(2.4 * columns, 4.8), 2.4 * rows + 0.4), layout="constrained")
    for panel, ((first, second), shapes) in enumerate(outlines.items(), 1):
        axes = figure.add_subplot(rows, columns, panel)
        (label, true), *others = shapes.items()
        axes.fill(*true.T, facecolor="0.92", edgecolor="0.55", linewidth=0.8, label=label)
        for (label, points), colour, dashes in zip(others, COLOURS, ("-", "--", "-."), strict=False):
            axes.plot(*points.T, color=colour, linestyle=dashes, linewidth=1.3, label=label)
        axes.set(xlabel=f"Power in period {first + 1} (MW)", ylabel=f"Power in period {second + 1} (MW)")
        axes.set_aspect("equal", adjustable="datalim")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4 if columns == 3 else 2)
    _save(figure, stem)


@rc_context(STYLE)
def draw_volumes(table: pd.DataFrame, periods: int, stem: Path) -> None:
    figure = Figure(figsize=(3.5, 2.5), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(100 * table["delta"], table["volume"].astype(float), "o-", color=COLOURS[0])
    axes.set(xlabel="Load uncertainty δ (%)", ylabel=f"Volume (MW^{periods})", ylim=(0, None), xlim=(2.5, 32.5))
    _save(figure, stem)


@rc_context(STYLE)
def draw_sweep(table: pd.DataFrame, keys: Sequence[str], measures: Mapping[str, str], stem: Path) -> None:
    """Each measure against the first key, with a line for each value of the others. Seeds are points about a mean."""
    along, *others = sorted(keys, key=lambda key: key == "seed")
    others = [key for key in others if key != "seed"]
    numbers, names = pd.to_numeric(table[along], errors="coerce"), list(dict.fromkeys(table[along]))
    numeric = numbers.notna().all()
    table = table.assign(x=numbers if numeric else table[along].map(names.index))
    rows = -(-len(measures) // 2)
    figure = Figure(figsize=(7.2, 2.4 * rows + 0.4), layout="constrained")
    for panel, (column, title) in enumerate(measures.items(), 1):
        axes = figure.add_subplot(rows, 2, panel)
        for k, (values, part) in enumerate(table.groupby(others, sort=False) if others else [((), table)]):
            label = ", ".join(f"{key} = {value}" for key, value in zip(others, values, strict=True))
            colour, mean = COLOURS[k % len(COLOURS)], part[column].astype(float).groupby(part["x"]).mean()
            axes.plot(mean.index, mean, "o-" if numeric else "o", color=colour, label=label)
            axes.plot(part["x"], part[column].astype(float), ".", color=colour, alpha=0.5)
        axes.set(xlabel=along, ylabel=title)
        axes.ticklabel_format(axis="y", useOffset=False)
        if not numeric:
            axes.set_xticks(range(len(names)), [name[-20:] for name in names])
            axes.set_xlim(-0.5, len(names) - 0.5)
    if others:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    _save(figure, stem)
