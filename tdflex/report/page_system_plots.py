"""The report's plots of the transmission system, and of the computing time."""

import pandas as pd

from tdflex.feeders.files.error_text import listed
from tdflex.report.page_layout import MARGIN_ABOVE, Plot, escaped, json_numbers, limit_lines, make_plot
from tdflex.report.page_timeline import Timeline
from tdflex.results.figure_style import BLUE, COLOURS, GREEN, GREY, ORANGE

MAX_NAMED_BRANCHES = 3  # in the text that is shown on hovering over a step


def prices(timeline: Timeline, system: pd.DataFrame, steps: pd.DataFrame) -> Plot:
    names = ("lowest in the system", "highest in the system")
    traces = timeline.band(names, system["price_min_per_mwh"], system["price_max_per_mwh"], GREY)
    for k, (feeder, its_steps) in enumerate(steps.groupby("feeder", sort=False)):
        traces.append(timeline.line(f"at {escaped(feeder)}", its_steps["price_per_mwh"], COLOURS[k % len(COLOURS)]))
    return make_plot("Locational prices", traces, "Price (cost units per MWh)")


def congestion(timeline: Timeline, system: pd.DataFrame) -> Plot:
    dispatched = timeline.line("most loaded branch", system["loading_max_percent"], BLUE, "max")
    timeline.add_remarks(dispatched, [_congestion_remark(branches) for branches in system["congested"]])
    traces = [dispatched]

    highest_percent = 100.0  # the dispatch keeps the limit, but the AC flow may pass it
    ac_percent = system.get("ac_loading_max_percent")
    if ac_percent is not None and ac_percent.notna().any():
        traces.append(timeline.line("in the AC flow", ac_percent, GREEN, "max"))
        highest_percent = max(highest_percent, ac_percent.max())
    y_axis = {"range": [0, (1 + MARGIN_ABOVE) * highest_percent]}
    return make_plot("Congestion", traces, "Loading (% of limit)", shapes=limit_lines([100]), yaxis=y_axis)


def _congestion_remark(branches: str) -> str:
    """`branches` is a cell of the column `congested`: names with semicolons between them."""
    if not branches:
        return ""
    names = listed(branches.split("; "), MAX_NAMED_BRANCHES)
    return f"at the limit: {escaped(names)}"


def voltages_and_losses(timeline: Timeline, system: pd.DataFrame) -> list[Plot]:
    """There are no plots unless an AC transmission flow converged in some step."""
    if "v_min_pu" not in system or system["v_min_pu"].isna().all():
        return []
    voltages = timeline.band(("lowest", "highest"), system["v_min_pu"], system["v_max_pu"], GREEN)
    losses = timeline.line("losses", system["losses_mw"], ORANGE)
    return [make_plot("Voltages", voltages, "Voltage (p.u.)"), make_plot("Losses", [losses], "Power (MW)")]


def timing(seconds: dict[str, float]) -> Plot:
    tasks = sorted(seconds, key=lambda task: seconds[task])
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [escaped(task) for task in tasks],
        "x": json_numbers([seconds[task] for task in tasks]),
        "marker": {"color": BLUE},
    }
    return make_plot("Where the time went", [bars], y_title="", x_title="Time, summed over federates (s)")
