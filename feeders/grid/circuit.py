"""An engine-independent description of a feeder: its admittance matrix, what is connected, and what is measured.

Voltages are per unit of their bus and powers are in MW, so a current is MW per unit of voltage. A *conductor* is one
phase (or the neutral) of a bus, or the whole bus when the network is balanced. The *state* is the conductors'
voltages, or their symmetrical components where the engine works in those.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tdflex.feeders.grid.controls import Control
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Law

GROUND = -1  # in place of a conductor
FIXED = -1  # the owner of a port that no load scale moves
WYE = ("a", "b", "c")
DELTA = ("ab", "bc", "ca")
LEAST_LENGTH_KM = 1e-12  # to scipy, an edge of zero length is no edge

Pair = tuple[int, int]  # two conductors


@dataclass(frozen=True)
class Bus:
    """A live bus. `phases` gives the conductor of each of a, b and c that it has, or of "abc" when it is balanced."""

    name: str
    phases: dict[str, int]
    distance_km: float
    is_source: bool
    grounded: bool = True
    neutral: int = GROUND

    def pair(self, leg: str) -> Pair:
        """The two conductors of a leg such as "a" or "ab"."""
        if leg in self.phases:
            return self.phases[leg], self.neutral
        return self.phases[leg[0]], self.phases[leg[1]]

    @property
    def line_to_line(self) -> tuple[str, ...]:
        """The delta legs for which the bus has both phases."""
        return tuple(leg for leg in DELTA if set(leg) <= self.phases.keys())

    def legs(self, phase: str) -> tuple[str, ...]:
        """The legs that share the power of something connected to `phase`."""
        if phase != "abc" or phase in self.phases:
            return (phase,)
        return WYE if self.grounded else DELTA

    @property
    def choices(self) -> tuple[str, ...]:
        """Every phase that a device may name here."""
        if "abc" in self.phases:
            return ("abc",)
        wye = tuple(leg for leg in WYE if leg in self.phases)
        choices = self.line_to_line
        if self.grounded:
            choices = wye + choices
        if wye == WYE:
            choices += ("abc",)
        return choices


@dataclass(frozen=True)
class Port:
    """One leg of a load or generator, which draws power between two conductors.

    At the voltage `rated_pu` it draws `s_mva` times entry `owner` of the scale. At other voltages its real and reactive
    power follow `p_law` and `q_law`.
    """

    pair: Pair
    s_mva: complex
    owner: int = FIXED
    p_law: Law = CONSTANT_POWER
    q_law: Law = CONSTANT_POWER
    rated_pu: float = 1.0
    y_in_matrix: complex = 0j  # a stand-in that keeps the matrix regular, and that the port's current cancels


@dataclass(frozen=True)
class Sources:
    """Where the substation's power is measured. For the state x it is, in MVA,

        s0 = sum((voltage @ x) * conj(current @ x + offset)) + what the ports on the conductors `feeds` draw.

    The matrices have a row for each conductor of each source.
    """

    voltage: sparse.csr_array
    current: sparse.csr_array
    offset: np.ndarray
    feeds: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Branches:
    """The monitored ends of lines and transformers.

    For the state x, `current @ x` is each one's current as a share of its rating. `voltage @ x` is the voltage there,
    which gives the current's reference angle.
    """

    names: tuple[str, ...]
    current: sparse.csr_array
    voltage: sparse.csr_array


@dataclass(frozen=True)
class Circuit:
    """A feeder in its base flow. The state x (n,) solves the nodal equations

        admittance @ x = source_current + from_currents @ (currents into the conductors).

    `source_current` is the current that the sources inject. In the rows of `held` states, a source's voltage takes the
    place of the current balance, and `source_current` is that voltage.

    A *scale* says how a flow differs from the base flow. It has a multiplier for each load, then one for each of the
    network's own generators, and last one for the sources' voltage. The last multiplies `source_current -
    fixed_source_current` and the sources' `offset`. A complex multiplier has its real part for real power and its
    imaginary part for reactive power.
    """

    admittance: sparse.csc_array
    source_current: np.ndarray
    to_voltages: sparse.csr_array  # (conductors, states)
    from_currents: sparse.csr_array  # (states, conductors)
    buses: dict[str, Bus]
    ports: tuple[Port, ...]
    n_loads: int
    sources: Sources
    branches: Branches
    n_generators: int = 0
    controls: tuple[Control, ...] = ()
    held: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    fixed_source_current: np.ndarray | float = 0.0

    @property
    def n_states(self) -> int:
        return len(self.source_current)

    @property
    def scale_size(self) -> int:
        return self.n_loads + self.n_generators + 1

    @property
    def source_entry(self) -> int:
        """The entry of a scale that multiplies the sources' voltage."""
        return self.scale_size - 1

    def across(self, pairs: Sequence[Pair]) -> sparse.csr_array:
        """The map from the state to the voltage across each pair."""
        return incidence(pairs, self.to_voltages.shape[0]) @ self.to_voltages

    def through(self, pairs: Sequence[Pair]) -> sparse.csr_array:
        """The map from a current injected through each pair to the right-hand side."""
        return sparse.csr_array(self.from_currents @ incidence(pairs, self.to_voltages.shape[0]).T)


def incidence(pairs: Sequence[Pair], n_conductors: int) -> sparse.csr_array:
    """A row for each pair, with 1 at its first conductor and -1 at its second. Ground has no column."""
    ends = np.array(pairs, dtype=int).reshape(-1, 2)
    rows, sides = np.nonzero(ends != GROUND)
    signs = np.where(sides == 0, 1.0, -1.0)
    return sparse.csr_array((signs, (rows, ends[rows, sides])), shape=(len(ends), n_conductors))


def distances_km(n_buses: int, edges: Iterable[tuple[int, int, float]], sources: Sequence[int]) -> np.ndarray:
    """The length of the shortest path from any source to each bus, along edges (bus, bus, km)."""
    shortest_km: dict[Pair, float] = {}  # of parallel edges, which a sparse matrix would add up
    for start, end, length_km in edges:
        known_km = shortest_km.get((start, end), np.inf)
        shortest_km[start, end] = min(max(length_km, LEAST_LENGTH_KM), known_km)
    ends = np.array(list(shortest_km), dtype=np.int32).reshape(-1, 2)
    graph = sparse.csr_array((list(shortest_km.values()), ends.T), shape=(n_buses, n_buses), dtype=float)
    return dijkstra(graph, directed=False, indices=sources, min_only=True).round(8)
