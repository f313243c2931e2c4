"""A whole column of a sheet as numbers: at once where it shows its own decimal mark, and else cell by cell."""

import itertools
import re
from typing import Any

import numpy as np

from tdflex.feeders.files.error_text import refuse
from tdflex.feeders.files.numerals import Numerals
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import trim
from tdflex.feeders.files.workbook import Cell

WITNESS_CELLS = 500_000  # how much of the other columns is searched for the file's decimal mark
SAMPLE_CELLS = 200  # enough to tell a column of numbers from one of words

_SHOWING: dict[str, list[Cell]] = {"point": ["1,000.5"], "comma": ["1.000,5"]}
_GAPS = frozenset(("", "-", "--", "N/A", "n/a", "NA", "n/e", "#N/A", "NaN", "nan", "null"))
_NUMBER = re.compile(r"'?[-+\u2212]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)? ?(%|°?[A-Za-z]{1,3})?")


def holds_numbers(sheet: Sheet, column: int) -> bool:
    """Whether most of the column's filled cells are numbers."""
    filled = (text for cell in sheet.columns[column] if (text := trim(str(cell))) not in _GAPS)
    sample = list(itertools.islice(filled, SAMPLE_CELLS))
    return 2 * sum(bool(_NUMBER.fullmatch(text[:100])) for text in sample) > len(sample)


def read_numbers(sheet: Sheet, column: int, unit: str = "", decimal: str | None = None) -> np.ndarray:
    """NaN where a cell says that it has no value. A cell may repeat `unit`; "%" marks a share of one.

    `decimal`, "point" or "comma", settles numbers such as 1.234 where the column itself does not.
    """
    cells = sheet.columns[column]
    if (values := _at_once(cells)) is not None:
        return values
    others = (
        [_SHOWING[decimal]] if decimal else [other[: WITNESS_CELLS // len(sheet.columns)] for other in sheet.columns]
    )
    witnesses = set(cells).union(*others)
    numerals = Numerals.among(map(_tidy, witnesses), sheet.delimiter)
    found: dict[Cell, float | None] = {}
    faults: dict[Cell, str] = {}
    for cell in set(cells):
        try:
            found[cell] = None if _tidy(cell) in _GAPS else numerals.read(_tidy(cell), unit)
        except ValueError as error:
            faults[cell] = str(error) + ", or set the series key decimal to point or comma" * (
                "ambiguous" in str(error)
            )
    problems = [f"{sheet.place(row, column)}: {faults[cell]}" for row, cell in enumerate(cells) if cell in faults]
    refuse(problems if len(problems) < len(cells) else problems[:1])  # a whole column in one form is one problem
    return np.array([found[cell] for cell in cells], float)


def _tidy(cell: Cell) -> Cell:
    return trim(cell) if isinstance(cell, str) else cell


def _at_once(cells: list[Any]) -> np.ndarray | None:
    gap = None if _GAPS.isdisjoint(cells) else np.fromiter(map(_GAPS.__contains__, cells), bool)
    filled = cells if gap is None else list(itertools.compress(cells, ~gap))
    try:
        text = "\n".join(filled)
        if text.encode().translate(None, b"0123456789+-.,eE \n"):
            return None
        decimal = _decimal_mark(text)
        if decimal is None:
            return None
        if "," in text:
            filled = text.replace("," if decimal == "." else ".", "").replace(",", ".").split("\n")
        values = np.full(len(cells), np.nan)
        values[slice(None) if gap is None else ~gap] = np.fromiter(map(float, filled), float, len(filled))
    except (TypeError, ValueError):  # a workbook's cells, or one that is no number
        return None
    return None if np.isinf(values).any() else values


def _decimal_mark(text: str) -> str | None:
    """Of numbers on a line each. None unless one shows the mark beyond doubt, and all agree with it."""
    if "." not in text and "," not in text:
        return "."
    for decimal, group in (".,", ",."):
        if decimal not in text:
            continue
        if group not in text:
            shown = re.search(rf"[{decimal}](?!\d\d\d\b)|(?<![\d{decimal}])0[{decimal}]|\d{{4}}[{decimal}]", text)
            return decimal if shown else None
        number = rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group}]\d\d\d)+|\d+)(?:[{decimal}]\d+)?"
        if re.fullmatch(rf"(?:{number}\n)*+", text + "\n") and re.search(rf"[{group}]\d\d\d[{decimal}]", text):
            return decimal
    return None
