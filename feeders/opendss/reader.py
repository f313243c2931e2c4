"""An OpenDSS feeder as a `Network`, built on the admittances that OpenDSS itself computes for its elements."""

from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import dss
import numpy as np
from scipy import sparse

from flexcore.errors import InputError
from tdflex.feeders.grid.circuit import FIXED, Bus, Circuit, Port, incidence
from tdflex.feeders.grid.load_laws import Laws
from tdflex.feeders.grid.network import Generator, Network, Site
from tdflex.feeders.opendss.base_case import BaseCase, read_base_case
from tdflex.feeders.opendss.base_flow import solve_base_flow
from tdflex.feeders.opendss.base_voltage_warnings import base_voltage_warnings, load_rating_warnings
from tdflex.feeders.opendss.base_voltages import complete_bases
from tdflex.feeders.opendss.branches import find_monitors, make_branches
from tdflex.feeders.opendss.circuit_checks import enabled_elements, match_source_frequency, refuse_unsupported
from tdflex.feeders.opendss.controls import read_controls
from tdflex.feeders.opendss.elements import Element, read_elements
from tdflex.feeders.opendss.engine import OpenDssEngine, PreparedCircuit
from tdflex.feeders.opendss.generators import Injection, describe_generators
from tdflex.feeders.opendss.loads import Load, read_loads
from tdflex.feeders.opendss.measurements import Measurements
from tdflex.feeders.opendss.names import GENERATORS, NamesByClass, display_names, quoted
from tdflex.feeders.opendss.ports import device_connection, make_ports, merge_sites, sites_by_owner
from tdflex.feeders.opendss.repairs import replace_stiff_lines
from tdflex.feeders.opendss.script import Script
from tdflex.feeders.opendss.session import Session
from tdflex.feeders.opendss.shapes import find_followers, read_shapes
from tdflex.feeders.opendss.sources import read_sources
from tdflex.feeders.opendss.topology import Topology

BALANCE_TOLERANCE = 1e-5  # of the power balance in the base flow: in MVA, and again as a share of the whole load


@dataclass(frozen=True)
class _SolvedFeeder:
    """What OpenDSS holds after the base flow."""

    names: NamesByClass
    elements: list[Element]
    loads: list[Load]
    generator_of: dict[str, str]  # for each load that stands for a generator
    bases_are_guessed: bool


@dataclass(frozen=True)
class _Scale:
    """The live loads and generators, as the entries of the circuit's scale."""

    names: list[str]  # of each entry: first the loads, and then the generators
    n_loads: int
    loads: list[Load]  # each with its entry as `owner`, including those that stand for generators

    def stated_kva(self) -> list[complex]:
        """For each entry, what the load draws or the generator injects at a multiplier of 1."""
        drawn_kva = np.zeros(len(self.names) + 1, dtype=complex)  # FIXED indexes the last
        np.add.at(drawn_kva, [load.owner for load in self.loads], [load.kva for load in self.loads])
        stated_kva = []
        for entry in range(len(self.names)):
            sign = 1 if entry < self.n_loads else -1
            stated_kva.append(complex(drawn_kva[entry]) * sign)
        return stated_kva


