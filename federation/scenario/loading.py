"""Scenarios from files, bundled names and mappings, with overrides, and back to a file."""

import os
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from flexcore.errors import InputError
from tdflex.federation.scenario.key_errors import explain_key_error, missing_bus_keys, place_of
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.overrides import dotted, parse_override, with_value
from tdflex.federation.scenario.plain_yaml import Document, Key, parse_yaml
from tdflex.feeders.files.error_text import causes, refuse, suggestion
from tdflex.feeders.files.text import read_text

MAX_SCENARIO_MB = 20

Source = str | Path | Mapping[str, Any]
Overrides = Sequence[str] | Mapping[str, Any]

_SECTIONS = ("time", "transmission", "feeders", "uncertainty", "offer", "external")
# The keys that hold a path, each with the words that it takes instead of one.
PATH_KEYS: dict[str, tuple[str, ...]] = {
    "network": (),
    "devices": (),
    "file": (),
    "weather": (),
    "available": (),
    "load_profile": ("builtin", "flat"),
    "prices": ("none",),
    "profiles": ("builtin", "none", "network"),
}


def bundled_scenarios() -> list[str]:
    """The names of the scenarios that come with tdflex."""
    names = (file.name for file in resources.files("tdflex.scenarios").iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def load_scenario(source: Source, overrides: Overrides = ()) -> Scenario:
    """Read a scenario and check its keys. The files that it names are not opened.

    Parameters
    ----------
    source : str, Path or mapping
        A YAML file, the name of a bundled scenario, or the keys themselves.
    overrides : sequence of str, or mapping
        Values to set, as in ["feeders.0.bus=7"] or {"feeders.0.bus": 7}.

    Returns
    -------
    Scenario
        Its paths are absolute. A relative one starts from the file's folder, or from the working directory if it is
        given in an override or a mapping.

    Raises
    ------
    InputError
        With all the errors at once, each with its line.
    """
    if isinstance(source, Mapping):
        name = "scenario"
        folder = Path.cwd()
        document = Document(source)
    else:
        path = _locate(source)
        name = _name_in_messages(source, path)
        folder = path.absolute().parent
        document = parse_yaml(read_text(path, MAX_SCENARIO_MB), name)
    if not isinstance(document.data, Mapping):
        raise InputError(f"{name}: not a scenario; it needs keys, at least transmission: {{network: ...}}")

    errors = list(document.errors)
    data = _with_absolute_paths(document.data, folder)
    data, overridden = _with_overrides(data, overrides, errors)
    # A section whose keys are all commented out is one left at its defaults.
    data = {key: value for key, value in data.items() if value is not None or key not in _SECTIONS}
    data = _with_absolute_paths(data, Path.cwd())

    def add_error(key: Key, text: str) -> None:
        errors.append(f"{place_of(key, name, document, overridden)}: {dotted(key)}: {text}")

    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        for cause in causes(error):
            add_error(cause["loc"], explain_key_error(cause, data))
    for key in missing_bus_keys(data):
        add_error(key, "is missing; add it")
    refuse(errors)
    return scenario


def dump_scenario(scenario: Scenario) -> str:
    """YAML with every default filled in, which loads back to an equal scenario."""
    data = scenario.model_dump(mode="json")
    data["time"]["start"] = scenario.time.start.isoformat(" ")
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)  # several times faster on a long list of devices
    return yaml.dump(data, Dumper=dumper, sort_keys=False, allow_unicode=True, width=1000)


def _locate(source: str | Path) -> Path:
    """The path of a scenario. A file comes before a bundled scenario of the same name."""
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on ~nobody)
    if os.path.isfile(path):  # noqa: PTH113 (Path's raises on a name that is too long)
        return path
    bundled = bundled_scenarios()
    if str(source) in bundled:
        return _bundled_folder() / f"{source}.yaml"
    if path.suffix or len(path.parts) > 1:
        return path  # reading it says what is wrong
    remedy = suggestion(str(source), bundled) or f"name a file or one of: {', '.join(bundled)}"
    raise InputError(f"{source}: no such file or bundled scenario; {remedy}")


def _bundled_folder() -> Path:
    return Path(str(resources.files("tdflex.scenarios")))


def _name_in_messages(source: str | Path, path: Path) -> str:
    named_as_bundled = path.parent == _bundled_folder() and str(source) == path.stem
    return path.stem if named_as_bundled else str(path)


def _with_overrides(data: dict[str, Any], overrides: Overrides, errors: list[str]) -> tuple[dict[str, Any], list[Key]]:
    """The data with the overrides set, and their keys. One that cannot be set adds to `errors` instead."""
    items = overrides.items() if isinstance(overrides, Mapping) else overrides
    overridden = []
    for override in items:
        try:
            key, value = parse_override(override)
            data = with_value(data, key, value)
            overridden.append(key)
        except InputError as error:
            errors += error.problems
    return data, overridden


def _with_absolute_paths(data: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy of a scenario's data whose relative paths start from `folder`. The data has not been validated yet."""
    result = dict(data)
    if "transmission" in data:
        result["transmission"] = _resolve_section(data["transmission"], folder)
    if isinstance(data.get("feeders"), list | tuple):
        result["feeders"] = [_resolve_section(feeder, folder) for feeder in data["feeders"]]
    return result


def _resolve_section(section: Any, folder: Path) -> Any:
    if not isinstance(section, Mapping):
        return section
    return {key: _resolve_value(key, value, folder) for key, value in section.items()}


def _resolve_value(key: Any, value: Any, folder: Path) -> Any:
    if key == "available" and isinstance(value, list | tuple):
        return [_resolve_value(key, item, folder) for item in value]
    if isinstance(value, Mapping):
        if key == "devices":  # these are counts, among which `network` is no path
            return value
        return _resolve_section(value, folder)
    if key in PATH_KEYS and isinstance(value, str | os.PathLike):
        return _absolute_path(value, PATH_KEYS[key], folder)
    return value


def _absolute_path(value: str | os.PathLike, words: Sequence[str], folder: Path) -> Any:
    """The absolute path that a value names. One of `words`, or a pandapower network, gets its usual spelling."""
    text = os.fspath(value).strip()
    if text.lower() in words:
        return text.lower()
    pandapower_prefix = re.match(r"pandapower:\s*", text, re.IGNORECASE)
    if pandapower_prefix:
        return "pandapower:" + text[pandapower_prefix.end() :]
    has_control_character = re.search(r"[\x00-\x1f]", text)
    if not text or has_control_character:
        return value  # validation says what is wrong
    if not os.path.lexists(folder / text):
        text = text.replace("\\", "/")  # it may have been written on Windows
    path = folder / os.path.expanduser(text)  # noqa: PTH111
    # Only the folder is resolved: the file may be a link whose target has another suffix, or other neighbours.
    return str(Path(os.path.realpath(path.parent)) / path.name)
