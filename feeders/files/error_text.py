"""Phrases that every reader's error messages share."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from flexcore.errors import InputError

MAX_PROBLEMS = 50

_REMEDIES = {
    "missing": "is missing; add it",
    "model_type": "should hold keys and values, such as {key: value}",
    "tuple_type": "should be a list, such as [first, second]",
    "string_type": "should be text",
}


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A question that names the nearest choice, or nothing if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    word = word.casefold()[:100]
    near = difflib.get_close_matches(word, folded, n=1) or [key for key in folded if word and key.startswith(word)]
    return f"did you mean {folded[near[0]]}?" if near else ""


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message: the first few, and how many more there are."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def refuse(problems: Sequence[str]) -> None:
    """Raise all the problems at once, if there are any."""
    if len(problems) > MAX_PROBLEMS:
        raise InputError(*problems[:MAX_PROBLEMS], f"... and {len(problems) - MAX_PROBLEMS} more problems")
    if problems:
        raise InputError(*problems)


def causes(error: ValidationError) -> list[Mapping[str, Any]]:
    """Pydantic's findings, without those that only follow from another."""
    return [found for found in error.errors(include_url=False) if found["type"] != "default_factory_not_called"]


def explain(found: Mapping[str, Any]) -> str:
    """One of pydantic's findings, as what to write instead."""
    given = found["input"]
    if found["type"] == "value_error":
        return str(found["ctx"]["error"])
    if given is None:
        return "has no value; give one, or remove the key"
    remedy = _REMEDIES.get(found["type"]) or re.sub(r"^\w+ should|,? unable to .*| after validation", "", found["msg"])
    if remedy.startswith(" "):
        remedy = "should" + remedy
    if found["type"] == "missing" or not isinstance(given, str | int | float):
        return remedy
    if found["type"] in ("float_parsing", "int_parsing"):
        remedy += ", with no unit, no comma and a point for decimals"
    return f"{quoted(given)} {remedy}"
