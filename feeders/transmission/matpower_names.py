"""The generators' names in a MATPOWER file, which only a transmission case has a use for."""

import re

from flexcore.errors import InputError
from tdflex.feeders.files.text import read_text
from tdflex.feeders.matpower.case_file import CaseFile

_TOKEN = re.compile(
    r"""
      '((?:[^'\n]|'')*)'    # a string, in which '' stands for a quote
    | "([^"\n]*)"
    | [%#].*                # a comment
    | \.\.\..*\n            # a line that is continued
    | [;\n}\]]              # the end of a row or of the array
    """,
    re.VERBOSE,
)


def generator_names(file: CaseFile) -> list[str]:
    """The first column of mpc.gen_name, or empty names if there is none."""
    count = len(file.gen)
    if "gen_name" not in file.fields:
        return [""] * count
    # The parser empties all strings, so they are read from the file itself.
    line = file.fields["gen_name"].line
    lines = read_text(file.source).split("\n")
    _, _, text = "\n".join(lines[line - 1 :]).partition("gen_name")
    rows = _cell_rows(text)
    written_as_one_row = len(rows) == 1 and count > 1
    names = rows[0] if written_as_one_row else [row[0] for row in rows]
    if len(names) != count:
        raise InputError(
            f"{file.source}, line {line}: mpc.gen_name has {len(names)} names for {count} generators; give a "
            "row for each"
        )
    return names


def _cell_rows(text: str) -> list[list[str]]:
    """The strings of the first cell array in `text`, row by row."""
    rows: list[list[str]] = [[]]
    for token in _TOKEN.finditer(text):
        if token[0] in ("}", "]"):
            break
        if token[0] in (";", "\n"):
            rows.append([])
        elif token.lastindex:  # only strings have a group
            rows[-1].append(token[token.lastindex].replace("''", "'"))
    return [row for row in rows if row]
