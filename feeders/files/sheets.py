"""A long table of times and values, held by column. For speed, only its irregular rows are looked at one by one."""

import csv
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted, refuse, suggestion
from tdflex.feeders.files.headers import Head, find_head, is_dated, looks_like_time
from tdflex.feeders.files.numerals import UNIT
from tdflex.feeders.files.tables import (
    DATA_ROW_CELLS,
    DELIMITERS,
    header_key,
    is_comment,
    require_one_sheet,
    split_rows,
    tidy_rows,
    trim,
    trim_cell,
    under_no_header,
)
from tdflex.feeders.files.text import decode
from tdflex.feeders.files.workbook import WORKBOOK_MARKS, Cell, Line, read_sheets

MAX_ROWS = 1_100_000  # two years of minutes
MAX_CELLS = 25_000_000  # at about 60 bytes each while the file is read
HEAD_CHARACTERS = 500_000  # enough for a title and the header of the widest table

_LOOKS_LIKE_VALUE = re.compile(rf" *[-+]?[.,\d ]*\d([eE][-+]?\d+)? ?({UNIT})? *")  # -1,234.5 kW or 1e3
_TOTALS = ("total", "sum", "summe", "average", "mean")

# Gives the delimiter and the head of a format whose files name no columns, or None for any other text.
HeadlessFormat = Callable[[str], tuple[str, Head] | None]


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells of a table, before they are read as numbers or times."""

    source: str  # the file's path, for messages
    delimiter: str  # "" for a workbook
    head: Head
    columns: list[list[Cell]]  # as written, untrimmed
    lines: np.ndarray  # the line number of each row
    remarks: list[Line]  # the totals and the rows of words below the header, which are not in `columns`

    @cached_property
    def headers(self) -> list[str]:
        return [str(name) for name in self.head.names]

    @cached_property
    def keys(self) -> list[str]:
        """The headers in lower case, with only their letters and digits."""
        return [header_key(name) for name in self.headers]

    @cached_property
    def title(self) -> str:
        """The text above the header."""
        return "\n".join(" ".join(map(str, cells)).strip() for _, cells in self.head.above)

    def label(self, column: int) -> str:
        """A header, with its unit if that has a row of its own."""
        unit = self.head.units[column] if column < len(self.head.units) else ""
        return f"{self.headers[column]} {unit}".strip()

    def place(self, row: int, column: int | None = None) -> str:
        """The start of a message about a row or a cell, such as "load.csv, line 7, column MW"."""
        place = f"{self.source}, line {self.lines[row]}"
        if column is None:
            return place
        return f"{place}, column {self.headers[column] or column + 1}"

    def find(self, pattern: str) -> int | None:
        """The first column whose whole entry in `keys` matches a regular expression."""
        return next((i for i, key in enumerate(self.keys) if re.fullmatch(pattern, key)), None)

    def choose(self, name: str, key: str) -> int:
        """The one column that `name` means. `key` is the scenario key that gave the name, for messages."""
        found = self._columns_named(name)
        if len(found) == 1:
            return found[0]
        place = f"{self.source}, line {self.head.line}"
        if found:
            names = listed(quoted(self.headers[i]) for i in found)
            raise InputError(f"{place}: {key} {quoted(name)} could be any of {names}; name one whole, or rename one")
        names = listed((repr(header) for header in self.headers if header), 30)
        remedy = f"set {key} to one of {names}"
        near = suggestion(name, self.headers)
        if near:
            remedy = f"{near} Or {remedy}"
        raise InputError(f"{place}: has no column {quoted(name)}; {remedy}")

    def _columns_named(self, name: str) -> list[int]:
        """Try the exact header, then any case and punctuation, then a header such as "Load [MW]" for "Load"."""
        wanted_key = header_key(name)
        before_bracket = re.compile(rf"{re.escape(trim(name))} ?[\[(]", re.IGNORECASE)
        return (
            [i for i, header in enumerate(self.headers) if header == trim(name)]
            or [i for i, key in enumerate(self.keys) if wanted_key and key == wanted_key]
            or [i for i, header in enumerate(self.headers) if before_bracket.match(header)]
        )


def parse_sheet(data: bytes, source: str, headless: HeadlessFormat = lambda _: None) -> Sheet:
    """Find the table in the content of a CSV file or a workbook. `source` is the file's path, for messages."""
    if data.startswith(WORKBOOK_MARKS):
        delimiter = ""
        head, rows = _workbook_table(read_sheets(data, source), source)
        lines, cells = _flatten(rows, len(head.names), source, delimiter)
    else:
        text = decode(data, source)
        delimiter, head = headless(text) or _delimiter_and_head(text[:HEAD_CHARACTERS], source)
        lines, cells = _split_body(text, head, delimiter, source)
    width = len(head.names)
    columns = [cells[i::width] for i in range(width)]
    sheet = _without_remarks(Sheet(source, delimiter, head, columns, lines, remarks=[]))
    if not len(sheet.lines):
        raise InputError(f"{source}: no values below the header on line {head.line}; add some")
    refuse(_misplaced_values(sheet))
    return sheet


