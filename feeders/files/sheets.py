"""A long table of times and values, held by column. Only its odd rows are looked at one by one, for speed."""

import csv
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted, refuse, suggestion
from tdflex.feeders.files.headers import Head, find_head, is_dated, looks_like_time
from tdflex.feeders.files.tables import DELIMITERS, header_key, is_comment, split_rows, tidy_rows, trim
from tdflex.feeders.files.text import decode
from tdflex.feeders.files.workbook import WORKBOOK_MARKS, Cell, Line, read_sheets

MAX_ROWS = 1_100_000  # two years of minutes
MAX_CELLS = 25_000_000  # at about 60 bytes each while the file is read
HEAD_CHARACTERS = 500_000  # a title and a header, with room for the widest table

_VALUE = re.compile(r" *[-+]?[.,\d ]*\d([eE][-+]?\d+)? ?(%|°?[A-Za-z]{1,3})? *")

# Gives the delimiter and the head of a format whose files name no columns, or None for any other text.
Headless = Callable[[str], tuple[str, Head] | None]


@dataclass(frozen=True, eq=False)
class Sheet:
    """`columns` are as written, untrimmed. `remarks` are the rows below the header that hold no values."""

    source: str
    delimiter: str
    head: Head
    columns: list[list[Cell]]
    lines: np.ndarray
    remarks: list[Line]

    @cached_property
    def headers(self) -> list[str]:
        return [str(name) for name in self.head.names]

    @cached_property
    def keys(self) -> list[str]:
        return [header_key(name) for name in self.headers]

    @cached_property
    def title(self) -> str:
        """The lines above the rows of values, other than the header."""
        return "\n".join(" ".join(map(str, cells)).strip() for _, cells in self.head.above)

    def label(self, column: int) -> str:
        """A header, with its unit if that has a row of its own."""
        return " ".join([self.headers[column], *map(str, self.head.units[column : column + 1])]).strip()

    def place(self, row: int, column: int | None = None) -> str:
        name = "" if column is None else f", column {self.headers[column] or column + 1}"
        return f"{self.source}, line {self.lines[row]}{name}"

    def find(self, pattern: str) -> int | None:
        """The first column whose whole header matches, once it is in lower case and has only letters and digits."""
        return next((i for i, key in enumerate(self.keys) if re.fullmatch(pattern, key)), None)

    def choose(self, name: str, key: str) -> int:
        """The column that a scenario's `key` names: by its header, or by a beginning that no other header has."""
        wanted = header_key(name)
        found = (
            [i for i, header in enumerate(self.headers) if header == trim(name)]
            or [i for i, other in enumerate(self.keys) if wanted and other == wanted]
            or [i for i, header in enumerate(self.headers) if re.match(rf"(?i){re.escape(trim(name))} ?[\[(]", header)]
        )
        if len(found) == 1:
            return found[0]
        place = f"{self.source}, line {self.head.line}"
        if found:
            names = listed(quoted(self.headers[i]) for i in found)
            raise InputError(f"{place}: {key} {quoted(name)} could be any of {names}; name one whole, or rename one")
        near = suggestion(name, self.headers)
        names = listed((repr(header) for header in self.headers if header), 30)
        raise InputError(
            f"{place}: has no column {quoted(name)}; {near + ' Or ' * bool(near)}set {key} to one of {names}"
        )


def parse_sheet(data: bytes, source: str, headless: Headless = lambda _: None) -> Sheet:
    if data.startswith(WORKBOOK_MARKS):
        head, rows = _only_table(read_sheets(data, source), source)
        delimiter, rows = "", [row for row in rows if row[0] >= head.first_line]
        lines, cells = _flatten(rows, len(head.names), source, delimiter)
    else:
        text = decode(data, source)
        delimiter, head = headless(text) or _best_head(text[:HEAD_CHARACTERS], source)
        lines, cells = _body(text, head, delimiter, source)
    width = len(head.names)
    sheet = _without_remarks(Sheet(source, delimiter, head, [cells[i::width] for i in range(width)], lines, []))
    if not len(sheet.lines):
        raise InputError(f"{source}: no values below the header on line {head.line}; add some")
    refuse(_misplaced(sheet))
    return sheet


def _best_head(text: str, source: str) -> tuple[str, Head]:
    heads: dict[str, Head] = {}
    for delimiter in DELIMITERS:
        # Spaces part the words of any header, so they are tried only if nothing else gives dated rows.
        if delimiter not in text or (delimiter == " " and any(all(head.score[:2]) for head in heads.values())):
            continue
        head = find_head(split_rows(text, delimiter))
        if head and (delimiter != " " or not heads or head.score[:2] > max(h.score[:2] for h in heads.values())):
            heads[delimiter] = head
    delimiter = max(heads, key=lambda each: heads[each].score, default="")
    return delimiter, _with_rows(heads.get(delimiter), source)


def _with_rows(head: Head | None, source: str) -> Head:
    if head is None:
        raise InputError(f"{source}: found no header row; add one that names a time column and the columns of values")
    if not head.first_line:
        raise InputError(f"{source}: no rows below the header on line {head.line}; add some")
    return head


