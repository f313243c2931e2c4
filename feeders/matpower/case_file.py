"""MATPOWER case files are programs, but are only parsed here. One that computes more than its units is refused."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted, refuse
from tdflex.feeders.files.text import read_text
from tdflex.feeders.matpower import columns as col
from tdflex.feeders.matpower.matlab_text import CONTINUED, statements
from tdflex.feeders.matpower.units import Conversions

_LEAST_COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}
# NaN compares as false, so in these columns it would switch an element off or lift a limit without a word.
_NEVER_NAN = {"bus": (col.BUS_TYPE,), "gen": (col.GEN_STATUS,), "branch": (col.BR_STATUS, col.ANGMIN, col.ANGMAX)}
_LONGEST_CONVERSION = 1000  # characters; a longer statement is a matrix
_SAVE_AGAIN = "load the case in MATPOWER and write it out with savecase"
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[Ii]nf|NaN|nan)")
_HEADER = re.compile(r"function\s*\[?\s*(?P<variable>\w+)\s*\]?\s*=\s*[-\w.]+(\s*\(\s*\))?")  # function mpc = case9
_VERSION_1_HEADER = re.compile(r"function\s*\[[^\]]*,")  # function [baseMVA, bus, ...


@dataclass(frozen=True)
class Field:
    """The `text` that a file assigns to a field of the case, and the `line` on which it does so."""

    line: int
    text: str


@dataclass(frozen=True, eq=False)
class CaseFile:
    """A case's matrices in MATPOWER's own units and columns, with the file's bus numbers."""

    source: str
    fields: dict[str, Field]
    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    notes: tuple[str, ...]

    @property
    def gen_names(self) -> list[str]:
        return [f"gen {i} (bus {row[col.GEN_BUS]:.0f})" for i, row in enumerate(self.gen, 1)]

    @property
    def branch_names(self) -> list[str]:
        return [f"branch {i} ({row[col.F_BUS]:.0f}-{row[col.T_BUS]:.0f})" for i, row in enumerate(self.branch, 1)]

    def matrix(self, name: str, least_columns: int) -> np.ndarray:
        """Any other field that holds numbers."""
        return _matrix(self.fields[name], name, self.source, least_columns)

    def place_of(self, name: str) -> str:
        """The file and the line of a field, for a message."""
        return f"{self.source}, line {self.fields[name].line}"

    def has_dc_lines(self) -> bool:
        """Whether mpc.dcline has a row whose status is not 0."""
        if "dcline" not in self.fields:
            return False
        return bool(self.matrix("dcline", col.DC_STATUS + 1)[:, col.DC_STATUS].any())


def parse_case(path: str | Path) -> CaseFile:
    """Read a MATPOWER file of format version 2, and apply the changes of units that it ends with."""
    source = str(path)
    fields, conversions = _read_statements(read_text(path), source)
    refuse([f"{source}: has no mpc.{name}; {_SAVE_AGAIN}" for name in _LEAST_COLUMNS if name not in fields])
    matrices = {name: _matrix(fields[name], name, source, least) for name, least in _LEAST_COLUMNS.items()}

    base = matrices["baseMVA"]
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{source}, line {fields['baseMVA'].line}: baseMVA must be one positive number")
    numbers = matrices["bus"][:, col.BUS_I]
    if not np.isfinite(numbers).all() or (numbers % 1).any() or len(set(numbers)) < len(numbers):
        raise InputError(f"{source}, line {fields['bus'].line}: give each bus a whole number of its own")

    notes = conversions.apply(base.item(), matrices["bus"], matrices["branch"], source)
    case = CaseFile(source, fields, base.item(), matrices["bus"], matrices["gen"], matrices["branch"], tuple(notes))
    _check_buses_exist(case, case.gen[:, [col.GEN_BUS]], case.gen_names)
    _check_buses_exist(case, case.branch[:, [col.F_BUS, col.T_BUS]], case.branch_names)
    return case


def _check_buses_exist(case: CaseFile, bus_numbers: np.ndarray, names: list[str]) -> None:
    known = np.isin(bus_numbers, case.bus[:, col.BUS_I]).all(axis=1)
    if not known.all():
        unconnected = [names[i] for i in np.flatnonzero(~known)]
        raise InputError(f"{case.source}: {listed(unconnected)}: no such bus in mpc.bus; correct the bus number")


def _read_statements(text: str, source: str) -> tuple[dict[str, Field], Conversions]:
    """The fields that a file assigns, once each, and its changes of units. Any other statement is refused."""
    fields: dict[str, Field] = {}
    conversions = Conversions()
    errors = []
    variable = "mpc"
    ended = False
    for position, (line, statement) in enumerate(statements(text, source)):
        if position == 0:
            if _VERSION_1_HEADER.match(statement):
                raise InputError(f"{source}, line {line}: a case in MATPOWER's version 1 format; {_SAVE_AGAIN}")
            header = _HEADER.fullmatch(statement)
            if header:
                variable = header["variable"]
                continue
        if statement in ("end", "endfunction", "return"):
            ended = True
            continue
        if statement == "define_constants":
            continue
        may_convert = not ended and len(statement) < _LONGEST_CONVERSION
        if may_convert and conversions.recognise(statement, line, variable, set(fields)):
            continue

        assignment = re.fullmatch(rf"{variable}\.(?P<name>[\w.]+)\s*=\s*(?P<text>.*)", statement, re.DOTALL)
        if assignment and not ended and assignment["name"] not in fields:
            fields[assignment["name"]] = Field(line, assignment["text"])
        else:
            beginning = " ".join(statement[:200].split())
            errors.append(
                f"{source}, line {line}: {quoted(beginning)} could change the case, but the file is read and never "
                f"run; {_SAVE_AGAIN}"
            )
    refuse(errors)
    return fields, conversions


def _matrix(field: Field, name: str, source: str, least_columns: int) -> np.ndarray:
    """A field that must be a matrix of plain numbers."""
    rows: list[list[str]] = []
    for line, row in _rows(field):
        place = f"{source}, line {line}: mpc.{name}"
        not_numbers = [word for word in row if not _NUMBER.fullmatch(word)]
        if not_numbers:
            raise InputError(f"{place} holds {quoted(not_numbers[0])}, which is not a plain number; {_SAVE_AGAIN}")
        if rows and len(row) != len(rows[0]):
            raise InputError(f"{place} has a row of {len(row)} values; it needs {len(rows[0])}")
        if len(row) < least_columns:
            raise InputError(f"{place} has a row of {len(row)} values; it needs at least {least_columns}")
        guarded = [row[column] for column in _NEVER_NAN.get(name, ()) if column < len(row)]
        if any(word.lower().endswith("nan") for word in guarded):
            raise InputError(f"{place} holds NaN; write a number")
        rows.append(row)
    return np.array(rows, float) if rows else np.empty((0, least_columns))


def _rows(field: Field) -> Iterator[tuple[int, list[str]]]:
    """The words of each row of a matrix, with the number of its line."""
    text = field.text
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    line = field.line
    for text_line in text.split("\n"):
        for row in text_line.split(";"):
            words = row.replace(",", " ").split()
            if words:
                yield line, words
        line += 1 + text_line.count(CONTINUED)
