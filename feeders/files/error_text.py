"""Phrases that every reader's error messages share."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from flexcore.errors import InputError

MAX_PROBLEMS = 50  # that one error lists

# What to tell the user, by the type of pydantic's error.
_REMEDIES = {
    "missing": "is missing; add it",
    "model_type": "should hold keys and values, such as {key: value}",
    "tuple_type": "should be a list, such as [first, second]",
    "string_type": "should be text",
}
# Of "Input should be a valid number, unable to parse string as a number", this leaves " be a valid number".
_PYDANTIC_PADDING = re.compile(r"^\w+ should|,? unable to .*| after validation")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The question "did you mean ...?" with the choice nearest to `word`, or "" if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    word = word.casefold()[:100]
    near = difflib.get_close_matches(word, by_folded, n=1)
    if word and not near:
        near = [folded for folded in by_folded if folded.startswith(word)]
    return f"did you mean {by_folded[near[0]]}?" if near else ""


def quoted(value: object) -> str:
    """The value in quotes, cut to 60 characters."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first `most` names with commas between them, and how many more there are."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def refuse(problems: Sequence[str]) -> None:
    """Raise one `InputError` with all the problems, if there are any."""
    if len(problems) > MAX_PROBLEMS:
        raise InputError(*problems[:MAX_PROBLEMS], f"... and {len(problems) - MAX_PROBLEMS} more problems")
    if problems:
        raise InputError(*problems)


def causes(error: ValidationError) -> list[Mapping[str, Any]]:
    """Pydantic's errors, without those that only follow from another."""
    return [found for found in error.errors(include_url=False) if found["type"] != "default_factory_not_called"]


def explain(found: Mapping[str, Any]) -> str:
    """Reword one of pydantic's errors so that it says what to write instead."""
    kind = found["type"]
    given = found["input"]
    if kind == "value_error":
        return str(found["ctx"]["error"])
    if given is None:
        return "has no value; give one, or remove the key"
    remedy = _REMEDIES.get(kind) or _PYDANTIC_PADDING.sub("", found["msg"])
    if remedy.startswith(" "):
        remedy = "should" + remedy
    if kind == "missing" or not isinstance(given, str | int | float):
        return remedy
    if kind in ("float_parsing", "int_parsing"):
        remedy += ", with no unit, no comma and a point for decimals"
    return f"{quoted(given)} {remedy}"