def _delimiter_and_head(text: str, source: str) -> tuple[str, Head]:
    """The delimiter that gives the likeliest head, and that head."""
    heads: dict[str, Head] = {}
    for delimiter in DELIMITERS:
        if delimiter not in text:
            continue
        # Spaces part the words of any header, so they are tried last, and must give better evidence than the rest.
        to_beat = [head.score.main_evidence for head in heads.values()] if delimiter == " " else []
        if (True, True) in to_beat:
            continue
        head = find_head(split_rows(text, delimiter))
        if head and all(head.score.main_evidence > evidence for evidence in to_beat):
            heads[delimiter] = head
    best = max(heads, key=lambda delimiter: heads[delimiter].score, default="")
    return best, _require_rows(heads.get(best), source)


def _workbook_table(sheets: dict[str, list[Line]], source: str) -> tuple[Head, list[Line]]:
    """The head, and the rows below it, of the one sheet of a workbook that looks most like a table of times."""
    heads: dict[str, Head] = {}
    for name, rows in sheets.items():
        head = find_head(tidy_rows(rows))
        if head:
            heads[name] = head
    best = max((head.score.main_evidence for head in heads.values()), default=None)
    names = [name for name, head in heads.items() if head.score.main_evidence == best]
    require_one_sheet(names, source)
    head = _require_rows(heads[names[0]] if names else None, source)
    return head, [(line, cells) for line, cells in tidy_rows(sheets[names[0]]) if line >= head.first_line]


def _require_rows(head: Head | None, source: str) -> Head:
    if head is None:
        raise InputError(f"{source}: found no header row; add one that names a time column and the columns of values")
    if not head.first_line:
        raise InputError(f"{source}: no rows below the header on line {head.line}; add some")
    return head


def _check_size(rows: int, width: int, source: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source}: more than the limit of {MAX_ROWS:,} rows; keep only those that the study needs")
    if rows * width > MAX_CELLS:
        raise InputError(f"{source}: more than the limit of {MAX_CELLS:,} cells; keep only what the study needs")


def _split_body(text: str, head: Head, delimiter: str, source: str) -> tuple[np.ndarray, list[Cell]]:
    """The line number of each row below the head, and all the cells, row after row, by the quickest safe way."""
    width = len(head.names)
    skipped = head.first_line - 1
    body = "".join(text.split("\n", skipped)[skipped:]).rstrip("\n")
    _check_size(body.count("\n") + 1 - body.count("\n\n"), width, source)
    lines = body.split("\n")
    line_numbers = head.first_line + np.arange(len(lines))
    if "" in lines:
        line_numbers = line_numbers[np.fromiter(map(bool, lines), bool)]
        lines = list(filter(None, lines))

    if '"' not in body and delimiter != " ":
        # Once every line has the header's width, one split gives all the cells.
        delimiters = np.fromiter(map(str.count, lines, itertools.repeat(delimiter)), int, len(lines))
        for i in np.flatnonzero(delimiters != width - 1).tolist():
            fitted = _fit_to_width([*lines[i].split(delimiter)], width, f"{source}, line {line_numbers[i]}", delimiter)
            lines[i] = delimiter.join(map(str, fitted))
        return line_numbers, [*delimiter.join(lines).split(delimiter)]

    try:
        split_lines: list = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        split_lines = []
    if len(split_lines) == len(lines):
        rows = list(zip(line_numbers.tolist(), split_lines, strict=True))
    else:  # a cell spans lines, or a quote is not closed, and the slow reader tells which
        rows = list(split_rows("\n" * skipped + body, delimiter, strict_for=source))
    return _flatten(rows, width, source, delimiter)


