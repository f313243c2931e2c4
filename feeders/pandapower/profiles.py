"""The year of profiles that SimBench keeps in `net.profiles`, as shapes. Each element's `profile` names its columns."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.network import Shape

TABLES = {"load": ("load",), "storage": (), "sgen": ("renewables", "powerplants"), "gen": ("renewables", "powerplants")}
TIME_FORMAT = "%d.%m.%Y %H:%M"
DAY_S = 86_400


@dataclass(frozen=True)
class Profiles:
    """`wanted` has the table, index and `profile` of each entry of the scale."""

    label: str
    tables: Mapping[str, pd.DataFrame]
    wanted: Sequence[tuple[str, int, object]]

    def __bool__(self) -> bool:
        return bool(self.tables) and any(_is_name(profile) for _, _, profile in self.wanted)

    @property
    def digest(self) -> bytes:
        digest = hashlib.sha256()
        for name, table in sorted(self.tables.items()):
            digest.update(repr((name, list(table), table.iloc[:1].get("time", pd.Series()).tolist())).encode())
            digest.update(table.select_dtypes("number").to_numpy(dtype=float).round(9).tobytes())
        return digest.digest()

    def shapes(self) -> tuple[dict[int, Shape], list[str]]:
        shapes, made, clocks = {}, dict[tuple[str, str], Shape](), dict[str, _Clock]()
        lacking, stores = list[str](), list[str]()
        for entry, (table, index, profile) in enumerate(self.wanted if self.tables else ()):
            if not _is_name(profile):
                continue
            columns = [f"{profile}_pload", f"{profile}_qload"] if table == "load" else [str(profile)]
            holders = [name for name in TABLES.get(table, ()) if set(columns) <= set(self.tables.get(name, ()))]
            if not holders:
                (stores if table == "storage" else lacking).append(f"{table} {index}")
                continue
            if (key := (holders[0], str(profile))) not in made:
                if holders[0] not in clocks:
                    clocks[holders[0]] = _Clock(self.tables[holders[0]], f"{self.label}: profiles['{holders[0]}']")
                p, *q = (clocks[holders[0]].values(column) for column in columns)
                # SimBench scales only the real power of a generator.
                made[key] = clocks[holders[0]].shape(str(profile), p + 1j * (q[0] if q else 1.0))
            shapes[entry] = made[key]
        notes = [f"{listed(lacking)}: its profile is not in net.profiles, so it has none"] if lacking else []
        return shapes, notes + ([f"{listed(stores)}: the profiles of storage are not used"] if stores else [])


def _is_name(profile: object) -> bool:
    return isinstance(profile, str) and bool(profile.strip())


class _Clock:
    """Where a table's rows fall in the year. SimBench's local time skips an hour in spring and repeats one later."""

    def __init__(self, table: pd.DataFrame, place: str) -> None:
        self._table, self._place = table, place
        given = table.get("time", pd.Series(table.index))
        times = pd.DatetimeIndex(pd.to_datetime(given, format=TIME_FORMAT, errors="coerce"))
        if times.hasnans and not pd.api.types.is_numeric_dtype(given):
            times = pd.DatetimeIndex(pd.to_datetime(given, format="ISO8601", errors="coerce"))
        if len(times) < 2 or times.hasnans or not times[1] > times[0]:
            raise InputError(f"{place} has no readable times; give it a column time, such as 01.01.2016 00:15")
        self._seconds = (times[1] - times[0]).total_seconds()
        times = times.tz_localize(None)
        since_s = (times - pd.Timestamp(times[0].year, 1, 1)).total_seconds().to_numpy()
        self._slots = np.round(since_s / self._seconds).astype(int)
        self._counts = np.bincount(self._slots.clip(0))
        missing_s = self._seconds * np.count_nonzero(self._counts == 0)
        if since_s.min() or missing_s > 3600 or len(self._counts) * self._seconds % DAY_S:
            raise InputError(
                f"{place} runs from {times[0]} to {times[-1]}, and must cover whole days from 1 January with no gap; "
                "save the network with SimBench's whole year"
            )

    def values(self, column: str) -> np.ndarray:
        """A repeated hour has the mean of both, and a skipped one a straight line."""
        values = pd.to_numeric(self._table[column], errors="coerce").to_numpy(dtype=float)
        if not np.isfinite(values).all():
            raise InputError(
                f"{self._place}: {column} is not a number in row {np.isfinite(values).argmin()}; fill it in"
            )
        filled = np.flatnonzero(self._counts)
        means = np.bincount(self._slots, values)[filled] / self._counts[filled]
        return np.interp(np.arange(len(self._counts)), filled, means)

    def shape(self, name: str, values: np.ndarray) -> Shape:
        return Shape(name, values, self._seconds, "year")
