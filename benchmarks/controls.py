"""Feeders whose controls act: python -m benchmarks.controls [small] [large] [speed] [first-try] [profiles]

The last two need the simbench package.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tdflex
from benchmarks.guarantee import OPENDSS, opendss
from benchmarks.runs import TDFLEX, measure, run_here
from benchmarks.solver import Line, run_parts
from tdflex.report.verdict import faults

MASTERS = {
    "IEEE 34": "ieee34/ieee34Mod1.dss",
    "IEEE 123": "ieee123/IEEE123Master.dss",
    "IEEE 8500": "ieee8500/Master-unbal.dss",
    "EPRI J1": "epri_j1/Master_withPV.dss",
}
OTHERS = {
    "IEEE 13": "ieee13/IEEE13Nodeckt.dss",
    "IEEE 37": "ieee37/ieee37.dss",
    "EPRI ckt5": "epri_ckt5/Master_ckt5.dss",
    "SMART-DS": "smart_ds/substations/p1uhs21_1247/p1uhs21_1247--p1udt5257/Master.dss",
}
SIMBENCH = "1-MV-rural--0-sw", "1-MV-urban--2-sw", "1-LV-semiurb4--2-sw"


def _validated(name: str, samples: int) -> Iterator[Line]:
    scenario, keys = opendss(MASTERS[name], controls="active")
    found = tdflex.validate(scenario, samples, overrides=keys)
    figure = f"{faults(found) or 'none'} in {samples:,}; {found['hunting']} hunting"
    yield f"{name}: violations", figure, "none", not faults(found)
    tracking = found["tracking_error_max_mw"] / found["peak_load_mw"]
    yield f"{name}: tracking", f"{tracking:.2%}", "1%", tracking <= 0.01
    frozen = tdflex.offer(scenario, overrides=opendss(MASTERS[name])[1]).region
    sizes = np.exp([found["log_det"] / found["rank"], frozen.log_det / frozen.rank])
    yield f"{name}: size, acting and frozen", "{:.3f} and {:.3f} MW".format(*sizes), "none", True


def small() -> Iterator[Line]:
    for name in ("IEEE 34", "IEEE 123"):
        yield from _validated(name, 10_000)
    for control in ("active", "frozen"):  # within one band that the idle feeder keeps, only the dead bands differ
        limits = {"voltage_limits_pu": [0.95, 1.07], "devices.size": 3}
        scenario, keys = opendss(MASTERS["IEEE 123"], controls=control, **limits)
        region = tdflex.offer(scenario, overrides=keys).region
        yield f"IEEE 123, triple fleet, {control}: size", f"{np.exp(region.log_det / region.rank):.3f} MW", "none", True


def large() -> Iterator[Line]:
    for name in ("EPRI J1", "IEEE 8500"):
        yield from _validated(name, 2_000)


def speed() -> Iterator[Line]:
    seconds = {}
    for control in ("frozen", "active"):
        scenario, keys = opendss(MASTERS["IEEE 123"], controls=control)
        started = time.process_time()
        tdflex.validate(scenario, 2000, overrides=keys)
        seconds[control] = time.process_time() - started
    ratio = seconds["active"] / seconds["frozen"]
    yield "validate on IEEE 123, acting against frozen", f"{ratio:.1f}x ({seconds['active']:.1f} s)", "5x", ratio <= 5


def first_try() -> Iterator[Line]:
    """`init`, `check` and `run`, with nothing edited."""
    import pandapower
    import simbench

    with tempfile.TemporaryDirectory() as folder:
        networks = {name: OPENDSS / master for name, master in (OTHERS | MASTERS).items()}
        for code in SIMBENCH:
            networks[code] = Path(folder, f"{code}.json")
            pandapower.to_json(simbench.get_simbench_net(code), str(networks[code]))
        for name, network in networks.items():
            measure(*TDFLEX, "init", str(network), "--out", scenario := f"{folder}/{name}.yaml")
            measure(*TDFLEX, "check", scenario)
            seconds, mb = measure(*TDFLEX, "run", scenario, "--out", f"{folder}/{name}")
            summary = tdflex.load(f"{folder}/{name}").summary
            broken = faults(summary["validation"])
            figure = f"{seconds:.0f} s, {mb:.0f} MB, {summary['fallback_steps']} fallbacks, {broken or 'no violation'}"
            yield name, figure, "no violation, in 4 GB", mb < 4000 and not broken


def profiles() -> Iterator[Line]:
    """A day of SimBench's rural grid with no device acting, against runpp on SimBench's own values."""
    import pandapower
    import simbench

    net, day = simbench.get_simbench_net(SIMBENCH[0]), 59  # 29 February 2016
    speck = {"name": "speck", "kind": "storage", "bus": int(net.load.bus.iloc[0]), "p_max_kw": 0.01, "energy_kwh": 1}
    feeder = {"name": "f", "bus": 3, "network": net, "profiles": "network", "devices": [speck]}
    study = {
        "time": {"start": "2016-02-29 00:00", "steps": 24, "horizon": 1},
        "transmission": {"network": "pandapower:case5"},
        "feeders": [feeder | {"voltage_limits_pu": [0.9, 1.1]}],
        "uncertainty": {"delta": 0, "samples": 1},
    }
    ours, theirs, peak_mw = run_here(study).steps["realized_mw"], [], net.load.p_mw.sum()
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    for first in 96 * day + 4 * np.arange(24):
        for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")):
            net[table][column] = values[table, column].iloc[first : first + 4].mean()
        pandapower.runpp(net, numba=False)
        theirs.append(net.res_ext_grid.p_mw.sum())
    gap = float(np.abs(ours - theirs).max() / peak_mw)
    yield "SimBench's profiles against runpp", f"{gap:.1e} of the peak load", "0.005", gap <= 0.005


if __name__ == "__main__":
    run_parts(__doc__, small, large, speed, first_try, profiles)
