"""The cells of an .xlsx workbook, as the person who saved it saw them."""

import io
import warnings
import zipfile
from datetime import date, time, timedelta
from typing import Any

from flexcore.errors import InputError

MAX_UNPACKED_MB = 100
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx and .xls files begin

Cell = str | float | date | time  # an empty cell is ""
Line = tuple[int, list[Cell]]  # a line number, from 1, and the cells on that line


def read_sheets(data: bytes, source: str) -> dict[str, list[Line]]:
    """The rows of each visible sheet, by its name."""
    formulas = _open(data, source, data_only=False)
    has_formulas = any(cell.data_type == "f" for sheet in formulas.worksheets for cell in sheet._cells.values())
    values = _open(data, source, data_only=True) if has_formulas else formulas
    return {
        sheet.title: _lines(sheet, formulas[sheet.title], source)
        for sheet in values.worksheets
        if sheet.sheet_state == "visible"
    }


def _open(data: bytes, source: str, data_only: bool) -> Any:
    """The openpyxl workbook. With `data_only`, a formula's cell holds the result that was saved with it."""
    import openpyxl  # slow to import, and most tables are CSV

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked_mb = sum(member.file_size for member in archive.infolist()) / 2**20
        if unpacked_mb <= MAX_UNPACKED_MB:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, never values
                return openpyxl.load_workbook(io.BytesIO(data), data_only=data_only, keep_links=False)
    except Exception as error:  # openpyxl lets through whatever its zip and XML layers raise
        raise InputError(f"{source}: not a readable workbook ({error}); save it as .xlsx or CSV") from None
    raise InputError(f"{source}: unpacks to more than the limit of {MAX_UNPACKED_MB} MB; save the table as CSV")


def _lines(sheet: Any, formulas: Any, source: str) -> list[Line]:
    """The rows that hold anything, from the first column that does."""
    rows = _filled_cells(sheet, formulas, source)
    for merged in sheet.merged_cells.ranges:  # a value merged down several rows belongs to each of them
        value = rows.get(merged.min_row, {}).get(merged.min_col, "")
        for row in range(merged.min_row, merged.max_row + 1):
            if row in rows:
                rows[row][merged.min_col] = value
    first_column = min((min(cells) for cells in rows.values()), default=1)
    lines = []
    for row, cells in sorted(rows.items()):
        lines.append((row, [cells.get(column, "") for column in range(first_column, max(cells) + 1)]))
    return lines


def _filled_cells(sheet: Any, formulas: Any, source: str) -> dict[int, dict[int, Cell]]:
    """The values by row and column. `formulas` is the same sheet, with its formulas in place of their results."""
    rows: dict[int, dict[int, Cell]] = {}
    # `iter_rows` would visit billions of empty cells if one far corner of the sheet had been formatted.
    for (row, column), cell in sheet._cells.items():
        if cell.value is not None:
            rows.setdefault(row, {})[column] = _value(cell.value)
        elif cell.data_type == "n" and formulas.cell(row, column).data_type == "f":
            raise InputError(
                f"{source}, sheet {sheet.title}, cell {cell.coordinate}: the formula has no saved result; "
                "open the workbook in a spreadsheet and save it again"
            )
    return rows


def _value(value: Any) -> Cell:
    if isinstance(value, timedelta):  # a time of day in a duration's format
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float | date | time) and not isinstance(value, bool):
        return value
    return str(value)
