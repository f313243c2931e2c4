"""Numbers as people write them. `1.234` and `1,234` are read only where the rest of the file settles them."""

import math
import re
from collections.abc import Collection, Iterable
from typing import Self

from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.files.tables import Table
from tdflex.feeders.files.workbook import Cell

_ABSENT = ("", "-", "na", "n/a", "nan", "null", "none")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2014\u2019", "---'")


class Numerals:
    """Reads the numbers in some columns of a table."""

    def __init__(self, table: Table, columns: Collection[str]) -> None:
        cells = {cell for row in table.rows for column, cell in row.cells.items() if column in columns}
        self._learn(cells, table.delimiter)

    @classmethod
    def among(cls, cells: Iterable[Cell], delimiter: str) -> Self:
        """For cells that are not in a `Table`."""
        numerals = cls.__new__(cls)
        numerals._learn(cells, delimiter)
        return numerals

    def _learn(self, cells: Iterable[Cell], delimiter: str) -> None:
        self._decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()
        for text in (_split_unit(cell)[0] for cell in cells if isinstance(cell, str)):
            if _EITHER.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                self._group_marks.add(grouped["group"])
                text = text.replace(grouped["group"], "")
            if _PLAIN.fullmatch(text):
                self._decimal_marks.update(set(text) & {".", ","})
        if not self._decimal_marks and delimiter != ";":  # semicolons are the sign of a decimal-comma locale
            self._decimal_marks = {"."} - self._group_marks

    def read(self, cell: Cell, unit: str = "") -> float | None:
        """None for a cell that says it has no value. The cell may repeat `unit`; "%" marks a share of one."""
        if isinstance(cell, int | float):
            value = float(cell)
        else:
            if str(cell).translate(_TYPOGRAPHY).casefold() in _ABSENT:
                return None
            text, suffix = _split_unit(str(cell))
            value = self._parse(text, cell)
            if suffix and suffix.casefold().lstrip("°") != unit.casefold():
                raise ValueError(f"{quoted(cell)} is not in this column's unit; convert it, and write the number alone")
            if suffix == "%":
                value = float(f"{value / 100:.15g}")
        if not math.isfinite(value):
            raise ValueError(f"{quoted(cell)} is too large; write a finite number")
        return value

    def _parse(self, text: str, cell: Cell) -> float:
        if either := _EITHER.fullmatch(text):
            mark = either[1]
            if self._decimal_marks == {mark} and mark not in self._group_marks:
                return float(text.replace(",", "."))
            if mark in self._group_marks and mark not in self._decimal_marks:
                return float(text.replace(mark, ""))
            raise ValueError(
                f"{quoted(cell)} is ambiguous: {mark!r} could mark decimals or thousands in this file; "
                f"write {text}0 or {text.replace(mark, '')}"
            )
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped["group"], "")
        if not _PLAIN.fullmatch(text):
            raise ValueError(f"{quoted(cell)} is not a number; write one such as 0.5")
        return float(text.replace(",", "."))


def _split_unit(cell: str) -> tuple[str, str]:
    text = cell.translate(_TYPOGRAPHY).removeprefix("'")  # a spreadsheet's mark for a number kept as text
    unit = re.search(r"(?<=[\d ])(%|°?[A-Za-z]{1,3})$", text)
    return (text[: unit.start()].strip(), unit[1]) if unit else (text, "")
