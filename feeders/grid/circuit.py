"""A feeder as no engine in particular sees it: an admittance matrix, what hangs on it, and what is measured.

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

GROUND = -1
FIXED = -1  # the owner of a port that no load scale moves
WYE = ("a", "b", "c")
DELTA = ("ab", "bc", "ca")

Pair = tuple[int, int]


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
        return (wye if self.grounded else ()) + self.line_to_line + (("abc",) if wye == WYE else ())


@dataclass(frozen=True)
class Port:
    """Power drawn between two conductors: `s_mva` at `rated_pu`, times entry `owner` of the scale."""

    pair: Pair
    s_mva: complex
    owner: int = FIXED
    p_law: Law = CONSTANT_POWER
    q_law: Law = CONSTANT_POWER
    rated_pu: float = 1.0
    y_in_matrix: complex = 0j  # a stand-in that keeps the matrix regular, and that the port's current cancels


@dataclass(frozen=True)
class Sources:
    """Substation power is voltage @ x . conj(current @ x + offset), plus what the ports on `feeds` draw."""

    voltage: sparse.csr_array
    current: sparse.csr_array
    offset: np.ndarray
    feeds: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Branches:
    """`current @ x` is each monitor's current as a share of its rating; `voltage @ x` gives its reference angle."""

    names: tuple[str, ...]
    current: sparse.csr_array
    voltage: sparse.csr_array


@dataclass(frozen=True)
class Circuit:
    """The state x solves `admittance @ x = drive + from_currents @ (currents into the conductors)`.

    A *scale* has a multiplier for each load, then for each of the network's own generators, and last for the sources'
    voltage, which multiplies `drive`, but for its `fixed_drive` part, and the sources' `offset`. A complex multiplier
    has its real part for real power and its imaginary part for reactive power. In the rows of `held` states, a
    source's voltage takes the place of the current balance.
    """

    admittance: sparse.csc_array
    drive: np.ndarray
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
    fixed_drive: np.ndarray | float = 0.0

    @property
    def scale_size(self) -> int:
        return self.n_loads + self.n_generators + 1

    def across(self, pairs: Sequence[Pair]) -> sparse.csr_array:
        """The map from the state to the voltage across each pair."""
        return incidence(pairs, self.to_voltages.shape[0]) @ self.to_voltages

    def through(self, pairs: Sequence[Pair]) -> sparse.csr_array:
        """The map from a current injected through each pair to the right-hand side."""
        return sparse.csr_array(self.from_currents @ incidence(pairs, self.to_voltages.shape[0]).T)


def incidence(pairs: Sequence[Pair], n_conductors: int) -> sparse.csr_array:
    ends = np.array(pairs, dtype=int).reshape(-1, 2)
    rows, sides = np.nonzero(ends != GROUND)
    return sparse.csr_array((1.0 - 2 * sides, (rows, ends[rows, sides])), shape=(len(ends), n_conductors))


def distances_km(n_buses: int, edges: Iterable[tuple[int, int, float]], sources: Sequence[int]) -> np.ndarray:
    """The shortest way from a source to each bus, along edges (bus, bus, km)."""
    shortest: dict[Pair, float] = {}
    for start, end, length_km in edges:
        shortest[start, end] = min(max(length_km, 1e-12), shortest.get((start, end), np.inf))  # zero means no edge
    ends = np.array(list(shortest), dtype=np.int32).reshape(-1, 2)
    graph = sparse.csr_array((list(shortest.values()), ends.T), shape=(n_buses, n_buses), dtype=float)
    return dijkstra(graph, directed=False, indices=sources, min_only=True).round(8)
