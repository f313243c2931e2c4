"""A first scenario for a user's own feeder, which runs as it is written."""

import json
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from flexcore.errors import InputError
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.feeders.engines import BUNDLED, has_single_phase_loads, read_network
from tdflex.feeders.grid.network import Network

TEMPLATE = """\
# A first study of one feeder, with {load} of load at {buses:,} buses. Paths are relative to this file.
# The fleet, and the day's load, sun and temperature, are synthetic: replace them with your own.
seed: 1

time:
  start: 2026-07-15 10:00
  step_minutes: 60
  steps: {steps}  # few, for a quick first try; 24 make a day
  horizon: {horizon}  # periods in each offer

transmission:
  network: {case}  # a public case that can carry the feeder; or a MATPOWER or pandapower file
  reserve_price: 5  # for each MW of error that the feeder passes on for an hour; without it, offers must be firm

feeders:
  - name: {name}
    network: {network}
    bus: {bus}  # of the transmission case
    phases: {phases}  # an OpenDSS feeder is always solved phase by phase
    voltage_limits_pu: [0.95, 1.05]
    outside_limits: no_worse  # a node that is outside them with no device acting may not be made worse
    controls: active  # regulators and switched capacitors act; or frozen
    # max_loading_percent: 100  # also keep lines and transformers within their ratings
    devices: {{pv: {pv}, storage: {storage}, hvac: {hvac}}}  # sized to the load; or a list, or the path of a table
    # profiles: day.csv  # your own load, sun and temperature; or network, for the feeder's own profiles

uncertainty:
  delta: 0.05  # the offer holds for load errors up to this share
  samples: {samples}  # AC power flows that check each step

offer:
  shape: hull  # or ellipsoid, the paper's, or box; both save far less
  anchors: {anchors}

baselines: false  # true adds the costs with no coordination and with central control
"""

# A case, a bus, and the MW that the bus can take or give at every hour of the built-in day. Smallest first.
GRIDS = (("pandapower:case30", 3, 30.0), ("pandapower:case5", 3, 200.0), ("pandapower:case118", 68, 1000.0))
PEAK_SHARE = 1.6  # of the stated load: with its error, and the generated storage and HVAC all drawing
FLEET = {"pv": 12, "storage": 10, "hvac": 2}  # enough to spread out, and few enough for an offer in about a second
LARGE_NODES = 2000  # from here an offer takes seconds for each of its periods
TIME, LARGE_TIME = {"steps": 6, "horizon": 4}, {"steps": 2, "horizon": 2}
ANCHORS, LARGE_ANCHORS = 16, 4  # each is checked in AC
SAMPLED_VOLTAGES = 100_000  # in a step, which is a fraction of a second of power flow
FEWEST_SAMPLES, MOST_SAMPLES = 20, 100


def write_starter(source: str, out: Path) -> dict[str, Any]:
    """Write the scenario, and check it as `tdflex check` would. No file is overwritten, or left if that fails."""
    if os.path.lexists(out):
        raise InputError(f"{out}: already exists, and is never overwritten; choose another file with --out")
    if not source.lower().startswith(BUNDLED):
        path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on ~nobody)
        source = str(path.parent.resolve() / path.name)  # as a scenario's paths are read, so it is read only once
    networks, phases = cache(read_network), "balanced"
    if has_single_phase_loads(source):
        with suppress(InputError):  # it holds something that only a balanced flow can solve
            networks(source, "unbalanced")
            phases = "unbalanced"
    network = networks(source, phases)
    if not network.load_mw.sum() > 0:
        raise InputError(f"{source}: has no load to size a fleet to; write a scenario that lists the devices")
    out.parent.mkdir(parents=True, exist_ok=True)
    texts = {"name": _name(source), "network": _seen_from(out.parent, source)}
    quoted = {key: json.dumps(text, ensure_ascii=False) for key, text in texts.items()}  # JSON's strings are YAML's
    text = TEMPLATE.format(phases=phases, **quoted, **_choices(network, source))
    file = out.open("x", encoding="utf-8", errors="backslashreplace")
    try:
        with file:
            file.write(text)
        notes = read_inputs(load_scenario(out), networks).notes
    except BaseException:
        out.unlink()
        raise
    return {"scenario": str(out), "feeder": texts["name"], "load_mw": float(network.load_mw.sum()), "notes": notes}


def _choices(network: Network, source: str) -> dict[str, Any]:
    load_mw, nodes = network.load_mw.sum(), sum(len(bus.phases) for bus in network.circuit.buses.values())
    loads = range(network.circuit.n_loads)
    own_mw = sum(abs(port.s_mva.real) for port in network.circuit.ports if port.owner not in loads)
    needed_mw = PEAK_SHARE * load_mw + own_mw
    if not (grids := [(case, bus) for case, bus, most_mw in GRIDS if needed_mw <= most_mw]):
        raise InputError(
            f"{source}: could exchange {needed_mw:,.0f} MW, which no bundled transmission case takes at one bus; "
            "check the loads' units, or write a scenario with a case of your own"
        )
    share = min(1.0, sum(site.load_mw > 0 for site in network.sites) / sum(FLEET.values()))
    return {
        "load": f"{load_mw:.4g} MW" if load_mw >= 1 else f"{1e3 * load_mw:.4g} kW",
        "buses": network.n_buses,
        "case": grids[0][0],
        "bus": grids[0][1],
        **(TIME if nodes < LARGE_NODES else LARGE_TIME),
        "anchors": ANCHORS if nodes < LARGE_NODES else LARGE_ANCHORS,
        "samples": min(max(SAMPLED_VOLTAGES // nodes // 10 * 10, FEWEST_SAMPLES), MOST_SAMPLES),
        **{kind: max(1, round(share * count)) for kind, count in FLEET.items()},
    }


def _name(source: str) -> str:
    if source.lower().startswith(BUNDLED):
        return source[len(BUNDLED) :].strip()
    path = Path(source)
    name = path.parent.name if path.stem.lower() == "master" else path.stem  # most OpenDSS feeders have that one
    return name.strip() or "feeder"


def _seen_from(folder: Path, source: str) -> str:
    if source.lower().startswith(BUNDLED):
        return source
    try:
        path = Path(os.path.relpath(source, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return source
    # A scenario would take these for a home folder, a bundled network or padding.
    return f"./{path}" if path.lower().startswith(("~", BUNDLED, " ")) else path
