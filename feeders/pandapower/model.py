"""The admittance matrices that pandapower itself solves, and the monitors on them."""

import copy
from functools import cached_property

import numpy as np
import pandapower as pp
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, REF, VA, VM
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import WYE, Branches, Bus, Circuit, Port, Sources, distances_km
from tdflex.feeders.grid.controls import Change
from tdflex.feeders.pandapower.ratings import FROM_SIDE, ratings
from tdflex.feeders.pandapower.solving import live_buses, solved_cases
from tdflex.feeders.pandapower.tables import in_service

# The Fortescue transform, from the zero, positive and negative sequences to the phases a, b and c.
SEQUENCES_TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))


class Model:
    """The matrices of a network that pandapower has solved, on a base of 1 MVA.

    A balanced network has one state and one conductor for each of its `n` live buses. An unbalanced one has a block of
    n states for each sequence, and a block of n conductors for each phase.

    Attributes
    ----------
    slack : array
        The rows of the sources' buses in pandapower's internal case.
    closed : (branches,) bool array
        Whether each of that case's branches is in service.
    admittance : (states, states) matrix
    to_voltages : (conductors, states) matrix
    branches : Branches
    """

    def __init__(self, net: pp.pandapowerNet, unbalanced: bool, notes: list[str]) -> None:
        self.net = net
        self._unbalanced = unbalanced
        self._phases = WYE if unbalanced else ("abc",)
        self._cases = solved_cases(net, unbalanced)
        positive = self._cases[1 if unbalanced else 0]
        self._bus_rows = live_buses(positive).real
        self.n = len(self._bus_rows)
        self.slack = np.flatnonzero(self._bus_rows[:, BUS_TYPE] == REF)
        self.closed = positive["internal"]["branch_is"]
        self._ends = positive["branch"][:, :2].real.astype(int)

        # For each sequence, makeYbus gives the admittance matrix and the maps to the branches' currents at each side.
        matrices = [
            makeYbus(each["baseMVA"], each["bus"][: self.n], each["branch"][self.closed]) for each in self._cases
        ]
        admittances, from_currents, to_currents = zip(*matrices, strict=True)
        self.admittance = self._block_diagonal(admittances)
        self._side_currents = (self._block_diagonal(from_currents), self._block_diagonal(to_currents))
        self.to_voltages = self._to_phases(self.n)
        self.branches, self._to_monitors = self._monitored_branches(notes)

    def row_of(self, bus: int) -> int:
        """A bus's row in the internal case, which is `n` or more if it has no supply."""
        return int(self.net._pd2ppc_lookups["bus"][bus])

    def buses(self, ungrounded: set[int]) -> dict[str, Bus]:
        """The live buses, by name."""
        spans = self.net._pd2ppc_lookups["branch"]
        length_km = np.zeros(len(self._ends))
        if "line" in spans:
            length_km[slice(*spans["line"])] = self.net.line.length_km
        starts, ends = self._ends[self.closed].T
        distance_km = distances_km(self.n, zip(starts, ends, length_km[self.closed], strict=True), list(self.slack))

        buses = {}
        for index in sorted(in_service(self.net.bus).index):
            row = self.row_of(index)
            if row < self.n:
                buses[str(index)] = Bus(
                    name=str(index),
                    phases={phase: k * self.n + row for k, phase in enumerate(self._phases)},
                    distance_km=distance_km[row],
                    is_source=row in self.slack,
                    grounded=index not in ungrounded,
                )
        return buses

    def circuit(self, buses: dict[str, Bus], ports: tuple[Port, ...], n_loads: int) -> Circuit:
        """The circuit, without its controls."""
        size = self.admittance.shape[0]
        # A source fixes the positive-sequence voltage, so that equation takes the place of the current balance.
        held = self.slack + (self.n if self._unbalanced else 0)
        is_held = np.isin(np.arange(size), held).astype(float)
        free_rows = sparse.diags_array(1 - is_held)
        source_rows = self._bus_rows[self.slack]
        source_current = np.zeros(size, dtype=complex)
        source_current[held] = source_rows[:, VM] * np.exp(1j * np.deg2rad(source_rows[:, VA]))
        return Circuit(
            admittance=sparse.csc_array(free_rows @ self.admittance + sparse.diags_array(is_held)),
            source_current=source_current,
            to_voltages=self.to_voltages,
            from_currents=sparse.csr_array(free_rows @ self.to_voltages.conj().T / len(self._phases)),
            buses=buses,
            ports=ports,
            n_loads=n_loads,
            sources=self._sources(),
            branches=self.branches,
            held=held,
        )

    def tap_changes(self, branch: int, side: int) -> tuple[Change, Change]:
        """How a tap at one `side` of a balanced branch changes the admittance, and the monitored currents.

        The tap multiplies that side's row and column of the branch's admittance y (2, 2) by 1 + u. With t_i = 1 for
        that side and 0 for the other, y_ij gains u (t_i + t_j) y_ij + u^2 t_i t_j y_ij.
        """
        n_closed = int(self.closed.sum())
        row = int(self.closed[:branch].sum())
        ends = self._ends[branch]
        y = np.vstack([currents[[row]][:, ends].toarray() for currents in self._side_currents])
        tapped = np.eye(2)[side]
        first = sparse.csr_array(y * np.add.outer(tapped, tapped))
        second = sparse.csr_array(y * np.outer(tapped, tapped))
        to_buses = sparse.csr_array((np.ones(2), (ends, [0, 1])), shape=(self.n, 2))

        def change(from_end_currents: sparse.csr_array) -> Change:
            return Change(
                sparse.csr_array(from_end_currents @ first @ to_buses.T),
                sparse.csr_array(from_end_currents @ second @ to_buses.T),
            )

        return change(to_buses), change(self._to_monitors[:, [row, n_closed + row]])

    def admittance_with(self, table: str, index: int, column: str, value: float) -> sparse.csr_array:
        """The balanced matrix that pandapower builds when one entry of a table is changed."""
        rows = self._scratch[table]
        stated = rows[column].copy()
        rows[column] = stated.astype(float)
        rows.loc[index, column] = value
        case = _pd2ppc(self._scratch)[1]
        rows[column] = stated
        return sparse.csr_array(makeYbus(case["baseMVA"], case["bus"], case["branch"])[0]) * self.net.sn_mva

    def misread_y0_mva(self) -> np.ndarray:
        """The zero-sequence admittance (n,) of the sources that runpp_3ph counts as part of the feeder.

        When it reports a source's power, it takes the source's negative-sequence admittance out of the zero sequence.
        """
        if not self._unbalanced:
            return np.zeros(self.n)
        return 3 * (self._source_shunts_mva(sequence=0) - self._source_shunts_mva(sequence=2))

    @cached_property
    def _scratch(self) -> pp.pandapowerNet:
        return copy.deepcopy(self.net)

    def _block_diagonal(self, blocks: tuple[sparse.spmatrix, ...]) -> sparse.csr_array:
        """One matrix of the sequences' blocks, changed from the network's base to 1 MVA."""
        return sparse.csr_array(sparse.block_diag(blocks)) * self.net.sn_mva

    def _to_phases(self, block_size: int) -> sparse.csr_array:
        transform = SEQUENCES_TO_PHASES if self._unbalanced else np.ones((1, 1))
        return sparse.csr_array(sparse.kron(transform, sparse.eye_array(block_size)))

    def _source_shunts_mva(self, sequence: int) -> np.ndarray:
        rows = self._cases[sequence]["bus"][: self.n].real
        return (rows[:, GS] + 1j * rows[:, BS]) * np.isin(np.arange(self.n), self.slack)

    def _sources(self) -> Sources:
        # In the zero and negative sequences the matrix includes the source's own admittance, which is not the feeder's.
        own_admittance = np.zeros(self.admittance.shape[0], dtype=complex)
        if self._unbalanced:
            own_admittance[: self.n] = self._source_shunts_mva(sequence=0)
            own_admittance[2 * self.n :] = self._source_shunts_mva(sequence=2)
        into_feeder = self.to_voltages @ (self.admittance - sparse.diags_array(own_admittance))
        conductors = np.concatenate([k * self.n + self.slack for k in range(len(self._phases))])
        return Sources(
            voltage=self.to_voltages[conductors],
            current=into_feeder[conductors],
            offset=np.zeros(conductors.size),
            feeds=frozenset(conductors.tolist()),
        )

    def _monitored_branches(self, notes: list[str]) -> tuple[Branches, sparse.csr_array]:
        """The monitors, and the map to them from the closed branches' currents, ordered by side, phase and branch."""
        n_phases = len(self._phases)
        n_closed = int(self.closed.sum())
        place_among_closed = np.cumsum(self.closed) - 1
        names = []
        columns = []
        conductors = []
        weights = []
        unrated = []
        for rating in ratings(self.net):
            if not self.closed[rating.branch]:
                continue
            if not 0 < rating.rated_ka < np.inf:
                unrated.append(rating.element)
                continue
            bus = self._ends[rating.branch, rating.side]
            base_ka = n_phases / (np.sqrt(3) * self._bus_rows[bus, BASE_KV])
            sign = 1 if rating.side == FROM_SIDE else -1  # both ends count current in the same direction
            name = f"{rating.element} {rating.end}"
            for k, phase in enumerate(self._phases):
                names.append(f"{name}.{phase}" if self._unbalanced else name)
                columns.append((rating.side * n_phases + k) * n_closed + place_among_closed[rating.branch])
                conductors.append(k * self.n + bus)
                weights.append(sign * base_ka / rating.rated_ka)
        if unrated:
            notes.append(f"{listed(dict.fromkeys(unrated))}: no rating, so the loading is not monitored")

        currents = sparse.vstack([self._to_phases(n_closed) @ side for side in self._side_currents], format="csr")
        shape = (len(names), currents.shape[0])
        to_monitors = sparse.csr_array((weights, (range(len(names)), columns)), shape=shape, dtype=float)
        voltages = self.to_voltages[np.array(conductors, dtype=int)]
        return Branches(tuple(names), to_monitors @ currents, voltages), to_monitors
