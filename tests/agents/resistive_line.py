"""A price taker with one load and one battery at the end of a resistive line of 1 MVA, in periods of an hour."""

import json

import numpy as np

R_PU = 0.04  # on a base of 1 MVA and 10 kV

SCRIPT = f"""clear
new circuit.line basekv=10 pu=1 bus1=source r1=0 x1=1e-4 r0=0 x0=1e-4
new line.l bus1=source bus2=end r1={100 * R_PU} x1=0 r0={100 * R_PU} x0=0 c1=0 c0=0 length=1
~ normamps={100 / np.sqrt(3)}
new load.end bus1=end kv=10 kw=1000 pf=1 vminpu=0.5 vmaxpu=1.5
set voltagebases=[10]
calcvoltagebases
solve
"""


def end_pu(load_mw, source_pu=1.0):
    """The root of v (source - v) = r p."""
    return (source_pu + np.sqrt(source_pu**2 - 4 * R_PU * load_mw)) / 2


def write_line(folder, load_mw, source_pu=None, battery_kw=300):
    """Returns the scenario file. Each window is one period, and the load's error is a tenth of it."""
    folder.mkdir(exist_ok=True)
    (folder / "line.dss").write_text(SCRIPT)
    series = zip(load_mw, source_pu or [1.0] * len(load_mw), strict=True)
    rows = [f"2026-07-15 {hour:02}:00,30,{load},{source}" for hour, (load, source) in enumerate(series)]
    (folder / "series.csv").write_text("\n".join(["time,price,load,source", *rows]))
    battery = {
        "name": "battery",
        "kind": "storage",
        "bus": "end",
        "p_max_kw": battery_kw,
        "energy_kwh": 20 * battery_kw,
    }
    feeder = {
        "name": "line",
        "network": "line.dss",
        "profiles": {"load": {"file": "series.csv", "column": "load"}},
        "devices": [battery | {"soc_end_min": 0.1}],
    }
    if source_pu:
        feeder["source_v_pu"] = {"file": "series.csv", "column": "source"}
    scenario = {
        "time": {"start": "2026-07-15 00:00", "steps": len(load_mw), "horizon": 1},
        "transmission": {"prices": {"file": "series.csv", "column": "price"}},
        "feeders": [feeder],
        "uncertainty": {"delta": 0.1, "samples": 4},
    }
    (folder / "line.yaml").write_text(json.dumps(scenario))
    return folder / "line.yaml"
