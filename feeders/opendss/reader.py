"""An OpenDSS feeder as a circuit, built on the admittances that OpenDSS itself computes for its elements."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import dss
import numpy as np
from scipy import sparse

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import FIXED, GROUND, Bus, Circuit, Port, Sources, incidence
from tdflex.feeders.grid.load_laws import Laws
from tdflex.feeders.grid.network import Network
from tdflex.feeders.opendss.base_flow import HELD, bases_kv, named, prepare, solve_base
from tdflex.feeders.opendss.branches import branches
from tdflex.feeders.opendss.controls import read_controls
from tdflex.feeders.opendss.elements import Element, Load, read_elements, read_loads
from tdflex.feeders.opendss.engine import OpenDssEngine, Prepared
from tdflex.feeders.opendss.generators import describe
from tdflex.feeders.opendss.meters import Meters
from tdflex.feeders.opendss.ports import make_ports, one_terminal, sites_of, terminals_of
from tdflex.feeders.opendss.repairs import soften_lines, widen_bands
from tdflex.feeders.opendss.script_warnings import doubt_bases, doubt_guessed_bases
from tdflex.feeders.opendss.session import Session, quoted
from tdflex.feeders.opendss.shapes import followers, read_shapes
from tdflex.feeders.opendss.topology import Topology


def read(source: str | Path, label: str, unbalanced: bool) -> Network:
    """An OpenDSS feeder is solved phase by phase, whatever `unbalanced` says."""
    session = Session(label)
    script = session.read(Path(source))
    notes = script.notes
    try:
        names, guessed = prepare(session, script, notes)
        soften_lines(session, names, notes)
        stands_for = solve_base(session, names, partial(widen_bands, session, names, notes), notes)
        elements, loads = read_elements(session, names), read_loads(session, names["load"], notes)
    except dss.DSSException as error:
        raise InputError(f"{label}: OpenDSS cannot describe it ({error.args[-1]}); check it in OpenDSS") from error
    volts = session.voltages()
    topology = Topology([name.lower() for name in session.circuit.YNodeOrder], volts, elements, loads)
    kv = bases_kv(session)
    base_volts = np.array([1e3 * kv[topology.bus_of[node]] for node in topology.nodes])
    if not base_volts.all():
        lacking = dict.fromkeys(topology.bus_of[node] for node in topology.nodes[base_volts == 0])
        raise InputError(f"{label}: bus {listed(lacking)}: no base voltage; give each one with SetkVBase")

    buses = topology.buses(topology.admittance(base_volts), notes)
    _correct_ungrounded_bases(session, topology, buses, volts[topology.nodes], base_volts, notes)
    admittance, base_pu = topology.admittance(base_volts), volts[topology.nodes] / base_volts
    loads = _live_loads(session, loads, topology, notes)
    entries = _entries(loads, stands_for)
    loads = [replace(load, owner=entries.get(stands_for.get(load.name, load.name), FIXED)) for load in loads]
    n_loads = sum(not load.held for load in loads)
    for kind in HELD:
        if dead := [name for name in names[kind] if name not in entries]:
            notes.append(f"{named(dead)}: no supply, so left out")
    ports, in_matrix = make_ports(loads, topology, buses, base_volts)
    across = incidence([port.pair for port in ports], base_volts.size)
    stand_ins = across.T @ sparse.diags_array(np.array([port.y_in_matrix for port in ports], dtype=complex)) @ across
    drive, fixed_drive, sources = _sources(elements, topology, base_volts, notes)
    monitored, of_transformer = branches(elements, topology, buses, base_volts, notes)
    meters = Meters(elements, topology.conductor, volts, base_volts, of_transformer, len(monitored.names))
    controls, actuators = read_controls(session, names, meters, notes)
    sources_pu = {name: float(session.ask(name, "pu")) for name in names["vsource"]}
    identity = sparse.eye_array(base_volts.size, format="csr")
    circuit = Circuit(
        admittance=sparse.csc_array(admittance + stand_ins),
        drive=drive,
        to_voltages=identity,
        from_currents=identity,
        buses=buses,
        ports=ports,
        n_loads=n_loads,
        n_generators=len(entries) - n_loads,
        sources=sources,
        branches=monitored,
        controls=controls,
        fixed_drive=fixed_drive,
    )
    _check_loads(ports, across @ base_pu, base_pu @ (drive - admittance @ base_pu).conj(), label)
    doubts = doubt_bases(elements, topology, buses, volts, base_volts)
    if guessed:
        doubts += doubt_guessed_bases(
            [port for port in ports if FIXED < port.owner < n_loads], buses, base_volts, base_pu
        )
    notes += doubts
    if names["fault"]:
        notes.append(f"{named(names['fault'])}: enabled, so part of every flow")
    prepared = Prepared(
        label=label,
        commands=tuple(session.record),
        conductors=tuple(topology.names[node] for node in topology.nodes),
        base_volts=base_volts,
        loads=tuple(loads),
        in_matrix=in_matrix,
        sources_pu=sources_pu,
        actuators=actuators,
        nodes=tuple(topology.names),
        spare=[session],
    )
    terminals, drawn_kva = terminals_of(ports, buses), np.zeros(len(entries) + 1, dtype=complex)
    np.add.at(drawn_kva, [load.owner for load in loads], [load.kva for load in loads])
    stated_kva = {name: complex(drawn_kva[k]) * (1 if k < n_loads else -1) for name, k in entries.items()}
    owns = {name: (stated_kva[name], *one_terminal(terminals[k], buses)) for name, k in entries.items() if k >= n_loads}
    generators, wanted = describe(session, owns, notes), followers(session, list(stated_kva.items()))
    sites = sites_of([terminals[k] for k in range(n_loads)])
    settings = session.circuit.Settings
    limits = dict.fromkeys(buses, (settings.NormVminpu, settings.NormVmaxpu))
    return Network(
        "OpenDSS",
        ".dss",
        script.fingerprint,
        tuple(notes),
        sites,
        circuit,
        partial(OpenDssEngine, prepared),
        source_pu=next(iter(sources_pu.values())),
        generators=generators,
        v_limits_pu=limits if script.options_set & {"normvminpu", "normvmaxpu"} else {},
        doubts=tuple(doubts),
        has_shapes=bool(wanted),
        shapes=cache(partial(read_shapes, prepared.new_session, wanted)),
        settings_digest=script.fingerprint if wanted or controls else "",  # which covers every file that was read
    )


def _correct_ungrounded_bases(
    session: Session,
    topology: Topology,
    buses: dict[str, Bus],
    volts: np.ndarray,
    base_volts: np.ndarray,
    notes: list[str],
) -> None:
    """CalcVoltageBases goes by node 1's voltage to ground, which on an ungrounded bus can be anything."""
    levels = session.circuit.Settings.VoltageBases * 1e3 / 3**0.5
    corrected = {}
    for bus in buses.values():
        if not bus.grounded and bus.line_to_line:
            start, end = bus.pair(bus.line_to_line[0])
            actual = abs(volts[start] - volts[end]) / 3**0.5
            nearest = levels[np.abs(1 - actual / levels).argmin()]
            misled = abs(abs(volts[start]) / actual - 1) > 0.1 and np.isclose(levels, base_volts[start]).any()
            if misled and not np.isclose(nearest, base_volts[start]):
                corrected[bus.name] = float(nearest)
    if corrected:
        notes.append(f"bus {listed(corrected)}: the base voltage is chosen by the line-to-line voltage")
        session.run(*(f'SetkVBase bus="{name}" kvln={base / 1e3!r}' for name, base in corrected.items()))
        for conductor, node in enumerate(topology.nodes):
            base_volts[conductor] = corrected.get(topology.bus_of[node], base_volts[conductor])


