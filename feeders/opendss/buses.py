"""The live buses of a solved OpenDSS circuit: their phases and neutrals, and whether they are grounded."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND, WYE, Bus, distances_km, incidence
from tdflex.feeders.opendss.constant_power import DEAD_VOLTS
from tdflex.feeders.opendss.elements import Element
from tdflex.feeders.opendss.topology import Topology, closed_nodes, component_labels

LAST_PHASE = 3  # nodes 1, 2 and 3 of a bus are phases a, b and c
NEUTRAL_SHARE = 0.3  # a conductor below this share of its bus's highest voltage is no phase

# Limits on |Z0 / Z1|, the ratio of zero- to positive-sequence impedance.
UNGROUNDED_RATIO = 30  # effective grounding gives about 3, and no grounding gives hundreds
UNGROUNDED_RATIO_IF_CAPACITIVE = 5  # a capacitive Z0 means that current returns through the lines' capacitance

HIGH_LEG_RATIO = 1.5  # in a delta grounded at a centre tap, one phase has sqrt(3) times the others' voltage
LEAK_MW = 1e-9  # an admittance at each conductor, so that a floating part does not make the matrix singular


def find_buses(
    topology: Topology, elements: list[Element], volts: np.ndarray, base_volts: np.ndarray, notes: list[str]
) -> dict[str, Bus]:
    """The buses that have a live phase. `volts` are given for each node, and `base_volts` for each conductor."""
    magnitudes = np.abs(volts)
    buses = _live_buses(topology, elements, magnitudes.tolist(), notes)
    ungrounded = _ungrounded_buses(topology, elements, buses, magnitudes[topology.node_of], base_volts)
    if ungrounded:
        notes.append(f"bus {listed(ungrounded)}: ungrounded, so voltages and devices there are line to line")
    for name in ungrounded:
        buses[name] = replace(buses[name], grounded=False)
    return buses


def _live_buses(topology: Topology, elements: list[Element], volts: list[float], notes: list[str]) -> dict[str, Bus]:
    """Sort each bus's nodes into phases, neutrals and dead nodes, by the magnitudes `volts` of the base flow."""
    number = topology.number
    is_fed = topology.is_fed.tolist()
    conductor_of = topology.conductor_of.tolist()
    can_be_neutral = _possible_neutrals(topology, elements)
    source_buses = {topology.bus_of[node] for node in topology.source_nodes}
    distance_km = _distances_km(topology, elements, source_buses)

    buses = {}
    dead = []
    unmonitored = []
    for name, nodes in _nodes_by_bus(topology).items():
        highest_volts = max(volts[node] for node in nodes)
        threshold_volts = max(NEUTRAL_SHARE * highest_volts, DEAD_VOLTS)
        phases = {}
        neutrals = []
        for node in nodes:
            is_live = is_fed[node] and volts[node] > threshold_volts
            if is_live and number[node] <= LAST_PHASE:
                phases[WYE[number[node] - 1]] = conductor_of[node]
            elif is_live:
                unmonitored.append(topology.names[node])
            elif volts[node] <= threshold_volts and can_be_neutral[node]:
                neutrals.append(conductor_of[node])
            elif number[node] <= LAST_PHASE:
                dead.append(topology.names[node])
        if phases:
            neutral = neutrals[0] if neutrals else GROUND
            buses[name] = Bus(name, phases, distance_km[name], is_source=name in source_buses, neutral=neutral)

    if dead:
        notes.append(f"node {listed(dead)}: no supply, so left out")
    if unmonitored:
        notes.append(
            f"node {listed(unmonitored)}: live, but only nodes 1, 2 and 3 count as phases, so the voltage there is "
            "neither reported nor limited"
        )
    return buses


def _nodes_by_bus(topology: Topology) -> dict[str, list[int]]:
    """Each bus's nodes, in the order of their numbers."""
    nodes_at = defaultdict(list)
    for node, bus in enumerate(topology.bus_of):
        nodes_at[bus].append(node)
    for nodes in nodes_at.values():
        nodes.sort(key=lambda node: topology.number[node])
    return nodes_at


def _possible_neutrals(topology: Topology, elements: list[Element]) -> list[bool]:
    """For each node, whether it is a neutral of its bus if its voltage is low.

    A star point that only one element uses is that element's own, and no neutral of the bus.
    """
    line_nodes = {node for element in elements if element.kind == "line" for node in element.all_nodes}
    is_fed = topology.is_fed.tolist()
    conductor_of = topology.conductor_of.tolist()
    possible = []
    for node, number in enumerate(topology.number):
        if is_fed[node]:
            possible.append(node in line_nodes or node in topology.load_nodes)
        else:
            possible.append(node in line_nodes and number > LAST_PHASE and conductor_of[node] != GROUND)
    return possible


