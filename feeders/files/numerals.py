"""Numbers as people write them. `1.234` and `1,234` are read only where the rest of the file settles them."""

import math
import re
from collections.abc import Collection, Iterable
from typing import Self

from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.files.tables import Table
from tdflex.feeders.files.workbook import Cell

UNIT = r"%|°?[A-Za-z]{1,3}"  # what may follow a number in its cell: %, kW or °C

_NO_VALUE = ("", "-", "na", "n/a", "nan", "null", "none")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")  # 1.234 or 12,345
_UNGROUPED = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")  # 1234.5, 0,5 or 1e-3
_GROUPED = re.compile(
    r"""[-+]? [1-9]\d{0,2} (?P<thousands>[., '])\d{3}    # 1,234 or 1 234
        (?: (?P=thousands)\d{3} )*                       # more groups, with the same mark
        (?: (?!(?P=thousands)) [.,]\d+ )?                # decimals, with another mark
    """,
    re.VERBOSE,
)
_TRAILING_UNIT = re.compile(rf"(?<=[\d ])({UNIT})$")
_ASCII_PUNCTUATION = str.maketrans("\u2212\u2013\u2014\u2019", "---'")  # minus sign, dashes and curly apostrophe


class Numerals:
    """Reads the numbers in some `columns` of a table, with the decimal and thousands marks that those columns show.

    For example, 1.234 is read as 1234 beside 2.345,6 and as 1.234 beside 0.5. Beside both, it is an error.
    """

    def __init__(self, table: Table, columns: Collection[str]) -> None:
        cells = {cell for row in table.rows for column, cell in row.cells.items() if column in columns}
        self._find_marks(cells, table.delimiter)

    @classmethod
    def among(cls, cells: Iterable[Cell], delimiter: str) -> Self:
        """A reader for cells that are not in a `Table`."""
        numerals = cls.__new__(cls)
        numerals._find_marks(cells, delimiter)
        return numerals

    def _find_marks(self, cells: Iterable[Cell], delimiter: str) -> None:
        self._decimal_marks: set[str] = set()
        self._thousands_marks: set[str] = set()
        for cell in cells:
            if not isinstance(cell, str):
                continue
            text, _ = _split_unit(cell)
            if _AMBIGUOUS.fullmatch(text):
                continue
            grouped = _GROUPED.fullmatch(text)
            if grouped:
                self._thousands_marks.add(grouped["thousands"])
                text = text.replace(grouped["thousands"], "")
            if _UNGROUPED.fullmatch(text):
                self._decimal_marks.update(set(text) & {".", ","})
        if not self._decimal_marks and delimiter != ";":  # semicolons are the sign of a decimal-comma locale
            self._decimal_marks = {"."} - self._thousands_marks

    def read(self, cell: Cell, unit: str = "") -> float | None:
        """The cell's value, or None if it says that it has none.

        The cell may repeat `unit` after its number. With the unit "%", the cell 50% is 0.5. A cell that cannot be
        read raises ValueError, with a message for the user.
        """
        if isinstance(cell, int | float):
            value = float(cell)
        elif str(cell).translate(_ASCII_PUNCTUATION).casefold() in _NO_VALUE:
            return None
        else:
            text, its_unit = _split_unit(str(cell))
            value = self._parse(text, cell)
            if its_unit and its_unit.casefold().lstrip("°") != unit.casefold():
                raise ValueError(f"{quoted(cell)} is not in this column's unit; convert it, and write the number alone")
            if its_unit == "%":
                value = float(f"{value / 100:.15g}")  # rounded, so that 1.1% equals 0.011
        if not math.isfinite(value):
            raise ValueError(f"{quoted(cell)} is too large; write a finite number")
        return value

    def _parse(self, text: str, cell: Cell) -> float:
        ambiguous = _AMBIGUOUS.fullmatch(text)
        if ambiguous:
            mark = ambiguous["mark"]
            if self._decimal_marks == {mark} and mark not in self._thousands_marks:
                return float(text.replace(",", "."))
            if mark in self._thousands_marks and mark not in self._decimal_marks:
                return float(text.replace(mark, ""))
            raise ValueError(
                f"{quoted(cell)} is ambiguous: {mark!r} could mark decimals or thousands in this file; "
                f"write {text}0 or {text.replace(mark, '')}"
            )
        grouped = _GROUPED.fullmatch(text)
        if grouped:
            text = text.replace(grouped["thousands"], "")
        if not _UNGROUPED.fullmatch(text):
            raise ValueError(f"{quoted(cell)} is not a number; write one such as 0.5")
        return float(text.replace(",", "."))


def _split_unit(cell: str) -> tuple[str, str]:
    """Split "5 kW" into "5" and "kW"."""
    text = cell.translate(_ASCII_PUNCTUATION).removeprefix("'")  # a spreadsheet's mark for a number kept as text
    unit = _TRAILING_UNIT.search(text)
    if not unit:
        return text, ""
    return text[: unit.start()].strip(), unit[1]
