"""The files that `helics run` needs for a scenario."""

import json
import os
import secrets
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flexcore.errors import InputError
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import dump_scenario
from tdflex.federation.scenario.names import RECORDER, unknown_federate
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.wire.addresses import KEY_VARIABLE, Address, broker_arguments, reserved
from tdflex.federation.wire.segments import fits
from tdflex.federation.wire.topics import Topics
from tdflex.feeders.files.text import read_text

FIXED = ("name", "publications", "subscriptions")


def write_runner(
    scenario: Scenario, folder: Path, listen: Address | None, overwrite: bool, flags: Sequence[str]
) -> Path:
    """Writes runner.json, the scenario, and a HELICS config for each federate, external ones included.

    `flags` go to each `tdflex federate`.
    """
    from helics.bin import BIN_DIR  # the program itself: its wrapper script would leave it behind when killed

    topics, path = Topics(scenario), folder / "runner.json"
    files = {f"{name}.json": json.dumps(topics.config(name), indent=1) for name in topics.federates}
    files["scenario.yaml"] = dump_scenario(scenario)
    if taken := [name for name in (path.name, *files) if (folder / name).exists() and not overwrite]:
        raise InputError(f"{folder}: already holds {taken[0]}; replace it with --overwrite, or choose another folder")
    count = len(topics.federates) + scenario.observers
    with reserved(count) as free:
        address = listen or free
    arguments = broker_arguments(address, count, fits(scenario, scenario.time.steps))
    commands = {"broker": [str(Path(BIN_DIR) / "helics_broker"), *arguments]}
    for name in topics.federates:
        if name not in scenario.external:
            command = [sys.executable, "-P", "-m", "tdflex", "federate", "scenario.yaml", "--name", name]
            command += ["--broker", str(address), "--config", f"{name}.json", *flags]
            commands[name] = command + (["--out", "run"] if name == RECORDER else [])
    key = {KEY_VARIABLE: os.environ.get(KEY_VARIABLE) or secrets.token_hex(16)}
    federates = [
        {"name": name, "directory": ".", "host": "localhost", "exec": shlex.join(command), "env": key}
        for name, command in commands.items()
    ]
    for name, content in files.items():
        write_atomically(folder / name, content)
    write_atomically(path, json.dumps({"name": "tdflex", "federates": federates}, indent=1), private=True)
    return path


def read_config(path: Path | None, scenario: Scenario, name: str) -> dict[str, Any]:
    """A federate's HELICS config: the scenario's, with the settings of a file, which a user may have edited."""
    topics = Topics(scenario)
    if name not in topics.federates:
        raise InputError(unknown_federate(name, topics.federates))
    ours = topics.config(name)
    try:
        given = json.loads(read_text(path, 20)) if path else {}
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not JSON ({error.msg}); write it again with tdflex runner"
        ) from None
    if not isinstance(given, dict) or any(given.get(key, ours[key]) != ours[key] for key in FIXED):
        raise InputError(f"{path}: its {', '.join(FIXED)} must be this scenario's; write it again with tdflex runner")
    return ours | given
