"""Splitting a line of an OpenDSS script into parameters, by the rules of OpenDSS's own parser."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_CLOSING_MARKS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}

# A value is enclosed in quotes or brackets, whose closing mark may be missing, or else it is a bare word.
_ENCLOSED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_BARE_WORD = r"(?:[^\s,=!/]|/(?!/))+"
_VALUE = f"{_ENCLOSED}|{_BARE_WORD}"
# The start of a comment, or "value", or "name=value", or "name=".
_TOKEN = re.compile(rf"(?P<comment>!|//)|(?P<first>{_VALUE})(?:\s*(?P<equals>=)\s*(?P<second>{_VALUE})?)?")
_MAY_HAVE_EMPTY_PARAMETER = re.compile(r"[,=]\s*,")

SHORTEST_ABBREVIATION = 3  # letters; a shorter word, such as "c" or "d", stands for some other property


class Token(NamedTuple):
    """One parameter of a command."""

    name: str  # in lower case, and empty if the parameter is given by position
    value: str  # without its quotes or brackets
    text: str  # the whole parameter, as written


def tokenize(line: str) -> list[Token]:
    """The parameters of a line, up to any comment."""
    tokens = []
    for match in _TOKEN.finditer(line):
        if match["comment"]:
            break
        if match["equals"]:
            name = match["first"].lower()
            value = match["second"] or ""
        else:
            name = ""
            value = match["first"]
        tokens.append(Token(name, _unenclosed(value), match[0]))
    return tokens


def _unenclosed(value: str) -> str:
    if value and value[0] in _CLOSING_MARKS:
        return value[1:].removesuffix(_CLOSING_MARKS[value[0]])
    return value


def up_to_empty_parameter(line: str) -> str:
    """The part of the line that OpenDSS reads. It stops at an empty parameter, as in "a=1,, b=2" or "a=, b=2"."""
    if not _MAY_HAVE_EMPTY_PARAMETER.search(line):
        return line
    previous_end = 0
    previous_lacks_value = False
    for match in _TOKEN.finditer(line):
        if match["comment"]:
            break
        commas = line.count(",", previous_end, match.start())
        commas_allowed = 0 if previous_lacks_value else 1
        if previous_end and commas > commas_allowed:
            return line[:previous_end]
        previous_end = match.end()
        previous_lacks_value = bool(match["equals"]) and not match["second"]
    return line


def expand(word: str, names: Sequence[str]) -> str:
    """The first of `names` that the word abbreviates, or the word itself if it is complete or unknown."""
    if word in names:
        return word
    for name in names:
        if name.startswith(word):
            return name
    return word


def abbreviates(word: str, names: Sequence[str]) -> bool:
    """Whether the word is the beginning, or the whole, of one of these property names."""
    return len(word) >= SHORTEST_ABBREVIATION and any(name.startswith(word) for name in names)
