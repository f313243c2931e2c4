"""A run's tables, from its CSV files where those can be trusted, and else from its steps."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexcore.errors import InputError
from tdflex.federation.store.records import COLUMNS, columns
from tdflex.federation.store.run_folder import RunFolder

NUMBERS = ("_mw", "_mvar", "_pu", "_percent", "_mwh", "state", "load", "pv", "_forecast", "_c")  # how their names end
NAMES = ("time", "feeder", "device")  # known from their rows' places, which spares undoing a spreadsheet's escapes


def run_table(folder: RunFolder, name: str, summary: dict[str, Any]) -> pd.DataFrame:
    """Parsing every step takes far longer, but a CSV file may be unfinished, of an earlier release, or saved again."""
    path = folder.path / f"{name}.csv"
    if summary.get("tables", {}).get(name) == folder.table_digest(name):
        table = _from_csv(path, folder, name, summary["steps"])
        if tuple(table) == columns(folder.scenario(), name):
            return table
    inventories = folder.inventories()
    rows = [row for record in folder.records() for row in record.rows(inventories, name)]
    return _typed(pd.DataFrame(rows, columns=columns(folder.scenario(), name)), folder)


class Tables(Mapping[str, pd.DataFrame]):
    """A reference's tables, each read when it is first asked for. The first release wrote no `series`."""

    def __init__(self, folder: RunFolder, reference: str, steps: int) -> None:
        self._folder, self._steps, self._read = folder, steps, dict[str, pd.DataFrame]()
        paths = {name: folder.path / "references" / reference / f"{name}.csv" for name in COLUMNS}
        self._paths = {name: path for name, path in paths.items() if path.is_file()}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._read:
            self._read[name] = _from_csv(self._paths[name], self._folder, name, self._steps)
        return self._read[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in COLUMNS or name not in self._paths:
            raise AttributeError(f"the reference has no table {name!r}")
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def __repr__(self) -> str:
        return f"<Tables: {', '.join(self)}>"


def _from_csv(path: Path, folder: RunFolder, name: str, steps: int) -> pd.DataFrame:
    inventories = folder.inventories()
    labels: dict[str, list[str]] = {} if name == "system" else {"feeder": list(inventories)}
    if name == "devices":
        pairs = [(feeder, device["name"]) for feeder, each in inventories.items() for device in each.devices]
        labels = {"feeder": [feeder for feeder, _ in pairs], "device": [device for _, device in pairs]}
    per_step = len(labels["feeder"]) if labels else 1
    try:
        text = dict.fromkeys(("kind", "fallback_kind", "congested"), object)
        options = {"keep_default_na": False, "na_values": [""], "float_precision": "round_trip", "low_memory": False}
        table = pd.read_csv(path, usecols=lambda column: column not in NAMES, dtype=text, **options)
        if not np.array_equal(table["step"], np.arange(steps).repeat(per_step)):
            raise ValueError("its rows are not the run's")
        times = [stamp.isoformat(" ") for stamp in folder.scenario().time.stamps(steps)]
        table.insert(1, "time", np.array(times, dtype=object).repeat(per_step))
        for place, (column, names) in enumerate(labels.items(), 2):
            table.insert(place, column, np.tile(np.array(names, dtype=object), steps))
        if "fallback_kind" in table:
            table["fallback_kind"] = table["fallback_kind"].where(table["fallback_kind"].notna(), None)
        if "congested" in table:
            table["congested"] = table["congested"].fillna("").replace(r"^'(?=\s*[=+@-])", "", regex=True)
        return _typed(table, folder)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: cannot be read ({error}); restore it, or run again") from None


def _typed(table: pd.DataFrame, folder: RunFolder) -> pd.DataFrame:
    zone = folder.scenario().time.timezone
    numbers = [column for column in table if column.endswith(NUMBERS)]
    times = pd.to_datetime(table["time"], utc=zone is not None)
    return table.astype(dict.fromkeys(numbers, float)).assign(time=times.dt.tz_convert(zone) if zone else times)
