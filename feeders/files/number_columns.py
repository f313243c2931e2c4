"""Reads a column of a sheet as numbers: all at once if it shows its own decimal mark, and otherwise cell by cell."""

import itertools
import re
from typing import Any

import numpy as np

from tdflex.feeders.files.error_text import refuse
from tdflex.feeders.files.numerals import UNIT, Numerals
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import trim, trim_cell
from tdflex.feeders.files.workbook import Cell

EVIDENCE_CELLS = 500_000  # how much of the whole sheet is searched for the file's decimal mark
SAMPLE_CELLS = 200  # enough to tell a column of numbers from one of words

_EXAMPLE_NUMBER = {"point": "1,000.5", "comma": "1.000,5"}  # for each value of the key decimal
_NO_VALUE = frozenset(("", "-", "--", "N/A", "n/a", "NA", "n/e", "#N/A", "NaN", "nan", "null"))
_LOOKS_LIKE_NUMBER = re.compile(rf"'?[-+\u2212]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)? ?({UNIT})?")  # -1,234.5 kW or 1e3


def holds_numbers(sheet: Sheet, column: int) -> bool:
    """Whether most of the column's filled cells are numbers."""
    texts = (trim(str(cell)) for cell in sheet.columns[column])
    filled = (text for text in texts if text not in _NO_VALUE)
    sample = list(itertools.islice(filled, SAMPLE_CELLS))
    numbers = [text for text in sample if _LOOKS_LIKE_NUMBER.fullmatch(text[:100])]
    return 2 * len(numbers) > len(sample)


def read_numbers(sheet: Sheet, column: int, unit: str = "", decimal: str | None = None) -> np.ndarray:
    """The column's values, with NaN where a cell says that it has none.

    Parameters
    ----------
    unit : a unit that a cell may repeat after its number. With "%", the cell 50% is 0.5.
    decimal : "point" or "comma". It settles numbers such as 1.234 where the column itself does not.
    """
    cells = sheet.columns[column]
    at_once = _read_at_once(cells)
    if at_once is not None:
        return at_once

    numerals = _numerals_for(sheet, column, decimal)
    values: dict[Cell, float | None] = {}
    errors: dict[Cell, str] = {}
    for cell in set(cells):
        trimmed = trim_cell(cell)
        try:
            values[cell] = None if trimmed in _NO_VALUE else numerals.read(trimmed, unit)
        except ValueError as error:
            errors[cell] = str(error)
            if "ambiguous" in str(error):
                errors[cell] += ", or set the series key decimal to point or comma"
    problems = [f"{sheet.place(row, column)}: {errors[cell]}" for row, cell in enumerate(cells) if cell in errors]
    refuse(problems if len(problems) < len(cells) else problems[:1])  # a whole column in one form is one problem
    return np.array([values[cell] for cell in cells], float)


def _numerals_for(sheet: Sheet, column: int, decimal: str | None) -> Numerals:
    """A reader that takes the decimal mark from the column, and from `decimal` or else the other columns."""
    evidence = set(sheet.columns[column])
    if decimal:
        evidence.add(_EXAMPLE_NUMBER[decimal])
    else:
        rows = EVIDENCE_CELLS // len(sheet.columns)
        for other in sheet.columns:
            evidence.update(other[:rows])
    return Numerals.among(map(trim_cell, evidence), sheet.delimiter)


def _read_at_once(cells: list[Any]) -> np.ndarray | None:
    """The quick way, for a column of bare numbers whose decimal mark is beyond doubt. None for any other column."""
    has_value: np.ndarray | slice = slice(None)
    filled = cells
    if not _NO_VALUE.isdisjoint(cells):
        has_value = ~np.fromiter(map(_NO_VALUE.__contains__, cells), bool)
        filled = list(itertools.compress(cells, has_value))
    try:
        text = "\n".join(filled)
        other_characters = text.encode().translate(None, delete=b"0123456789+-.,eE \n")
        if other_characters:
            return None
        decimal = _decimal_mark(text)
        if decimal is None:
            return None
        if "," in text:
            thousands = "," if decimal == "." else "."
            filled = text.replace(thousands, "").replace(",", ".").split("\n")
        values = np.full(len(cells), np.nan)
        values[has_value] = np.fromiter(map(float, filled), float, len(filled))
    except (TypeError, ValueError):  # a workbook's cells, or a cell that is not a number
        return None
    return None if np.isinf(values).any() else values


def _decimal_mark(text: str) -> str | None:
    """The decimal mark of numbers that are on a line each. None unless one shows it beyond doubt, and all agree."""
    if "." not in text and "," not in text:
        return "."
    if "," not in text:
        return "." if _cannot_mark_thousands(".", text) else None
    if "." not in text:
        return "," if _cannot_mark_thousands(",", text) else None
    if _all_grouped_as(text, thousands=",", decimal="."):
        return "."
    if _all_grouped_as(text, thousands=".", decimal=","):
        return ","
    return None


def _cannot_mark_thousands(mark: str, text: str) -> bool:
    evidence = rf"""[{mark}](?!\d\d\d\b)         # 1.5: not followed by exactly three digits
                  | (?<![\d{mark}])0[{mark}]     # 0.125
                  | \d{{4}}[{mark}]              # 1234.567
                """
    return re.search(evidence, text, re.VERBOSE) is not None


def _all_grouped_as(text: str, thousands: str, decimal: str) -> bool:
    """Whether every number has the form 1,234.5 or 1234.5 with these marks, and one of them has both marks."""
    whole_part = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}]\d\d\d)+|\d+)"
    number = rf"[-+]?{whole_part}(?:[{decimal}]\d+)?"
    if not re.fullmatch(rf"(?:{number}\n)*+", text + "\n"):
        return False
    return re.search(rf"[{thousands}]\d\d\d[{decimal}]", text) is not None
