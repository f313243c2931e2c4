"""A sweep's figure."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tdflex.report.paper_figures import save
from tdflex.results.figure_style import COLOURS, STYLE

MARKS = {"violations": ("x", "case with violations"), "fallback_steps": ("s", "case with fallbacks")}
SYMBOLS = "oD^v"  # for when the colours run out
SPREAD = 0.4  # of the gap between two values, over which their lines' points stand side by side
LONGEST_NAME, PANEL_CHARACTERS, LEGEND_CHARACTERS = 24, 40, 110  # what fits, at this size of type


@rc_context(STYLE)
def draw_sweep(
    table: pd.DataFrame, means: pd.DataFrame, keys: Sequence[str], measures: Mapping[str, str], stem: Path
) -> Figure:
    """Each measure against the first key, with a line for each value of the others. Seeds are points about a mean."""
    along, *others = keys
    names = list(dict.fromkeys(table[along]))
    numbers = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    numeric = bool(np.isfinite(numbers).all())
    place = dict(zip(names, numbers if numeric else range(len(names)), strict=True))
    lines = list(means.groupby(others, sort=False)) if others else [((), means)]
    columns, seeded = min(len(measures), 2), len(table) > len(means)
    rows = -(-len(measures) // columns)
    figure = Figure(figsize=(7.2, 2.6 * rows + 0.6), layout="constrained")
    for panel, (measure, title) in enumerate(measures.items(), 1):
        axes = figure.add_subplot(rows, columns, panel)
        for k, (values, part) in enumerate(lines):
            shift = 0 if numeric else SPREAD * ((k + 0.5) / len(lines) - 0.5)
            label = ", ".join(f"{key} = {_short(value)}" for key, value in zip(others, values, strict=True))
            part = part.assign(x=part[along].map(place) + shift).sort_values("x")
            cases, colour = table[(table[others] == list(values)).all(axis=1)], COLOURS[k % len(COLOURS)]
            style = SYMBOLS[k // len(COLOURS) % len(SYMBOLS)] + "-" * numeric
            half = part[f"{measure}_high"] - part[measure] if seeded else None
            axes.errorbar(part["x"], part[measure], half, fmt=style, color=colour, ms=4, capsize=3, label=label)
            _draw_cases(axes, cases, cases[along].map(place) + shift, cases[measure].astype(float), colour)
        axes.set(xlabel=along, ylabel=title)
        axes.ticklabel_format(axis="y", useOffset=False)
        if not numeric:
            labels = [_short(name) for name in names]
            slanted = len("  ".join(labels)) > PANEL_CHARACTERS
            axes.set_xticks(range(len(names)), labels, rotation=30 * slanted, ha="right" if slanted else "center")
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif (numbers == numbers.round()).all():
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    shown = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if shown:
        across = max(1, LEGEND_CHARACTERS // (8 + max(map(len, shown))))
        figure.legend(shown.values(), shown.keys(), loc="outside upper center", ncols=across)
    failed = (table["status"] != "complete").sum()
    notes = ["Bars are 95% intervals of the mean over seeds, and dots are cases."] * seeded
    if notes := notes + [f"{failed} of {len(table)} cases failed, and are left out."] * bool(failed):
        figure.supxlabel(" ".join(notes), fontsize=8)
    save(figure, stem)
    return figure


def _draw_cases(axes: Any, cases: pd.DataFrame, x: pd.Series, y: pd.Series, colour: str) -> None:
    axes.plot(x, y, ".", color=colour, alpha=0.4)
    for count, (symbol, label) in MARKS.items():
        if (marked := cases[count].astype(float) > 0).any():
            axes.plot(x[marked], y[marked], symbol, color="black", fillstyle="none", ms=8, zorder=3, label=label)


def _short(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"…{name[1 - LONGEST_NAME :]}"