def _check_loads(ports: tuple[Port, ...], across_pu: np.ndarray, delivered_mva: complex, label: str) -> None:
    """The engine is told each load's power as it was read here, so only the feeder's own flow can show a misreading."""
    r = (np.abs(across_pu) / [port.rated_pu for port in ports])[:, None]
    s_mva = np.array([port.s_mva for port in ports], dtype=complex)
    drawn_mva = s_mva.real @ Laws([port.p_law for port in ports]).share(r)[:, 0]
    drawn_mva += 1j * s_mva.imag @ Laws([port.q_law for port in ports]).share(r)[:, 0]
    if not abs(drawn_mva - delivered_mva) <= 1e-5 + 1e-5 * np.abs(s_mva).sum():
        raise InputError(
            f"{label}: its loads draw {delivered_mva:.6g} MVA in OpenDSS but {drawn_mva:.6g} MVA as tdflex reads them, "
            "so its results could not be trusted; look for an element with next to no impedance, or a load option that "
            "docs/networks.md does not list"
        )


def _live_loads(session: Session, loads: list[Load], topology: Topology, notes: list[str]) -> list[Load]:
    live, dead, partly = [], [], []
    for load in loads:
        fed = [topology.fed[start] or topology.fed[end] for start, end in load.legs]
        if load.is_open or not any(fed):
            dead.append(load.name)
            continue
        live.append(load)
        if not all(fed):
            partly.append(load.name)
    if dead:
        notes.append(f"{named(dead)}: no supply, so left out")
        # Disabling them would remove nodes, and zero power would leave some with no admittance at all.
        session.run(*(f"Edit {quoted(name)} kw=1e-12 kvar=0 model=2" for name in dead))
    if partly:
        notes.append(f"{named(partly)}: some phases have no supply, so only the others draw power")
    return sorted(live, key=lambda load: load.held)


def _entries(loads: list[Load], stands_for: dict[str, str]) -> dict[str, int]:
    """The loads and then the generators, by name. What a snapshot holds at fixed power is neither."""
    names = [stands_for.get(load.name, load.name) for load in loads if not load.held or load.name in stands_for]
    return {name: number for number, name in enumerate(dict.fromkeys(names))}


def _sources(
    elements: list[Element], topology: Topology, base_volts: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, Sources]:
    """The sources' Norton currents, the current sources' part of them, and the power at the voltage sources."""
    drive, fixed_drive = np.zeros((2, base_volts.size), dtype=complex)
    voltages, currents, offsets = [], [], []
    for element in elements:
        if element.injected is not None:
            ends = [(topology.conductor[node], GROUND) for nodes in element.nodes for node in nodes]
            kilovolts = incidence(ends, base_volts.size) @ sparse.diags_array(base_volts / 1e3)
            drive += kilovolts.T @ element.injected / 1e3
            if element.kind == "vsource":
                voltages.append(kilovolts)
                currents.append(-sparse.csr_array(element.siemens) @ kilovolts)
                offsets.append(element.injected / 1e3)
            else:
                fixed_drive += kilovolts.T @ element.injected / 1e3
    if len(vsources := [element.name for element in elements if element.kind == "vsource"]) > 1:
        notes.append(f"{named(vsources)}: substation power is the sum over these sources")
    if isources := [element.name for element in elements if element.kind == "isource"]:
        notes.append(f"{named(isources)}: a fixed current, which does not count as substation power")
    stacked = (sparse.csr_array(sparse.vstack(blocks)) for blocks in (voltages, currents))
    return drive, fixed_drive, Sources(next(stacked), next(stacked), np.concatenate(offsets))
