"""The generators' names in a MATPOWER file, which only a transmission case has a use for."""

import re

from flexcore.errors import InputError
from tdflex.feeders.files.text import read_text
from tdflex.feeders.matpower.case_file import CaseFile

_CELL = re.compile(r"""'((?:[^'\n]|'')*)'|"([^"\n]*)"|[%#].*|\.\.\..*\n|[;\n}\]]""")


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
