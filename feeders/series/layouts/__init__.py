"""The layouts of downloaded files. Each is a function that recognises a sheet, and a line in `_LAYOUTS`."""

import hashlib
import threading
from collections.abc import Callable

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.files.sheets import Sheet, parse_sheet
from tdflex.feeders.files.text import read_bytes
from tdflex.feeders.series.layouts import epw, nsrdb, numbered, portals, pvgis, stamped, tmy3
from tdflex.feeders.series.layouts.base import Layout

KEPT_MB = 20  # of files kept parsed, besides the newest: their cells take about ten times that

# The first that recognises a sheet reads it. Its second argument says whether the day comes first, if that is known.
_LAYOUTS: tuple[Callable[[Sheet, bool | None], Layout | None], ...] = (
    epw.read,
    tmy3.read,
    nsrdb.read,
    pvgis.read,
    portals.entsoe,
    portals.smard,
    portals.renewables_ninja,
    stamped.with_dates,
    numbered.calendar,
    numbered.hours,
    stamped.any_times,
)

_kept: dict[tuple[str, bytes, bool | None], tuple[Layout, int]] = {}
_lock = threading.Lock()


def read_layout(path: str, day_first: bool | None = None) -> Layout:
    """Parses a file once for each content that it has had."""
    data = read_bytes(path)
    key = (path, hashlib.sha256(data).digest(), day_first)
    with _lock:
        layout = _kept.pop(key)[0] if key in _kept else _recognise(parse_sheet(data, path, epw.head), day_first)
        while sum(size for _, size in _kept.values()) > KEPT_MB * 2**20:
            del _kept[next(iter(_kept))]
        _kept[key] = layout, len(data)
    return layout


def forget() -> None:
    """Frees the files that are kept parsed."""
    with _lock:
        _kept.clear()


def _recognise(sheet: Sheet, day_first: bool | None) -> Layout:
    for read in _LAYOUTS:
        if layout := read(sheet, day_first):
            return layout
    raise InputError(
        f"{sheet.source}: needs one time column, with values such as 2026-07-15 08:00; "
        f"line {sheet.head.line} names {listed(map(repr, sheet.headers))}"
    )
