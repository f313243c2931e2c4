"""The year of profiles that SimBench keeps in `net.profiles`, as shapes. Each element's `profile` names its columns."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.network import Shape
from tdflex.feeders.grid.shapes import DAY_S

# The tables of net.profiles in which each kind of element looks for its columns, in turn.
PROFILE_TABLES = {"load": ("load",), "sgen": ("renewables", "powerplants"), "gen": ("renewables", "powerplants")}
TIME_FORMAT = "%d.%m.%Y %H:%M"
MAX_GAP_S = 3600  # the hour that the clock skips in spring


@dataclass(frozen=True)
class ProfileUser:
    """A load or generator, and whatever its `profile` column holds."""

    table: str
    index: int
    profile: object

    @property
    def names_a_profile(self) -> bool:
        return isinstance(self.profile, str) and bool(self.profile.strip())

    @property
    def columns(self) -> list[str]:
        """The column for its real power and, for a load, the one for its reactive power."""
        if self.table == "load":
            return [f"{self.profile}_pload", f"{self.profile}_qload"]
        return [str(self.profile)]


@dataclass(frozen=True)
class Profiles:
    """The `tables` of net.profiles, and their `users` in the order of the scale. Messages call the network `label`."""

    label: str
    tables: Mapping[str, pd.DataFrame]
    users: Sequence[ProfileUser]

    @property
    def in_use(self) -> bool:
        return bool(self.tables) and any(user.names_a_profile for user in self.users)

    @property
    def digest(self) -> bytes:
        digest = hashlib.sha256()
        for name, table in sorted(self.tables.items()):
            first_time = table.iloc[:1].get("time", pd.Series()).tolist()
            digest.update(repr((name, list(table), first_time)).encode())
            digest.update(table.select_dtypes("number").to_numpy(dtype=float).round(9).tobytes())
        return digest.digest()

    def shapes(self) -> tuple[dict[int, Shape], list[str]]:
        """The shape of each entry of the scale that has one, and notes. Users of the same profile share a shape."""
        if not self.tables:
            return {}, []
        shapes = {}
        years: dict[str, _Year] = {}
        made: dict[tuple[str, str], Shape] = {}
        not_found = []
        stores = []
        for entry, user in enumerate(self.users):
            if not user.names_a_profile:
                continue
            table = self._table_for(user)
            if table is not None:
                if table not in years:
                    years[table] = _Year(self.tables[table], f"{self.label}: profiles['{table}']")
                key = (table, str(user.profile))
                if key not in made:
                    made[key] = years[table].shape(user)
                shapes[entry] = made[key]
            elif user.table == "storage":
                stores.append(f"{user.table} {user.index}")
            else:
                not_found.append(f"{user.table} {user.index}")

        notes = []
        if not_found:
            notes.append(f"{listed(not_found)}: its profile is not in net.profiles, so it has none")
        if stores:
            notes.append(f"{listed(stores)}: the profiles of storage are not used")
        return shapes, notes

    def _table_for(self, user: ProfileUser) -> str | None:
        for name in PROFILE_TABLES.get(user.table, ()):
            if set(user.columns) <= set(self.tables.get(name, ())):
                return name
        return None


class _Year:
    """A table of profiles, with each row placed in an interval of the year.

    SimBench's local time skips an hour in spring and repeats one in autumn. Messages call the table `label`.
    """

    def __init__(self, table: pd.DataFrame, label: str) -> None:
        self._table = table
        self._label = label
        times = _read_times(table, label)
        self._interval_s = (times[1] - times[0]).total_seconds()
        times = times.tz_localize(None)
        since_new_year_s = (times - pd.Timestamp(times[0].year, 1, 1)).total_seconds().to_numpy()
        self._interval_of_row = np.round(since_new_year_s / self._interval_s).astype(int)
        self._row_counts = np.bincount(self._interval_of_row.clip(0))

        missing_s = self._interval_s * np.count_nonzero(self._row_counts == 0)
        span_s = len(self._row_counts) * self._interval_s
        if since_new_year_s.min() != 0 or missing_s > MAX_GAP_S or span_s % DAY_S != 0:
            raise InputError(
                f"{label} runs from {times[0]} to {times[-1]}, and must cover whole days from 1 January with no gap; "
                "save the network with SimBench's whole year"
            )

    def shape(self, user: ProfileUser) -> Shape:
        columns = user.columns
        p_scale = self._values(columns[0])
        q_scale = self._values(columns[1]) if len(columns) > 1 else 1.0  # SimBench scales only a generator's real power
        return Shape(str(user.profile), p_scale + 1j * q_scale, self._interval_s, "year")

    def _values(self, column: str) -> np.ndarray:
        """A value for each interval. A repeated hour has the mean of both, and a skipped one a straight line."""
        values = pd.to_numeric(self._table[column], errors="coerce").to_numpy(dtype=float)
        if not np.isfinite(values).all():
            raise InputError(
                f"{self._label}: {column} is not a number in row {np.isfinite(values).argmin()}; fill it in"
            )
        filled = np.flatnonzero(self._row_counts)
        means = np.bincount(self._interval_of_row, values)[filled] / self._row_counts[filled]
        return np.interp(np.arange(len(self._row_counts)), filled, means)


def _read_times(table: pd.DataFrame, label: str) -> pd.DatetimeIndex:
    """The `time` column, or else the index, in SimBench's format or in ISO 8601."""
    given = table.get("time", pd.Series(table.index))
    times = pd.DatetimeIndex(pd.to_datetime(given, format=TIME_FORMAT, errors="coerce"))
    if times.hasnans and not pd.api.types.is_numeric_dtype(given):
        times = pd.DatetimeIndex(pd.to_datetime(given, format="ISO8601", errors="coerce"))
    if len(times) < 2 or times.hasnans or not times[1] > times[0]:
        raise InputError(f"{label} has no readable times; give it a column time, such as 01.01.2016 00:15")
    return times