def read(source: str | Path, label: str, unbalanced: bool) -> Network:
    """Read an OpenDSS feeder.

    Parameters
    ----------
    source : the master script.
    label : names the feeder in errors.
    unbalanced : has no effect, since an OpenDSS feeder is always solved phase by phase.
    """
    session = Session(label)
    script = session.read(Path(source))
    notes = list(script.notes)
    feeder = _solve_feeder(session, script, notes)
    case = read_base_case(session, feeder.elements, feeder.loads, notes)
    scale = _number_loads(session, feeder, case.topology, notes)
    circuit, prepared = _build_circuit(session, feeder.names, case, scale, notes)

    warnings = base_voltage_warnings(case)
    if feeder.bases_are_guessed:
        load_ports = [port for port in circuit.ports if FIXED < port.owner < scale.n_loads]
        warnings += load_rating_warnings(case, load_ports)
    notes += warnings
    if feeder.names["fault"]:
        notes.append(f"{display_names(feeder.names['fault'])}: enabled, so part of every flow")

    sites = sites_by_owner(circuit.ports, case.buses)
    generators = _generators(session, scale, sites, case.buses, notes)
    followers = find_followers(session, scale.names, scale.stated_kva())
    return Network(
        engine="OpenDSS",
        snapshot_suffix=".dss",
        fingerprint=script.fingerprint,
        notes=tuple(notes),
        sites=merge_sites(sites[entry] for entry in range(scale.n_loads)),
        circuit=circuit,
        start_engine=partial(OpenDssEngine, prepared),
        source_pu=next(iter(prepared.sources_pu.values())),
        generators=generators,
        v_limits_pu=_stated_voltage_limits(session, script, case.buses),
        voltage_warnings=tuple(warnings),
        has_shapes=bool(followers),
        shapes=cache(partial(read_shapes, prepared.new_session, followers)),
        # The fingerprint covers every file that was read, and so the shapes and the controls' settings too.
        settings_digest=script.fingerprint if followers or circuit.controls else "",
    )


def _solve_feeder(session: Session, script: Script, notes: list[str]) -> _SolvedFeeder:
    try:
        names = enabled_elements(session)
        refuse_unsupported(session, names)
        match_source_frequency(session, script, names["vsource"], notes)
        bases_are_guessed = complete_bases(session, script, names, notes)
        replace_stiff_lines(session, names, notes)
        generator_of = solve_base_flow(session, names, notes)
        elements = read_elements(session, names)
        loads = read_loads(session, names["load"], notes)
    except dss.DSSException as error:
        raise InputError(
            f"{session.label}: OpenDSS cannot describe it ({error.args[-1]}); check it in OpenDSS"
        ) from error
    return _SolvedFeeder(names, elements, loads, generator_of, bases_are_guessed)


def _number_loads(session: Session, feeder: _SolvedFeeder, topology: Topology, notes: list[str]) -> _Scale:
    """Give each live load, and then each live generator, its entry of the scale."""
    live = _live_loads(session, feeder.loads, topology, notes)
    ordinary = [load for load in live if not load.is_held]
    held = [load for load in live if load.is_held]

    entry_of = {load.name: entry for entry, load in enumerate(ordinary)}
    loads = [replace(load, owner=entry_of[load.name]) for load in ordinary]
    for load in held:
        if load.name in feeder.generator_of:
            generator = feeder.generator_of[load.name]
            entry = entry_of.setdefault(generator, len(entry_of))
        else:  # the feeder is a snapshot, which already had this load at a fixed power
            entry = FIXED
        loads.append(replace(load, owner=entry))

    for kind in GENERATORS:
        dead = [name for name in feeder.names[kind] if name not in entry_of]
        if dead:
            notes.append(f"{display_names(dead)}: no supply, so left out")
    return _Scale(names=list(entry_of), n_loads=len(ordinary), loads=loads)


def _live_loads(session: Session, loads: list[Load], topology: Topology, notes: list[str]) -> list[Load]:
    """The loads that have a supply. The others are given next to no power in the session."""
    live = []
    dead = []
    partly_fed = []
    for load in loads:
        legs_fed = [topology.is_fed[start] or topology.is_fed[end] for start, end in load.legs]
        if load.is_open or not any(legs_fed):
            dead.append(load.name)
            continue
        live.append(load)
        if not all(legs_fed):
            partly_fed.append(load.name)
    if dead:
        notes.append(f"{display_names(dead)}: no supply, so left out")
    for name in dead:
        # Disabling it would remove nodes, and zero power would leave some with no admittance at all.
        session.run(f"Edit {quoted(name)} kw=1e-12 kvar=0 model=2")
    if partly_fed:
        notes.append(f"{display_names(partly_fed)}: some phases have no supply, so only the others draw power")
    return live


