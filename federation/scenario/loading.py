"""Scenarios from files, bundled names and mappings, with overrides, and back to a file."""

import os
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.scenario.plain_yaml import NULLS, Document, Key, parse_yaml
from tdflex.feeders.files.error_text import causes, explain, quoted, refuse, suggestion
from tdflex.feeders.files.text import read_text
from tdflex.feeders.series.keys import ProfileKeys, SeriesKeys, WeatherKeys

MAX_SCENARIO_MB = 20

Source = str | Path | Mapping[str, Any]
Overrides = Sequence[str] | Mapping[str, Any]

_SECTIONS = ("time", "transmission", "feeders", "uncertainty", "offer", "external")
# The keys that hold a path, each with the words that it takes instead.
PATH_KEYS = {
    **dict.fromkeys(("network", "devices", "file", "weather", "available"), ()),
    "load_profile": ("builtin", "flat"),
    "prices": ("none",),
    "profiles": ("builtin", "none", "network"),
}


def bundled_scenarios() -> list[str]:
    names = (file.name for file in resources.files("tdflex.scenarios").iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def load_scenario(source: Source, overrides: Overrides = ()) -> Scenario:
    """Paths come back absolute: from the file's folder, or from the working directory for overrides and mappings."""
    if isinstance(source, Mapping):
        name, folder, document = "scenario", Path.cwd(), Document(source)
    else:
        path = _locate(source)
        bundled = path.parent == Path(str(resources.files("tdflex.scenarios"))) and str(source) == path.stem
        name, folder = path.stem if bundled else str(path), path.absolute().parent
        document = parse_yaml(read_text(path, MAX_SCENARIO_MB), name)
    if not isinstance(document.data, Mapping):
        raise InputError(f"{name}: not a scenario; it needs keys, at least transmission: {{network: ...}}")

    data, problems = _with_absolute_paths(document.data, folder), document.problems
    overridden: list[Key] = []
    for override in overrides.items() if isinstance(overrides, Mapping) else overrides:
        try:
            key, value = _parse_override(override)
            data = _with_value(data, key, value, 0)
            overridden.append(key)
        except InputError as error:
            problems += error.problems
    # A section whose keys are all commented out is one left at its defaults.
    data = {key: value for key, value in data.items() if value is not None or key not in _SECTIONS}
    data = _with_absolute_paths(data, Path.cwd())
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        for found in causes(error):
            text = _unknown_key(found["loc"], data) if found["type"] == "extra_forbidden" else explain(found)
            problems.append(f"{_place(found['loc'], name, document, overridden)}: {_dotted(found['loc'])}: {text}")
    for key in _lacking_a_bus(data):
        problems.append(f"{_place(key, name, document, overridden)}: {_dotted(key)}: is missing; add it")
    refuse(problems)
    return scenario


def _lacking_a_bus(data: Mapping[str, Any]) -> list[Key]:
    """Only a price taker's feeders need none."""
    system, feeders = data.get("transmission"), data.get("feeders")
    if not (isinstance(system, Mapping) and isinstance(feeders, list)) or system.get("prices") not in (None, "none"):
        return []
    return [
        ("feeders", k, "bus") for k, each in enumerate(feeders) if isinstance(each, Mapping) and each.get("bus") is None
    ]


def dump_scenario(scenario: Scenario) -> str:
    """YAML with every default filled in, which loads back to an equal scenario."""
    data = scenario.model_dump(mode="json")
    data["time"]["start"] = scenario.time.start.isoformat(" ")
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)  # several times faster on a long list of devices
    return yaml.dump(data, Dumper=dumper, sort_keys=False, allow_unicode=True, width=1000)


def _locate(source: str | Path) -> Path:
    path, bundled = Path(os.path.expanduser(source)), bundled_scenarios()  # noqa: PTH111 (Path's raises on ~nobody)
    if os.path.isfile(path):  # noqa: PTH113 (Path's raises on a name that is too long)
        return path
    if str(source) in bundled:
        return Path(str(resources.files("tdflex.scenarios") / f"{source}.yaml"))
    if path.suffix or len(path.parts) > 1:
        return path  # reading it says what is wrong
    remedy = suggestion(str(source), bundled) or f"name a file or one of: {', '.join(bundled)}"
    raise InputError(f"{source}: no such file or bundled scenario; {remedy}")


