"""One step of a run as a network file that pandapower or OpenDSS solves alone."""

from pathlib import Path
from typing import Any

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
    network, inventory = read_network(keys.network, keys.phases), folder.inventories()[keys.name]
    if network.fingerprint != inventory.network_fingerprint:
        raise InputError(f"{keys.network}: has changed since the run, so a snapshot would not match it; restore it")
    if out.suffix.lower() != network.snapshot_suffix:
        raise InputError(f"{out}: a snapshot for {network.engine} is a {network.snapshot_suffix} file; name it so")
    if out.resolve() == Path(keys.network).resolve():
        raise InputError(f"{out}: is the feeder's own network; choose another file")
    devices = [KINDS[device["kind"]].model_validate(device) for device in inventory.devices]
    report = folder.record(step).feeders[keys.name].report
    injection_mw = Fleet(devices).injections(report.p_mw[None], None)[0]
    out.parent.mkdir(parents=True, exist_ok=True)
    network.connect(connections(devices)).export(report.load_levels[classify(network.load_mw)], injection_mw, out)
    return {
        "out": str(out),
        "step": step,
        "feeder": keys.name,
        "engine": network.engine,
        "realized_mw": report.realized_mw,
    }
