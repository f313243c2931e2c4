"""A run folder as pandas tables."""

from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from tdflex.federation.store.records import COLUMNS
from tdflex.federation.store.run_folder import RunFolder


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
        return self._table("series").astype(dict.fromkeys(COLUMNS["series"][3:], float))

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

    def _table(self, name: str) -> pd.DataFrame:
        inventories, zone = self._folder.inventories(), self._folder.scenario().time.timezone
        rows = [row for record in self._folder.records() for row in record.rows(inventories, name)]
        table = pd.DataFrame(rows, columns=COLUMNS[name])
        numbers = [column for column in table if column.endswith(("_mw", "_mvar", "_pu", "_percent", "_mwh", "state"))]
        times = pd.to_datetime(table["time"], utc=zone is not None)
        return table.astype(dict.fromkeys(numbers, float)).assign(time=times.dt.tz_convert(zone) if zone else times)


def load(path: str | Path) -> Run:
    """Open a run folder, complete or not, written by this release or an earlier one."""
    return Run(path)
