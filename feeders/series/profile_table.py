"""Reads a profile that is given as a bare path: one table whose headers say which quantity each column is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted, refuse
from tdflex.feeders.files.tables import header_key, name_columns
from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.layouts.generic import IN_A_COMMENT
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import TimeKeys
from tdflex.feeders.series.quantities import QUANTITIES, range_warnings
from tdflex.feeders.series.reading import Series, series_of
from tdflex.feeders.series.timeline import build_timeline

MAX_HEADER_PROBLEMS = 3  # with more, the file is a download and not a misspelt table, so they are not listed

_KNOWN = {header_key(alias): name for name, quantity in QUANTITIES.items() for alias in (name, *quantity.spellings)}


def read_profile_table(source: str, wanted: Sequence[str], periods: Periods) -> dict[str, Series]:
    """The series of each of the `wanted` quantities that the table has. All its errors are raised together."""
    layout = read_layout(source)
    columns, problems = _find_columns(layout, wanted)
    values = {}
    for name, column in columns.items():
        try:
            values[name] = layout.values(column, QUANTITIES[name].unit)
            problems += _range_errors(layout, name, column, values[name])
        except InputError as error:
            problems += error.problems
    try:
        found = _series_by_name(layout, columns, values, periods) if values else {}
    except InputError as error:
        if problems or not layout.clock or layout.clock.origin != IN_A_COMMENT:
            refuse([*problems, *error.problems])
        try:
            found = _series_by_name(_without_clock(layout), columns, values, periods)
        except InputError:
            raise error from None
    refuse(problems)
    return found


def _without_clock(layout: Layout) -> Layout:
    """The layout on the scenario's clock, for a table whose comment names a zone, and may be out of date."""
    assert layout.clock is not None
    note = (
        f"a comment says that its times are in {layout.clock.zone}, but then it does not fit the "
        "run, so they are read on the scenario's clock; correct the comment or the times"
    )
    return replace(layout, clock=None, notes=(note,))


def _find_columns(layout: Layout, wanted: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """The column of each wanted quantity that the table has, and the errors in its header."""
    sheet = layout.sheet
    headers = ["" if i in layout.time_columns else header for i, header in enumerate(sheet.headers)]
    names, problems = name_columns([*headers], _KNOWN, f"{sheet.source}, line {sheet.head.line}")
    by_name = {name: column for column, name in names.items()}
    columns = {name: by_name[name] for name in wanted if name in by_name}

    if not columns or any("unknown column" in problem for problem in problems):
        value_columns = layout.value_columns()
        if not value_columns:
            return columns, [*problems, f"{sheet.source}: has no column of values; add {' or '.join(wanted)}"]
        if len(problems) > MAX_HEADER_PROBLEMS:
            problems = []
        problems.append(_how_to_choose(layout, value_columns[-1], for_feeder=len(wanted) > 1))
    if sheet.head.units:
        units = quoted(" ".join(map(str, sheet.head.units)).strip())
        problems.append(f"{sheet.source}, line {sheet.head.line + 1}: {units} looks like units; remove the row")
    return columns, problems + _first_column_errors(layout)


def _how_to_choose(layout: Layout, example_column: int, for_feeder: bool) -> str:
    sheet = layout.sheet
    if layout.site and for_feeder:
        return f"{sheet.source}: is a weather file ({layout.name}); give it as profiles: {{weather: {sheet.source}}}"
    example = _example_keys(layout, example_column)
    if for_feeder:
        example = f"load: {example}"
    return (
        f"{sheet.source}: has the columns {listed(map(repr, sheet.headers), 30)}; to choose one, "
        f"give a mapping in place of the path, such as {example}"
    )


def _example_keys(layout: Layout, column: int) -> str:
    return f"{{file: {layout.sheet.source}, column: {layout.sheet.headers[column]!r}, scale: peak}}"


def _first_column_errors(layout: Layout) -> list[str]:
    """A first column with no header may hold only the times, or the row numbers that pandas and R write."""
    sheet = layout.sheet
    cells = sheet.columns[0]
    has_row_numbers = str(cells[0]).strip().removesuffix(".0").isdigit()
    if sheet.headers[0] or 0 in layout.time_columns or has_row_numbers:
        return []
    for row, cell in enumerate(cells):
        if str(cell).strip():
            return [f"{sheet.place(row)}: {quoted(cell)} is under no header; remove it"]
    return []


def _range_errors(layout: Layout, name: str, column: int, values: np.ndarray) -> list[str]:
    quantity = QUANTITIES[name]
    outside = np.flatnonzero(quantity.is_outside(values))
    if not len(outside):
        return []
    others = f" (as are {len(outside) - 1} more)" if len(outside) > 1 else ""
    problem = (
        f"{layout.sheet.place(outside[0], column)}: {values[outside[0]]:g} is outside {quantity.low:g} to "
        f"{quantity.high:g}{others}; {name} must be {quantity.meaning}"
    )
    if name != "outdoor_c":  # no factor converts a temperature
        problem += (
            f". To scale it, give a mapping in place of the path, with {_example_keys(layout, column)} for {name}"
        )
    return [problem]


def _series_by_name(
    layout: Layout, columns: Mapping[str, int], values: Mapping[str, np.ndarray], periods: Periods
) -> dict[str, Series]:
    timeline = build_timeline(layout, np.column_stack(list(values.values())), periods, TimeKeys())
    found = {}
    for name, given in values.items():
        header = layout.sheet.headers[columns[name]]
        clipped = given.clip(0, 1) if name == "pv" else given
        series = series_of(Column.of(timeline, header, clipped))
        in_the_run = timeline.within(periods.first_s, periods.edges_s[len(series.actual)])
        used = np.append(timeline.by_piece(given)[in_the_run], series.actual)
        found[name] = series.with_notes(layout.sheet.source, range_warnings(name, used))
    return found
