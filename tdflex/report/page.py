"""A run's report: one HTML file that needs no network."""

from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from tdflex.federation.store.records import WindowRecord
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.store.whole_writes import write_whole
from tdflex.report import page_plots as plots
from tdflex.report.verdict import faults, verdict
from tdflex.results import Run

MAX_EVENTS = 200


class _FeederHistory:
    """What the plots need of one feeder beyond the tables, gathered a step at a time."""

    def __init__(self, initial_states: np.ndarray, nodes: int) -> None:
        self.states, self.low, self.high = [initial_states], np.full(nodes, np.nan), np.full(nodes, np.nan)
        self.shown: dict[tuple[int, int], WindowRecord] = {}
        self.window: WindowRecord | None = None

    def add(self, step: int, each: Any, show: bool) -> None:
        self.states.append(each.report.states)
        if each.report.v_low_pu is not None:
            self.low, self.high = np.fmin(self.low, each.report.v_low_pu), np.fmax(self.high, each.report.v_high_pu)
        self.window = window = each.window or self.window
        if show and window and len(window.offer.e) > 1 and window.offer.region.rank:
            self.shown[window.offer.step, min(step - window.offer.step, len(window.offer.e) - 2)] = window


def write_report(run: Run) -> Path:
    folder = RunFolder(run.path)
    scenario, inventories, count = folder.scenario(), folder.inventories(), folder.finished_steps()
    histories = {name: _FeederHistory(each.initial_states, len(each.nodes)) for name, each in inventories.items()}
    events, sections = [], list[dict[str, Any]]()
    for record in folder.records():
        for name, each in record.feeders.items():
            histories[name].add(record.step, each, show=record.step in (0, count // 2, count - 1))
            events += [(record.step, record.time[:16], name, text) for text in each.notices()]
    if count:
        time = plots.Timeline(run.system["time"], scenario.time.step_minutes)
        stamps = [f"{stamp:%Y-%m-%d %H:%M}" for stamp in scenario.time.stamps(count + scenario.time.horizon)]
        for keys in scenario.feeders:
            steps, history, inventory = (
                run.steps[run.steps["feeder"] == keys.name],
                histories[keys.name],
                inventories[keys.name],
            )
            limits_pu = inventory.v_limits_pu or keys.voltage_limits_pu
            assert not isinstance(limits_pu, str)
            rows = [
                [plots.power(time, steps, _uncoordinated_mw(run, len(sections), len(inventories), count))],
                [plots.projection(window, t, stamps[step:]) for (step, t), window in history.shown.items()],
                [
                    plots.voltages(time, steps, limits_pu),
                    plots.along_feeder(inventory, history.low, history.high, limits_pu),
                ],
                plots.device_states(time, inventory, np.array(history.states)),
                plots.inputs(time, run.series[run.series["feeder"] == keys.name], steps["inside_set"]),
            ]
            about = "With" if keys.bus is None else f"At bus {keys.bus}, with"
            about += f" {len(inventory.nodes):,} nodes and {len(inventory.devices):,} devices. "
            about += f"Peak load {inventory.peak_load_mw:.4g} MW. Checked by {inventory.engine}."
            if inventory.no_worse or keys.outside_limits == "no_worse":
                about += " Nodes that are outside the limits with all devices off are held no worse, and are judged so."
            sections.append({"title": f"Feeder {keys.name}", "about": about, "rows": rows})
        rows = [[plots.prices(time, run.system, run.steps)]]
        rows[0] += [plots.congestion(time, run.system)] if scenario.transmission.prices is None else []
        sections.append({"title": "Transmission system", "about": "", "rows": rows})
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string((resources.files("tdflex.report") / "page.html").read_text(encoding="utf-8")).render(
        name=run.path.name,
        scenario=scenario,
        summary=run.summary,
        verdict=verdict(run),
        costs=_costs(run.summary),
        sections=sections,
        events=events[:MAX_EVENTS],
        more_events=len(events) - MAX_EVENTS,
        timing=plots.timing(run.summary["seconds"]) if run.summary["seconds"] else None,
        plotly=(resources.files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    write_whole(run.path / "report.html", page)
    return run.path / "report.html"


def _uncoordinated_mw(run: Run, position: int, feeders: int, steps: int) -> list[float] | None:
    path = run.path / "references" / "uncoordinated" / "steps.csv"
    if run.summary["cost"].get("uncoordinated") is None or not path.exists():
        return None
    return pd.read_csv(path, usecols=["realized_mw"], skip_blank_lines=False)["realized_mw"].tolist()[
        position::feeders
    ][:steps]


def _costs(summary: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for name, parts in summary["cost_parts"].items():
        tally = summary["validation"] if name == "coordinated" else summary["references"][name]["validation"]
        expected = {"expected": summary["saving"]["expected"][name]} if "saving" in summary else {}
        rows.append(
            {"name": name, "total": summary["cost"][name], **expected, **parts, "faults": faults(tally) or "none"}
        )
    return rows
