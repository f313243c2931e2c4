"""A profile given as a path: one table whose headers say which quantity each column is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted, refuse
from tdflex.feeders.files.tables import header_key, name_columns
from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.layouts.stamped import IN_A_COMMENT
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import Reading
from tdflex.feeders.series.quantities import QUANTITIES, doubts
from tdflex.feeders.series.reading import Series, about, series_of
from tdflex.feeders.series.timeline import align

_KNOWN = {header_key(alias): name for name, quantity in QUANTITIES.items() for alias in (name, *quantity.spellings)}


def read_profile_table(source: str, wanted: Sequence[str], periods: Periods) -> dict[str, Series]:
    layout = read_layout(source)
    columns, problems = _columns(layout, wanted)
    values = {}
    for name, column in columns.items():
        try:
            values[name] = layout.values(column, QUANTITIES[name].unit)
            problems += _outside(layout, name, column, values[name])
        except InputError as error:
            problems += error.problems
    try:
        found = _read(layout, columns, values, periods) if values else {}
    except InputError as error:
        if problems or not layout.clock or layout.clock.origin != IN_A_COMMENT:
            refuse([*problems, *error.problems])
        # A comment may be out of date, and a table that fits the scenario's clock has always been read on it.
        note = (
            f"a comment says that its times are in {layout.clock and layout.clock.zone}, but then it does not fit the "
            "run, so they are read on the scenario's clock; correct the comment or the times"
        )
        try:
            found = _read(replace(layout, clock=None, notes=(note,)), columns, values, periods)
        except InputError:
            raise error from None
    refuse(problems)
    return found


def _columns(layout: Layout, wanted: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    sheet = layout.sheet
    headers = ["" if i in layout.time_columns else header for i, header in enumerate(sheet.headers)]
    names, problems = name_columns([*headers], _KNOWN, f"{sheet.source}, line {sheet.head.line}")
    columns = {name: i for name in wanted for i in names if names[i] == name}
    if not columns or any("unknown column" in problem for problem in problems):
        found = [sheet.headers[i] for i in layout.value_columns()]
        if not found:
            return columns, [*problems, f"{sheet.source}: has no column of values; add {' or '.join(wanted)}"]
        example = f"{{file: {sheet.source}, column: {found[-1]!r}, scale: peak}}"
        choice = (
            f"{sheet.source}: has the columns {listed(map(repr, sheet.headers), 30)}; to choose one, "
            f"give a mapping in place "
            f"of the path, such as {'load: ' * (len(wanted) > 1)}{example}"
        )
        if layout.site and len(wanted) > 1:
            choice = (
                f"{sheet.source}: is a weather file ({layout.name}); give it as profiles: {{weather: {sheet.source}}}"
            )
        problems = [*problems, choice] if len(problems) <= 3 else [choice]
    if sheet.head.units:
        shown = quoted(" ".join(map(str, sheet.head.units)).strip())
        problems.append(f"{sheet.source}, line {sheet.head.line + 1}: {shown} looks like units; remove the row")
    if (
        not headers[0]
        and 0 not in layout.time_columns
        and not str(sheet.columns[0][0]).strip().removesuffix(".0").isdigit()
    ):
        filled = [row for row, cell in enumerate(sheet.columns[0]) if str(cell).strip()]
        problems += [
            f"{sheet.place(row)}: {quoted(sheet.columns[0][row])} is under no header; remove it" for row in filled[:1]
        ]
    return columns, problems


def _outside(layout: Layout, name: str, column: int, values: np.ndarray) -> list[str]:
    quantity, sheet = QUANTITIES[name], layout.sheet
    outside = np.flatnonzero((values < quantity.low) | (values > quantity.high))
    if not len(outside):
        return []
    others = f" (as are {len(outside) - 1} more)" if len(outside) > 1 else ""
    keys = f"{{file: {sheet.source}, column: {sheet.headers[column]!r}, scale: peak}}"
    remedy = f". To scale it, give a mapping in place of the path, with {keys} for {name}"
    return [
        f"{sheet.place(outside[0], column)}: {values[outside[0]]:g} is outside {quantity.low:g} to "
        f"{quantity.high:g}{others}; {name} must be {quantity.meaning}{remedy * (name != 'outdoor_c')}"
    ]


def _read(
    layout: Layout, columns: Mapping[str, int], values: Mapping[str, np.ndarray], periods: Periods
) -> dict[str, Series]:
    timeline = align(layout, np.column_stack(list(values.values())), periods, Reading())
    found = {}
    for name, given in values.items():
        header = layout.sheet.headers[columns[name]]
        series = series_of(Column.of(timeline, header, given.clip(0, 1) if name == "pv" else given))
        used = timeline.pieces(given)[timeline.within(periods.first_s, periods.edges_s[len(series.actual)])]
        notes = doubts(name, np.append(used, series.actual))
        found[name] = replace(series, notes=(*series.notes, *about(layout.sheet.source, notes)))
    return found
