"""The report's plots of one feeder. A function that returns a list leaves out the plots that have nothing to show."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from flexcore.devices.kinds import KINDS
from tdflex.federation.store.records import WindowRecord
from tdflex.report.findings import FAULTS
from tdflex.report.page_history import FeederHistory
from tdflex.report.page_layout import HOVER_FORMAT, Plot, escaped, json_numbers, layout_with_limits, make_plot
from tdflex.report.page_timeline import Timeline, Trace
from tdflex.results.figure_style import (
    BASELINE_LINES,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    KIND_COLOURS,
    ORANGE,
    PINK,
    SKY,
    YELLOW,
)

MAX_CONTROLS = 12  # lines that can still be told apart: each colour solid, and dotted
LONGEST_LABEL = 32  # characters of a user's name that fit in a narrow plot's legend
KIND_NAMES = {"pv": "PV", "storage": "storage", "hvac": "HVAC", "ev": "EVs", "heat_pump": "heat pumps"}


def power(timeline: Timeline, steps: pd.DataFrame, baselines_mw: Mapping[str, pd.Series]) -> Plot:
    traces = timeline.band(("lowest offered", "highest offered"), steps["offer_min_mw"], steps["offer_max_mw"], SKY)
    for name, realized_mw in baselines_mw.items():
        label, colour = BASELINE_LINES[name]
        traces.append(timeline.line(label, realized_mw, colour, width=1))
    traces.append(timeline.line("dispatch", steps["dispatch_mw"], BLUE))
    traces.append(timeline.line("realized", steps["realized_mw"], YELLOW, dash="dot"))
    traces += timeline.marks("fallback", steps["fallback"], steps["dispatch_mw"], "triangle-up")
    traces += timeline.marks("violation", steps[list(FAULTS)].any(axis=1), steps["dispatch_mw"], "x")
    traces += _marks_outside_set(timeline, steps["inside_set"], steps["realized_mw"])
    return make_plot("Offer, dispatch and realized power", traces, "Substation power (MW)")


def _marks_outside_set(timeline: Timeline, inside_set: pd.Series, values: pd.Series) -> list[Trace]:
    return timeline.marks("outside the uncertainty set", ~inside_set, values, "circle-open")


def projection(window: WindowRecord, t: int, starts: Sequence[datetime]) -> Plot:
    """The offer and the dispatch in periods t and t + 1 of a window, whose periods begin at `starts`."""
    offer = window.offer
    periods = [t, t + 1]
    outline = _points(
        offer.region.shape,
        offer.region.outline(t, t + 1),
        mode="lines+markers",
        line={"color": SKY},
        marker={"opacity": 0},
        fill="toself",
        fillcolor="rgba(86, 180, 233, 0.15)",
        hoveron="points",
    )
    traces = [outline]
    if offer.anchors is not None:
        traces.append(_points("anchors", offer.anchors[:, periods], marker={"color": GREY, "size": 5}))
    traces.append(_points("dispatch", window.dispatch.p0_mw[None, periods], marker={"color": BLUE, "size": 11}))
    return make_plot(
        f"Offer made at {starts[0]:%Y-%m-%d %H:%M}",
        traces,
        x_title=f"Power at {starts[t]:%H:%M} (MW)",
        y_title=f"Power at {starts[t + 1]:%H:%M} (MW)",
        xaxis={"hoverformat": HOVER_FORMAT},
    )


def _points(name: str, xy: np.ndarray, mode: str = "markers", **style: Any) -> Trace:
    return {"name": name, "x": json_numbers(xy[:, 0]), "y": json_numbers(xy[:, 1]), "mode": mode, **style}


def device_power(timeline: Timeline, history: FeederHistory) -> list[Plot]:
    traces = [
        timeline.line(KIND_NAMES.get(kind, kind), injection_mw, KIND_COLOURS.get(kind, GREY))
        for kind, injection_mw in history.injection_mw.items()
    ]
    if not traces:
        return []
    return [make_plot("Power by device kind", traces, "Injection (MW)", showlegend=True)]


def curtailment(timeline: Timeline, history: FeederHistory) -> list[Plot]:
    if not np.isfinite(history.curtailed_mw).any():  # there is no PV, or the run is of the first release
        return []
    traces = [
        timeline.line("available", history.pv_available_mw, GREY, width=1),
        timeline.line("used", history.injection_mw["pv"], YELLOW),
        timeline.line("curtailed", history.curtailed_mw, ORANGE),
    ]
    return [make_plot("Curtailment of PV", traces, "Power (MW)")]


def reserve(timeline: Timeline, steps: pd.DataFrame) -> list[Plot]:
    if not steps["reserve_mw"].any():
        return []
    passed_on_mw = steps["realized_mw"] - steps["dispatch_mw"]
    traces = timeline.band(("reserve down", "reserve up"), -steps["reserve_mw"], steps["reserve_mw"], SKY)
    traces.append(timeline.line("realized minus dispatch", passed_on_mw, BLUE))
    return [make_plot("Reserve, and the error passed on", traces, "Power (MW)")]


def voltages(timeline: Timeline, history: FeederHistory, limits_pu: Sequence[float]) -> list[Plot]:
    """The voltages over time and along the feeder, without the source's bus, which nothing in the feeder moves."""
    sampled_low_pu, sampled_high_pu = history.sampled_v_pu.T
    realized_low_pu, realized_high_pu = history.realized_v_pu.T
    over_time = timeline.band(("lowest sampled", "highest sampled"), sampled_low_pu, sampled_high_pu, GREEN)
    over_time.append(timeline.line("lowest realized", realized_low_pu, GREEN, "min"))
    over_time.append(timeline.line("highest realized", realized_high_pu, BLUE, "max"))
    by_node = [
        _node_points(history, "lowest", history.node_low_pu, GREEN),
        _node_points(history, "highest", history.node_high_pu, BLUE),
    ]
    layout = layout_with_limits(limits_pu, history.sampled_v_pu, history.realized_v_pu)
    by_node_title = "Each node's extremes over all steps and samples"
    return [
        make_plot("Voltages over all nodes and samples", over_time, "Voltage (p.u.)", **layout),
        make_plot(by_node_title, by_node, "Voltage (p.u.)", "Distance from the source (km)", **layout),
    ]


