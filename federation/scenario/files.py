"""The files that a scenario names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import PATH_KEYS, load_scenario
from tdflex.feeders.engines import network_files


def needed_files(scenario: Scenario, of_network: Callable[[str], list[Path]] = network_files) -> list[Path]:
    """Every file that a run reads, and every folder that an OpenDSS script enters.

    `of_network` lists what a feeder's network file refers to.
    """
    named: list[str] = []

    def collect(path: str) -> str:
        named.append(path)
        return path

    _map_paths(scenario.model_dump(mode="json"), collect)
    paths = [Path(name) for name in named]
    for keys in scenario.feeders:
        if keys.network in named:
            paths += of_network(keys.network)
    return list(dict.fromkeys(paths))


def with_files_moved(scenario: Scenario, move: Callable[[str], str]) -> Scenario:
    """The scenario with each of its paths replaced by `move(path)`."""
    return load_scenario(_map_paths(scenario.model_dump(mode="json"), move))


def _map_paths(value: Any, change: Callable[[str], str], key: str = "") -> Any:
    """A copy of nested dicts and lists, with `change` applied to each path. `key` is the one that holds `value`."""
    if isinstance(value, dict):
        return {name: _map_paths(item, change, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_map_paths(item, change, key) for item in value]
    if key not in PATH_KEYS or not isinstance(value, str):
        return value
    is_built_in = value in PATH_KEYS[key] or value.startswith("pandapower:")
    return value if is_built_in else change(value)
