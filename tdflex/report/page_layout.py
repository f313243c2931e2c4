"""The layout that the report's plots share, as Plotly specifications."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdflex.report.page_timeline import Trace
from tdflex.results.figure_style import ORANGE

# The space below and above what is drawn, as shares of its range. A limit's label stands above its line.
MARGIN_BELOW = 0.06
MARGIN_ABOVE = 0.12
DECIMALS = 7  # more would only make the page larger
HOVER_FORMAT = ".5~g"

Plot = dict[str, Any]  # its `title`, and Plotly's `data` and `layout`


def make_plot(title: str, traces: Sequence[Trace], y_title: str, x_title: str = "", **changes: Any) -> Plot:
    """A plot without `x_title` is over time. `changes` are added to the layout, or to its entries of the same name."""
    axis = {"gridcolor": "#e8e8e8", "zeroline": False, "automargin": True}
    layout: dict[str, Any] = {
        "xaxis": {**axis, "title": {"text": x_title}},
        "yaxis": {**axis, "title": {"text": y_title}, "exponentformat": "e", "hoverformat": HOVER_FORMAT},
        "margin": {"l": 60, "r": 36, "t": 10, "b": 40},  # the toolbar stands in the right one
        "modebar": {"orientation": "v"},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "closest" if x_title else "x unified",
        "font": {"family": "system-ui, sans-serif", "size": 12},
    }
    for key, change in changes.items():
        if isinstance(change, dict):
            layout[key] = layout.get(key, {}) | change
        else:
            layout[key] = change
    return {"title": title, "data": list(traces), "layout": layout}


def escaped(name: object) -> str:
    """Make a user's name safe for a label, in which Plotly would read tags."""
    return html.escape(str(name), quote=False)


def json_numbers(values: Any) -> list[float | None]:
    """Round numbers for JSON, which has null for those that are not finite."""
    rounded = np.asarray(values, dtype=float).round(DECIMALS).tolist()
    return [value if np.isfinite(value) else None for value in rounded]


def limit_lines(limits: Sequence[float]) -> list[dict[str, Any]]:
    """Make a dashed line across the plot at each limit."""
    style = {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "line": {"color": ORANGE, "dash": "dash", "width": 1.5},
        "label": {"text": "limit", "textposition": "end"},
    }
    return [{**style, "y0": limit, "y1": limit} for limit in limits]


def layout_with_limits(limits: Sequence[float], *values: np.ndarray) -> dict[str, Any]:
    """The changes of layout that draw the limits that are known, on an axis that shows them and all the values."""
    known_limits = [float(limit) for limit in limits if np.isfinite(limit)]
    if not known_limits:
        return {}
    shown = np.concatenate([known_limits, *(each.ravel() for each in values)])
    low = np.nanmin(shown)
    high = np.nanmax(shown)
    y_range = [low - MARGIN_BELOW * (high - low), high + MARGIN_ABOVE * (high - low)]
    return {"shapes": limit_lines(known_limits), "yaxis": {"range": y_range}}
