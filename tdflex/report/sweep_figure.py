"""A sweep's figure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tdflex.report.paper_figures import save
from tdflex.results.figure_style import COLOURS, STYLE

# A case is marked where one of these counts is above zero: the marker, and its label.
MARKS = {"violations": ("x", "case with violations"), "fallback_steps": ("s", "case with fallbacks")}
SYMBOLS = "oD^v"  # the next one is taken each time that the colours run out
SPREAD = 0.4  # the part of the gap between two names over which the curves' points stand side by side

# How many characters fit, at this size of type.
NAME_CHARACTERS = 24
PANEL_CHARACTERS = 40
LEGEND_CHARACTERS = 110
LEGEND_SYMBOL_CHARACTERS = 8


class XAxis:
    """Where the values of a key lie: at their own size if all are numbers, and otherwise at 0, 1, 2 and so on."""

    def __init__(self, table: pd.DataFrame, key: str) -> None:
        self.key = key
        self._names = list(dict.fromkeys(table[key]))
        self._numbers = pd.to_numeric(pd.Series(self._names), errors="coerce").to_numpy(float)
        self.is_numeric = bool(np.isfinite(self._numbers).all())
        positions = self._numbers if self.is_numeric else range(len(self._names))
        self._position_of = dict(zip(self._names, positions, strict=True))

    def positions(self, table: pd.DataFrame) -> pd.Series:
        return table[self.key].map(self._position_of)

    def set_ticks(self, axes: Axes) -> None:
        if self.is_numeric:
            if (self._numbers == self._numbers.round()).all():
                axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
            return
        labels = [_shortened(name) for name in self._names]
        if len("  ".join(labels)) > PANEL_CHARACTERS:
            axes.set_xticks(range(len(labels)), labels, rotation=30, ha="right")
        else:
            axes.set_xticks(range(len(labels)), labels, rotation=0, ha="center")
        axes.set_xlim(-0.5, len(labels) - 0.5)


@dataclass(frozen=True)
class Curve:
    """The means and the cases for one combination of the keys that are not on the x axis. Both have a column `x`."""

    label: str
    colour: str
    style: str
    means: pd.DataFrame
    cases: pd.DataFrame


@rc_context(STYLE)
def draw_sweep(
    table: pd.DataFrame, means: pd.DataFrame, keys: Sequence[str], measures: Mapping[str, str], stem: Path
) -> Figure:
    """Draw and save a panel for each measure, against the first key, with a curve for each value of the others.

    Parameters
    ----------
    table : DataFrame
        A row for each case.
    means : DataFrame
        A row for each combination of `keys`, with the means over its seeds and their intervals.
    keys : sequence of str
        The keys that were varied, without the seed.
    measures : mapping
        The title of each column to draw.
    stem : Path
        The path of the PDF and PNG files, without a suffix.
    """
    x_axis = XAxis(table, keys[0])
    curves = _curves(table, means, x_axis, list(keys[1:]))
    has_seeds = len(table) > len(means)

    columns = min(len(measures), 2)
    rows = math.ceil(len(measures) / columns)
    figure = Figure(figsize=(7.2, 2.6 * rows + 0.6), layout="constrained")
    for panel, (measure, title) in enumerate(measures.items(), 1):
        axes = figure.add_subplot(rows, columns, panel)
        for curve in curves:
            _draw_means(axes, curve, measure, has_seeds)
            _draw_cases(axes, curve, measure)
        axes.set(xlabel=x_axis.key, ylabel=title)
        axes.ticklabel_format(axis="y", useOffset=False)
        x_axis.set_ticks(axes)

    _add_legend(figure)
    _add_notes(figure, table, has_seeds)
    save(figure, stem)
    return figure


def _curves(table: pd.DataFrame, means: pd.DataFrame, x_axis: XAxis, other_keys: list[str]) -> list[Curve]:
    groups = list(means.groupby(other_keys, sort=False)) if other_keys else [((), means)]
    curves = []
    for k, (values, own_means) in enumerate(groups):
        own_cases = table[(table[other_keys] == list(values)).all(axis=1)]
        settings = [f"{key} = {_shortened(value)}" for key, value in zip(other_keys, values, strict=True)]
        symbol = SYMBOLS[k // len(COLOURS) % len(SYMBOLS)]
        if x_axis.is_numeric:
            style = f"{symbol}-"
            shift = 0.0
        else:  # names have nothing between them, so no line joins their points
            style = symbol
            shift = SPREAD * ((k + 0.5) / len(groups) - 0.5)
        curve = Curve(
            label=", ".join(settings),
            colour=COLOURS[k % len(COLOURS)],
            style=style,
            means=own_means.assign(x=x_axis.positions(own_means) + shift).sort_values("x"),
            cases=own_cases.assign(x=x_axis.positions(own_cases) + shift),
        )
        curves.append(curve)
    return curves


def _draw_means(axes: Axes, curve: Curve, measure: str, has_seeds: bool) -> None:
    x = curve.means["x"]
    y = curve.means[measure]
    half_width = curve.means[f"{measure}_high"] - y if has_seeds else None
    axes.errorbar(x, y, half_width, fmt=curve.style, color=curve.colour, ms=4, capsize=3, label=curve.label)


def _draw_cases(axes: Axes, curve: Curve, measure: str) -> None:
    x = curve.cases["x"]
    y = curve.cases[measure].astype(float)
    axes.plot(x, y, ".", color=curve.colour, alpha=0.4)
    for count, (symbol, label) in MARKS.items():
        marked = curve.cases[count].astype(float) > 0
        if marked.any():
            axes.plot(x[marked], y[marked], symbol, color="black", fillstyle="none", ms=8, zorder=3, label=label)


def _add_legend(figure: Figure) -> None:
    """Add one legend for all panels, with each label once."""
    handle_of: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        handle_of.update(zip(labels, handles, strict=True))
    if not handle_of:
        return
    entry_characters = LEGEND_SYMBOL_CHARACTERS + max(map(len, handle_of))
    columns = max(1, LEGEND_CHARACTERS // entry_characters)
    figure.legend(handle_of.values(), handle_of.keys(), loc="outside upper center", ncols=columns)


def _add_notes(figure: Figure, table: pd.DataFrame, has_seeds: bool) -> None:
    notes = []
    if has_seeds:
        notes.append("Bars are 95% intervals of the mean over seeds, and dots are cases.")
    failed = (table["status"] != "complete").sum()
    if failed:
        notes.append(f"{failed} of {len(table)} cases failed, and are left out.")
    if notes:
        figure.supxlabel(" ".join(notes), fontsize=8)


def _shortened(name: str) -> str:
    """Keep the end of a long name, which is where paths differ."""
    if len(name) <= NAME_CHARACTERS:
        return name
    return "…" + name[-(NAME_CHARACTERS - 1) :]
