"""A run folder as pandas tables."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tdflex.federation.store.run_folder import RunFolder
from tdflex.results.tables import Tables, run_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run:
    """A finished or failed run. The tables hold what the CSV files do, with times as timestamps.

    `path` is its folder. `summary` is its summary.json, where costs are in the transmission case's currency.
    """

    def __init__(self, path: str | Path) -> None:
        self._folder = RunFolder(path)
        self.path: Path = self._folder.path
        self.summary: dict[str, Any] = self._folder.summary()

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self.summary['status']}, {self.summary['steps']} steps>"

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each step and feeder: power in MW into the feeder, voltages in p.u. and prices per MWh."""
        return self._table("steps")

    @cached_property
    def devices(self) -> pd.DataFrame:
        """A row for each step and device: `p_mw`, `q_mvar`, and `state` in MWh or °C at the period's end."""
        return self._table("devices")

    @cached_property
    def system(self) -> pd.DataFrame:
        """A row for each step of the transmission system: cost per hour, load in MW and prices per MWh."""
        return self._table("system")

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row for each step and feeder: load over the stated load, sun over PV's rating, their forecasts, and °C."""
        return self._table("series")

    @cached_property
    def offers(self) -> pd.DataFrame:
        """A row for each window and feeder. E, e, anchors and the dispatch (MW) and the prices (per MWh) are arrays."""
        rows = [
            {
                "step": record.step,
                "feeder": name,
                **{key: getattr(window.offer.region, key) for key in ("shape", "rank", "log_det")},
                **{key: getattr(window.offer, key) for key in ("E", "e", "anchors")},
                "dispatch_mw": window.dispatch.p0_mw,
                "price_per_mwh": window.dispatch.price_per_mwh,
                **{key: getattr(window.log, key) for key in ("solver", "gap", "fallback", "reason")},
            }
            for record in self._folder.records()
            for name, each in record.feeders.items()
            if (window := each.window)
        ]
        return pd.DataFrame(rows)

    @cached_property
    def references(self) -> Mapping[str, Tables]:
        """The tables of `uncoordinated` and `centralized`, as in `references["centralized"].steps`.

        Each has `steps`, `devices`, `system` and `series`, by attribute or key. One that has no cost is left out.
        """
        ran = [name for name, each in self.summary["references"].items() if "error" not in each]
        return {name: Tables(self._folder, name, self.summary["steps"]) for name in ran}

    def plot(self, feeder: str | None = None, start: Any = None, end: Any = None) -> "Figure":
        """A Matplotlib figure of a feeder's power, devices, voltages and price, which a notebook shows.

        The default is the first feeder. `start` and `end` choose the times, as in "2026-07-15". Save it with `savefig`.
        """
        from tdflex.federation.scenario.inputs import feeder_keys
        from tdflex.results.figure import draw_feeder

        keys = feeder_keys(self._folder.scenario(), feeder)
        references = {name: each["steps"] for name, each in self.references.items()}
        minutes = self._folder.scenario().time.step_minutes
        at_source = inventory.source_nodes if (inventory := self._folder.inventories().get(keys.name)) else []

        def voltages_at(step: int) -> np.ndarray:
            """Without the source's bus, which nothing in the feeder moves."""
            v_pu = self._folder.record(step).feeders[keys.name].report.v_pu
            return np.empty(0) if v_pu is None else v_pu[~np.isin(np.arange(len(v_pu)), at_source)]

        return draw_feeder(keys.name, self.steps, self.devices, references, voltages_at, minutes, (start, end))

    def _table(self, name: str) -> pd.DataFrame:
        return run_table(self._folder, name, self.summary)


def load(path: str | Path) -> Run:
    """Open a run folder, complete or not, written by this release or an earlier one."""
    return Run(path)
