"""The files that `helics run` needs for a scenario."""

import json
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flexcore.errors import InputError
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import dump_scenario
from tdflex.federation.scenario.names import RECORDER, unknown_federate_message
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.wire.addresses import KEY_VARIABLE, Address, broker_arguments, broker_key, reserved
from tdflex.federation.wire.segments import fits_one_broker
from tdflex.federation.wire.topics import Topics
from tdflex.feeders.files.text import read_text

FIXED_CONFIG_KEYS = ("name", "publications", "subscriptions")  # a user may edit any of the others
MAX_CONFIG_MB = 20


def write_runner(
    scenario: Scenario, folder: Path, listen: Address | None, overwrite: bool, flags: Sequence[str]
) -> Path:
    """Write runner.json, the scenario, and a HELICS config for each federate, external ones included.

    Parameters
    ----------
    scenario : Scenario
    folder : Path
    listen : Address or None
        Where the broker will listen. By default, at a port that is free at present.
    overwrite : bool
        Whether to replace files that are already there.
    flags : sequence of str
        Further arguments for each `tdflex federate` command.

    Returns
    -------
    Path
        That of runner.json.
    """
    topics = Topics(scenario)
    runner_path = folder / "runner.json"
    files = {f"{name}.json": json.dumps(topics.config(name), indent=1) for name in topics.federates}
    files["scenario.yaml"] = dump_scenario(scenario)
    for name in (runner_path.name, *files):
        if (folder / name).exists() and not overwrite:
            raise InputError(f"{folder}: already holds {name}; replace it with --overwrite, or choose another folder")

    members = len(topics.federates) + scenario.observers
    with reserved(members) as free:
        address = listen or free
    commands = {"broker": _broker_command(scenario, address, members)}
    for name in topics.federates:
        if name not in scenario.external:
            commands[name] = _federate_command(name, address, flags)
    environment = {KEY_VARIABLE: broker_key()}
    entries = [
        {"name": name, "directory": ".", "host": "localhost", "exec": shlex.join(command), "env": environment}
        for name, command in commands.items()
    ]

    for name, content in files.items():
        write_atomically(folder / name, content)
    runner = json.dumps({"name": "tdflex", "federates": entries}, indent=1)
    write_atomically(runner_path, runner, private=True)  # it holds the broker's key
    return runner_path


def _broker_command(scenario: Scenario, address: Address, members: int) -> list[str]:
    from helics.bin import BIN_DIR  # the program itself: its wrapper script would leave it behind when killed

    global_time = fits_one_broker(scenario, scenario.time.steps)
    return [str(Path(BIN_DIR) / "helics_broker"), *broker_arguments(address, members, global_time)]


def _federate_command(name: str, broker: Address, flags: Sequence[str]) -> list[str]:
    command = [sys.executable, "-P", "-m", "tdflex", "federate", "scenario.yaml", "--name", name]
    command += ["--broker", str(broker), "--config", f"{name}.json", *flags]
    if name == RECORDER:
        command += ["--out", "run"]
    return command


def read_config(path: Path | None, scenario: Scenario, name: str) -> dict[str, Any]:
    """A federate's HELICS config: the scenario's, updated from the file at `path`, which a user may have edited."""
    topics = Topics(scenario)
    if name not in topics.federates:
        raise InputError(unknown_federate_message(name, topics.federates))
    default = topics.config(name)
    if path is None:
        return default
    try:
        edited = json.loads(read_text(path, MAX_CONFIG_MB))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not JSON ({error.msg}); write it again with tdflex runner"
        ) from None
    if not isinstance(edited, dict) or any(key in edited and edited[key] != default[key] for key in FIXED_CONFIG_KEYS):
        fixed = ", ".join(FIXED_CONFIG_KEYS)
        raise InputError(f"{path}: its {fixed} must be this scenario's; write it again with tdflex runner")
    return default | edited
