"""Reading a table that has a row for each device, and a column for each of the devices' keys."""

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

_REQUIRED_COLUMNS = tuple(name for name, field in Device.model_fields.items() if field.is_required())
_TIME_COLUMNS = ("arrive", "depart")
_ALIASES = {
    "arrive": ("arrival", "arrival time"),
    "depart": ("departure", "departure time"),
    "name": ("device", "device name", "id"),
    "kind": ("type",),
    "phase": ("phases",),
    "power_factor": ("pf",),
}
_UNIT_SUFFIXES = ("kw", "kwh", "kva", "c")

_COMMENT = re.compile(r"#\D")  # whereas "#1" is a name
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")
# pandas and spreadsheets give whole numbers decimals, or spaces between thousands: "1234.0", "1 234,00".
_WHOLE_NUMBER = re.compile(r"(?P<digits>\d+|\d{1,3}(?: \d{3})+)(?:[.,]00?)?")


def read_devices(path: str | Path, valid: list[Device] | None = None) -> tuple[Device, ...]:
    """Read a table of devices. An empty cell takes its key's default.

    Parameters
    ----------
    path : a text table or a spreadsheet.
    valid : a list to which each device that could be read is added, so that the caller has them after an error too.

    Raises
    ------
    InputError
        With every problem of the table at once.
    """
    is_numeric = _columns()
    aliases = {column: _ALIASES.get(column, ()) for column in is_numeric}
    table = read_table(path, aliases, MAX_DEVICES)
    absent = [column for column in _REQUIRED_COLUMNS if column not in table.headers]
    if absent:
        refuse([*table.problems, f"{table.source}: no column for {', '.join(absent)}; every device needs one"])

    reader = _RowReader(table, numeric_columns=[column for column in is_numeric if is_numeric[column]])
    devices = [] if valid is None else valid
    for row in table.rows:
        device = reader.read(row)
        if device is not None:
            devices.append(device)
    refuse([*table.problems, *reader.problems])
    return tuple(devices)


def _columns() -> dict[str, bool]:
    """The keys of every kind of device, and whether each is a number."""
    is_numeric = {}
    for kind in KINDS.values():
        for name, field in kind.model_fields.items():
            is_numeric[name] = field.annotation in (float, float | None)
    return is_numeric


class _RowReader:
    """Makes a device of each row, and gathers the problems. Number and date formats are inferred from all rows."""

    def __init__(self, table: Table, numeric_columns: list[str]) -> None:
        self._table = table
        self._numeric_columns = numeric_columns
        self._numerals = Numerals(table, numeric_columns)
        self._day_first = day_comes_first(row.cells.get(column) for row in table.rows for column in _TIME_COLUMNS)
        self._line_of_name: dict[str, int] = {}
        self.problems: list[str] = []

    def read(self, row: Row) -> Device | None:
        self._check_name_is_new(row)
        first_cell = next(iter(row.cells.values()))
        if _COMMENT.match(str(first_cell)):
            place = self._table.place(row.line)
            self.problems.append(f"{place}: could be a device or a comment; remove the # or the line")
            return None

        keys: dict[str, object] = {}
        errors: dict[str, str] = {}  # the first for each column
        for column, cell in row.cells.items():
            try:
                value = self._read_cell(column, cell)
            except ValueError as error:
                errors[column] = str(error)
                continue
            if value is not None:
                keys[column] = value
        device = _make_device(keys, errors)
        self.problems += [f"{self._table.place(row.line, column)}: {text}" for column, text in errors.items()]
        return device

    def _check_name_is_new(self, row: Row) -> None:
        name = _as_text(row.cells.get("name", ""))
        if not name:
            return
        first_line = self._line_of_name.setdefault(name, row.line)
        if first_line != row.line:
            self.problems.append(
                f"{self._table.place(row.line, 'name')}: {quoted(name)} is already on line {first_line}; "
                "give each device its own name"
            )

    def _read_cell(self, column: str, cell: Cell) -> str | float | None:
        """The cell's value, or None if it says that it has none. Raises ValueError if it cannot be read."""
        if column in self._numeric_columns:
            return self._numerals.read(cell, _unit_of(column))
        if column in _TIME_COLUMNS:
            moment = parse_time(cell, self._day_first)
            has_date = moment.year != ANY_DAY.year
            return str(moment if has_date else moment.timetz())
        return _read_word(column, cell)


def _make_device(keys: dict[str, object], errors: dict[str, str]) -> Device | None:
    """The device with these keys. If there is none, the reasons are added to `errors`, by column."""
    kind = str(keys.get("kind", ""))
    if kind not in KINDS:
        errors["kind"] = f"{quoted(kind)} is not a kind of device; write one of {', '.join(KINDS)}"
        return None
    try:
        return KINDS[kind].model_validate(keys)
    except ValidationError as error:
        for cause in causes(error):
            column = str(cause["loc"][0]) if cause["loc"] else ""
            if cause["type"] == "extra_forbidden":
                errors.setdefault(column, f"a {kind} device has no such parameter; leave the cell empty")
            else:
                errors.setdefault(column, explain(cause))
        return None


def _unit_of(column: str) -> str:
    """The unit that a numeric cell may repeat. A column whose name has no unit holds a share, so it may have "%"."""
    if "_per_" in column:
        return ""
    suffix = column.rpartition("_")[2]
    return suffix if suffix in _UNIT_SUFFIXES else "%"


def _read_word(column: str, cell: Cell) -> str:
    """A cell that is neither a number nor a time, such as a name, a bus, a kind or a phase."""
    if not isinstance(cell, str | int | float):
        raise ValueError(f"the spreadsheet turned this into the date {cell}; format the column as text and retype it")
    text = _as_text(cell)
    if _CONTROL_CHARACTER.search(text):
        raise ValueError(f"{quoted(cell)} holds a control character; retype it")
    if column == "name":
        return text
    if column == "bus":
        number = _WHOLE_NUMBER.fullmatch(text)
        return number["digits"].replace(" ", "") if number else text
    if column == "kind":  # so that "Heat pump" and "heat-pump" are heat_pump
        return re.sub(r"[ -]", "_", text.casefold())
    return text.casefold()


def _as_text(cell: Cell) -> str:
    """The cell as text, without the ".0" that a spreadsheet's whole number would have."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)
