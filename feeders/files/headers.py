"""Finds the header of a table of times, whatever its columns are called: it is the row that dated rows follow."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from tdflex.feeders.files.tables import HEADER_WITHIN_ROWS, has_number, header_key, is_comment, starts_with_number
from tdflex.feeders.files.workbook import Cell, Line

ENOUGH_DATED_ROWS = 12  # no title has this many in a row, so the search for a header stops there

# The `header_key` of a column of times, such as "Interval Start (UTC)" or "Datum von".
TIME_NAME = re.compile(
    r"""(local|utc|gmt|period|interval|start|end|delivery|opr?)*
        (time(stamp|ofday)?|date(time)?|datum|zeit(stempel|punkt)?|uhrzeit|start|snapshot|utc|mtu|year|day|hour)
        (local|utc|gmt|start|beginning|end(ing)?|von|[cew]e?s?t|mmddyyyy)*
    """,
    re.VERBOSE,
)
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_STARTS_AS_TIME = re.compile(
    rf"""((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\ )?
        ( \d\d\d\d [-/. ]\ ? \d\d? [-/. ]\ ? \d\d? (?!\d)                          # 2026-07-15
        | \d\d? (?P<mark>[-/.])\ ? \d\d? (?P=mark)\ ? (\d\d\d\d|\d\d) (?!\d)       # 15.07.2026 or 7/15/26
        | (19|20)\d\d [01]\d [0-3]\d (?![\d.,])                                    # 20260715
        | \d\d?:\d\d                                                               # 8:00
        | \d\d?\ ?[ap]\.?m                                                         # 8 am
        | \d\d? (st|nd|rd|th)? [-/. ]* {_MONTH_NAME} [-/., ]* \d\d                 # 15 July 2026
        | {_MONTH_NAME} [-/. ]* \d\d? (st|nd|rd|th)? [-/, ]+ \d\d                  # July 15, 2026
        )
        [^;|]*    # a cell that holds one of these delimiters is a row that was split at the wrong one
    """,
    re.IGNORECASE | re.VERBOSE,
)
_YEAR_MONTH_DAY = re.compile(r"(^|\|)(19|20)\d\d\|\d\d?\|\d\d?\|")  # 2026|7|15| in a row's cells, joined with |


class HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores compare field by field, so the strongest evidence is first."""

    dated_row_follows: bool = False
    names_a_time: bool = False
    spans_first_row: bool = False
    ends_with_word: bool = False
    is_not_comment: bool = False
    filled_cells: int = 0
    has_no_units_row: bool = False

    @property
    def main_evidence(self) -> tuple[bool, bool]:
        return self.dated_row_follows, self.names_a_time


@dataclass(frozen=True)
class Head:
    """The top of a table, down to its first row of values."""

    above: list[Line]  # the title or metadata
    line: int  # of the header
    names: list[Cell]
    units: list[Cell]  # empty unless a row of units follows the header
    first_line: int  # of the values, or 0 if there are none
    score: HeaderScore = HeaderScore()  # noqa: RUF009


def looks_like_time(cell: Cell) -> bool:
    """Whether a cell begins as a date or a time of day does. It may still fail to parse."""
    if isinstance(cell, int | float):
        return False
    return _STARTS_AS_TIME.fullmatch(str(cell)[:100].removeprefix("'")) is not None


def is_dated(cells: list[Cell]) -> bool:
    """Whether a row has a time, or a year, a month and a day in cells of their own."""
    if len(cells) < 2 or str(cells[0]).startswith("#"):
        return False
    if any(map(looks_like_time, cells)):
        return True
    return _YEAR_MONTH_DAY.search("|".join(map(str, cells))) is not None


def find_head(lines: Iterable[Line]) -> Head | None:
    """The likeliest head. Any row near the top that has two cells or more, and no date, may be the header."""
    rows: list[Line] = []
    dated: list[bool] = []
    for line, cells in itertools.islice(lines, HEADER_WITHIN_ROWS):
        rows.append((line, cells))
        dated.append(is_dated(cells))
        if sum(dated[-ENOUGH_DATED_ROWS:]) == ENOUGH_DATED_ROWS:
            break
    heads = [_head_at(at, rows, dated) for at, (_, cells) in enumerate(rows) if len(cells) >= 2 and not dated[at]]
    return max(heads, key=lambda head: head.score, default=None)


def _head_at(at: int, rows: list[Line], dated: list[bool]) -> Head:
    """The head that the table has if `rows[at]` is its header."""
    line, names = rows[at]
    cells = [row_cells for _, row_cells in rows]
    below = [i for i in range(at + 1, len(rows)) if not is_comment(cells[i]) and cells[i] != names]

    units: list[Cell] = []
    if len(below) > 1 and not dated[below[0]] and dated[below[1]] and _could_be_units(cells[below[0]]):
        units = cells[below.pop(0)]

    first_line, first_cells = rows[below[0]] if below else (0, [])
    dated_row_follows = bool(below) and dated[below[0]]
    score = HeaderScore(
        dated_row_follows=dated_row_follows,
        names_a_time=any(TIME_NAME.fullmatch(header_key(name)) for name in names),
        spans_first_row=dated_row_follows and not any(first_cells[len(names) :]),
        ends_with_word=not starts_with_number(names[-1]),
        is_not_comment=not str(names[0]).startswith("#"),
        filled_cells=len(names) - names.count(""),
        has_no_units_row=not units,
    )
    return Head(rows[:at], line, names, units, first_line, score)


def _could_be_units(cells: list[Cell]) -> bool:
    return len(cells) > 1 and not has_number(cells)
