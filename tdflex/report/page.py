"""A run's report: one HTML file that needs no network. This module gathers what the template, page.html, shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd

from tdflex.federation.scenario.keys import Feeder, Time
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.run_folder import RunFolder
from tdflex.report import page_feeder_plots as feeder_plots
from tdflex.report import page_system_plots as system_plots
from tdflex.report import page_tables
from tdflex.report.findings import paragraph
from tdflex.report.page_history import FeederHistory, History
from tdflex.report.page_layout import Plot
from tdflex.report.page_timeline import Timeline
from tdflex.report.verdict import verdict
from tdflex.report.verdict_limits import has_widened_limits, voltage_limits_pu
from tdflex.results import Run
from tdflex.results.earlier_summaries import current_summary

MAX_BRANCHES = 20  # in the table of congested ones
PLOTS_IN_A_ROW = 3


@dataclass(frozen=True)
class CongestedBranch:
    name: str
    steps: int
    share_of_run: float
    first_time: pd.Timestamp


@dataclass(frozen=True)
class Section:
    """The part of the page on one feeder, or on the transmission system. Empty rows of plots are not shown."""

    title: str
    about: str
    rows: list[list[Plot]]
    branches: Sequence[CongestedBranch] = ()


def write_report(run: Run) -> Path:
    """Write report.html in the run's folder, for the steps that are finished, and return its path."""
    folder = RunFolder(run.path)
    scenario = folder.scenario()
    finished_steps = len(run.system)
    history = History(folder, finished_steps)

    sections = []
    packed_timeline = None
    if finished_steps:
        timeline = Timeline(run.system["time"], scenario.time.step_minutes)
        for feeder in scenario.feeders:
            sections.append(_feeder_section(run, scenario.time, feeder, history.feeders[feeder.name], timeline))
        sections.append(_transmission_section(run, history.congested, timeline))
        packed_timeline = timeline.pack()

    summary = current_summary(run)
    seconds = summary["seconds"]
    page = _template().render(
        name=run.path.name,
        scenario=scenario,
        summary=summary,
        verdict=verdict(run),
        cost_headings=page_tables.COST_HEADINGS,
        costs=page_tables.cost_groups(summary),
        impact_headings=[heading for heading, _ in page_tables.IMPACT_COLUMNS.values()],
        impact=page_tables.impact_rows(summary) if finished_steps else [],
        sections=sections,
        timeline=packed_timeline,
        events=history.events,
        more_events=history.event_count - len(history.events),
        timing=system_plots.timing(seconds) if seconds else None,
        plotly=(resources.files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    path = run.path / "report.html"
    write_atomically(path, page)
    return path


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string((resources.files("tdflex.report") / "page.html").read_text(encoding="utf-8"))


def _feeder_section(run: Run, time: Time, feeder: Feeder, history: FeederHistory, timeline: Timeline) -> Section:
    def own_rows(table: pd.DataFrame) -> pd.DataFrame:
        """A run that is still going may have finished more steps since its `system` table was read."""
        return table[table["feeder"] == feeder.name].iloc[: len(run.system)]

    steps = own_rows(run.steps)
    baselines_mw = {
        name: own_rows(tables.steps)["realized_mw"] for name, tables in run.references.items() if "steps" in tables
    }
    starts = time.stamps(len(steps) + time.horizon)
    projections = [
        feeder_plots.projection(window, t, starts[first_step:])
        for (first_step, t), window in history.shown_offers.items()
    ]
    rows = [
        [feeder_plots.power(timeline, steps, baselines_mw)],
        projections,
        [
            *feeder_plots.device_power(timeline, history),
            *feeder_plots.curtailment(timeline, history),
            *feeder_plots.reserve(timeline, steps),
        ],
        feeder_plots.voltages(timeline, history, voltage_limits_pu(feeder, history.inventory)),
        feeder_plots.control_positions(timeline, history),
        *_in_rows(feeder_plots.device_states(timeline, history)),
        feeder_plots.inputs(timeline, own_rows(run.series), steps["inside_set"]),
    ]
    return Section(f"Feeder {feeder.name}", _about_feeder(feeder, history, steps, time.hours), rows)


def _in_rows(plots: list[Plot]) -> list[list[Plot]]:
    """Split plots that do not fit in one row, so that none stands alone."""
    if len(plots) <= PLOTS_IN_A_ROW:
        return [plots]
    return [plots[:2], plots[2:]]


def _about_feeder(feeder: Feeder, history: FeederHistory, steps: pd.DataFrame, step_hours: float) -> str:
    inventory = history.inventory
    size = f"{len(inventory.nodes):,} nodes and {len(inventory.devices):,} devices"
    sentences = [
        f"With {size}." if feeder.bus is None else f"At bus {feeder.bus}, with {size}.",
        f"Peak load {inventory.peak_load_mw:.4g} MW.",
        f"Checked by {inventory.engine}.",
    ]
    if has_widened_limits(feeder, inventory):
        sentences.append(
            "Nodes that are outside the limits with all devices off are held no worse, and are validated so."
        )
    available_mwh = step_hours * np.nansum(history.pv_available_mw)
    if available_mwh:
        share = step_hours * np.nansum(history.curtailed_mw) / available_mwh
        sentences.append(f"Of the {available_mwh:,.3f} MWh that its PV devices could give, {share:.1%} was curtailed.")
    if inventory.controls_act:
        sentences.append(f"Tap operations: {steps['tap_operations'].sum():,}.")
    return paragraph(*sentences)


def _transmission_section(run: Run, congested: Mapping[str, list[int]], timeline: Timeline) -> Section:
    system = run.system
    steps = run.steps[run.steps["step"] < len(system)]
    first_row = [system_plots.prices(timeline, system, steps)]
    sentences = []
    if system["loading_max_percent"].notna().any():
        first_row.append(system_plots.congestion(timeline, system))
        sentences.append(f"Branches that reached their limit: {len(congested):,}.")
    if len(congested) > MAX_BRANCHES:
        sentences.append(f"The table has the {MAX_BRANCHES} that did so most.")
    rows = [first_row, system_plots.voltages_and_losses(timeline, system)]
    return Section("Transmission system", paragraph(*sentences), rows, _most_congested(congested, system["time"]))


def _most_congested(congested: Mapping[str, list[int]], times: pd.Series) -> list[CongestedBranch]:
    names = sorted(congested, key=lambda name: len(congested[name]), reverse=True)
    branches = []
    for name in names[:MAX_BRANCHES]:
        steps = congested[name]
        branches.append(CongestedBranch(name, len(steps), len(steps) / len(times), times[steps[0]]))
    return branches
