"""The keys that a sweep varies, and their values as an override would spell them."""

import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from flexcore.errors import InputError
from tdflex.studies.in_memory import Copies

MAX_CASES = 10_000

Vary = Sequence[str] | Mapping[str, Any]


def read_axes(vary: Vary, copies: Copies) -> dict[str, list[str]]:
    given = [vary] if isinstance(vary, str) else vary
    pairs = given.items() if isinstance(given, Mapping) else (each.partition("=")[::2] for each in given)
    axes: dict[str, list[str]] = {}
    for spaced, values in pairs:
        key = spaced.strip()
        texts = _listed(key, values) if isinstance(values, str) else _spelled(key, values, copies)
        if not (key and texts and all(texts)) or key in axes:
            raise InputError(f"--vary {key}: write each key once, with its values, as in uncertainty.delta=0,0.1")
        axes[key] = list(dict.fromkeys(texts))
    if not axes:
        raise InputError("vary: name a key and its values, as in {'seed': range(1, 21)}")
    if math.prod(map(len, axes.values())) > MAX_CASES:
        raise InputError(f"--vary: that makes more cases than the limit of {MAX_CASES:,}; vary less")
    return axes


def _listed(key: str, text: str) -> list[str]:
    values, depth = [""], 0
    for character in text:  # a comma inside brackets belongs to its value
        depth += (character in "[{") - (character in "]}")
        values += [""] if character == "," and not depth else []
        values[-1] += "" if character == "," and not depth else character
    return [each for value in values for each in _range(key, value.strip())]


def _range(key: str, text: str) -> list[str]:
    if not re.fullmatch(r"-?\d[\d.]*\s*\.\.[\s\d.-]*", text):
        return [text]
    ends = re.fullmatch(r"(-?\d{1,18})\s*\.\.\s*(-?\d{1,18})", text)
    if not ends or int(ends[1]) > int(ends[2]):
        raise InputError(f"--vary {key}={text}: a range runs from one whole number up to another, as in seed=1..20")
    return [str(number) for number in range(int(ends[1]), int(ends[2]) + 1)[: MAX_CASES + 1]]


def _spelled(key: str, values: Any, copies: Copies) -> list[str]:
    def plain(value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return value.tolist() if hasattr(value, "tolist") else str(value)

    if isinstance(values, Mapping) or not isinstance(values, Iterable) or getattr(values, "columns", None) is not None:
        raise InputError(f"vary: {key} needs a list of values, even if there is only one")
    found = (json.loads(json.dumps(copies.of(value, key), default=plain)) for value in islice(values, MAX_CASES + 1))
    return [value if isinstance(value, str) else json.dumps(value, ensure_ascii=False) for value in found]


def seed_axis(keys: Sequence[str]) -> str | None:
    """The key over which means are taken. Cases that share one seed of two are not independent, so there is one."""
    seeds = [key for key in keys if key.rpartition(".")[2] == "seed"]
    return "seed" if "seed" in seeds else seeds[0] if seeds else None
