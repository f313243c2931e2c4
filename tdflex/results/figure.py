"""One feeder's run as a Matplotlib figure."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, rc_context
from matplotlib.figure import Figure

from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.results.figure_style import BLUE, GREEN, GREY, KIND_COLOURS, ORANGE, REFERENCE_LINES, SKY, STYLE, YELLOW

PRICE_DECIMALS = 4  # further ones are the solver's noise, which would fill the panel of a flat price
FAULT_COLUMNS = ["voltage_violations", "device_violations", "loading_violations", "not_converged"]


class ShownFigure(Figure):
    """A notebook shows it without pyplot, which would keep every figure alive and show this one twice."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=110)
        return content.getvalue()


@rc_context(STYLE)
def draw_feeder(
    name: str,
    steps: pd.DataFrame,
    devices: pd.DataFrame,
    references: Mapping[str, pd.DataFrame],
    voltages_at: Callable[[int], np.ndarray],
    minutes: int,
    span: tuple[Any, Any],
) -> Figure:
    """A date as the end of `span` includes that whole day."""
    steps = steps[steps["feeder"] == name]
    try:
        steps = steps.set_index("time", drop=False).loc[span[0] : span[1]].set_index("step")
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"start and end should be times such as 2026-07-15 08:00 ({error})") from None
    if steps.empty:
        raise InputError("the run has no finished step to plot in that time; widen start and end")
    edges = pd.DatetimeIndex([*steps["time"], steps["time"].iloc[-1] + pd.Timedelta(minutes=minutes)])
    figure = ShownFigure(figsize=(8, 8), layout="constrained")
    power, kinds, voltage, price = panels = figure.subplots(4, sharex=True, height_ratios=(3, 2, 2, 1.5))

    def held(values: pd.Series) -> np.ndarray:
        chosen = values.reindex(steps.index).to_numpy(float)
        return np.append(chosen, chosen[-1])

    def line(axes: Any, values: pd.Series, label: str, colour: str, **style: Any) -> None:
        axes.step(edges, held(values), where="post", label=label, color=colour, **{"linewidth": 1.3, **style})

    offered = held(steps["offer_min_mw"]), held(steps["offer_max_mw"])
    power.fill_between(edges, *offered, step="post", color=SKY, alpha=0.2, linewidth=0, label="offer")
    for reference, table in references.items():
        realized_mw = table[table["feeder"] == name].set_index("step")["realized_mw"]
        line(power, realized_mw, *REFERENCE_LINES[reference], linewidth=0.8)
    line(power, steps["dispatch_mw"], "dispatch", BLUE)
    line(power, steps["realized_mw"], "realized", YELLOW, linestyle=":")
    for label, where, mark in (
        ("fallback", steps["fallback"], "^"),
        ("violation", steps[FAULT_COLUMNS].any(axis=1), "x"),
    ):
        if where.any():
            power.plot(steps["time"][where], steps["dispatch_mw"][where], mark, color=ORANGE, label=label)
    for kind, own in devices[devices["feeder"] == name].groupby("kind", sort=False):
        line(kinds, KINDS[kind].injects * own.groupby("step")["p_mw"].sum(), kind, KIND_COLOURS.get(kind, GREY))
    extremes = [(v.min(), v.max()) if v.size else (np.nan, np.nan) for v in map(voltages_at, steps.index)]
    v_pu = pd.DataFrame(extremes, steps.index, ["low", "high"])
    line(voltage, v_pu["high"], "highest", BLUE)
    line(voltage, v_pu["low"], "lowest", GREEN)
    line(price, steps["price_per_mwh"].round(PRICE_DECIMALS), "price", GREY)
    titles = "Substation power (MW)", "Injection (MW)", "Voltage (p.u.)", "Price (per MWh)"
    for axes, title in zip(panels, titles, strict=True):
        axes.set_ylabel(title)
        axes.ticklabel_format(axis="y", useOffset=False)
        if axes is not price and axes.has_data():
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    price.xaxis.set_major_locator(ticks := dates.AutoDateLocator(tz=edges.tz))
    price.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, tz=edges.tz))
    figure.align_ylabels()
    power.set_title(f"Feeder {name}", loc="left")
    return figure
