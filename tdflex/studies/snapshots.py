"""One step of a run as a network file that pandapower or OpenDSS solves alone."""

from pathlib import Path
from typing import Any

import numpy as np

from flexcore.devices.fleet import Fleet
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from flexcore.problems.uncertainty import classify
from tdflex.agents.model.feeder_model import connections
from tdflex.federation.scenario.inputs import feeder_keys
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.engines import read_network


def write_snapshot(path: Path, step: int, feeder: str | None, out: Path) -> dict[str, Any]:
    folder = RunFolder(path)
    folder.summary()  # refuses what is not a run
    keys, finished = feeder_keys(folder.scenario(), feeder), folder.finished_steps()
    if not 0 <= step < finished:
        raise InputError(f"{path}: has no step {step}; it has {finished} finished steps, counted from 0")
    source = _found(keys.network, folder)
    network, inventory = read_network(source, keys.phases), folder.inventories()[keys.name]
    controls = [control.name for control in network.circuit.controls]
    if network.fingerprint != inventory.network_fingerprint or (
        inventory.controls_act and controls != inventory.controls
    ):
        raise InputError(f"{source}: has changed since the run, so a snapshot would not match it; restore it")
    if out.suffix.lower() != network.snapshot_suffix:
        raise InputError(f"{out}: a snapshot for {network.engine} is a {network.snapshot_suffix} file; name it so")
    if out.resolve() == Path(source).resolve():
        raise InputError(f"{out}: is the feeder's own network; choose another file")
    devices = [KINDS[device["kind"]].model_validate(device) for device in inventory.devices]
    report = folder.record(step).feeders[keys.name].report
    injection_mw = Fleet(devices).injections(report.p_mw[None], None if report.q_mvar is None else report.q_mvar[None])[
        0
    ]
    scale: np.ndarray = report.load_levels[classify(network.load_mw)]
    if report.levels is not None and inventory.columns:
        levels = report.levels if report.reactive_levels is None else report.levels + 1j * report.reactive_levels
        scale = levels[inventory.columns]
    out.parent.mkdir(parents=True, exist_ok=True)
    network.connect(connections(devices)).export(scale, injection_mw, out, report.positions, inventory.controls_act)
    return {
        "out": str(out),
        "step": step,
        "feeder": keys.name,
        "engine": network.engine,
        "realized_mw": report.realized_mw,
    }


def _found(network: str, folder: RunFolder) -> str:
    """The network's file, also where it has moved along with the run. Its fingerprint shows whether it is the same."""
    path = Path(network)
    if not path.is_absolute() or path.exists():
        return network
    tails = [Path(*path.parts[-length:]) for length in range(len(path.parts) - 1, 0, -1)]
    for moved in (place / tail for tail in tails for place in (folder.path, *folder.path.parents)):
        if moved.is_file():
            return str(moved)
    raise InputError(f"{network}: no such file; put its new path in {folder.path / 'scenario.yaml'}")
