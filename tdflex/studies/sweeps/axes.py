"""A sweep's axes: the keys that it varies, each with its values as an override would spell them."""

import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from flexcore.errors import InputError
from tdflex.studies.in_memory import InputCopies

MAX_CASES = 10_000  # an axis is read only to one value beyond this, which is enough to refuse it
LOOKS_LIKE_RANGE = r"-?\d[\d.]*\s*\.\.[\s\d.-]*"  # a number, two dots and no letters, unlike the path ../a.csv
WHOLE_RANGE = r"(-?\d{1,18})\s*\.\.\s*(-?\d{1,18})"

Vary = Sequence[str] | Mapping[str, Any]


def read_axes(vary: Vary, copies: InputCopies) -> dict[str, list[str]]:
    """Read texts such as "seed=1..3,7", or a mapping from keys to values. A value that is repeated counts once."""
    axes: dict[str, list[str]] = {}
    for key, values in _keys_and_values(vary):
        texts = _texts_from_list(key, values) if isinstance(values, str) else _texts_from_python(key, values, copies)
        if not key or key in axes or not texts or "" in texts:
            raise InputError(f"--vary {key}: write each key once, with its values, as in uncertainty.delta=0,0.1")
        axes[key] = list(dict.fromkeys(texts))
    if not axes:
        raise InputError("vary: name a key and its values, as in {'seed': range(1, 21)}")
    if math.prod(len(texts) for texts in axes.values()) > MAX_CASES:
        raise InputError(f"--vary: that makes more cases than the limit of {MAX_CASES:,}; vary less")
    return axes


def seed_axis(keys: Sequence[str]) -> str | None:
    """The key over which means are taken: the scenario's own seed, or else the first other one.

    There is only one, since cases that share one of two seeds are not independent.
    """
    if "seed" in keys:
        return "seed"
    return next((key for key in keys if key.endswith(".seed")), None)


def _keys_and_values(vary: Vary) -> list[tuple[str, Any]]:
    if isinstance(vary, Mapping):
        return [(key.strip(), values) for key, values in vary.items()]
    if isinstance(vary, str):
        vary = [vary]
    pairs = []
    for text in vary:
        key, _, values = text.partition("=")
        pairs.append((key.strip(), values))
    return pairs


def _texts_from_list(key: str, text: str) -> list[str]:
    texts = []
    for item in _split_at_commas(text):
        texts += _expand_range(key, item.strip())
    return texts


def _split_at_commas(text: str) -> list[str]:
    """A comma inside brackets belongs to its value."""
    items = [""]
    depth = 0
    for character in text:
        if character in "[{":
            depth += 1
        elif character in "]}":
            depth -= 1
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return items


def _expand_range(key: str, text: str) -> list[str]:
    """Turn "1..3" into 1, 2 and 3. A text that is no range stands for itself."""
    if not re.fullmatch(LOOKS_LIKE_RANGE, text):
        return [text]
    ends = re.fullmatch(WHOLE_RANGE, text)
    if not ends or int(ends[1]) > int(ends[2]):
        raise InputError(f"--vary {key}={text}: a range runs from one whole number up to another, as in seed=1..20")
    numbers = range(int(ends[1]), int(ends[2]) + 1)
    return [str(number) for number in numbers[: MAX_CASES + 1]]


def _texts_from_python(key: str, values: Any, copies: InputCopies) -> list[str]:
    """A text or a path stands as it is, a net or a table as the path of its copy, and anything else as JSON."""
    is_table = getattr(values, "columns", None) is not None
    if is_table or isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary: {key} needs a list of values, even if there is only one")
    texts = []
    for value in islice(values, MAX_CASES + 1):
        plain = json.loads(json.dumps(copies.with_paths(value, key), default=_for_json))
        texts.append(plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False))
    return texts


def _for_json(value: Any) -> Any:
    """Convert what JSON has no type for: a path, a NumPy value, or something such as a time."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value)
