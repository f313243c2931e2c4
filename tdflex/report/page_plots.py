"""The report's plots, as Plotly specifications."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexcore.devices.kinds import KINDS
from tdflex.federation.store.records import WindowRecord
from tdflex.feeders.files.error_text import listed
from tdflex.report.page_history import FeederHistory
from tdflex.report.page_timeline import Timeline
from tdflex.report.verdict import FAULTS
from tdflex.results.figure_style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    KIND_COLOURS,
    ORANGE,
    PINK,
    REFERENCE_LINES,
    SKY,
    YELLOW,
)

MAX_CONTROLS = 12  # lines that can still be told apart
LONGEST_LABEL = 32  # characters of a user's name that fit in a narrow plot's legend
KIND_NAMES = {"pv": "PV", "storage": "storage", "hvac": "HVAC", "ev": "EVs", "heat_pump": "heat pumps"}

Plot = dict[str, Any]


def text(name: object) -> str:
    """Plotly reads tags in labels, so names are escaped."""
    return html.escape(str(name), quote=False)


def _values(values: Any) -> list[Any]:
    return [value if np.isfinite(value) else None for value in np.asarray(values, dtype=float).round(7).tolist()]


def _plot(title: str, traces: Sequence[dict[str, Any]], y: str, x: str = "", **layout: Any) -> Plot:
    axis = {"gridcolor": "#e8e8e8", "zeroline": False, "automargin": True}
    base = {
        "xaxis": {**axis, "title": {"text": x}},
        "yaxis": {**axis, "title": {"text": y}, "exponentformat": "e", "hoverformat": ".5~g"},
        "margin": {"l": 60, "r": 36, "t": 10, "b": 40},  # the toolbar stands in the right one
        "modebar": {"orientation": "v"},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "closest" if x else "x unified",
        "font": {"family": "system-ui, sans-serif", "size": 12},
    }
    merged = {key: base.get(key, {}) | value if isinstance(value, dict) else value for key, value in layout.items()}  # type: ignore[operator]
    return {"title": title, "data": list(traces), "layout": base | merged}


def _limit_lines(limits: Sequence[float]) -> list[dict[str, Any]]:
    style = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": {"color": ORANGE, "dash": "dash", "width": 1.5}}
    return [{**style, "y0": limit, "y1": limit, "label": {"text": "limit", "textposition": "end"}} for limit in limits]


def _within_limits(limits: Sequence[float], *values: Any) -> dict[str, Any]:
    """Limits that are not known are left out."""
    if not (limits := [float(limit) for limit in limits if np.isfinite(limit)]):
        return {}
    low, high = np.nanmin(shown := np.concatenate([limits, *values])), np.nanmax(shown)
    return {"shapes": _limit_lines(limits), "yaxis": {"range": [low - 0.06 * (high - low), high + 0.12 * (high - low)]}}


def power(time: Timeline, steps: pd.DataFrame, references_mw: Mapping[str, pd.Series]) -> Plot:
    traces = time.band(("lowest offered", "highest offered"), steps["offer_min_mw"], steps["offer_max_mw"], SKY)
    for name, realized_mw in references_mw.items():
        label, colour = REFERENCE_LINES[name]
        traces.append(time.line(label, realized_mw, colour, width=1))
    traces += [
        time.line("dispatch", steps["dispatch_mw"], BLUE),
        time.line("realized", steps["realized_mw"], YELLOW, dash="dot"),
    ]
    traces += time.marks("fallback", steps["fallback"], steps["dispatch_mw"], "triangle-up")
    traces += time.marks("violation", steps[list(FAULTS)].any(axis=1), steps["dispatch_mw"], "x")
    traces += time.marks("outside the set", ~steps["inside_set"], steps["realized_mw"], "circle-open")
    return _plot("Offer, dispatch and realized power", traces, "Substation power (MW)")


def device_power(time: Timeline, history: FeederHistory) -> list[Plot]:
    """A run of the first release has not kept what PV could have given."""
    traces = [
        time.line(KIND_NAMES.get(kind, kind), values, KIND_COLOURS.get(kind, GREY))
        for kind, values in history.injection_mw.items()
    ]
    plots = [_plot("Power by device kind", traces, "Injection (MW)", showlegend=True)] if traces else []
    if np.isfinite(history.curtailed_mw).any():
        traces = [
            time.line("available", history.pv_available_mw, GREY, width=1),
            time.line("used", history.injection_mw["pv"], YELLOW),
            time.line("curtailed", history.curtailed_mw, ORANGE),
        ]
        plots.append(_plot("Curtailment of PV", traces, "Power (MW)"))
    return plots


def reserve(time: Timeline, steps: pd.DataFrame) -> list[Plot]:
    if not steps["reserve_mw"].any():
        return []
    missed_mw = steps["realized_mw"] - steps["dispatch_mw"]
    traces = time.band(("reserve down", "reserve up"), -steps["reserve_mw"], steps["reserve_mw"], SKY)
    traces.append(time.line("realized minus dispatch", missed_mw, BLUE))
    return [_plot("Reserve, and the error passed on", traces, "Power (MW)")]


def positions(time: Timeline, history: FeederHistory) -> list[Plot]:
    names, values = history.inventory.controls, history.positions
    if not np.isfinite(values).any():
        return []
    busiest = np.sort(np.argsort(-np.nansum(np.abs(np.diff(values, axis=0)), axis=0), kind="stable")[:MAX_CONTROLS])
    traces = [
        time.line(
            text(names[c][-LONGEST_LABEL:]),
            values[:, c],
            COLOURS[k % len(COLOURS)],
            dash=("solid", "dot")[k // len(COLOURS)],
        )
        for k, c in enumerate(busiest)
    ]
    title = "Taps and capacitors" + f": the {MAX_CONTROLS} of {len(names)} that moved most" * (
        len(names) > MAX_CONTROLS
    )
    return [_plot(title, traces, "Position (tap, or steps in)", showlegend=True)]


def inputs(time: Timeline, series: pd.DataFrame, inside_set: pd.Series) -> list[Plot]:
    """Forecast against outcome. A run of the first release has not kept them."""
    if series["load"].isna().all():
        return []
    plots = []
    for name, title, unit, colour in (
        ("load", "Load", "Load (share of the stated)", BLUE),
        ("pv", "Sun", "Sun (share of PV's rating)", YELLOW),
    ):
        traces = [
            time.line("forecast", series[f"{name}_forecast"], GREY, width=1),
            time.line("outcome", series[name], colour),
        ]
        plots.append(
            _plot(title, traces + time.marks("outside the set", ~inside_set, series[name], "circle-open"), unit)
        )
    return [*plots, _plot("Outdoors", [time.line("outdoors", series["outdoor_c"], PINK)], "Temperature (°C)")]


def projection(window: WindowRecord, t: int, times: Sequence[str]) -> Plot:
    """Periods t and t + 1 of a window, whose start `times` are given."""
    region, pair = window.offer.region, [t, t + 1]

    def points(name: str, xy: np.ndarray, **style: Any) -> dict[str, Any]:
        return {"name": name, "x": _values(xy[:, 0]), "y": _values(xy[:, 1]), "mode": "markers", **style}

    fill = {"mode": "lines+markers", "fill": "toself", "fillcolor": "rgba(86, 180, 233, 0.15)", "hoveron": "points"}
    traces = [points(region.shape, region.outline(*pair), line={"color": SKY}, marker={"opacity": 0}, **fill)]
    if window.offer.anchors is not None:
        traces.append(points("anchors", window.offer.anchors[:, pair], marker={"color": GREY, "size": 5}))
    traces.append(points("dispatch", window.dispatch.p0_mw[None, pair], marker={"color": BLUE, "size": 11}))
    first, second = (f"Power at {times[k][-5:]} (MW)" for k in pair)
    return _plot(f"Offer made at {times[0]}", traces, second, first, xaxis={"hoverformat": ".5~g"})


def voltages(time: Timeline, history: FeederHistory, limits: Sequence[float]) -> list[Plot]:
    """The source's own bus is left out: it has no limits, and nothing in the feeder moves it."""
    low, high, realized_low, realized_high = history.v_pu.T
    traces = time.band(("lowest sampled", "highest sampled"), low, high, GREEN)
    traces += [
        time.line("lowest realized", realized_low, GREEN, "min"),
        time.line("highest realized", realized_high, BLUE, "max"),
    ]
    scale, inventory, shown = _within_limits(limits, history.v_pu.ravel()), history.inventory, history.limited
    names = [f"node {text(node)}" for node, limited in zip(inventory.nodes, shown, strict=True) if limited]
    common = {"x": _values(inventory.distance_km[shown]), "text": names, "mode": "markers"}
    points = [
        {"name": name, "y": _values(values[shown]), "marker": {"color": colour, "size": 4}, **common}
        for name, values, colour in (("lowest", history.low_pu, GREEN), ("highest", history.high_pu, BLUE))
    ]
    title = "Each node's extremes over all steps and samples"
    return [
        _plot("Voltages over all nodes and samples", traces, "Voltage (p.u.)", **scale),
        _plot(title, points, "Voltage (p.u.)", "Distance from the source (km)", **scale),
    ]


