"""MATPOWER case files. They are programs, but are only parsed here: one that computes anything is refused."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.complaints import listed, quoted, refuse
from tdflex.feeders.files.text import read_text
from tdflex.feeders.transmission.case import (
    ANGMAX,
    ANGMIN,
    BR_STATUS,
    BUS_TYPE,
    F_BUS,
    GEN_BUS,
    GEN_STATUS,
    PD,
    PMIN,
    T_BUS,
    Case,
    Cost,
    Matrices,
    build_case,
)

_LEAST_COLUMNS = {"baseMVA": 1, "bus": 13, "gen": PMIN + 1, "branch": BR_STATUS + 1, "gencost": 5}
_SWITCHES = {"bus": (BUS_TYPE,), "gen": (GEN_STATUS,), "branch": (BR_STATUS, ANGMIN, ANGMAX)}
_SAVE_AGAIN = "load the case in MATPOWER and write it out with savecase"
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[Ii]nf|NaN|nan)")
# A quote straight after a value is a transpose, which must stay visible.
_NOT_CODE = re.compile(r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*"|[%#].*|\.\.\..*\n""")
_JOINED = "\v"  # stands for the line end after `...`, so that lines can still be counted

Fields = dict[str, tuple[int, str]]  # each field's line and its text


def read_matpower(path: str | Path) -> Case:
    source = str(path)
    fields = _fields(read_text(path), source)
    if "gencost" not in fields and "bus" in fields:
        raise InputError(
            f"{source}: has no generator costs, so dispatch and prices would mean nothing; add mpc.gencost"
        )
    refuse([f"{source}: has no mpc.{name}; {_SAVE_AGAIN}" for name in _LEAST_COLUMNS if name not in fields])
    base, bus, gen, branch, gencost = (_matrix(fields, name, source, least) for name, least in _LEAST_COLUMNS.items())
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{source}, line {fields['baseMVA'][0]}: baseMVA must be one positive number")
    notes = _check_extensions(fields, source)

    numbers = bus[:, 0]
    if not np.isfinite(numbers).all() or (numbers % 1).any() or len(set(numbers)) < len(numbers):
        raise InputError(f"{source}, line {fields['bus'][0]}: give each bus a whole number of its own")
    bus_index = {int(number): row for row, number in enumerate(numbers)}
    gen_names = [f"gen {i} (bus {row[GEN_BUS]:.0f})" for i, row in enumerate(gen, 1)]
    branch_names = [f"branch {i} ({row[F_BUS]:.0f}-{row[T_BUS]:.0f})" for i, row in enumerate(branch, 1)]
    for matrix, columns, names in ((gen, [GEN_BUS], gen_names), (branch, [F_BUS, T_BUS], branch_names)):
        if lost := [names[i] for i in np.flatnonzero(~np.isin(matrix[:, columns], numbers).all(axis=1))]:
            raise InputError(f"{source}: {listed(lost)}: no such bus in mpc.bus; correct the bus number")
        matrix[:, columns] = np.vectorize(bus_index.get, otypes=[float])(matrix[:, columns])

    place = f"{source}, line {fields['gencost'][0]}"
    if len(gencost) not in (len(gen), 2 * len(gen)):  # a second half prices reactive power
        raise InputError(f"{place}: {len(gencost)} costs for {len(gen)} generators; give a row for each")
    costs = [_cost(row, f"{place}: the cost of {name}") for row, name in zip(gencost, gen_names, strict=False)]
    matrices = Matrices(base.item(), bus, gen, branch, bus[:, PD], bus_index, gen_names, branch_names, costs)
    return build_case(source, matrices, notes)


def _check_extensions(fields: Fields, source: str) -> list[str]:
    if "dcline" in fields and _matrix(fields, "dcline", source, 3)[:, 2].any():
        raise InputError(
            f"{source}, line {fields['dcline'][0]}: DC lines (mpc.dcline) are not supported; set their status to 0, "
            "and add their power to the load at each end"
        )
    for name in ("A", "N", "userfcn"):
        if name in fields and fields[name][1].strip("[] \n"):
            raise InputError(
                f"{source}, line {fields[name][0]}: added constraints and costs (mpc.{name}) are not supported; "
                "remove them"
            )
    ignored = sorted({name.partition(".")[0] for name in fields} & {"reserves", "if", "softlims", "busdc"})
    return [f"the extension mpc.{name} is not modelled" for name in ignored]


def _cost(row: np.ndarray, place: str) -> Cost:
    model, count, values = row[0], row[3], row[4:]
    width = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 0 <= width <= len(values) or count % 1:
        raise InputError(f"{place} needs model 1 or 2, and as many values as its fourth column says")
    used = values[: int(width)]
    return Cost(points=used.reshape(-1, 2).tolist()) if model == 1 else Cost(polynomial=used.tolist())


def _fields(text: str, source: str) -> Fields:
    fields: Fields = {}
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
            assigned = re.fullmatch(rf"{variable}\.([\w.]+)\s*=\s*(.*)", statement, re.DOTALL)
            if ended or not assigned or assigned[1] in fields:
                problems.append(
                    f"{source}, line {line}: {quoted(' '.join(statement[:200].split()))} could change the case, but "
                    f"the file is read and never run; {_SAVE_AGAIN}"
                )
            else:
                fields[assigned[1]] = line, assigned[2]
    refuse(problems)
    return fields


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
