"""What OpenDSS's numbered nodes are: live or dead, phase or neutral, and whether their bus has a ground."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND, WYE, Bus, Pair, distances_km, incidence
from tdflex.feeders.opendss.elements import Element, Load

FEEDING = ("vsource", "transformer", "autotrans")
NEUTRAL_PU = 0.3  # a conductor below this share of its bus's highest voltage is no phase
UNGROUNDED_RATIO = 30  # of zero- to positive-sequence impedance; effective grounding is about 3, and none is 100s


class Topology:
    """Arrays over nodes have one more entry at the end, so that GROUND indexes them."""

    def __init__(self, names: list[str], volts: np.ndarray, elements: list[Element], loads: list[Load]) -> None:
        self.names = names
        self.bus_of = [name.rpartition(".")[0] for name in names]
        self.number = [int(name.rpartition(".")[2]) for name in names]
        self._volts, self._elements = np.abs(volts), elements
        n = len(names)
        self._source_nodes = [node for e in elements if e.kind == "vsource" for node in _wired(e)]
        # The ends of each wire, as opposed to conductors that are only coupled by induction.
        self._wires = [
            (start, end)
            for e in elements
            if e.kind not in FEEDING and len(e.nodes) == 2
            for k, (start, end) in enumerate(zip(*e.nodes, strict=True))
            if GROUND not in (start, end) and e.siemens[k, len(e.nodes[0]) + k]
        ]
        self._siemens = _stamped(elements, n)
        load_legs = [leg for load in loads if load.kva and not load.is_open for leg in load.legs if GROUND not in leg]
        coupled = np.vstack([np.transpose(self._siemens.nonzero()), np.array(load_legs, dtype=int).reshape(-1, 2)])
        self.coupled = _reached(n, coupled, self._source_nodes)
        windings = [node for e in elements if e.kind in FEEDING for node in _wired(e)]
        self.fed = _reached(n, self._wires, windings) & self.coupled
        # Conductors are the nodes that the equations need.
        self.nodes = np.flatnonzero(self.coupled)
        self.conductor = np.where(self.coupled, np.cumsum(self.coupled) - 1, GROUND)
        self._returns = {node for load in loads for leg in load.legs for node in leg}

    def admittance(self, base_volts: np.ndarray) -> sparse.csc_array:
        """The network without its loads, over conductors, in MW at one per unit."""
        kilovolts = sparse.diags_array(base_volts / 1e3)
        return sparse.csc_array(kilovolts @ self._siemens[self.nodes][:, self.nodes] @ kilovolts)

    def buses(self, admittance: sparse.csc_array, notes: list[str]) -> dict[str, Bus]:
        """The live buses."""
        nodes_at = defaultdict(list)
        for node in sorted(range(len(self.names)), key=lambda node: self.number[node]):
            nodes_at[self.bus_of[node]].append(node)
        on_line = {node for e in self._elements if e.kind == "line" for nodes in e.nodes for node in nodes}
        sources = {self.bus_of[node] for node in self._source_nodes}
        distance_km = self._distances_km(sources)
        volts, fed, conductor = self._volts.tolist(), self.fed.tolist(), self.conductor.tolist()
        buses, dead, unwatched = {}, [], []
        for name in dict.fromkeys(self.bus_of):
            nodes = nodes_at[name]
            floor = max(NEUTRAL_PU * max(volts[node] for node in nodes), 1e-3)
            hot = [node for node in nodes if fed[node] and volts[node] > floor]
            # A star point that only one element uses is that element's own, and no neutral of the bus.
            neutrals = [
                node
                for node in nodes
                if volts[node] <= floor
                and conductor[node] != GROUND
                and (fed[node] or self.number[node] > 3)
                and (node in on_line or (fed[node] and node in self._returns))
            ]
            dead += [node for node in nodes if self.number[node] <= 3 and node not in hot and node not in neutrals]
            unwatched += [node for node in hot if self.number[node] > 3]
            if phases := {WYE[self.number[node] - 1]: conductor[node] for node in hot if self.number[node] <= 3}:
                neutral = conductor[neutrals[0]] if neutrals else GROUND
                buses[name] = Bus(name, phases, distance_km[name], name in sources, neutral=neutral)
        if dead:
            notes.append(f"node {listed(self.names[node] for node in dead)}: no supply, so left out")
        if unwatched:
            notes.append(
                f"node {listed(self.names[node] for node in unwatched)}: live, but only nodes 1, 2 and 3 count as "
                "phases, so the voltage there is neither reported nor limited"
            )
        if ungrounded := self._ungrounded(buses, admittance):
            notes.append(f"bus {listed(ungrounded)}: ungrounded, so voltages and devices there are line to line")
        return buses | {name: replace(buses[name], grounded=False) for name in ungrounded}

    def _distances_km(self, sources: set[str]) -> dict[str, float]:
        index = {name: k for k, name in enumerate(dict.fromkeys(self.bus_of))}
        edges = []
        for element in self._elements:
            if len(ends := list(dict.fromkeys(index[self.bus_of[node]] for node in _wired(element)))) > 1:
                edges += [(ends[0], end, element.length_km) for end in ends[1:]]
        distances = distances_km(len(index), edges, [index[name] for name in sources])
        return dict(zip(index, distances.tolist(), strict=True))

    def _ungrounded(self, buses: dict[str, Bus], admittance: sparse.csc_array) -> list[str]:
        """Probe the far end of each wired zone. Winding connections alone do not say whether current can return."""
        index = {name: k for k, name in enumerate(buses)}
        links = [(self.bus_of[start], self.bus_of[end]) for start, end in self._wires]
        zone_of = _components(len(index), [(index[a], index[b]) for a, b in links if a in index and b in index])
        zones = defaultdict(list)
        for bus, zone in zip(buses.values(), zone_of.tolist(), strict=True):
            zones[zone].append(bus)
        # Thousands of service transformers need no probe: a single-phase winding to ground is a return path.
        earthed = {
            zone_of[index[self.bus_of[max(nodes)]]]
            for e in self._elements
            if e.kind == "transformer" and e.n_phases == 1
            for nodes in e.nodes[1:]
            if GROUND in nodes and max(nodes) != GROUND and self.bus_of[max(nodes)] in index
        }
        size = admittance.shape[0]
        lu, ungrounded = None, set()
        for zone, members in zones.items():
            bus = max(members, key=lambda bus: (len(bus.phases), bus.distance_km))
            if len(bus.phases) == 1 or (len(bus.phases) == 2 and zone in earthed):
                continue
            # The leak keeps a part that floats entirely from making the matrix singular.
            lu = lu or splu(sparse.csc_array(admittance + sparse.diags_array(np.full(size, 1e-9))))
            to_neutral = incidence([bus.pair(phase) for phase in bus.phases], size).toarray()
            probes = np.array([to_neutral.mean(axis=0), to_neutral[0] - to_neutral[1]], dtype=complex)
            common, between = np.diag(probes @ lu.solve(probes.T))
            ratio = abs(len(bus.phases) * common / (between / 2))
            volts = self._volts[self.nodes[list(bus.phases.values())]]
            high_leg = len(volts) == 3 and volts.max() > 1.5 * np.median(volts)  # a delta grounded at a centre tap
            if ratio > UNGROUNDED_RATIO or (ratio > 5 and common.imag < 0) or high_leg:
                ungrounded.add(zone)
        return [name for name, zone in zip(buses, zone_of, strict=True) if zone in ungrounded]


def _wired(element: Element) -> list[int]:
    """The element's nodes, without the ground and open conductors, where OpenDSS leaves only 1e-12 siemens."""
    nodes = (node for terminal in element.nodes for node in terminal)
    own = element.siemens.diagonal().tolist()
    return [node for node, siemens in zip(nodes, own, strict=True) if node != GROUND and abs(siemens) > 1e-11]


def _stamped(elements: list[Element], n_nodes: int) -> sparse.csr_array:
    """The sum of the elements' admittances."""
    nodes = [[node for terminal in e.nodes for node in terminal] for e in elements]
    rows = np.array([node for group in nodes for node in group for _ in group])
    columns = np.array([node for group in nodes for node in group * len(group)])
    values = np.concatenate([e.siemens.ravel() for e in elements])
    keep = (rows != GROUND) & (columns != GROUND)
    return sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=(n_nodes, n_nodes))


def _components(n: int, links: Sequence[Pair] | np.ndarray) -> np.ndarray:
    ends = np.array(links, dtype=np.int32).reshape(-1, 2)
    return connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), shape=(n, n)), directed=False)[1]


def _reached(n: int, links: Sequence[Pair] | np.ndarray, starts: Iterable[int]) -> np.ndarray:
    component = _components(n, links)
    return np.append(np.isin(component, component[list(starts)]), False)
