"""MATPOWER case files are programs, but are only parsed here. One that computes more than its units is refused."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted, refuse
from tdflex.feeders.files.text import read_text
from tdflex.feeders.matpower.units import Conversions

_LEAST_COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}
_SWITCHES = {"bus": (1,), "gen": (7,), "branch": (10, 11, 12)}  # the columns of type, status and angle limits
_LONGEST_CONVERSION = 1000  # characters; a longer statement is a matrix
_SAVE_AGAIN = "load the case in MATPOWER and write it out with savecase"
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[Ii]nf|NaN|nan)")
# A quote straight after a value is a transpose, which must stay visible.
_NOT_CODE = re.compile(r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*"|[%#].*|\.\.\..*\n""")
_JOINED = "\v"  # stands for the line end after `...`, so that lines can still be counted

Fields = dict[str, tuple[int, str]]  # each field's line and its text


@dataclass(frozen=True, eq=False)
class CaseFile:
    """A case's matrices in MATPOWER's own units and columns, with the file's bus numbers."""

    source: str
    fields: Fields
    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    notes: tuple[str, ...]

    @property
    def gen_names(self) -> list[str]:
        return [f"gen {i} (bus {row[0]:.0f})" for i, row in enumerate(self.gen, 1)]

    @property
    def branch_names(self) -> list[str]:
        return [f"branch {i} ({row[0]:.0f}-{row[1]:.0f})" for i, row in enumerate(self.branch, 1)]

    def matrix(self, name: str, least_columns: int) -> np.ndarray:
        """Any other field that holds numbers."""
        return _matrix(self.fields, name, self.source, least_columns)


def parse_case(path: str | Path) -> CaseFile:
    source = str(path)
    fields, conversions = _fields(read_text(path), source)
    refuse([f"{source}: has no mpc.{name}; {_SAVE_AGAIN}" for name in _LEAST_COLUMNS if name not in fields])
    base, bus, gen, branch = (_matrix(fields, name, source, least) for name, least in _LEAST_COLUMNS.items())
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{source}, line {fields['baseMVA'][0]}: baseMVA must be one positive number")
    numbers = bus[:, 0]
    if not np.isfinite(numbers).all() or (numbers % 1).any() or len(set(numbers)) < len(numbers):
        raise InputError(f"{source}, line {fields['bus'][0]}: give each bus a whole number of its own")
    notes = conversions.apply(base.item(), bus, branch, source)
    case = CaseFile(source, fields, base.item(), bus, gen, branch, tuple(notes))
    for ends, names in ((gen[:, :1], case.gen_names), (branch[:, :2], case.branch_names)):
        if lost := [names[i] for i in np.flatnonzero(~np.isin(ends, numbers).all(axis=1))]:
            raise InputError(f"{source}: {listed(lost)}: no such bus in mpc.bus; correct the bus number")
    return case


def _fields(text: str, source: str) -> tuple[Fields, Conversions]:
    fields: Fields = {}
    conversions = Conversions()
    variable, problems, ended = "mpc", [], False
    for count, (line, statement) in enumerate(_statements(_code(text), source)):
        if count == 0 and re.match(r"function\s*\[[^\]]*,", statement):
            raise InputError(f"{source}, line {line}: a case in MATPOWER's version 1 format; {_SAVE_AGAIN}")
        if count == 0 and (
            header := re.fullmatch(r"function\s*\[?\s*(\w+)\s*\]?\s*=\s*[-\w.]+(\s*\(\s*\))?", statement)
        ):
            variable = header[1]
        elif statement in ("end", "endfunction", "return"):
            ended = True
        elif statement != "define_constants":
            brief = len(statement) < _LONGEST_CONVERSION
            if brief and not ended and conversions.recognise(statement, line, variable, set(fields)):
                continue
            assigned = re.fullmatch(rf"{variable}\.([\w.]+)\s*=\s*(.*)", statement, re.DOTALL)
            if ended or not assigned or assigned[1] in fields:
                problems.append(
                    f"{source}, line {line}: {quoted(' '.join(statement[:200].split()))} could change the case, but "
                    f"the file is read and never run; {_SAVE_AGAIN}"
                )
            else:
                fields[assigned[1]] = line, assigned[2]
    refuse(problems)
    return fields, conversions


def _code(text: str) -> str:
    """The text without comments and with its strings emptied, line for line."""
    lines, depth = text.replace(_JOINED, " ").split("\n"), 0
    for i, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            depth -= line.strip() == "%}"
            lines[i] = ""
    replacements = {"'": "''", '"': "''", ".": _JOINED}
    return _NOT_CODE.sub(lambda found: replacements.get(found[0][0], ""), "\n".join(lines) + "\n")


def _statements(code: str, source: str) -> Iterator[tuple[int, str]]:
    start, line, depth = 0, 1, 0
    for mark in re.finditer(r"[\[\](){};,\n]", code):
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if depth == 0 and mark[0] in ";,\n":
            statement = code[start : mark.end()]
            if statement[:-1].strip():
                yield line, statement[:-1].strip()
            start, line = mark.end(), line + statement.count("\n") + statement.count(_JOINED)
    if code[start:].strip():
        raise InputError(f"{source}, line {line}: brackets that open here do not match; is the file cut short?")


def _matrix(fields: Fields, name: str, source: str, least_columns: int) -> np.ndarray:
    line, text = fields[name]
    rows: list[list[str]] = []
    for physical in (text[1:-1] if text.startswith("[") and text.endswith("]") else text).split("\n"):
        for row in filter(None, (part.replace(",", " ").split() for part in physical.split(";"))):
            place = f"{source}, line {line}: mpc.{name}"
            if odd := [word for word in row if not _NUMBER.fullmatch(word)]:
                raise InputError(f"{place} holds {quoted(odd[0])}, which is not a plain number; {_SAVE_AGAIN}")
            if len(row) < least_columns or (rows and len(row) != len(rows[0])):
                wanted = len(rows[0]) if rows else f"at least {least_columns}"
                raise InputError(f"{place} has a row of {len(row)} values; it needs {wanted}")
            # NaN compares as false, so it would switch an element off or lift a limit without a word.
            if any(word.lower().endswith("nan") for i, word in enumerate(row) if i in _SWITCHES.get(name, ())):
                raise InputError(f"{place} holds NaN; write a number")
            rows.append(row)
        line += 1 + physical.count(_JOINED)
    return np.array(rows, float) if rows else np.empty((0, least_columns))
