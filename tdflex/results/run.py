"""A run folder as pandas tables."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tdflex.federation.store.records import WindowRecord
from tdflex.federation.store.run_folder import RunFolder
from tdflex.results.tables import Tables, run_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run:
    """A finished or failed run. Its tables hold what the CSV files do, with times as timestamps.

    Each table is read when it is first used. [Commands](commands.md) describes their columns.

    Parameters
    ----------
    path : str or Path
        The run's folder.

    Attributes
    ----------
    path : Path
        The same folder, as an absolute path.
    summary : dict
        The content of summary.json. Costs are in the transmission case's currency.
    """

    def __init__(self, path: str | Path) -> None:
        self._folder = RunFolder(path)
        self.path: Path = self._folder.path
        self.summary: dict[str, Any] = self._folder.summary()

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self.summary['status']}, {self.summary['steps']} steps>"

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A table with a row for each step and feeder.

        Power is in MW into the feeder, voltages are in p.u., and prices are per MWh.
        """
        return self._table("steps")

    @cached_property
    def devices(self) -> pd.DataFrame:
        """A table with a row for each step and device.

        `p_mw` is positive when PV, storage or an EV injects, and when HVAC or a heat pump consumes. `q_mvar` is
        positive when injecting. `state` is in MWh or °C, at the end of the period.
        """
        return self._table("devices")

    @cached_property
    def system(self) -> pd.DataFrame:
        """A table with a row for each step of the transmission system.

        The cost is per hour, load is in MW, and prices are per MWh.
        """
        return self._table("system")

    @cached_property
    def series(self) -> pd.DataFrame:
        """A table of the load and the weather, with a row for each step and feeder.

        `load` is a share of the stated load, and `pv` is the PV availability as a share of the rating.
        `load_forecast` and `pv_forecast` are their forecasts, and `outdoor_c` is the temperature.
        """
        return self._table("series")

    @cached_property
    def offers(self) -> pd.DataFrame:
        """A table with a row for each window and feeder, in which `step` is the window's first.

        The cells of `E` (T, T), `e` (T,), `anchors` (one row of T for each) and `dispatch_mw` (T,) are arrays in MW,
        and those of `price_per_mwh` are arrays (T,). In a window without an offer, `fallback` and `reason` say what
        was done and why.
        """
        rows = []
        for record in self._folder.records():
            for feeder, feeder_step in record.feeders.items():
                if feeder_step.window:
                    rows.append(_offer_row(record.step, feeder, feeder_step.window))
        return pd.DataFrame(rows)

    @cached_property
    def references(self) -> Mapping[str, Tables]:
        """The tables of each baseline, by its name, as in `references["centralized"].steps`.

        Each has `steps`, `devices`, `system` and `series`, by attribute or by key. A baseline that was not run, or
        that failed, is left out.
        """
        names = [name for name, baseline in self.summary["references"].items() if "error" not in baseline]
        return {name: Tables(self._folder, name, self.summary["steps"]) for name in names}

    def plot(self, feeder: str | None = None, start: Any = None, end: Any = None) -> "Figure":
        """Draw a feeder's power, devices, voltages and price.

        Parameters
        ----------
        feeder : str, optional
            The feeder's name. The default is the first feeder.
        start, end : str or timestamp, optional
            The first and the last time to show, as in "2026-07-15 08:00". A date as `end` includes that whole day.
            The default is the whole run.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` saves it.
        """
        from tdflex.federation.scenario.inputs import feeder_keys
        from tdflex.results.figure import draw_feeder

        scenario = self._folder.scenario()
        name = feeder_keys(scenario, feeder).name
        baselines = {baseline: tables["steps"] for baseline, tables in self.references.items()}
        inventory = self._folder.inventories().get(name)
        source_nodes = inventory.source_nodes if inventory else []

        def voltages_at(step: int) -> np.ndarray:
            """The source's bus is left out, since nothing in the feeder moves its voltage."""
            v_pu = self._folder.record(step).feeders[name].report.v_pu
            if v_pu is None:
                return np.empty(0)
            at_source = np.isin(np.arange(len(v_pu)), source_nodes)
            return v_pu[~at_source]

        step_minutes = scenario.time.step_minutes
        return draw_feeder(name, self.steps, self.devices, baselines, voltages_at, step_minutes, start, end)

    def _table(self, name: str) -> pd.DataFrame:
        return run_table(self._folder, name, self.summary)


def _offer_row(step: int, feeder: str, window: WindowRecord) -> dict[str, Any]:
    offer = window.offer
    region = offer.region
    return {
        "step": step,
        "feeder": feeder,
        "shape": region.shape,
        "rank": region.rank,
        "log_det": region.log_det,
        "E": offer.E,
        "e": offer.e,
        "anchors": offer.anchors,
        "dispatch_mw": window.dispatch.p0_mw,
        "price_per_mwh": window.dispatch.price_per_mwh,
        "solver": window.log.solver,
        "gap": window.log.gap,
        "fallback": window.log.fallback,
        "reason": window.log.reason,
    }


def load(path: str | Path) -> Run:
    """Open a run folder, complete or not, that this release or an earlier one wrote.

    Parameters
    ----------
    path : str or Path
        The folder, which holds summary.json.

    Returns
    -------
    Run
        Its summary and its tables.

    Raises
    ------
    flexcore.InputError
        If the folder holds no run, or one of a format that this release does not know.
    """
    return Run(path)