def _flatten(rows: Sequence[Line], width: int, source: str, delimiter: str) -> tuple[np.ndarray, list[Cell]]:
    """The line number of each row, and `width` cells for each, row after row."""
    _check_size(len(rows), width, source)
    flat: list[Cell] = []
    for line, cells in rows:
        if len(cells) != width:
            cells = _fit_to_width(cells, width, f"{source}, line {line}", delimiter)
        flat += cells
    return np.array([line for line, _ in rows], int), flat


def _fit_to_width(cells: list[Cell], width: int, place: str, delimiter: str) -> list[Cell]:
    """Pad a short row, or cut a long one. Only a remark or a comment may lose a filled cell."""
    stray = [cell for cell in cells[width:] if trim(str(cell))]
    if stray and not _is_remark(cells) and not is_comment(cells):
        raise InputError(under_no_header(place, stray[0], delimiter))
    return cells[:width] + [""] * (width - len(cells))


def _is_remark(cells: Sequence[Cell]) -> bool:
    """Whether a row is a total, or has neither a time nor a number, as in "Source: a meter"."""
    if header_key(cells[0]) in _TOTALS:
        return True
    return not any(looks_like_time(cell) or _LOOKS_LIKE_VALUE.fullmatch(str(cell)[:100]) for cell in cells)


def _without_remarks(sheet: Sheet) -> Sheet:
    """Drop the empty rows, comments and repeated headers, and move the remarks to `remarks`."""
    keep = np.ones(len(sheet.lines), bool)
    remarks = []
    for row in _rows_without_time(sheet):
        line = int(sheet.lines[row])
        cells = [trim_cell(column[row]) for column in sheet.columns]
        if all(cell == "" for cell in cells) or is_comment(cells) or cells == sheet.head.names:
            keep[row] = False
        elif _is_remark(cells):
            keep[row] = False
            remarks.append((line, cells))
    if keep.all():
        return sheet
    kept = np.flatnonzero(keep).tolist()
    columns = [[column[row] for row in kept] for column in sheet.columns]
    return replace(sheet, columns=columns, lines=sheet.lines[keep], remarks=remarks)


def _rows_without_time(sheet: Sheet) -> list[int]:
    """The rows that have other text in the first column of times, or in the first column if none has times."""
    times = next((column for column in sheet.columns if column and looks_like_time(column[0])), sheet.columns[0])
    # If the first and the last cell in alphabetical order start with a digit, so do all.
    if sheet.delimiter and times and str(min(times))[:1].isdigit() and str(max(times))[:1].isdigit():
        return []
    worded = [row for row, cell in enumerate(times) if isinstance(cell, str) and not cell[:1].isdigit()]
    return [row for row in worded if not looks_like_time(times[row])]


def _misplaced_values(sheet: Sheet) -> list[str]:
    """Errors for values above the header, or under an empty header in any column but the first."""
    problems = []
    for line, cells in sheet.head.above:  # sorting a sheet with its header leaves data where a title would be
        filled = len(cells) - cells.count("")
        if len(cells) == len(sheet.headers) and filled >= DATA_ROW_CELLS and is_dated(cells):
            problems.append(
                f"{sheet.source}, line {line}: values above the header on line {sheet.head.line}; move them below it"
            )
    for header, column in zip(sheet.headers[1:], sheet.columns[1:], strict=True):
        if header:
            continue
        first_filled = next((row for row, cell in enumerate(column) if trim(str(cell))), None)
        if first_filled is not None:
            problems.append(under_no_header(sheet.place(first_filled), column[first_filled], sheet.delimiter))
    return problems
