"""The report's plots, as Plotly specifications."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tdflex.agents.messages.schema import Inventory
from tdflex.federation.store.records import WindowRecord

BLUE, ORANGE, GREEN, PINK, YELLOW, SKY = PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#666666"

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
        "yaxis": {**axis, "title": {"text": y}, "hoverformat": ".5~g"},
        "margin": {"l": 60, "r": 20, "t": 10, "b": 40},
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "closest" if x else "x unified",
        "font": {"family": "system-ui, sans-serif", "size": 12},
    }
    merged = {key: base.get(key, {}) | value if isinstance(value, dict) else value for key, value in layout.items()}  # type: ignore[operator]
    return {"title": title, "data": list(traces), "layout": base | merged}


class Timeline:
    """Traces over time. A value that holds for a period is drawn across it, and a state at its end."""

    def __init__(self, starts: pd.Series, minutes: int) -> None:
        edges = [*starts, starts.iloc[-1] + pd.Timedelta(minutes=minutes)]
        self.edges = [f"{edge:%Y-%m-%d %H:%M}" for edge in edges]

    def line(self, name: str, values: Any, colour: str, state: bool = False, **line: Any) -> dict[str, Any]:
        y = _values(values)
        style = {"color": colour, "shape": "linear" if state else "hv", "width": 2, **line}
        return {"name": name, "x": self.edges, "y": y if state else [*y, y[-1]], "mode": "lines", "line": style}

    def marks(self, name: str, where: Any, values: Any, symbol: str) -> list[dict[str, Any]]:
        """At the start of some periods; no trace if there are none."""
        where, style = np.asarray(where, dtype=bool), {"color": ORANGE, "symbol": symbol, "size": 9}
        points = {"x": np.array(self.edges[:-1])[where].tolist(), "y": _values(np.asarray(values)[where])}
        return [{"name": name, **points, "mode": "markers", "marker": style}] if where.any() else []

    def band(
        self, names: tuple[str, str], low: Any, high: Any, colour: str, state: bool = False
    ) -> list[dict[str, Any]]:
        lower, upper = (
            self.line(name, y, colour, state, width=0.5) for name, y in zip(names, (low, high), strict=True)
        )
        fill = "rgba({}, {}, {}, 0.15)".format(*bytes.fromhex(colour[1:]))
        return [lower, upper | {"fill": "tonexty", "fillcolor": fill}]


def _limit_lines(limits: Sequence[float]) -> list[dict[str, Any]]:
    style = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": {"color": ORANGE, "dash": "dash", "width": 1.5}}
    return [{**style, "y0": limit, "y1": limit, "label": {"text": "limit", "textposition": "end"}} for limit in limits]


def _within_limits(limits: Sequence[float], *values: Any) -> dict[str, Any]:
    low, high = np.nanmin([*limits, *np.concatenate(values)]), np.nanmax([*limits, *np.concatenate(values)])
    return {"shapes": _limit_lines(limits), "yaxis": {"range": [low - 0.06 * (high - low), high + 0.1 * (high - low)]}}


def power(time: Timeline, steps: pd.DataFrame, uncoordinated_mw: Sequence[float] | None) -> Plot:
    traces = time.band(("lowest offered", "highest offered"), steps["offer_min_mw"], steps["offer_max_mw"], SKY)
    if uncoordinated_mw is not None:
        traces.append(time.line("no coordination", uncoordinated_mw, GREY, width=1))
    traces += [
        time.line("dispatch", steps["dispatch_mw"], BLUE),
        time.line("realized", steps["realized_mw"], YELLOW, dash="dot"),
    ]
    traces += time.marks("fallback", steps["fallback"], steps["dispatch_mw"], "x")
    traces += time.marks("outside the set", ~steps["inside_set"], steps["realized_mw"], "circle-open")
    return _plot("Offer, dispatch and realized power", traces, "Substation power (MW)")


def inputs(time: Timeline, series: pd.DataFrame, inside_set: pd.Series) -> list[Plot]:
    """Forecast against outcome. A run of the first release has not kept them."""
    if series["load"].isna().all():
        return []
    plots = []
    for name, title, unit, colour in (
        ("load", "Load", "Share of the stated load", BLUE),
        ("pv", "Sun", "Share of PV's rating", YELLOW),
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


def voltages(time: Timeline, steps: pd.DataFrame, limits: Sequence[float]) -> Plot:
    low, high = steps["sampled_v_min_pu"], steps["sampled_v_max_pu"]
    traces = time.band(("lowest sampled", "highest sampled"), low, high, GREEN)
    traces += [
        time.line("lowest realized", steps["v_min_pu"], GREEN),
        time.line("highest realized", steps["v_max_pu"], BLUE),
    ]
    return _plot("Voltages over all nodes and samples", traces, "Voltage (p.u.)", **_within_limits(limits, low, high))


def along_feeder(inventory: Inventory, low: np.ndarray, high: np.ndarray, limits: Sequence[float]) -> Plot:
    common = {
        "x": _values(inventory.distance_km),
        "text": [f"node {text(node)}" for node in inventory.nodes],
        "mode": "markers",
    }
    traces = [
        {"name": name, "y": _values(values), "marker": {"color": colour, "size": 4}, **common}
        for name, values, colour in (("lowest", low, GREEN), ("highest", high, BLUE))
    ]
    title = "Each node's extremes over all steps and samples"
    return _plot(title, traces, "Voltage (p.u.)", "Distance from the source (km)", **_within_limits(limits, low, high))


def device_states(time: Timeline, inventory: Inventory, states: np.ndarray) -> list[Plot]:
    """`states` (steps + 1, devices) starts with the initial ones."""
    plots = []
    for kind, title, unit, colour in (
        ("storage", "Storage", "Charge (% of capacity)", BLUE),
        ("hvac", "Indoor temperature", "Temperature (°C)", PINK),
    ):
        needs = {"energy_kwh", "soc_min"} if kind == "storage" else {"temp_min_c", "temp_max_c"}
        if chosen := [
            d for d, device in enumerate(inventory.devices) if device["kind"] == kind and needs <= device.keys()
        ]:
            devices = [inventory.devices[d] for d in chosen]
            values = states[:, chosen] * [1e5 / device["energy_kwh"] if kind == "storage" else 1 for device in devices]
            traces = time.band(("lowest", "highest"), values.min(axis=1), values.max(axis=1), colour, state=True)
            traces.append(time.line(f"mean of {len(chosen)}", values.mean(axis=1), colour, state=True))
            band = (
                [100 * min(d["soc_min"] for d in devices), 100]
                if kind == "storage"
                else [min(d["temp_min_c"] for d in devices), max(d["temp_max_c"] for d in devices)]
            )
            plots.append(_plot(title, traces, unit, **_within_limits(band, values.ravel())))
    return plots


def prices(time: Timeline, system: pd.DataFrame, steps: pd.DataFrame) -> Plot:
    names = "lowest in the system", "highest in the system"
    traces = time.band(names, system["price_min_per_mwh"], system["price_max_per_mwh"], GREY)
    for k, (name, part) in enumerate(steps.groupby("feeder", sort=False)):
        traces.append(time.line(f"at {text(name)}", part["price_per_mwh"], PALETTE[k % len(PALETTE)]))
    return _plot("Locational prices", traces, "Price (cost units per MWh)")


def congestion(time: Timeline, system: pd.DataFrame) -> Plot:
    full = [text(names) and f"at the limit: {text(names)}" for names in system["congested"]]
    trace = time.line("most loaded branch", system["loading_max_percent"], BLUE) | {"text": [*full, full[-1]]}
    return _plot("Congestion", [trace], "Loading (% of limit)", shapes=_limit_lines([100]), yaxis={"range": [0, 112]})


def timing(seconds: dict[str, float]) -> Plot:
    tasks = sorted(seconds, key=seconds.__getitem__)
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [text(task) for task in tasks],
        "x": _values([seconds[t] for t in tasks]),
    }
    return _plot("Where the time went", [{**bars, "marker": {"color": BLUE}}], "", "Time, summed over federates (s)")
