"""Finds the header of a table of times, whatever its columns are called: it is the row that dated rows follow."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass

from tdflex.feeders.files.tables import HEADER_WITHIN_ROWS, header_key, is_comment
from tdflex.feeders.files.workbook import Cell, Line

ENOUGH_DATED_ROWS = 12  # more in a row than any title has

TIME_NAME = re.compile(
    r"(local|utc|gmt|period|interval|start|end|delivery|opr?)*"
    r"(time(stamp|ofday)?|date(time)?|datum|zeit(stempel|punkt)?|uhrzeit|start|snapshot|utc|mtu|year|day|hour)"
    r"(local|utc|gmt|start|beginning|end(ing)?|von|[cew]e?s?t|mmddyyyy)*"
)
_NAMED_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(\d{4}[-/. ] ?\d\d?[-/. ] ?\d\d?(?!\d)|\d\d?([-/.]) ?\d\d?\4 ?(\d{4}|\d\d)(?!\d)"
    r"|(19|20)\d\d[01]\d[0-3]\d(?![\d.,])|\d\d?:\d\d|\d\d? ?[ap]\.?m"
    rf"|\d\d?(st|nd|rd|th)?[-/. ]*{_NAMED_MONTH}[-/., ]*\d\d"
    rf"|{_NAMED_MONTH}[-/. ]*\d\d?(st|nd|rd|th)?[-/, ]+\d\d)[^;|]*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Head:
    """`first_line` is where the rows of values begin. The likeliest header has the highest `score`."""

    above: list[Line]
    line: int
    names: list[Cell]
    units: list[Cell]
    first_line: int
    score: tuple[int, ...] = ()


def looks_like_time(cell: Cell) -> bool:
    return not isinstance(cell, int | float) and _TIME.fullmatch(str(cell)[:100].removeprefix("'")) is not None


def is_dated(cells: list[Cell]) -> bool:
    """Whether a row has a time, or a year and a month in cells of their own."""
    if len(cells) < 2 or str(cells[0]).startswith("#"):
        return False
    return any(map(looks_like_time, cells)) or bool(
        re.search(r"(^|\|)(19|20)\d\d\|\d\d?\|\d\d?\|", "|".join(map(str, cells)))
    )


def find_head(lines: Iterable[Line]) -> Head | None:
    rows: list[Line] = []
    dated: list[bool] = []
    for row in itertools.islice(lines, HEADER_WITHIN_ROWS):
        rows.append(row)
        dated.append(is_dated(row[1]))
        if sum(dated[-ENOUGH_DATED_ROWS:]) == ENOUGH_DATED_ROWS:
            break
    heads = []
    for at, (line, names) in enumerate(rows):
        named = any(TIME_NAME.fullmatch(header_key(name)) for name in names)
        if len(names) < 2 or dated[at]:
            continue
        below = [i for i in range(at + 1, len(rows)) if not is_comment(rows[i][1]) and rows[i][1] != names]
        units: list[Cell] = []
        if len(below) > 1 and not dated[below[0]] and dated[below[1]] and _could_be_units(rows[below[0]][1]):
            units = rows[below.pop(0)][1]
        followed = bool(below) and dated[below[0]]
        filled = len(names) - names.count("")
        fits = followed and not any(rows[below[0]][1][len(names) :])
        worded = not re.match(r"[-+.,]*\d", str(names[-1]))
        score = (followed, named, fits, worded, not str(names[0]).startswith("#"), filled, not units)
        heads.append(Head(rows[:at], line, names, units, rows[below[0]][0] if below else 0, score))
    return max(heads, key=lambda head: head.score, default=None)


def _could_be_units(cells: list[Cell]) -> bool:
    return len(cells) > 1 and not any(re.match(r"[-+.,]*\d", str(cell)) for cell in cells[1:])