def _only_table(sheets: dict[str, list[Line]], source: str) -> tuple[Head, list[Line]]:
    heads = {name: head for name, rows in sheets.items() if (head := find_head(tidy_rows(rows)))}
    best = max((head.score[:2] for head in heads.values()), default=())
    names = [name for name, head in heads.items() if head.score[:2] == best]
    if len(names) > 1:
        raise InputError(f"{source}: sheets {', '.join(map(quoted, names))} could each be the table; keep only one")
    return _with_rows(heads[names[0]] if names else None, source), list(tidy_rows(sheets[names[0]]))


def _check_size(rows: int, width: int, source: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source}: more than the limit of {MAX_ROWS:,} rows; keep only those that the study needs")
    if rows * width > MAX_CELLS:
        raise InputError(f"{source}: more than the limit of {MAX_CELLS:,} cells; keep only what the study needs")


def _body(text: str, head: Head, delimiter: str, source: str) -> tuple[np.ndarray, list[Cell]]:
    """The line number of each row, and all the cells, row after row."""
    width, skipped = len(head.names), head.first_line - 1
    body = "".join(text.split("\n", skipped)[skipped:]).rstrip("\n")
    _check_size(body.count("\n") + 1 - body.count("\n\n"), width, source)
    lines = body.split("\n")
    numbers = head.first_line + np.arange(len(lines))
    if "" in lines:
        numbers, lines = numbers[np.fromiter(map(bool, lines), bool)], list(filter(None, lines))
    if '"' not in body and delimiter != " ":
        counts = np.fromiter(map(str.count, lines, itertools.repeat(delimiter)), int, len(lines))
        for i in np.flatnonzero(counts != width - 1).tolist():
            row: list[Cell] = [*lines[i].split(delimiter)]
            lines[i] = delimiter.join(map(str, _flatten([(numbers[i], row)], width, source, delimiter)[1]))
        return numbers, [*delimiter.join(lines).split(delimiter)]
    try:
        rows: list = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        rows = []
    if len(rows) == len(lines):
        return _flatten(list(zip(numbers.tolist(), rows, strict=True)), width, source, delimiter)
    # A cell spans lines, or a quote is not closed: the careful reader tells which.
    return _flatten(list(split_rows("\n" * skipped + body, delimiter, strict_for=source)), width, source, delimiter)


def _flatten(rows: Sequence[Line], width: int, source: str, delimiter: str) -> tuple[np.ndarray, list[Cell]]:
    _check_size(len(rows), width, source)
    flat: list[Cell] = []
    for line, cells in rows:
        if len(cells) != width:
            stray = [cell for cell in cells[width:] if trim(str(cell))]
            if stray and not _is_remark(cells) and not is_comment(cells):
                raise InputError(_under_no_header(f"{source}, line {line}", stray[0], delimiter))
            cells = cells[:width] + [""] * (width - len(cells))
        flat += cells
    return np.array([line for line, _ in rows], int), flat


def _under_no_header(place: str, cell: Cell, delimiter: str) -> str:
    advice = ", or quote values that hold a comma" if delimiter == "," else ""
    return f"{place}: {quoted(cell)} is under no header; remove it{advice}"


def _is_remark(cells: Sequence[Cell]) -> bool:
    if header_key(cells[0]) in ("total", "sum", "summe", "average", "mean"):
        return True
    return not any(looks_like_time(cell) or _VALUE.fullmatch(str(cell)[:100]) for cell in cells)


def _without_remarks(sheet: Sheet) -> Sheet:
    starts_row = next((column for column in sheet.columns if column and looks_like_time(column[0])), sheet.columns[0])
    if sheet.delimiter and starts_row and str(min(starts_row))[:1].isdigit() and str(max(starts_row))[:1].isdigit():
        return sheet
    odd = [i for i, cell in enumerate(starts_row) if isinstance(cell, str) and not cell[:1].isdigit()]
    keep, remarks = np.ones(len(sheet.lines), bool), []
    for i in odd:
        if looks_like_time(starts_row[i]):
            continue
        row = next(tidy_rows([(int(sheet.lines[i]), [column[i] for column in sheet.columns])]), None)
        if row is None or is_comment(row[1]) or row[1] == sheet.head.names:
            keep[i] = False
        elif _is_remark(row[1]):
            keep[i] = False
            remarks.append(row)
    if keep.all():
        return sheet
    kept = np.flatnonzero(keep).tolist()
    columns = [[column[i] for i in kept] for column in sheet.columns]
    return Sheet(sheet.source, sheet.delimiter, sheet.head, columns, sheet.lines[keep], remarks)


def _misplaced(sheet: Sheet) -> list[str]:
    problems = [
        f"{sheet.source}, line {line}: values above the header on line {sheet.head.line}; move them below it"
        for line, cells in sheet.head.above  # sorting a sheet with its header leaves data where a title would be
        if len(cells) == len(sheet.headers) and len(cells) - cells.count("") >= 4 and is_dated(cells)
    ]
    for header, column in zip(sheet.headers[1:], sheet.columns[1:], strict=True):
        if not header and (row := next((i for i, cell in enumerate(column) if trim(str(cell))), None)) is not None:
            problems.append(_under_no_header(sheet.place(row), column[row], sheet.delimiter))
    return problems
