"""Overrides such as `--set feeders.0.bus=7`: parsing them, and setting them in a scenario's data."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from flexcore.errors import InputError
from tdflex.federation.scenario.plain_yaml import NULLS, Key, parse_yaml
from tdflex.feeders.files.error_text import quoted, refuse

MAX_KEY_PARTS = 10  # more than any scenario key has


def dotted(key: Key) -> str:
    """A key as users write it, such as feeders.0.bus."""
    return ".".join(map(str, key))


def parse_override(override: str | tuple[str, Any]) -> tuple[Key, Any]:
    """The key and the value of "KEY=VALUE", or of the pair (KEY, VALUE)."""
    if isinstance(override, str):
        if "=" not in override:
            raise InputError(f"override {quoted(override)}: write KEY=VALUE, as in uncertainty.delta=0.2")
        key_text, value_text = override.split("=", 1)
        override = (key_text.strip(), value_text.strip())
    key_text, value = override
    if isinstance(value, str):
        value = _parse_value(value, source=f"override {key_text}")
    return _parse_key(key_text), value


def _parse_value(text: str, source: str) -> Any:
    """Only lists, mappings and quoted text are read as YAML, so that a path may hold a # or a colon."""
    if text.startswith(("[", "{", '"', "'")):
        document = parse_yaml(text, source)
        refuse(document.errors)
        return document.data
    return None if text in NULLS else text


def _parse_key(text: str) -> Key:
    """Both feeders.0.bus and feeders[0].bus are ("feeders", 0, "bus")."""
    parts = re.sub(r"\[(\d+)\]", r".\1", text).split(".")
    if not all(parts) or len(parts) > MAX_KEY_PARTS:
        raise InputError(f"override {quoted(text)}: not a key; write one such as feeders.0.bus")
    return tuple(int(part) if re.fullmatch(r"[0-9]{1,9}", part) else part for part in parts)


def with_value(data: Any, key: Key, value: Any, depth: int = 0) -> Any:
    """A copy of `data` with `key` set to `value`. In the recursion, `data` is what `key[:depth]` holds.

    Nothing changes in place, because YAML aliases and the caller's own mappings share their parts.
    """
    if depth == len(key):
        return value
    part = key[depth]
    place = f"override {dotted(key)}: {dotted(key[:depth]) or 'the scenario'}"
    if isinstance(data, BaseModel):
        data = data.model_dump()

    if isinstance(data, list | tuple):
        if not isinstance(part, int) or part >= len(data):
            raise InputError(f"{place} is a list of {len(data)}, counted from 0; use an index that it has")
        items = list(data)
        items[part] = with_value(items[part], key, value, depth + 1)
        return items

    if isinstance(part, int) or not isinstance(data, Mapping | None):
        raise InputError(f"{place} has no part {part}; set it as a whole")
    section = dict(data or {})
    section[part] = with_value(section.get(part), key, value, depth + 1)
    return section
