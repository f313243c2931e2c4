"""One feeder's run as a Matplotlib figure."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.results.figure_style import BASELINE_LINES, BLUE, GREEN, GREY, KIND_COLOURS, ORANGE, SKY, STYLE, YELLOW

PRICE_DECIMALS = 4  # further ones are the solver's noise, which would fill the panel of a flat price
FAULT_COLUMNS = ["voltage_violations", "device_violations", "loading_violations", "not_converged"]


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot, which would keep every figure alive and show this one twice."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()


class Panel:
    """Draws values that each hold for one step. They come as series that are indexed by the step's number."""

    def __init__(self, axes: Axes, y_label: str, steps: pd.Index, edges: pd.DatetimeIndex) -> None:
        self.axes = axes
        self._steps = steps
        self._edges = edges
        axes.set_ylabel(y_label)

    def line(self, values: pd.Series, label: str, colour: str, linewidth: float = 1.3, **style: Any) -> None:
        y = self._at_edges(values)
        self.axes.step(self._edges, y, where="post", label=label, color=colour, linewidth=linewidth, **style)

    def band(self, low: pd.Series, high: pd.Series, label: str, colour: str) -> None:
        bounds = (self._at_edges(low), self._at_edges(high))
        self.axes.fill_between(self._edges, *bounds, step="post", color=colour, alpha=0.2, linewidth=0, label=label)

    def _at_edges(self, values: pd.Series) -> np.ndarray:
        """The last value is repeated, so that it is drawn to the end of its step."""
        shown = values.reindex(self._steps).to_numpy(float)
        return np.append(shown, shown[-1])


@rc_context(STYLE)
def draw_feeder(
    name: str,
    steps: pd.DataFrame,
    devices: pd.DataFrame,
    baselines: Mapping[str, pd.DataFrame],
    voltages_at: Callable[[int], np.ndarray],
    step_minutes: int,
    start: Any,
    end: Any,
) -> Figure:
    """Draw a feeder's substation power, devices, voltages and price, one above the other.

    `steps` and `devices` are the run's tables, and `baselines` has the `steps` table of each baseline.
    `voltages_at` gives the voltages of a step, in p.u. A date as `end` includes that whole day.
    """
    steps = _between(steps[steps["feeder"] == name], start, end)
    last_edge = steps["time"].iloc[-1] + pd.Timedelta(minutes=step_minutes)
    edges = pd.DatetimeIndex([*steps["time"], last_edge])

    figure = NotebookFigure(figsize=(8, 8), layout="constrained")
    all_axes = figure.subplots(4, sharex=True, height_ratios=(3, 2, 2, 1.5))
    power = Panel(all_axes[0], "Substation power (MW)", steps.index, edges)
    injection = Panel(all_axes[1], "Injection (MW)", steps.index, edges)
    voltage = Panel(all_axes[2], "Voltage (p.u.)", steps.index, edges)
    price = Panel(all_axes[3], "Price (per MWh)", steps.index, edges)

    baselines_mw = {
        baseline: table[table["feeder"] == name].set_index("step")["realized_mw"]
        for baseline, table in baselines.items()
    }
    _draw_power(power, steps, baselines_mw)
    _draw_injections(injection, devices[devices["feeder"] == name])
    _draw_voltages(voltage, steps.index, voltages_at)
    price.line(steps["price_per_mwh"].round(PRICE_DECIMALS), "price", GREY)

    for axes in all_axes:
        axes.ticklabel_format(axis="y", useOffset=False)
    for panel in (power, injection, voltage):
        if panel.axes.has_data():
            panel.axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    ticks = dates.AutoDateLocator(tz=edges.tz)
    price.axes.xaxis.set_major_locator(ticks)
    price.axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, tz=edges.tz))
    figure.align_ylabels()
    power.axes.set_title(f"Feeder {name}", loc="left")
    return figure


def _between(steps: pd.DataFrame, start: Any, end: Any) -> pd.DataFrame:
    """The steps from `start` to `end`, indexed by their numbers."""
    try:
        chosen = steps.set_index("time", drop=False).loc[start:end]
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"start and end should be times such as 2026-07-15 08:00 ({error})") from None
    if chosen.empty:
        raise InputError("the run has no finished step to plot in that time; widen start and end")
    return chosen.set_index("step")


def _draw_power(panel: Panel, steps: pd.DataFrame, baselines_mw: Mapping[str, pd.Series]) -> None:
    panel.band(steps["offer_min_mw"], steps["offer_max_mw"], "offer", SKY)
    for baseline, realized_mw in baselines_mw.items():
        label, colour = BASELINE_LINES[baseline]
        panel.line(realized_mw, label, colour, linewidth=0.8)
    panel.line(steps["dispatch_mw"], "dispatch", BLUE)
    panel.line(steps["realized_mw"], "realized", YELLOW, linestyle=":")
    _mark_dispatch(panel, steps[steps["fallback"]], "fallback", "^")
    _mark_dispatch(panel, steps[steps[FAULT_COLUMNS].any(axis=1)], "violation", "x")


def _mark_dispatch(panel: Panel, steps: pd.DataFrame, label: str, marker: str) -> None:
    if not steps.empty:
        panel.axes.plot(steps["time"], steps["dispatch_mw"], marker, color=ORANGE, label=label)


def _draw_injections(panel: Panel, devices: pd.DataFrame) -> None:
    for kind, of_kind in devices.groupby("kind", sort=False):
        injection_mw = KINDS[kind].injects * of_kind.groupby("step")["p_mw"].sum()
        panel.line(injection_mw, kind, KIND_COLOURS.get(kind, GREY))


def _draw_voltages(panel: Panel, steps: pd.Index, voltages_at: Callable[[int], np.ndarray]) -> None:
    lowest_pu = {}
    highest_pu = {}
    for step in steps:
        v_pu = voltages_at(step)
        if v_pu.size:
            lowest_pu[step] = v_pu.min()
            highest_pu[step] = v_pu.max()
    panel.line(pd.Series(highest_pu, dtype=float), "highest", BLUE)
    panel.line(pd.Series(lowest_pu, dtype=float), "lowest", GREEN)
