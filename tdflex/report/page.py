"""A run's report: one HTML file that needs no network."""

from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.run_folder import RunFolder
from tdflex.report import page_plots as plots
from tdflex.report.page_history import FeederHistory, History
from tdflex.report.page_timeline import Timeline
from tdflex.report.verdict import faults, verdict
from tdflex.results import Run

MAX_BRANCHES = 20  # in the table of congested ones
PLOTS_IN_A_ROW = 3


def write_report(run: Run) -> Path:
    folder = RunFolder(run.path)
    scenario, count = folder.scenario(), len(run.system)
    history, sections, timeline = History(folder, count), [], None
    if count:
        time = Timeline(run.system["time"], scenario.time.step_minutes)
        sections = [_feeder(run, scenario, keys, history.feeders[keys.name], time) for keys in scenario.feeders]
        sections.append(_transmission(run, history, time))
        timeline = time.pack()
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string((resources.files("tdflex.report") / "page.html").read_text(encoding="utf-8")).render(
        name=run.path.name,
        scenario=scenario,
        summary=run.summary,
        verdict=verdict(run),
        costs=_costs(run.summary),
        sections=sections,
        timeline=timeline,
        events=history.events,
        more_events=history.event_count - len(history.events),
        timing=plots.timing(run.summary["seconds"]) if run.summary["seconds"] else None,
        plotly=(resources.files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    write_atomically(run.path / "report.html", page)
    return run.path / "report.html"


def _feeder(run: Run, scenario: Scenario, keys: Feeder, history: FeederHistory, time: Timeline) -> dict[str, Any]:
    def own(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["feeder"] == keys.name].iloc[: len(run.system)]  # a run that is still going has more by now

    steps, inventory, clock = own(run.steps), history.inventory, scenario.time
    limits_pu = inventory.v_limits_pu or (() if isinstance(keys.voltage_limits_pu, str) else keys.voltage_limits_pu)
    references_mw = {name: own(each.steps)["realized_mw"] for name, each in run.references.items() if "steps" in each}
    stamps, states = clock.stamps(len(steps) + clock.horizon), plots.device_states(time, history)
    rows = [
        [plots.power(time, steps, references_mw)],
        [
            plots.projection(window, t, [f"{stamp:%Y-%m-%d %H:%M}" for stamp in stamps[step : step + t + 2]])
            for (step, t), window in history.shown.items()
        ],
        [*plots.device_power(time, history), *plots.reserve(time, steps)],
        plots.voltages(time, history, limits_pu),
        plots.positions(time, history),
        *([states] if len(states) <= PLOTS_IN_A_ROW else [states[:2], states[2:]]),
        plots.inputs(time, own(run.series), steps["inside_set"]),
    ]
    about = "With" if keys.bus is None else f"At bus {keys.bus}, with"
    about += f" {len(inventory.nodes):,} nodes and {len(inventory.devices):,} devices. "
    about += f"Peak load {inventory.peak_load_mw:.4g} MW. Checked by {inventory.engine}."
    if inventory.no_worse or keys.outside_limits == "no_worse":
        about += " Nodes that are outside the limits with all devices off are held no worse, and are judged so."
    if available_mwh := clock.hours * np.nansum(history.pv_available_mw):
        share = clock.hours * np.nansum(history.curtailed_mw) / available_mwh
        about += f" Of the {available_mwh:,.3f} MWh that its PV devices could give, {share:.1%} was curtailed."
    if inventory.controls_act:
        about += f" Tap operations: {steps['tap_operations'].sum():,}."
    return {"title": f"Feeder {keys.name}", "about": about, "rows": rows, "branches": []}


def _transmission(run: Run, history: History, time: Timeline) -> dict[str, Any]:
    system, about = run.system, ""
    first = [plots.prices(time, system, run.steps[run.steps["step"] < len(system)])]
    if system["loading_max_percent"].notna().any():
        first.append(plots.congestion(time, system))
        about = f"Branches that reached their limit: {len(history.congested):,}."
    longest = sorted(history.congested.items(), key=lambda item: -len(item[1]))[:MAX_BRANCHES]
    about += f" The table has the {MAX_BRANCHES} that did so most." * (len(history.congested) > MAX_BRANCHES)
    branches = [
        (name, f"{len(steps):,}", f"{len(steps) / len(system):.1%}", f"{system['time'][steps[0]]:%Y-%m-%d %H:%M}")
        for name, steps in longest
    ]
    rows = [first, plots.transmission_voltages(time, system)]
    return {"title": "Transmission system", "about": about, "rows": rows, "branches": branches}


def _costs(summary: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for name, parts in summary["cost_parts"].items():
        tally = summary["validation"] if name == "coordinated" else summary["references"][name]["validation"]
        expected = {"expected": summary["saving"]["expected"][name]} if "saving" in summary else {}
        rows.append(
            {"name": name, "total": summary["cost"][name], **expected, **parts, "faults": faults(tally) or "none"}
        )
    return rows
