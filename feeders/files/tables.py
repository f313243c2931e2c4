"""Reads a CSV file or a workbook as cells under known column names, each row with its line number."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import quoted, refuse, suggestion
from tdflex.feeders.files.text import decode, read_bytes
from tdflex.feeders.files.workbook import WORKBOOK_MARKS, Cell, Line, read_sheets

MAX_COLUMNS = 1000
HEADER_WITHIN_ROWS = 100
DATA_ROW_CELLS = 4  # a row above the header with fewer filled cells is always taken for a title

DELIMITERS = ",;\t| "  # the first wins a tie
REMARKS = ("comment", "comments", "note", "notes", "description", "remark", "remarks")  # columns that are ignored

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))
_FULL_WIDTH_TO_ASCII = {0xFEE0 + code: code for code in range(33, 127)}  # as East Asian keyboards type them
_PLAIN_FORMS = _INVISIBLE | _FULL_WIDTH_TO_ASCII
_ROW_NUMBER = re.compile(r"\d{1,7}(\.0)?")  # 12 or 12.0


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, Cell]  # only those that are filled, by the column's name


@dataclass(frozen=True)
class Table:
    source: str  # the file's path, for messages
    delimiter: str  # "" for a workbook
    headers: dict[str, str]  # the file's spelling of each column's name
    rows: list[Row]
    problems: tuple[str, ...]  # errors that the caller must raise, together with its own

    def place(self, line: int, column: str = "") -> str:
        """The start of a message about a row or a cell, such as "fleet.csv, line 7, column Bus"."""
        place = f"{self.source}, line {line}"
        if not column:
            return place
        return f"{place}, column {self.headers.get(column) or column}"


def header_key(header: object) -> str:
    """What is left of a header without case, spaces and punctuation: `P max (kW)` and `p_max_kw` agree."""
    text = unicodedata.normalize("NFKC", str(header)).casefold().replace("%", "percent")
    return re.sub(r"[\W_]+", "", text)


def read_table(path: str | Path, columns: Mapping[str, Iterable[str]], max_rows: int, index: str = "") -> Table:
    """Read a table whose header is the row that names the most of `columns`. Any rows above that are a title.

    Parameters
    ----------
    path : a CSV file with any of `DELIMITERS`, or a workbook.
    columns : the name of each column that the table may have, and its other spellings.
    max_rows : a longer table is an error.
    index : the name given to a first column that has no header, unless it only numbers the rows.
    """
    source = str(path)
    known = {header_key(alias): name for name, aliases in columns.items() for alias in (name, *aliases)}
    delimiter, lines = _open_table(path, known)

    top = list(itertools.islice(lines, HEADER_WITHIN_ROWS))
    scores = _header_scores(top, known)
    if not any(scores):
        raise InputError(f"{source}: found no header row; add one that names the columns, from {', '.join(columns)}")
    header_at = scores.index(max(scores))
    header_line, header = top[header_at]
    body = _body(itertools.chain(top[header_at + 1 :], lines), header, max_rows, source)
    if not body:
        raise InputError(f"{source}: no rows below the header on line {header_line}; add some")

    names, problems = name_columns(header, known, f"{source}, line {header_line}")
    for line, cells in top[:header_at]:  # sorting a sheet with its header leaves data where a title would be
        if _looks_like_data(cells):
            problems.append(f"{source}, line {line}: values above the header on line {header_line}; move them below it")

    may_be_filled = {i for i, cell in enumerate(header) if cell != ""}
    if header[0] == "":
        if _has_row_numbers(body):
            may_be_filled.add(0)
        elif index and index not in names.values():
            may_be_filled.add(0)
            names[0] = index

    rows = []
    for line, cells in body:
        problem = _row_problem(cells, may_be_filled, f"{source}, line {line}", delimiter)
        values = {names[i]: cell for i, cell in enumerate(cells) if cell != "" and i in names}
        if problem:
            problems.append(problem)
        elif values:
            rows.append(Row(line, values))
    if not rows:
        refuse(problems or [f"{source}: no values below the header on line {header_line}; add some"])
    headers = {name: str(header[i]) for i, name in names.items()}
    return Table(source, delimiter, headers, rows, tuple(problems))


def _open_table(path: str | Path, known: Mapping[str, str]) -> tuple[str, Iterator[Line]]:
    """The delimiter that gives the best header, or "" for a workbook, and the rows."""
    source = str(path)
    data = read_bytes(path)
    if data.startswith(WORKBOOK_MARKS):
        return "", _workbook_table(read_sheets(data, source), known, source)
    text = decode(data, source)

    def score(delimiter: str) -> int:
        return max(_header_scores(split_rows(text, delimiter), known), default=0)

    delimiter = max(DELIMITERS, key=score)
    return delimiter, split_rows(text, delimiter, strict_for=source)


def _workbook_table(sheets: Mapping[str, list[Line]], known: Mapping[str, str], source: str) -> Iterator[Line]:
    """The rows of the one sheet that names two known columns, or failing that, of the one that names any."""
    scores = {name: max(_header_scores(tidy_rows(lines), known), default=0) for name, lines in sheets.items()}
    names = [name for name in sheets if scores[name] >= 2] or [name for name in sheets if scores[name] == 1]
    require_one_sheet(names, source)
    return tidy_rows(sheets[names[0]] if names else [])


def require_one_sheet(candidates: Sequence[str], source: str) -> None:
    if len(candidates) > 1:
        names = ", ".join(map(quoted, candidates))
        raise InputError(f"{source}: sheets {names} could each be the table; keep only one")


def _header_scores(lines: Iterable[Line], known: Mapping[str, str]) -> list[int]:
    """How many different known columns each row near the top names."""
    scores = []
    for _, cells in itertools.islice(lines, HEADER_WITHIN_ROWS):
        names = {known[key] for key in map(header_key, cells) if key in known}
        scores.append(len(names))
    return scores


def _body(lines: Iterator[Line], header: list[Cell], max_rows: int, source: str) -> list[Line]:
    """The rows below the header, without comments and repeats of the header."""
    body = list(itertools.islice(lines, max_rows + 1))
    if len(body) > max_rows:
        raise InputError(f"{source}: more than the limit of {max_rows:,} rows; keep only those that the study needs")
    return [(line, cells) for line, cells in body if not is_comment(cells) and cells != header]


def _looks_like_data(cells: list[Cell]) -> bool:
    filled = len(cells) - cells.count("")
    return filled >= DATA_ROW_CELLS and has_number(cells) and not str(cells[0]).startswith("#")


def _has_row_numbers(body: list[Line]) -> bool:
    """Whether the first column is the row numbers that pandas and R write."""
    return all(_ROW_NUMBER.fullmatch(str(cells[0])) for _, cells in body)


def _row_problem(cells: list[Cell], may_be_filled: set[int], place: str, delimiter: str) -> str | None:
    """The error for a row that has no digit, is a total, or has a cell outside the columns `may_be_filled`."""
    filled = {i: cell for i, cell in enumerate(cells) if cell != ""}
    text = " ".join(map(str, filled.values()))
    if not re.search(r"\d", text) or header_key(cells[0]) in ("total", "sum"):
        return f"{place}: {quoted(text)} looks like units, a total or a remark; remove the row"
    stray = [cell for i, cell in filled.items() if i not in may_be_filled]
    return under_no_header(place, stray[0], delimiter) if stray else None


def under_no_header(place: str, cell: Cell, delimiter: str) -> str:
    """The error for a stray cell. In a file with commas, it is often the second half of a number such as 0,5."""
    advice = ", or quote values that hold a comma" if delimiter == "," else ""
    return f"{place}: {quoted(cell)} is under no header; remove it{advice}"


def name_columns(header: list[Cell], known: Mapping[str, str], place: str) -> tuple[dict[int, str], list[str]]:
    """The name of each known column by its position, and errors for the others. `known` is by `header_key`."""
    names: dict[int, str] = {}
    problems = []
    for i, cell in enumerate(header):
        key = header_key(cell)
        if cell == "" or key in REMARKS:
            continue
        if key not in known:
            choices = list(dict.fromkeys(known.values()))
            near = suggestion(str(cell), choices)
            remedy = f"{near} Its values must be in that column's unit" if near else f"use {', '.join(choices)}"
            problems.append(f"{place}: unknown column {quoted(cell)}; {remedy}")
        elif known[key] in names.values():
            problems.append(f"{place}: column {quoted(cell)} gives {known[key]} a second time; remove one of the two")
        else:
            names[i] = known[key]
    return names, problems


def split_rows(text: str, delimiter: str, strict_for: str = "") -> Iterator[Line]:
    """The rows of CSV text that hold anything, trimmed.

    Broken quoting ends the rows silently, which suits trying a delimiter. It is an error if `strict_for` gives the
    file's name.
    """
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS or any(_swallows_rows(cell, delimiter) for cell in cells if "\n" in cell):
                raise csv.Error(f"a quote is not closed, or there are over {MAX_COLUMNS} columns")
            yield from tidy_rows([(line, list(cells))])
            line = reader.line_num + 1
    except csv.Error as error:
        if strict_for:
            raise InputError(f"{strict_for}, line {line}: {error}; correct the line") from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    """Whether a cell's later lines look like rows of data, which an unclosed quote would otherwise lose silently."""
    later_lines = cell.split("\n")[1:]
    return delimiter != " " and any(delimiter in line and re.search(r"\d", line) for line in later_lines)


def tidy_rows(lines: Iterable[Line]) -> Iterator[Line]:
    """The rows that hold anything, trimmed."""
    for line, cells in lines:
        trimmed = [trim_cell(cell) for cell in cells]
        if any(cell != "" for cell in trimmed):
            yield line, trimmed


def trim_cell(cell: Cell) -> Cell:
    return trim(cell) if isinstance(cell, str) else cell


def trim(text: str) -> str:
    """The text without outer or doubled spaces, invisible characters and full-width forms."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN_FORMS)
    text = " ".join(text.split())
    if text.startswith('="') and text.endswith('"'):  # ="007" is how exports keep a number as text
        return text[2:-1]
    return text


def is_comment(cells: list[Cell]) -> bool:
    """Whether a row starts with # or a Markdown fence. With a number in a later cell, it may be data, and is not."""
    return str(cells[0]).startswith(("#", "```")) and not has_number(cells)


def has_number(cells: list[Cell]) -> bool:
    """Whether any cell after the first starts with a number."""
    return any(map(starts_with_number, cells[1:]))


def starts_with_number(cell: Cell) -> bool:
    return re.match(r"[-+.,]*\d", str(cell)) is not None