def _node_points(history: FeederHistory, name: str, v_pu: np.ndarray, colour: str) -> Trace:
    inventory = history.inventory
    nodes = np.flatnonzero(history.limited)
    xy = np.column_stack([inventory.distance_km[nodes], v_pu[nodes]])
    labels = [f"node {escaped(inventory.nodes[node])}" for node in nodes]
    return _points(name, xy, text=labels, marker={"color": colour, "size": 4})


def control_positions(timeline: Timeline, history: FeederHistory) -> list[Plot]:
    names = history.inventory.controls
    positions = history.positions
    if not np.isfinite(positions).any():
        return []
    travel = np.nansum(np.abs(np.diff(positions, axis=0)), axis=0)
    busiest = np.argsort(-travel, kind="stable")[:MAX_CONTROLS]
    traces = []
    for k, control in enumerate(np.sort(busiest)):
        label = escaped(names[control][-LONGEST_LABEL:])
        dash = "solid" if k < len(COLOURS) else "dot"
        traces.append(timeline.line(label, positions[:, control], COLOURS[k % len(COLOURS)], dash=dash))
    title = "Taps and capacitors"
    if len(names) > MAX_CONTROLS:
        title += f": the {MAX_CONTROLS} of {len(names)} that moved most"
    return [make_plot(title, traces, "Position (tap, or steps in)", showlegend=True)]


def device_states(timeline: Timeline, history: FeederHistory) -> list[Plot]:
    """A plot for each kind of device that has a state, with the widest of their limits."""
    plots = []
    for kind, states in history.states.items():
        name = KIND_NAMES.get(kind, kind)
        colour = KIND_COLOURS.get(kind, GREY)
        lowest, mean, highest = states.T
        traces = timeline.band(("lowest", "highest"), lowest, highest, colour, state=True)
        traces.append(timeline.line(f"mean of {len(history.members[kind])}", mean, colour, state=True))
        if KINDS[kind].state_name == "energy":
            title = f"Charge of {name}"
            y_title = "Charge (% of capacity)"
            limits = [100 * history.device_values(kind, "soc_min").min(), 100]
        else:
            title = f"Indoor temperature with {name}"
            y_title = "Temperature (°C)"
            limits = [history.device_values(kind, "temp_min_c").min(), history.device_values(kind, "temp_max_c").max()]
        plots.append(make_plot(title, traces, y_title, **layout_with_limits(limits, states)))
    return plots


def inputs(timeline: Timeline, series: pd.DataFrame, inside_set: pd.Series) -> list[Plot]:
    """Load and PV availability against their forecasts, and the temperature."""
    if series["load"].isna().all():  # a run of the first release has not kept them
        return []
    load = _forecast_and_outcome(timeline, series["load_forecast"], series["load"], inside_set, BLUE)
    pv = _forecast_and_outcome(timeline, series["pv_forecast"], series["pv"], inside_set, YELLOW)
    outdoors = [timeline.line("outdoors", series["outdoor_c"], PINK)]
    return [
        make_plot("Load", load, "Load (share of the stated)"),
        make_plot("PV availability", pv, "Availability (share of the rating)"),
        make_plot("Outdoors", outdoors, "Temperature (°C)"),
    ]


def _forecast_and_outcome(
    timeline: Timeline, forecast: pd.Series, outcome: pd.Series, inside_set: pd.Series, colour: str
) -> list[Trace]:
    return [
        timeline.line("forecast", forecast, GREY, width=1),
        timeline.line("outcome", outcome, colour),
        *_marks_outside_set(timeline, inside_set, outcome),
    ]