def _build_circuit(
    session: Session, names: NamesByClass, case: BaseCase, scale: _Scale, notes: list[str]
) -> tuple[Circuit, PreparedCircuit]:
    """The circuit that tdflex solves, and the same circuit as OpenDSS's engine needs it."""
    ports, in_matrix = make_ports(case, scale.loads)
    sources = read_sources(case, notes)
    monitors = find_monitors(case, notes)
    controls, actuators = read_controls(session, names, Measurements(case, monitors), notes)

    port_incidence = incidence([port.pair for port in ports], case.n_conductors)
    _check_power_balance(case, ports, port_incidence @ case.v_pu, sources.source_current, session.label)
    y_in_matrix = np.array([port.y_in_matrix for port in ports], dtype=complex)
    load_admittance = port_incidence.T @ sparse.diags_array(y_in_matrix) @ port_incidence
    identity = sparse.eye_array(case.n_conductors, format="csr")  # the state is the conductors' voltages
    circuit = Circuit(
        admittance=sparse.csc_array(case.admittance + load_admittance),
        source_current=sources.source_current,
        to_voltages=identity,
        from_currents=identity,
        buses=case.buses,
        ports=ports,
        n_loads=scale.n_loads,
        n_generators=len(scale.names) - scale.n_loads,
        sources=sources.substation,
        branches=make_branches(case, monitors),
        controls=controls,
        fixed_source_current=sources.fixed_source_current,
    )
    prepared = PreparedCircuit(
        label=session.label,
        commands=tuple(session.record),
        conductors=tuple(case.topology.names[node] for node in case.topology.node_of),
        base_volts=case.base_volts,
        loads=tuple(scale.loads),
        in_matrix=in_matrix,
        sources_pu={name: session.number(name, "pu") for name in names["vsource"]},
        actuators=actuators,
        nodes=tuple(case.topology.names),
        spare_sessions=[session],
    )
    return circuit, prepared


def _check_power_balance(
    case: BaseCase, ports: tuple[Port, ...], port_v_pu: np.ndarray, source_current: np.ndarray, label: str
) -> None:
    """Check that at the base flow's v, the ports draw what the network delivers: v . conj(source_current - Y v).

    The engine is told each load's power as it was read here, so only the feeder's own flow can show a misreading.
    """
    delivered_mva = case.v_pu @ (source_current - case.admittance @ case.v_pu).conj()

    rated_pu = np.array([port.rated_pu for port in ports])
    of_rated = (np.abs(port_v_pu) / rated_pu)[:, None]
    p_share = Laws([port.p_law for port in ports]).share(of_rated)[:, 0]
    q_share = Laws([port.q_law for port in ports]).share(of_rated)[:, 0]
    s_mva = np.array([port.s_mva for port in ports], dtype=complex)
    drawn_mva = s_mva.real @ p_share + 1j * s_mva.imag @ q_share

    tolerance_mva = BALANCE_TOLERANCE + BALANCE_TOLERANCE * np.abs(s_mva).sum()
    is_balanced = abs(drawn_mva - delivered_mva) <= tolerance_mva  # false for NaN too
    if not is_balanced:
        raise InputError(
            f"{label}: its loads draw {delivered_mva:.6g} MVA in OpenDSS but {drawn_mva:.6g} MVA as tdflex reads them, "
            "so its results could not be trusted; look for an element with next to no impedance, or a load option that "
            "docs/networks.md does not list"
        )


def _generators(
    session: Session, scale: _Scale, sites: dict[int, list[Site]], buses: dict[str, Bus], notes: list[str]
) -> tuple[Generator, ...]:
    stated_kva = scale.stated_kva()
    injections = []
    for entry in range(scale.n_loads, len(scale.names)):
        bus, phase = device_connection(sites[entry], buses)
        injections.append(Injection(scale.names[entry], stated_kva[entry], bus, phase))
    return describe_generators(session, injections, notes)


def _stated_voltage_limits(session: Session, script: Script, buses: dict[str, Bus]) -> dict[str, tuple[float, float]]:
    """Each bus's limits in p.u. if the script sets them, and nothing if they are only OpenDSS's defaults."""
    if not script.options_set & {"normvminpu", "normvmaxpu"}:
        return {}
    settings = session.circuit.Settings
    return dict.fromkeys(buses, (settings.NormVminpu, settings.NormVmaxpu))
