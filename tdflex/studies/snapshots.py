"""One step of a run as a network file that pandapower or OpenDSS solves alone."""

from pathlib import Path
from typing import Any

import numpy as np

from flexcore.devices.fleet import Fleet
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from flexcore.problems.uncertainty import classify
from tdflex.agents.messages.schema import Inventory, StepReport
from tdflex.agents.model.feeder_model import connections
from tdflex.federation.scenario.inputs import feeder_keys
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.engines import read_network
from tdflex.feeders.grid.network import Network


def write_snapshot(path: Path, step: int, feeder: str | None, out: Path) -> dict[str, Any]:
    """Write a feeder's network with the loads, set-points and control positions that were realized in one step.

    Parameters
    ----------
    path : Path
        The run's folder.
    step : int
        The step, counted from 0.
    feeder : str or None
        The feeder's name, or None for the first.
    out : Path
        A .json file for a pandapower feeder, or a .dss file for an OpenDSS one.

    Returns
    -------
    dict
        What `tdflex snapshot --json` prints.
    """
    folder = RunFolder(path)
    folder.summary()  # refuses a folder that holds no run
    keys = feeder_keys(folder.scenario(), feeder)
    finished_steps = folder.finished_steps()
    if not 0 <= step < finished_steps:
        raise InputError(f"{path}: has no step {step}; it has {finished_steps} finished steps, counted from 0")

    source = _find_network(keys.network, folder)
    network = read_network(source, keys.phases)
    inventory = folder.inventories()[keys.name]
    if _has_changed(network, inventory):
        raise InputError(f"{source}: has changed since the run, so a snapshot would not match it; restore it")
    if out.suffix.lower() != network.snapshot_suffix:
        raise InputError(f"{out}: a snapshot for {network.engine} is a {network.snapshot_suffix} file; name it so")
    if out.resolve() == Path(source).resolve():
        raise InputError(f"{out}: is the feeder's own network; choose another file")

    report = folder.record(step).feeders[keys.name].report
    _export(network, inventory, report, out)
    return {
        "out": str(out),
        "step": step,
        "feeder": keys.name,
        "engine": network.engine,
        "realized_mw": report.realized_mw,
    }


def _has_changed(network: Network, inventory: Inventory) -> bool:
    if network.fingerprint != inventory.network_fingerprint:
        return True
    controls = [control.name for control in network.circuit.controls]
    return inventory.controls_act and controls != inventory.controls


def _export(network: Network, inventory: Inventory, report: StepReport, out: Path) -> None:
    devices = [KINDS[device["kind"]].model_validate(device) for device in inventory.devices]
    # A fleet takes a batch of samples, which here is the realized one alone.
    p_mw = report.p_mw[None]
    q_mvar = None if report.q_mvar is None else report.q_mvar[None]
    injections = Fleet(devices).injections(p_mw, q_mvar)[0]
    scale = _load_scale(network, inventory, report)

    out.parent.mkdir(parents=True, exist_ok=True)
    connected = network.connect(connections(devices))
    connected.export(scale, injections, out, report.positions, inventory.controls_act)


def _load_scale(network: Network, inventory: Inventory, report: StepReport) -> np.ndarray:
    """The realized power of the network's own elements, over their stated power."""
    if report.levels is None or not inventory.columns:  # the first release kept only a level for each load class
        return report.load_levels[classify(network.load_mw)]
    levels = report.levels
    if report.reactive_levels is not None:
        levels = levels + 1j * report.reactive_levels
    return levels[inventory.columns]


def _find_network(network: str, folder: RunFolder) -> str:
    """The network's file, also where it has moved along with the run.

    Ever shorter ends of its old path are tried in the run's folder and in each folder above it. The caller checks by
    the fingerprint that the file is the same.
    """
    path = Path(network)
    if not path.is_absolute() or path.exists():
        return network
    for first_part in range(1, len(path.parts)):
        tail = Path(*path.parts[first_part:])
        for place in (folder.path, *folder.path.parents):
            if (place / tail).is_file():
                return str(place / tail)
    raise InputError(f"{network}: no such file; put its new path in {folder.path / 'scenario.yaml'}")
