"""Small synthetic studies that start quickly, and real processes to run them in."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import psutil

# Cheap power at bus 1 reaches bus 2 through a line that is full at midday.
CASE = """function mpc = two_buses
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 110 1 1.1 0.9;
2 1 10 0 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
1 0 0 0 0 1 100 1 40 0;
2 0 0 0 0 1 100 1 40 0;
];
mpc.branch = [
1 2 0 0.1 0 9 0 0 0 0 1 -360 360;
];
mpc.gencost = [
2 0 0 3 1 10 0;
2 0 0 3 2 40 0;
];
"""

FEEDER = """Clear
New Circuit.small basekv=12.47 pu=1.02 bus1=source MVAsc3=2000 MVAsc1=2000
New Linecode.wire nphases=3 r1=0.6 x1=0.5 r0=1.2 x0=1.4 c1=0 c0=0 units=km normamps=100
New Line.first bus1=source bus2=mid linecode=wire length=4 units=km
New Line.second bus1=mid bus2=end linecode=wire length=5 units=km
New Load.works bus1=end phases=3 conn=delta kv=12.47 kw=600 pf=0.95 vminpu=0.5 vmaxpu=1.5
New Load.shop bus1=mid.1 phases=1 kv=7.2 kw=90 pf=0.95 vminpu=0.5 vmaxpu=1.5
New Load.home bus1=end.2 phases=1 kv=7.2 kw=9 pf=0.95 vminpu=0.5 vmaxpu=1.5
Set voltagebases=[12.47]
Calcvoltagebases
Solve
"""

DEVICES = [
    {"name": "roof", "kind": "pv", "bus": "end", "p_max_kw": 400},
    {"name": "shed", "kind": "pv", "bus": "mid", "phase": "b", "p_max_kw": 60},
    {"name": "big", "kind": "storage", "bus": "end", "p_max_kw": 600, "energy_kwh": 2400, "kappa": 0.99},
    {"name": "small", "kind": "storage", "bus": "mid", "phase": "ab", "p_max_kw": 100, "energy_kwh": 400},
    {"name": "cooler", "kind": "hvac", "bus": "mid", "p_max_kw": 40, "alpha": 0.1, "beta_c_per_kwh": -0.06},
]

LOSSY = DEVICES[2] | {"charge_efficiency": 0.94, "discharge_efficiency": 0.92, "wear_cost_per_mwh": 2}
MIXED = [
    DEVICES[0] | {"reactive_share": 0.44, "kva": 400},
    LOSSY | {"reactive_share": 0.3},
    DEVICES[4],
    {"name": "car", "kind": "ev", "bus": "mid", "p_max_kw": 50, "energy_kwh": 400, "discharge_max_kw": 30}
    | {"arrive": "18:00", "depart": "04:00", "soc_arrive": 0.3, "soc_depart": 0.8, "charge_efficiency": 0.9},
    {"name": "pump", "kind": "heat_pump", "bus": "mid", "phase": "c", "p_max_kw": 30, "discomfort_cost": 0.1}
    | {"loss_kw_per_c": 4, "capacity_kwh_per_c": 40, "cop": 3},
]


def taking_prices(study, folder, prices, forecast=None):
    """The study as a price taker, at these hourly prices from its start."""
    scenario, start = json.loads(study.read_text()), datetime(2026, 7, 15, 8)
    pairs = enumerate(zip(prices, prices if forecast is None else forecast, strict=True))
    rows = (f"{start + timedelta(hours=t)},{price},{ahead}" for t, (price, ahead) in pairs)
    (path := folder / "prices.csv").write_text("\n".join(["time,price,ahead", *rows]))
    scenario["transmission"] = {"prices": {"file": str(path), "column": "price", "forecast": forecast and "ahead"}}
    scenario["feeders"][0] |= {"network": str(study.with_name("feeder.dss")), "bus": None}
    return scenario


def write_study(folder):
    """Returns the scenario file. Its lower voltage limit binds when the batteries charge."""
    folder.mkdir(exist_ok=True)
    (folder / "case.m").write_text(CASE)
    (folder / "feeder.dss").write_text(FEEDER)
    feeder = {"name": "west", "bus": 2, "network": "feeder.dss", "devices": DEVICES, "voltage_limits_pu": [0.98, 1.05]}
    scenario = {
        "time": {"steps": 4, "horizon": 3},
        "transmission": {"network": "case.m"},
        "feeders": [feeder],
        "uncertainty": {"samples": 10},
    }
    (folder / "study.yaml").write_text(json.dumps(scenario, indent=1))
    return folder / "study.yaml"


def sets(*overrides):
    return [f"--set={each}" for each in overrides]


def start(*arguments, program=(sys.executable, "-m", "tdflex"), env=(), **options):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return psutil.Popen(
        [*program, *map(str, arguments)], env={**os.environ, "PATH": path, **dict(env)}, **pipes, **options
    )


def finish(process, status=0, timeout=200):
    """Standard output and error, once the process has ended with this status."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        for each in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        raise
    assert process.returncode == status, f"{out}\n{err}"
    return out, err


def wait_until(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return found


def living(processes):
    def lives(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if lives(process)]


def tables(folder):
    return {name: (folder / f"{name}.csv").read_text() for name in ("steps", "devices", "system")}


def interrupt_at(step):
    """A progress callback that presses Ctrl-C."""

    def progress(task, done, steps):
        if done == step:
            raise KeyboardInterrupt

    return progress