def _distances_km(topology: Topology, elements: list[Element], source_buses: set[str]) -> dict[str, float]:
    """The length of line from the nearest source to each bus."""
    index = {name: k for k, name in enumerate(dict.fromkeys(topology.bus_of))}
    edges = []
    for element in elements:
        its_buses = dict.fromkeys(topology.bus_of[node] for node in closed_nodes(element))
        ends = [index[name] for name in its_buses]
        edges += [(ends[0], end, element.length_km) for end in ends[1:]]
    distances = distances_km(len(index), edges, [index[name] for name in source_buses])
    return dict(zip(index, distances.tolist(), strict=True))


def _ungrounded_buses(
    topology: Topology, elements: list[Element], buses: dict[str, Bus], volts: np.ndarray, base_volts: np.ndarray
) -> list[str]:
    """The buses at which a current to ground has no return path. `volts` are the magnitudes at each conductor.

    The connections of the windings alone do not tell this. So the impedance is tested at the far end of each zone,
    which is a set of buses that wires join.
    """
    zone_of = _zones(topology, buses)
    members = defaultdict(list)
    for name, bus in buses.items():
        members[zone_of[name]].append(bus)
    # This spares thousands of service transformers the test.
    zones_with_ground = {zone_of[name] for name in _buses_with_winding_to_ground(topology, elements) if name in buses}

    tested = {}
    for zone, its_buses in members.items():
        far_bus = max(its_buses, key=lambda bus: (len(bus.phases), bus.distance_km))
        n_phases = len(far_bus.phases)
        if n_phases == 3 or (n_phases == 2 and zone not in zones_with_ground):
            tested[zone] = far_bus
    if not tested:
        return []

    leak = sparse.diags_array(np.full(base_volts.size, LEAK_MW))
    factors = splu(sparse.csc_array(topology.admittance(base_volts) + leak))
    ungrounded = {zone for zone, bus in tested.items() if _lacks_return_path(bus, factors) or _has_high_leg(bus, volts)}
    return [name for name in buses if zone_of[name] in ungrounded]


def _zones(topology: Topology, buses: dict[str, Bus]) -> dict[str, int]:
    index = {name: k for k, name in enumerate(buses)}
    links = []
    for start, end in topology.wires:
        start_bus = topology.bus_of[start]
        end_bus = topology.bus_of[end]
        if start_bus in index and end_bus in index:
            links.append((index[start_bus], index[end_bus]))
    return dict(zip(buses, component_labels(len(index), links).tolist(), strict=True))


def _buses_with_winding_to_ground(topology: Topology, elements: list[Element]) -> list[str]:
    """The buses at which a secondary winding of a single-phase transformer runs to ground, and so is a return path."""
    found = []
    for element in elements:
        if element.kind == "transformer" and element.n_phases == 1:
            for nodes in element.nodes[1:]:
                live_node = max(nodes)  # GROUND is negative
                if GROUND in nodes and live_node != GROUND:
                    found.append(topology.bus_of[live_node])
    return found


def _lacks_return_path(bus: Bus, factors: SuperLU) -> bool:
    """Whether the bus's zero-sequence impedance is far above its positive-sequence impedance. This is a heuristic.

    With Z the inverse of the factored admittance matrix, a unit current in the pattern a meets the impedance a' Z a.
    That is Z0 / n if the current is shared equally among the n phases and returns through the neutral, and 2 Z1 if it
    enters one phase and leaves by another.
    """
    pairs = [bus.pair(phase) for phase in bus.phases]
    to_neutral = incidence(pairs, factors.shape[0]).toarray()
    common_mode = to_neutral.mean(axis=0)
    line_to_line = to_neutral[0] - to_neutral[1]
    patterns = np.array([common_mode, line_to_line], dtype=complex)
    z_common_mode, z_line_to_line = np.diag(patterns @ factors.solve(patterns.T))

    z0 = len(bus.phases) * z_common_mode
    z1 = z_line_to_line / 2
    limit = UNGROUNDED_RATIO_IF_CAPACITIVE if z0.imag < 0 else UNGROUNDED_RATIO
    return abs(z0 / z1) > limit


def _has_high_leg(bus: Bus, volts: np.ndarray) -> bool:
    phase_volts = volts[list(bus.phases.values())]
    return len(phase_volts) == 3 and phase_volts.max() > HIGH_LEG_RATIO * np.median(phase_volts)
