"""Splits the text of a MATLAB file into statements, without its comments and strings."""

import re
from collections.abc import Iterator

from flexcore.errors import InputError

CONTINUED = "\v"  # stands for the line end after `...`, so that lines can still be counted
_NOT_CODE = re.compile(
    r"""
      (?<![\w\])}.'])'(?:[^'\n]|'')*'   # a string; a quote straight after a value is a transpose, and stays
    | "[^"\n]*"
    | [%#].*                            # a comment
    | \.\.\..*\n                        # a line that is continued
    """,
    re.VERBOSE,
)
_PUNCTUATION = re.compile(r"[\[\](){};,\n]")


def statements(text: str, source: str) -> Iterator[tuple[int, str]]:
    """Each statement, with the number of the line on which it starts. Its strings are emptied."""
    code = _NOT_CODE.sub(_replacement, _without_block_comments(text.replace(CONTINUED, " ")) + "\n")
    start = 0
    line = 1
    depth = 0
    for mark in _PUNCTUATION.finditer(code):
        if mark[0] in "[({":
            depth += 1
        elif mark[0] in "])}":
            depth -= 1
        elif depth == 0:
            statement = code[start : mark.start()].strip()
            if statement:
                yield line, statement
            line += code.count("\n", start, mark.end()) + code.count(CONTINUED, start, mark.end())
            start = mark.end()
    if code[start:].strip():
        raise InputError(f"{source}, line {line}: brackets that open here do not match; is the file cut short?")


def _without_block_comments(text: str) -> str:
    """Empties the lines from `%{` to `%}`, which may be nested."""
    lines = []
    depth = 0
    for line in text.split("\n"):
        if line.strip() == "%{":
            depth += 1
        lines.append("" if depth else line)
        if depth and line.strip() == "%}":
            depth -= 1
    return "\n".join(lines)


def _replacement(not_code: re.Match[str]) -> str:
    if not_code[0].startswith(("'", '"')):
        return "''"
    if not_code[0].startswith("..."):
        return CONTINUED
    return ""
