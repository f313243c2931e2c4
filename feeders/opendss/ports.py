"""Where an OpenDSS feeder's loads and generators connect: as ports, and as terminals that a device may use."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from tdflex.feeders.grid.circuit import DELTA, GROUND, Bus, Port
from tdflex.feeders.grid.network import Site
from tdflex.feeders.opendss.elements import Load
from tdflex.feeders.opendss.topology import Topology


def make_ports(
    loads: list[Load], topology: Topology, buses: dict[str, Bus], base_volts: np.ndarray
) -> tuple[tuple[Port, ...], frozenset[str]]:
    """The ports, and the names of the loads that the engine's matrix needs."""
    ports, in_matrix = [], set()
    for load in loads:
        s_mva = load.kva / 1e3 / len(load.legs)
        for start, end in load.legs:
            start, end = (end, start) if start == GROUND else (start, end)
            pair = int(topology.conductor[start]), int(topology.conductor[end])
            if start == end or pair[0] == GROUND or (end != GROUND and pair[1] == GROUND):
                in_matrix.add(load.name)  # OpenDSS still has the dead node, and nothing else on it
                continue
            rated_pu = 1e3 * load.leg_kv / base_volts[pair[0]]
            bus = buses.get(topology.bus_of[start])
            # Where nothing but loads sets a conductor's voltage, the matrix needs them.
            anchored = topology.fed[start] and (topology.fed[end] if end != GROUND else bus and bus.grounded)
            stand_in = 0j if anchored else s_mva.conjugate() / rated_pu**2
            ports.append(Port(pair, s_mva, load.owner, *load.laws, rated_pu, stand_in))
            if stand_in:
                in_matrix.add(load.name)
    return tuple(ports), frozenset(in_matrix)


def terminals_of(ports: tuple[Port, ...], buses: dict[str, Bus]) -> defaultdict[int, list[Site]]:
    """For each entry of the scale, a site for each of its legs."""
    phase_of = {number: (bus, phase) for bus in buses.values() for phase, number in bus.phases.items()}
    by_owner = defaultdict(list)
    for port in ports:
        if ends := [phase_of[end] for end in port.pair if end in phase_of]:
            letters = {phase for _, phase in ends}
            leg = ends[0][1] if len(letters) == 1 else next(leg for leg in DELTA if set(leg) == letters)
            by_owner[port.owner].append((ends[0][0], leg, port.s_mva.real))
    terminals = defaultdict(list)
    for owner, legs in by_owner.items():
        for bus, leg, load_mw in legs:
            phase = "abc" if len(legs) == 3 and "abc" in bus.choices else leg
            # A load to ground on an ungrounded bus has a terminal that no device may use.
            if phase := phase if phase in bus.choices else next((c for c in bus.choices if leg in c), ""):
                terminals[owner].append(Site(bus.name, phase, load_mw))
    return terminals


def sites_of(loads: Iterable[list[Site]]) -> tuple[Site, ...]:
    site_mw: dict[tuple[str, str], float] = defaultdict(float)
    for legs in loads:
        for leg in legs:
            site_mw[leg.bus, leg.phase] += leg.load_mw
    return tuple(Site(bus, phase, load_mw) for (bus, phase), load_mw in site_mw.items())


def one_terminal(legs: list[Site], buses: dict[str, Bus]) -> tuple[str, str]:
    """The bus and phase of a device in these legs' place, or blanks. Two legs to ground become one between them."""
    if not legs:
        return "", ""
    letters = set("".join(leg.phase for leg in legs))
    return legs[0].bus, next((phase for phase in buses[legs[0].bus].choices if set(phase) == letters), "")
