"""The files that a scenario names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import PATH_KEYS, load_scenario
from tdflex.feeders.engines import network_files


def needed_files(scenario: Scenario, of_network: Callable[[str], list[Path]] = network_files) -> list[Path]:
    """Every file that a run reads, and every folder that an OpenDSS script enters."""
    named = list[str]()

    def note(path: str) -> str:
        named.append(path)
        return path

    _with_paths(scenario.model_dump(mode="json"), "", note)
    included = (path for keys in scenario.feeders if keys.network in named for path in of_network(keys.network))
    return list(dict.fromkeys([*map(Path, named), *included]))


def with_files_moved(scenario: Scenario, move: Callable[[str], str]) -> Scenario:
    return load_scenario(_with_paths(scenario.model_dump(mode="json"), "", move))


def _with_paths(value: Any, key: str, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {name: _with_paths(item, name, change) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_paths(item, key, change) for item in value]
    is_path = key in PATH_KEYS and isinstance(value, str) and value not in PATH_KEYS[key]
    return change(value) if is_path and not value.startswith("pandapower:") else value