def device_states(time: Timeline, history: FeederHistory) -> list[Plot]:
    plots = []
    for kind, values in history.states.items():
        (low, mean, high), colour, name = values.T, KIND_COLOURS.get(kind, GREY), KIND_NAMES.get(kind, kind)
        traces = time.band(("lowest", "highest"), low, high, colour, state=True)
        traces.append(time.line(f"mean of {len(history.members[kind])}", mean, colour, state=True))
        if KINDS[kind].state_name == "energy":
            title, unit = f"Charge of {name}", "Charge (% of capacity)"
            band = [100 * history.keys(kind, "soc_min").min(), 100]
        else:
            title, unit = f"Indoor temperature with {name}", "Temperature (°C)"
            band = [history.keys(kind, "temp_min_c").min(), history.keys(kind, "temp_max_c").max()]
        plots.append(_plot(title, traces, unit, **_within_limits(band, values.ravel())))
    return plots


def prices(time: Timeline, system: pd.DataFrame, steps: pd.DataFrame) -> Plot:
    names = "lowest in the system", "highest in the system"
    traces = time.band(names, system["price_min_per_mwh"], system["price_max_per_mwh"], GREY)
    for k, (name, part) in enumerate(steps.groupby("feeder", sort=False)):
        traces.append(time.line(f"at {text(name)}", part["price_per_mwh"], COLOURS[k % len(COLOURS)]))
    return _plot("Locational prices", traces, "Price (cost units per MWh)")


