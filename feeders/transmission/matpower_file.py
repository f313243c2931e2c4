"""The parts of a MATPOWER file that only a transmission case has a use for: DC lines and generators' names."""

import re
from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.complaints import listed
from tdflex.feeders.files.text import read_text
from tdflex.feeders.matpower.case_file import _LEAST_COLUMNS, CaseFile, _fields, _matrix, parse_case

_CELL = re.compile(r"""'((?:[^'\n]|'')*)'|"([^"\n]*)"|[%#].*|\.\.\..*\n|[;\n}\]]""")


def parse_with_dc_lines(path: str | Path) -> CaseFile:
    """As `parse_case`, which refuses DC lines once it has checked the buses, since a feeder cannot have any."""
    source = str(path)
    try:
        return parse_case(path)
    except InputError as error:
        if "DC lines (mpc.dcline)" not in str(error):
            raise
    fields, conversions = _fields(read_text(path), source)
    base, bus, gen, branch = (_matrix(fields, name, source, least) for name, least in _LEAST_COLUMNS.items())
    notes = conversions.apply(base.item(), bus, branch, source)
    file = CaseFile(source, fields, base.item(), bus, gen, branch, tuple(notes))
    if len(lost := np.setdiff1d(np.append(gen[:, 0], branch[:, :2]), bus[:, 0])):
        raise InputError(f"{source}: {listed(f'{each:g}' for each in lost)}: no such bus in mpc.bus; correct it")
    return file


def generator_names(file: CaseFile) -> list[str]:
    """The first column of mpc.gen_name, or empty names if there is none."""
    if "gen_name" not in file.fields:
        return [""] * len(file.gen)
    line = file.fields["gen_name"][0]
    text = "\n".join(read_text(file.source).split("\n")[line - 1 :]).partition("gen_name")[2]
    rows: list[list[str]] = [[]]
    for found in _CELL.finditer(text):
        if found[0] in "}]":
            break
        if found[0] in ";\n":
            rows.append([])
        elif found.lastindex:
            rows[-1].append(found[found.lastindex].replace("''", "'"))
    rows = [row for row in rows if row]
    names = rows[0] if len(rows) == 1 < len(file.gen) else [row[0] for row in rows]
    if len(names) != len(file.gen):
        raise InputError(
            f"{file.source}, line {line}: mpc.gen_name has {len(names)} names for {len(file.gen)} generators; give a "
            "row for each"
        )
    return names
