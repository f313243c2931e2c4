"""A first scenario for a user's own feeder, which runs as it is written."""

import json
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from flexcore.errors import InputError
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.feeders.engines import BUNDLED, has_single_phase_loads, read_network
from tdflex.feeders.grid.network import Network
from tdflex.report.findings import power_text

TEMPLATE = """\
# A first study of one feeder, with {load} of load at {buses:,} buses. Paths are relative to this file.
# The fleet, and the day's load, PV availability and temperature, are synthetic: replace them with your own.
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
    # profiles: day.csv  # your own load, PV availability and temperature; or network, for the feeder's own profiles

uncertainty:
  delta: 0.05  # the offer holds for load errors up to this share
  samples: {samples}  # AC power flows that check each step

offer:
  shape: hull  # or ellipsoid, the paper's, or box; both save far less
  anchors: {anchors}

baselines: false  # true adds the costs with no coordination and with central control
"""


class Grid(NamedTuple):
    """A public transmission case with a bus that can take or give `most_mw` at every hour of the built-in day."""

    case: str
    bus: int
    most_mw: float


# Smallest first.
GRIDS = (
    Grid("pandapower:case30", bus=3, most_mw=30.0),
    Grid("pandapower:case5", bus=3, most_mw=200.0),
    Grid("pandapower:case118", bus=68, most_mw=1000.0),
)
PEAK_SHARE = 1.6  # of the stated load: with its error, and with the generated storage and HVAC all drawing
FLEET = {"pv": 12, "storage": 10, "hvac": 2}  # enough to spread out, and few enough for an offer in about a second

LARGE_NODES = 2000  # from here, an offer takes seconds for each of its periods, and each anchor is checked in AC
USUAL_STUDY = {"steps": 6, "horizon": 4, "anchors": 16}
SHORT_STUDY = {"steps": 2, "horizon": 2, "anchors": 4}

SAMPLED_VOLTAGES = 100_000  # in a step, which is a fraction of a second of power flow
FEWEST_SAMPLES = 20
MOST_SAMPLES = 100

ReadNetwork = Callable[..., Network]


def write_starter(source: str, out: Path) -> dict[str, Any]:
    """Write a scenario for a network, and check it as `tdflex check` would.

    Parameters
    ----------
    source : str
        The network's file, or pandapower:NAME.
    out : Path
        The scenario file. It must not exist, and it is removed again if the check fails.

    Returns
    -------
    dict
        What `tdflex init --json` prints.
    """
    if os.path.lexists(out):
        raise InputError(f"{out}: already exists, and is never overwritten; choose another file with --out")
    source = _as_a_scenario_reads_it(source)
    read = cache(read_network)
    phases = _choose_phases(source, read)
    network = read(source, phases)
    load_mw = float(network.load_mw.sum())
    if not load_mw > 0:
        raise InputError(f"{source}: has no load to size a fleet to; write a scenario that lists the devices")

    out.parent.mkdir(parents=True, exist_ok=True)
    name = _feeder_name(source)
    grid = _choose_grid(network, source)
    text = TEMPLATE.format(
        name=_quoted(name),
        network=_quoted(_path_from(out.parent, source)),
        phases=phases,
        load=power_text(load_mw),
        buses=network.n_buses,
        case=grid.case,
        bus=grid.bus,
        **_study_size(network),
        **_device_counts(network),
    )

    file = out.open("x", encoding="utf-8", errors="backslashreplace")
    try:
        with file:
            file.write(text)
        notes = read_inputs(load_scenario(out), read).notes
    except BaseException:
        out.unlink()
        raise
    return {"scenario": str(out), "feeder": name, "load_mw": load_mw, "notes": notes}


def _is_bundled(source: str) -> bool:
    return source.lower().startswith(BUNDLED)


def _as_a_scenario_reads_it(source: str) -> str:
    """Spell a path as the loaded scenario will, so that the check finds the network already read."""
    if _is_bundled(source):
        return source
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path.expanduser raises for an unknown user)
    return str(path.parent.resolve() / path.name)


def _choose_phases(source: str, read: ReadNetwork) -> str:
    if not has_single_phase_loads(source):
        return "balanced"
    try:
        read(source, "unbalanced")
    except InputError:  # it holds something that only a balanced flow can solve
        return "balanced"
    return "unbalanced"


def _choose_grid(network: Network, source: str) -> Grid:
    """The smallest case that can carry the feeder's peak load, and the power of its other elements too."""
    circuit = network.circuit
    loads = range(circuit.n_loads)
    other_mw = sum(abs(port.s_mva.real) for port in circuit.ports if port.owner not in loads)
    needed_mw = PEAK_SHARE * network.load_mw.sum() + other_mw
    for grid in GRIDS:
        if needed_mw <= grid.most_mw:
            return grid
    raise InputError(
        f"{source}: could exchange {needed_mw:,.0f} MW, which no bundled transmission case takes at one bus; "
        "check the loads' units, or write a scenario with a case of your own"
    )


def _study_size(network: Network) -> dict[str, int]:
    """The numbers of steps, periods, anchors and samples that keep a first run short."""
    nodes = sum(len(bus.phases) for bus in network.circuit.buses.values())
    study = USUAL_STUDY if nodes < LARGE_NODES else SHORT_STUDY
    samples = SAMPLED_VOLTAGES // nodes
    samples -= samples % 10  # a round number
    return {**study, "samples": min(max(samples, FEWEST_SAMPLES), MOST_SAMPLES)}


def _device_counts(network: Network) -> dict[str, int]:
    """A feeder with fewer loaded sites than FLEET has devices gets fewer, but at least one of each kind."""
    loaded_sites = sum(site.load_mw > 0 for site in network.sites)
    share = min(1.0, loaded_sites / sum(FLEET.values()))
    return {kind: max(1, round(share * count)) for kind, count in FLEET.items()}


def _feeder_name(source: str) -> str:
    if _is_bundled(source):
        return source[len(BUNDLED) :].strip()
    path = Path(source)
    name = path.stem
    if name.lower() == "master":  # most OpenDSS feeders have this name, and their folders tell them apart
        name = path.parent.name
    return name.strip() or "feeder"


def _path_from(folder: Path, source: str) -> str:
    """How a scenario in `folder` names the network."""
    if _is_bundled(source):
        return source
    try:
        path = Path(os.path.relpath(source, folder.resolve())).as_posix()
    except ValueError:  # it is on another drive
        return source
    # A scenario would take these for a home folder, a bundled network or padding.
    if path.lower().startswith(("~", BUNDLED, " ")):
        return f"./{path}"
    return path


def _quoted(text: str) -> str:
    """Quote a text for YAML, of which JSON's strings are a part."""
    return json.dumps(text, ensure_ascii=False)
