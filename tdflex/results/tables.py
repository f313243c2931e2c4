"""A run's tables, from its CSV files where those can be trusted, and otherwise from the records of its steps."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexcore.errors import InputError
from tdflex.federation.store.records import COLUMNS, columns
from tdflex.federation.store.run_folder import RunFolder

# Columns whose names end like this hold floats, even where every cell is empty or whole.
FLOAT_ENDINGS = ("_mw", "_mvar", "_pu", "_percent", "_mwh", "state", "load", "pv", "_forecast", "_c")
TEXT_COLUMNS = ("kind", "fallback_kind", "congested")
# These follow from a row's position. Not reading them spares undoing the escapes that were added for spreadsheets.
LABEL_COLUMNS = ("time", "feeder", "device")
FORMULA_ESCAPE = r"^'(?=\s*[=+@-])"  # the apostrophe before a text that a spreadsheet would take for a formula


def run_table(folder: RunFolder, name: str, summary: dict[str, Any]) -> pd.DataFrame:
    """Read the table `steps`, `devices`, `system` or `series` of the coordinated run.

    Its CSV file is far quicker to read than the records, but may be unfinished, of an earlier release, or saved again
    by a spreadsheet. So it is used only if its digest is the one in the summary, and its columns are this release's.
    """
    expected_columns = columns(folder.scenario(), name)
    if summary.get("tables", {}).get(name) == folder.table_digest(name):
        table = _from_csv(folder.path / f"{name}.csv", folder, name, summary["steps"])
        if tuple(table) == expected_columns:
            return table
    inventories = folder.inventories()
    rows = []
    for record in folder.records():
        rows += record.rows(inventories, name)
    return _with_types(pd.DataFrame(rows, columns=expected_columns), folder)


class Tables(Mapping[str, pd.DataFrame]):
    """A baseline's tables, each read when it is first asked for. The first release wrote no `series`."""

    def __init__(self, folder: RunFolder, baseline: str, steps: int) -> None:
        self._folder = folder
        self._steps = steps
        paths = {name: folder.path / "references" / baseline / f"{name}.csv" for name in COLUMNS}
        self._paths = {name: path for name, path in paths.items() if path.is_file()}
        self._tables: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            self._tables[name] = _from_csv(self._paths[name], self._folder, name, self._steps)
        return self._tables[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        # The first test needs no attribute, so that unpickling, which asks before there are any, does not recurse.
        if name not in COLUMNS or name not in self._paths:
            raise AttributeError(f"the baseline has no table {name!r}")
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def __repr__(self) -> str:
        return f"<Tables: {', '.join(self)}>"


def _from_csv(path: Path, folder: RunFolder, name: str, steps: int) -> pd.DataFrame:
    labels = _labels_of_one_step(folder, name)
    try:
        table = pd.read_csv(
            path,
            usecols=lambda column: column not in LABEL_COLUMNS,
            dtype=dict.fromkeys(TEXT_COLUMNS, object),
            keep_default_na=False,
            na_values=[""],
            float_precision="round_trip",
            low_memory=False,
        )
        _insert_labels(table, labels, folder, steps)
        _restore_texts(table)
        return _with_types(table, folder)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: cannot be read ({error}); restore it, or run again") from None


def _labels_of_one_step(folder: RunFolder, name: str) -> dict[str, list[str]]:
    """The columns `feeder` and `device`, where the table has them, for the rows of one step."""
    inventories = folder.inventories()
    if name == "system":
        return {}
    if name != "devices":
        return {"feeder": list(inventories)}
    labels: dict[str, list[str]] = {"feeder": [], "device": []}
    for feeder, inventory in inventories.items():
        for device in inventory.devices:
            labels["feeder"].append(feeder)
            labels["device"].append(device["name"])
    return labels


def _insert_labels(table: pd.DataFrame, labels: dict[str, list[str]], folder: RunFolder, steps: int) -> None:
    """Put the time and the `labels` after the column `step`."""
    rows_per_step = len(labels["feeder"]) if labels else 1
    if not np.array_equal(table["step"], np.arange(steps).repeat(rows_per_step)):
        raise ValueError("its rows are not the run's")
    times = [stamp.isoformat(" ") for stamp in folder.scenario().time.stamps(steps)]
    table.insert(1, "time", np.array(times, dtype=object).repeat(rows_per_step))
    for position, (column, names) in enumerate(labels.items(), 2):
        table.insert(position, column, np.tile(np.array(names, dtype=object), steps))


def _restore_texts(table: pd.DataFrame) -> None:
    """Make the columns of text as the records give them."""
    if "fallback_kind" in table:
        table["fallback_kind"] = table["fallback_kind"].where(table["fallback_kind"].notna(), None)
    if "congested" in table:
        table["congested"] = table["congested"].fillna("").replace(FORMULA_ESCAPE, "", regex=True)


def _with_types(table: pd.DataFrame, folder: RunFolder) -> pd.DataFrame:
    """Make measurements floats, and times timestamps in the scenario's time zone."""
    zone = folder.scenario().time.timezone
    times = pd.to_datetime(table["time"], utc=zone is not None)
    if zone:
        times = times.dt.tz_convert(zone)
    float_types = {column: float for column in table if column.endswith(FLOAT_ENDINGS)}
    return table.astype(float_types).assign(time=times)