def congestion(time: Timeline, system: pd.DataFrame) -> Plot:
    full = [names and f"at the limit: {text(listed(names.split('; '), 3))}" for names in system["congested"]]
    trace = time.remarks(time.line("most loaded branch", system["loading_max_percent"], BLUE, "max"), full)
    traces, in_ac = [trace], system.get("ac_loading_max_percent", pd.Series(dtype=float)).dropna()
    if len(in_ac):
        traces.append(time.line("in the AC flow", system["ac_loading_max_percent"], GREEN, "max"))
    scale = {"range": [0, 1.12 * max([100, *in_ac])]}
    return _plot("Congestion", traces, "Loading (% of limit)", shapes=_limit_lines([100]), yaxis=scale)


def transmission_voltages(time: Timeline, system: pd.DataFrame) -> list[Plot]:
    """Only an AC flow has them."""
    if "v_min_pu" not in system or system["v_min_pu"].isna().all():
        return []
    band = time.band(("lowest", "highest"), system["v_min_pu"], system["v_max_pu"], GREEN)
    losses = time.line("losses", system["losses_mw"], ORANGE)
    return [_plot("Voltages", band, "Voltage (p.u.)"), _plot("Losses", [losses], "Power (MW)")]


def timing(seconds: dict[str, float]) -> Plot:
    tasks = sorted(seconds, key=seconds.__getitem__)
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [text(task) for task in tasks],
        "x": _values([seconds[t] for t in tasks]),
    }
    return _plot("Where the time went", [{**bars, "marker": {"color": BLUE}}], "", "Time, summed over federates (s)")