def _with_absolute_paths(data: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    def placed(section: Any) -> Any:
        if not isinstance(section, Mapping):
            return section
        return {key: path_in(key, item) for key, item in section.items()}

    def path_in(key: Any, item: Any) -> Any:
        if key == "available" and isinstance(item, list | tuple):
            return [path_in(key, each) for each in item]
        if isinstance(item, Mapping):
            return item if key == "devices" else placed(item)
        return _absolute(item, PATH_KEYS[key], folder) if key in PATH_KEYS else item

    result = dict(data)
    if "transmission" in data:
        result["transmission"] = placed(data["transmission"])
    if isinstance(data.get("feeders"), list | tuple):
        result["feeders"] = [placed(feeder) for feeder in data["feeders"]]
    return result


def _absolute(value: Any, words: Sequence[str], folder: Path) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    text = os.fspath(value).strip()
    if text.lower() in words:
        return text.lower()
    if builtin := re.match(r"pandapower:\s*", text, re.IGNORECASE):
        return "pandapower:" + text[builtin.end() :]
    if not text or re.search(r"[\x00-\x1f]", text):
        return value  # the schema says what is wrong
    if not os.path.lexists(folder / text):
        text = text.replace("\\", "/")  # written on Windows
    path = folder / os.path.expanduser(text)  # noqa: PTH111
    # The file itself may be a link whose target has another suffix, or other neighbours.
    return str(Path(os.path.realpath(path.parent)) / path.name)


def _parse_override(override: str | tuple[str, Any]) -> tuple[Key, Any]:
    value: Any
    if isinstance(override, str):
        dotted, equals, value = (part.strip() for part in override.partition("="))
        if not equals:
            raise InputError(f"override {quoted(override)}: write KEY=VALUE, as in uncertainty.delta=0.2")
    else:
        dotted, value = override
    if isinstance(value, str) and value.startswith(("[", "{", '"', "'")):
        document = parse_yaml(value, f"override {dotted}")
        refuse(document.problems)
        value = document.data
    elif isinstance(value, str) and value in NULLS:
        value = None
    parts = re.sub(r"\[(\d+)\]", r".\1", dotted).split(".")
    if not all(parts) or len(parts) > 10:
        raise InputError(f"override {quoted(dotted)}: not a key; write one such as feeders.0.bus")
    return tuple(int(part) if re.fullmatch(r"[0-9]{1,9}", part) else part for part in parts), value


def _with_value(data: Any, key: Key, value: Any, depth: int) -> Any:
    """A copy with the value set. Nothing changes in place, since aliases and callers share their parts."""
    if depth == len(key):
        return value
    part, place = key[depth], f"override {_dotted(key)}: {_dotted(key[:depth]) or 'the scenario'}"
    if isinstance(data, BaseModel):
        data = data.model_dump()
    if isinstance(data, list | tuple):
        if not isinstance(part, int) or part >= len(data):
            raise InputError(f"{place} is a list of {len(data)}, counted from 0; use an index that it has")
        return [*data[:part], _with_value(data[part], key, value, depth + 1), *data[part + 1 :]]
    if isinstance(part, int) or not isinstance(data, Mapping | None):
        raise InputError(f"{place} has no part {part}; set it as a whole")
    data = data or {}
    return {**data, part: _with_value(data.get(part), key, value, depth + 1)}


def _dotted(key: Key) -> str:
    return ".".join(map(str, key))


def _place(key: Key, name: str, document: Document, overridden: list[Key]) -> str:
    known = [key[:length] for length in range(len(key), 0, -1) if key[:length] in document.lines]
    if any(key[: len(each)] == each or (each[: len(key)] == key and key not in known) for each in overridden):
        return "override"
    return f"{name}, line {document.lines[known[0]]}" if known else name


def _unknown_key(key: Key, data: Mapping[str, Any]) -> str:
    model: Any
    match key[:-1]:
        case ("feeders", int(feeder), "devices", int(device)):
            model = KINDS[data["feeders"][feeder]["devices"][device]["kind"].strip().lower()]
        case ("feeders", _, "devices"):
            model = FleetCounts
        case ("feeders", _, "profiles"):
            model = ProfileKeys
        case ("feeders", _, "profiles", "weather"):
            model = WeatherKeys
        case ("feeders", _, _, *_) | ("transmission", _, *_):
            model = SeriesKeys
        case ("feeders", _):
            model = Feeder
        case (str(section),):
            model = Scenario.model_fields[section].annotation
        case _:
            model = Scenario
    word = str(key[-1])
    # A known key in the wrong section is usually a slip of indentation.
    for section, field in Scenario.model_fields.items() if model not in (SeriesKeys, WeatherKeys) else ():
        if word in getattr(Feeder if section == "feeders" else field.annotation, "model_fields", ()):
            return f"unknown key here; it belongs under {section}"
    if word in Scenario.model_fields:
        return "unknown key here; it belongs at the top level, not indented"
    return f"unknown key; {suggestion(word, model.model_fields) or 'use ' + ', '.join(model.model_fields)}"
