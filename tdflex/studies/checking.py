"""Reading a scenario's inputs without running it."""

import json
from collections import Counter
from typing import Any

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.agents.model.network_profiles import PV_COLUMN
from tdflex.federation.scenario.inputs import Inputs, read_inputs
from tdflex.federation.scenario.loading import Overrides, Source
from tdflex.studies.in_memory import scratch_scenario


def check(scenario: Source, *, overrides: Overrides = ()) -> dict[str, Any]:
    """Read all of a scenario's inputs, and summarise them without running it.

    Parameters
    ----------
    scenario : str, Path or mapping
        A scenario file, the name of a bundled scenario, or a mapping of scenario keys.
    overrides : mapping or sequence of str, optional
        Keys to change, as in `{"uncertainty.delta": 0.2}` or `["uncertainty.delta=0.2"]`.

    Returns
    -------
    dict
        What `tdflex check --json` prints: `time`, `transmission`, `feeders` and `notes`.

    Raises
    ------
    flexcore.InputError
        If the input is bad. Its `problems` has every error, and its `notes` has what was assumed.
    """
    with scratch_scenario(scenario, overrides) as loaded:
        inputs = read_inputs(loaded)
        summary = {
            "time": inputs.scenario.time.model_dump(mode="json"),
            "transmission": inputs.system.describe(),
            "feeders": {name: _feeder_summary(inputs, name) for name in inputs.models},
            "notes": inputs.notes,
        }
    # Going through JSON gives exactly what the command prints: lists for tuples, and None for NaN and infinity.
    return json.loads(json.dumps(summary), parse_constant=lambda _: None)


def _feeder_summary(inputs: Inputs, name: str) -> dict[str, Any]:
    model = inputs.models[name]
    steps = inputs.scenario.time.steps
    idle_v_pu = inputs.feeders[name].idle.v_pu
    load_counts = np.bincount(model.load_class, minlength=len(LOAD_CLASSES)).tolist()
    pv_forecast_pu = model.network_profiles.forecast[:steps, PV_COLUMN].real
    p_max_kw: dict[str, float] = {}
    for device in model.devices:
        p_max_kw[device.kind] = p_max_kw.get(device.kind, 0) + device.p_max_kw
    return {
        "engine": model.network.engine,
        "buses": model.network.n_buses,
        "loads": dict(zip(LOAD_CLASSES, load_counts, strict=True)),
        "peak_load_mw": model.peak_load_mw,
        "idle_v_pu": [float(idle_v_pu.min()), float(idle_v_pu.max())],
        "devices": dict(Counter(device.kind for device in model.devices)),
        "p_max_kw": p_max_kw,
        "storage_kwh": sum(getattr(device, "energy_kwh", 0.0) for device in model.devices),
        "pv_mean_pu": float(pv_forecast_pu.mean()),
        "outdoor_mean_c": float(model.profiles.outdoor_c[:steps].mean()),
        "controls": [control.name for control in model.grid.bank.controls],
        "error_axes": list(model.uncertainty.axes),
        "series": dict(model.profiles.descriptions),
    }
