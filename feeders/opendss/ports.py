"""Where an OpenDSS feeder's loads and generators connect: as the circuit's ports, and as sites for devices."""

from collections import defaultdict
from collections.abc import Iterable

from tdflex.feeders.grid.circuit import DELTA, GROUND, Bus, Pair, Port
from tdflex.feeders.grid.network import Site
from tdflex.feeders.opendss.base_case import BaseCase
from tdflex.feeders.opendss.loads import Load


def make_ports(case: BaseCase, loads: list[Load]) -> tuple[tuple[Port, ...], frozenset[str]]:
    """A port for each live leg of each load, and the names of the loads that OpenDSS's admittance matrix needs.

    Where nothing but loads sets a conductor's voltage, the matrix would be singular without them. Such a port puts its
    nominal admittance, conj(S) / V_rated^2, into the matrix.
    """
    conductor_of = case.topology.conductor_of
    ports = []
    in_matrix = set()
    for load in loads:
        s_mva = load.kva / 1e3 / len(load.legs)
        for start, end in load.legs:
            if start == GROUND:
                start, end = end, start
            pair = (int(conductor_of[start]), int(conductor_of[end]))
            has_dead_end = pair[0] == GROUND or (end != GROUND and pair[1] == GROUND)
            if start == end or has_dead_end:
                in_matrix.add(load.name)  # OpenDSS still has the dead node, and nothing else on it
                continue
            rated_pu = 1e3 * load.leg_kv / case.base_volts[pair[0]]
            y_in_matrix = 0j if _network_sets_voltage(case, start, end) else s_mva.conjugate() / rated_pu**2
            ports.append(Port(pair, s_mva, load.owner, load.p_law, load.q_law, rated_pu, y_in_matrix))
            if y_in_matrix:
                in_matrix.add(load.name)
    return tuple(ports), frozenset(in_matrix)


def _network_sets_voltage(case: BaseCase, start: int, end: int) -> bool:
    """Whether the voltage between two nodes is well defined with no load."""
    topology = case.topology
    if not topology.is_fed[start]:
        return False
    if end != GROUND:
        return topology.is_fed[end]
    bus = case.buses.get(topology.bus_of[start])
    return bus is not None and bus.grounded


def sites_by_owner(ports: tuple[Port, ...], buses: dict[str, Bus]) -> defaultdict[int, list[Site]]:
    """For each entry of the scale, a site for each of its legs at which a device could connect."""
    bus_of = {conductor: bus for bus in buses.values() for conductor in bus.phases.values()}
    phase_of = {conductor: phase for bus in buses.values() for phase, conductor in bus.phases.items()}
    ports_by_owner = defaultdict(list)
    for port in ports:
        start, end = port.pair
        if start in bus_of or end in bus_of:
            ports_by_owner[port.owner].append(port)

    sites = defaultdict(list)
    for owner, its_ports in ports_by_owner.items():
        for port in its_ports:
            start, end = port.pair
            bus = bus_of[start] if start in bus_of else bus_of[end]
            phase = _device_phase(bus, _leg_name(port.pair, phase_of), is_three_phase=len(its_ports) == 3)
            if phase:
                sites[owner].append(Site(bus.name, phase, port.s_mva.real))
    return sites


def _leg_name(pair: Pair, phase_of: dict[int, str]) -> str:
    """The name, such as "a" or "ca", of the leg between two conductors of which at least one is a phase."""
    letters = {phase_of[conductor] for conductor in pair if conductor in phase_of}
    if len(letters) == 1:
        return letters.pop()
    return next(leg for leg in DELTA if set(leg) == letters)


def _device_phase(bus: Bus, leg: str, is_three_phase: bool) -> str:
    """The phase of a device in the place of a load's leg, or "" if the bus offers none."""
    choices = bus.choices
    if is_three_phase and "abc" in choices:
        return "abc"
    if leg in choices:
        return leg
    # No device may connect to ground on an ungrounded bus, so it takes a connection that includes the load's phase.
    return next((choice for choice in choices if leg in choice), "")


def merge_sites(sites_of_loads: Iterable[list[Site]]) -> tuple[Site, ...]:
    """One site for each bus and phase, with the sum of the load there."""
    total_mw: dict[tuple[str, str], float] = defaultdict(float)
    for sites in sites_of_loads:
        for site in sites:
            total_mw[site.bus, site.phase] += site.load_mw
    return tuple(Site(bus, phase, load_mw) for (bus, phase), load_mw in total_mw.items())


def device_connection(legs: list[Site], buses: dict[str, Bus]) -> tuple[str, str]:
    """The bus and phase of one device in the place of all these legs, with "" for what does not exist.

    Two legs to ground become one between their phases.
    """
    if not legs:
        return "", ""
    bus = legs[0].bus
    letters = {letter for leg in legs for letter in leg.phase}
    for phase in buses[bus].choices:
        if set(phase) == letters:
            return bus, phase
    return bus, ""
