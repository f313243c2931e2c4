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

Key = tuple[str | int, ...]

NULLS = ("", "~", "null", "Null", "NULL")
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq"))}
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass
class Document:
    """Dicts, lists, text and None. Aliases share what they name, so `data` must not be changed in place."""

    data: Any = None
    lines: dict[Key, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


def parse_yaml(text: str, source: str) -> Document:
    try:
        # Text copied from a web page is laid out with no-break spaces, which YAML would take for part of a word.
        text = re.sub("(?m)(?:^|[:,-])[ \xa0]+", lambda gap: gap[0].replace("\xa0", " "), text)
        return _Builder(text, source).build()
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line + 1 if error.problem_mark else 1
        line = "".join(text.split("\n")[number - 1 : number])
        if "\t" in line[: len(line) - len(line.lstrip())]:
            remedy = "YAML does not allow a tab here; indent with spaces"
        elif line.startswith("```"):
            remedy = "a Markdown fence is not YAML; remove the lines of backticks"
        elif "escape" in str(error.problem) or "hexdecimal" in str(error.problem):
            remedy = "a backslash in double quotes starts an escape; use single quotes or forward slashes"
        else:
            since = f" {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
            remedy = f"not valid YAML ({error.problem}{since}); check indentation, brackets and quotes"
        raise InputError(f"{source}, line {number}: {remedy}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{source}: not valid YAML ({str(error).splitlines()[0]}); remove that character") from None


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Builder:
    """Works on the parser's events, so that limits are met before anything large or deep is built."""

    def __init__(self, text: str, source: str) -> None:
        self.events = yaml.parse(text, Loader=_LOADER)
        self.source = source
        self.document = Document()
        self.anchors: dict[str | None, tuple[Any, int]] = {}
        self.count = 0

    def build(self) -> Document:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                data = self.value(next(self.events), ())
                if data is not None and self.document.data is not None:
                    raise InputError(f"{self.place(event)}: a second document starts here; remove the ---")
                if data is not None:
                    self.document.data = data
        return self.document

    def place(self, event: Any) -> str:
        return f"{self.source}, line {_line(event)}"

    def value(self, event: Any, key: Key) -> Any:
        if len(key) > MAX_DEPTH:
            raise InputError(f"{self.place(event)}: nested deeper than the limit of {MAX_DEPTH}; check the brackets")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"{self.place(event)}: *{event.anchor} names no finished anchor; define it above")
            data, size = self.anchors[event.anchor]
            self.spend(size, event)
            return data
        if event.tag not in _TAGS:
            raise InputError(f"{self.place(event)}: the tag {event.tag} is not allowed; write a plain value")
        before = self.count
        self.spend(1, event)
        if isinstance(event, yaml.ScalarEvent):
            data = None if not event.style and not event.tag and event.value in NULLS else event.value
        else:
            data = self.sequence(key) if isinstance(event, yaml.SequenceStartEvent) else self.mapping(key)
        self.anchors[event.anchor] = data, self.count - before
        return data

    def spend(self, size: int, event: Any) -> None:
        self.count += size
        if self.count > MAX_VALUES:
            raise InputError(
                f"{self.place(event)}: more than the limit of {MAX_VALUES:,} values, counting aliases; "
                "move long lists of devices to a table"
            )

    def sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.document.lines[*key, len(items)] = _line(event)
            items.append(self.value(event, (*key, len(items))))
        return items

    def mapping(self, key: Key) -> dict[str, Any]:
        items: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise InputError(f"{self.place(event)}: a key must be a word; check the brackets and colons")
            name = event.value
            if name in items:
                first = self.document.lines[*key, name]
                self.document.problems.append(
                    f"{self.place(event)}: the key {quoted(name)} is already on line {first}; keep one of the two"
                )
            self.document.lines[*key, name] = _line(event)
            items[name] = self.value(next(self.events), (*key, name))
        merged = items.pop("<<", [])
        for inherited in merged if isinstance(merged, list) else [merged]:
            if not isinstance(inherited, dict):
                raise InputError(f"{self.source}, line {self.document.lines[*key, '<<']}: << needs keys to merge")
            items = inherited | items
        return items
