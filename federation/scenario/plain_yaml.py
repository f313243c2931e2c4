"""YAML without its guesses: every value stays text until the schema says what it is.

So `9:00` is not 540, `no` is not False, `010` is not 8, and `1e-3` is a number wherever one is wanted.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import quoted

MAX_DEPTH = 20
MAX_VALUES = 2_000_000  # counting what aliases stand for

Key = tuple[str | int, ...]  # the way to a value, such as ("feeders", 0, "bus")

NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TYPES = ("str", "int", "float", "bool", "map", "seq")
_ALLOWED_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in _PLAIN_TYPES)}
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass
class Document:
    """A parsed YAML text.

    Attributes
    ----------
    data
        Dicts, lists, text and None. An alias shares the object that it names, so nothing may be changed in place.
    lines : dict of Key to int
        The line on which each key stands.
    errors : list of str
        Errors that did not stop the parsing, which are repeated keys.
    """

    data: Any = None
    lines: dict[Key, int] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)


def parse_yaml(text: str, source: str) -> Document:
    """Parse a YAML text. An InputError names it as `source`, with the line and a remedy."""
    text = _with_plain_spaces(text)
    try:
        return _Builder(text, source).build()
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line + 1 if error.problem_mark else 1
        lines = text.split("\n")
        line = lines[number - 1] if number <= len(lines) else ""
        raise InputError(f"{source}, line {number}: {_explain_syntax_error(error, line)}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{source}: not valid YAML ({str(error).splitlines()[0]}); remove that character") from None


def _with_plain_spaces(text: str) -> str:
    """Text copied from a web page is laid out with no-break spaces, which YAML would take for part of a word."""
    layout_spaces = "(?m)(?:^|[:,-])[ \xa0]+"  # at the start of a line, or after a colon, a comma or a dash
    return re.sub(layout_spaces, lambda gap: gap[0].replace("\xa0", " "), text)


def _explain_syntax_error(error: yaml.MarkedYAMLError, line: str) -> str:
    indentation = line.removesuffix(line.lstrip())
    if "\t" in indentation:
        return "YAML does not allow a tab here; indent with spaces"
    if line.startswith("```"):
        return "a Markdown fence is not YAML; remove the lines of backticks"
    if "escape" in str(error.problem) or "hexdecimal" in str(error.problem):  # as libyaml spells it
        return "a backslash in double quotes starts an escape; use single quotes or forward slashes"
    context = f" {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
    return f"not valid YAML ({error.problem}{context}); check indentation, brackets and quotes"


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Builder:
    """Builds a Document from the parser's events, so that the limits act before anything large or deep is built."""

    def __init__(self, text: str, source: str) -> None:
        self._events = yaml.parse(text, Loader=_LOADER)
        self._source = source
        self._document = Document()
        self._anchors: dict[str | None, tuple[Any, int]] = {}  # each anchor's data, and how many values are in it
        self._value_count = 0

    def build(self) -> Document:
        for event in self._events:
            if not isinstance(event, yaml.DocumentStartEvent):
                continue
            data = self._value(next(self._events), key=())
            if data is None:
                continue
            if self._document.data is not None:
                raise InputError(f"{self._place(event)}: a second document starts here; remove the ---")
            self._document.data = data
        return self._document

    def _place(self, event: Any) -> str:
        return f"{self._source}, line {_line(event)}"

    def _value(self, event: Any, key: Key) -> Any:
        """The value that starts with `event`. This consumes the rest of its events."""
        if len(key) > MAX_DEPTH:
            raise InputError(f"{self._place(event)}: nested deeper than the limit of {MAX_DEPTH}; check the brackets")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in _ALLOWED_TAGS:
            raise InputError(f"{self._place(event)}: the tag {event.tag} is not allowed; write a plain value")

        count_before = self._value_count
        self._count_values(1, event)
        data: Any
        if isinstance(event, yaml.ScalarEvent):
            is_bare = not event.style and not event.tag  # "null" in quotes is text
            data = None if is_bare and event.value in NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            data = self._sequence(key)
        else:
            data = self._mapping(key)
        self._anchors[event.anchor] = (data, self._value_count - count_before)
        return data

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise InputError(f"{self._place(event)}: *{event.anchor} names no finished anchor; define it above")
        data, size = self._anchors[event.anchor]
        self._count_values(size, event)
        return data

    def _count_values(self, size: int, event: Any) -> None:
        self._value_count += size
        if self._value_count > MAX_VALUES:
            raise InputError(
                f"{self._place(event)}: more than the limit of {MAX_VALUES:,} values, counting aliases; "
                "move long lists of devices to a table"
            )

    def _sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        for event in self._events:
            if isinstance(event, yaml.SequenceEndEvent):
                break
            item_key = (*key, len(items))
            self._document.lines[item_key] = _line(event)
            items.append(self._value(event, item_key))
        return items

    def _mapping(self, key: Key) -> dict[str, Any]:
        items: dict[str, Any] = {}
        for event in self._events:
            if isinstance(event, yaml.MappingEndEvent):
                break
            if not isinstance(event, yaml.ScalarEvent):
                raise InputError(f"{self._place(event)}: a key must be a word; check the brackets and colons")
            name = event.value
            item_key = (*key, name)
            if name in items:
                earlier = self._document.lines[item_key]
                self._document.errors.append(
                    f"{self._place(event)}: the key {quoted(name)} is already on line {earlier}; keep one of the two"
                )
            self._document.lines[item_key] = _line(event)
            items[name] = self._value(next(self._events), item_key)
        return self._with_merged_keys(items, key)

    def _with_merged_keys(self, items: dict[str, Any], key: Key) -> dict[str, Any]:
        """Apply YAML's `<<`, which inherits the keys of one mapping or of several. A mapping's own keys win."""
        parents = items.pop("<<", [])
        if not isinstance(parents, list):
            parents = [parents]
        for parent in parents:
            if not isinstance(parent, dict):
                line = self._document.lines[*key, "<<"]
                raise InputError(f"{self._source}, line {line}: << needs keys to merge")
            items = parent | items
        return items
