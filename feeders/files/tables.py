"""A CSV file or a workbook becomes cells under known column names, each row with its line number."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import quoted, refuse, suggestion
from tdflex.feeders.files.text import decode, read_bytes
from tdflex.feeders.files.workbook import WORKBOOK_MARKS, Cell, Line, read_sheets

MAX_COLUMNS = 1000
HEADER_WITHIN_ROWS = 100

DELIMITERS = ",;\t| "
REMARKS = ("comment", "comments", "note", "notes", "description", "remark", "remarks")
# Invisible marks go, and the full-width forms that East Asian keyboards type become ASCII.
_PLAIN_FORMS = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060")) | {0xFEE0 + code: code for code in range(33, 127)}


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, Cell]  # only those that are filled


@dataclass(frozen=True)
class Table:
    """`headers` maps each column's own name to the file's spelling. `problems` are for the reader to add to."""

    source: str
    delimiter: str
    headers: dict[str, str]
    rows: list[Row]
    problems: tuple[str, ...]

    def place(self, line: int, column: str = "") -> str:
        return f"{self.source}, line {line}" + (f", column {self.headers.get(column) or column}" if column else "")


def header_key(header: object) -> str:
    """What is left of a header without case, spaces and punctuation: `P max (kW)` and `p_max_kw` agree."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(header)).casefold().replace("%", "percent"))


def read_table(path: str | Path, columns: Mapping[str, Iterable[str]], max_rows: int, index: str = "") -> Table:
    """`columns` gives each column's other spellings. A first column with no header is taken for `index`."""
    known = {header_key(alias): name for name, aliases in columns.items() for alias in (name, *aliases)}
    source, data, delimiter = str(path), read_bytes(path), ""
    if data.startswith(WORKBOOK_MARKS):
        lines = _only_table(read_sheets(data, source), known, source)
    else:
        text = decode(data, source)
        delimiter = max(DELIMITERS, key=lambda each: _find_header(split_rows(text, each), known)[0])
        lines = split_rows(text, delimiter, strict_for=source)

    head = list(itertools.islice(lines, HEADER_WITHIN_ROWS))
    score, at = _find_header(iter(head), known)
    if not score:
        raise InputError(f"{source}: found no header row; add one that names the columns, from {', '.join(columns)}")
    header_line, header = head[at]
    body = list(itertools.islice(itertools.chain(head[at + 1 :], lines), max_rows + 1))
    if len(body) > max_rows:
        raise InputError(f"{source}: more than the limit of {max_rows:,} rows; keep only those that the study needs")
    body = [(line, cells) for line, cells in body if not is_comment(cells) and cells != header]
    if not body:
        raise InputError(f"{source}: no rows below the header on line {header_line}; add some")

    names, problems = name_columns(header, known, f"{source}, line {header_line}")
    for line, cells in head[:at]:  # sorting a sheet with its header leaves data where a title would be
        if len(cells) - cells.count("") >= 4 and _has_number(cells) and not str(cells[0]).startswith("#"):
            problems.append(f"{source}, line {line}: values above the header on line {header_line}; move them below it")
    named = {i for i, cell in enumerate(header) if cell != ""}
    if 0 not in named and _counts_rows(body):
        named.add(0)
    elif 0 not in named and index and index not in names.values():
        named.add(0)
        names[0] = index
    rows = []
    for line, cells in body:
        filled = {i: cell for i, cell in enumerate(cells) if cell != ""}
        if not re.search(r"\d", "".join(map(str, cells))) or header_key(cells[0]) in ("total", "sum"):
            shown = quoted(" ".join(map(str, filled.values())))
            problems.append(f"{source}, line {line}: {shown} looks like units, a total or a remark; remove the row")
        elif stray := [cell for i, cell in filled.items() if i not in named]:
            advice = ", or quote values that hold a comma" if delimiter == "," else ""
            problems.append(f"{source}, line {line}: {quoted(stray[0])} is under no header; remove it{advice}")
        elif values := {names[i]: cell for i, cell in filled.items() if i in names}:
            rows.append(Row(line, values))
    if not rows:
        refuse(problems or [f"{source}: no values below the header on line {header_line}; add some"])
    return Table(source, delimiter, {name: str(header[i]) for i, name in names.items()}, rows, tuple(problems))


def split_rows(text: str, delimiter: str, strict_for: str = "") -> Iterator[Line]:
    """The rows that hold anything. Broken quoting ends a trial of a delimiter, and is an error for the chosen one."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # An unclosed quote swallows the rows below it, which would then be lost without a word.
            if len(cells) > MAX_COLUMNS or any(_swallows_rows(cell, delimiter) for cell in cells if "\n" in cell):
                raise csv.Error(f"a quote is not closed, or there are over {MAX_COLUMNS} columns")
            yield from tidy_rows([(line, list(cells))])
            line = reader.line_num + 1
    except csv.Error as error:
        if strict_for:
            raise InputError(f"{strict_for}, line {line}: {error}; correct the line") from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    return delimiter != " " and any(delimiter in part and re.search(r"\d", part) for part in cell.split("\n")[1:])


def tidy_rows(lines: Iterable[Line]) -> Iterator[Line]:
    for line, cells in lines:
        cells = [trim(cell) if isinstance(cell, str) else cell for cell in cells]
        if any(cell != "" for cell in cells):
            yield line, cells


def trim(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN_FORMS)
    text = " ".join(text.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # how exports keep a number as text


def _find_header(lines: Iterator[Line], known: Mapping[str, str]) -> tuple[int, int]:
    """How many columns the likeliest header names, and which row it is. Rows above it are a title."""
    scores = [
        len({known[key] for key in map(header_key, cells) if key in known})
        for _, cells in itertools.islice(lines, HEADER_WITHIN_ROWS)
    ]
    best = max(scores, default=0)
    return best, scores.index(best) if scores else 0


def _only_table(sheets: Mapping[str, list[Line]], known: Mapping[str, str], source: str) -> Iterator[Line]:
    scores = {name: _find_header(tidy_rows(lines), known)[0] for name, lines in sheets.items()}
    tables = [name for name, score in scores.items() if score >= min(2, max(scores.values())) and score]
    if len(tables) > 1:
        raise InputError(f"{source}: sheets {', '.join(map(quoted, tables))} could each be the table; keep only one")
    return tidy_rows(sheets[tables[0]] if tables else [])


def name_columns(header: list[Cell], known: Mapping[str, str], place: str) -> tuple[dict[int, str], list[str]]:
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


def is_comment(cells: list[Cell]) -> bool:
    return str(cells[0]).startswith(("#", "```")) and not _has_number(cells)


def _has_number(cells: list[Cell]) -> bool:
    return any(re.match(r"[-+.,]*\d", str(cell)) for cell in cells[1:])


def _counts_rows(body: list[Line]) -> bool:
    """Whether the first column is the row numbers that pandas and R write."""
    return all(re.fullmatch(r"\d{1,7}(\.0)?", str(cells[0])) for _, cells in body)
