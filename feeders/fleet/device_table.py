"""A table with a row for each device."""

import re
from pathlib import Path

from pydantic import ValidationError

from flexcore.devices.base import Device
from flexcore.devices.kinds import KINDS
from tdflex.feeders.files.dates import ANY_DAY, day_comes_first, parse_time
from tdflex.feeders.files.error_text import causes, explain, quoted, refuse
from tdflex.feeders.files.numerals import Numerals
from tdflex.feeders.files.tables import Row, Table, read_table
from tdflex.feeders.files.workbook import Cell

MAX_DEVICES = 10_000

_REQUIRED = tuple(name for name, field in Device.model_fields.items() if field.is_required())
_TIMES = ("arrive", "depart")
_ALIASES = {
    "arrive": ("arrival", "arrival time"),
    "depart": ("departure", "departure time"),
    "name": ("device", "device name", "id"),
    "kind": ("type",),
    "phase": ("phases",),
    "power_factor": ("pf",),
}


def _keys() -> dict[str, bool]:
    """Every kind's keys, and whether each is a number."""
    fields = (item for kind in KINDS.values() for item in kind.model_fields.items())
    return {name: field.annotation in (float, float | None) for name, field in fields}


def read_devices(path: str | Path, sound: list[Device] | None = None) -> tuple[Device, ...]:
    """Empty cells take their defaults. Every problem is raised at once, and `sound` gets the rows that have none."""
    table = read_table(path, {name: _ALIASES.get(name, ()) for name in _keys()}, MAX_DEVICES)
    problems = list(table.problems)
    if absent := [name for name in _REQUIRED if name not in table.headers]:
        refuse([*problems, f"{table.source}: no column for {', '.join(absent)}; every device needs one"])
    numeric = [name for name, is_number in _keys().items() if is_number]
    numerals = Numerals(table, numeric)
    day_first = day_comes_first(row.cells.get(column) for row in table.rows for column in _TIMES)
    devices = [] if sound is None else sound
    first_lines: dict[str, int] = {}
    for row in table.rows:
        name = _label(row.cells.get("name", ""))
        if name and first_lines.setdefault(name, row.line) != row.line:
            problems.append(
                f"{table.place(row.line, 'name')}: {quoted(name)} is already on line {first_lines[name]}; "
                "give each device its own name"
            )
        if re.match(r"#\D", str(next(iter(row.cells.values())))):
            problems.append(f"{table.place(row.line)}: could be a device or a comment; remove the # or the line")
        elif device := _device(table, row, numerals, numeric, day_first, problems):
            devices.append(device)
    refuse(problems)
    return tuple(devices)


def _device(
    table: Table, row: Row, numerals: Numerals, numeric: list[str], day_first: bool | None, problems: list[str]
) -> Device | None:
    given: dict[str, object] = {}
    faults: dict[str, str] = {}
    for column, cell in row.cells.items():
        try:
            if (value := _value(column, cell, numerals, numeric, day_first)) is not None:
                given[column] = value
        except ValueError as error:
            faults[column] = str(error)
    kind, device = str(given.get("kind", "")), None
    if kind not in KINDS:
        faults["kind"] = f"{quoted(kind)} is not a kind of device; write one of {', '.join(KINDS)}"
    else:
        try:
            device = KINDS[kind].model_validate(given)
        except ValidationError as error:
            for found in causes(error):
                foreign = found["type"] == "extra_forbidden"
                text = f"a {kind} device has no such parameter; leave the cell empty" if foreign else explain(found)
                faults.setdefault(str(found["loc"][0]) if found["loc"] else "", text)
    problems += [f"{table.place(row.line, column)}: {fault}" for column, fault in faults.items()]
    return device


def _value(
    column: str, cell: Cell, numerals: Numerals, numeric: list[str], day_first: bool | None
) -> str | float | None:
    if column in numeric:
        suffix = column.rpartition("_")[2] if "_per_" not in column else ""
        return numerals.read(cell, suffix if suffix in ("kw", "kwh", "kva", "c", "") else "%")
    if column in _TIMES:
        moment = parse_time(cell, day_first)
        return str(moment.timetz() if moment.year == ANY_DAY.year else moment)
    if not isinstance(cell, str | int | float):
        raise ValueError(f"the spreadsheet turned this into the date {cell}; format the column as text and retype it")
    if re.search(r"[\x00-\x1f\x7f]", str(cell)):
        raise ValueError(f"{quoted(cell)} holds a control character; retype it")
    if column == "bus":  # pandas and spreadsheets give whole numbers decimals, or spaces between thousands
        whole = re.fullmatch(r"(\d+|\d{1,3}(?: \d{3})+)(?:[.,]00?)?", _label(cell))
        return whole[1].replace(" ", "") if whole else _label(cell)
    return (
        _label(cell)
        if column == "name"
        else re.sub(r"[ -]", "_" if column == "kind" else r"\g<0>", _label(cell).casefold())
    )


def _label(cell: Cell) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
