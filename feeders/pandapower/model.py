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
from tdflex.feeders.pandapower import convert
from tdflex.feeders.pandapower.engine import (
    count_live,
    solved_cases,
)

SEQUENCES_TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
CHARGING_PU = 1e-6  # a line whose ends differ by less than this share of its rating needs only one monitor


class Model:
    """The matrices of a solved network. States and conductors are blocks of buses, one for each sequence or phase."""

    def __init__(self, net: pp.pandapowerNet, unbalanced: bool, notes: list[str]) -> None:
        self.net, self.unbalanced = net, unbalanced
        self.cases = solved_cases(net, unbalanced)
        self.positive = self.cases[1 if unbalanced else 0]
        self.n = n = count_live(self.positive)
        self.phases = WYE if unbalanced else ("abc",)
        self.closed = self.positive["internal"]["branch_is"]
        self.ends = self.positive["branch"][:, :2].real.astype(int)
        self.slack = np.flatnonzero(self.positive["bus"][:n, BUS_TYPE] == REF)
        matrices = [makeYbus(case["baseMVA"], case["bus"][:n], case["branch"][self.closed]) for case in self.cases]
        self.admittance, *self.end_currents = (
            sparse.csr_array(sparse.block_diag(blocks)) * net.sn_mva for blocks in zip(*matrices, strict=True)
        )
        self.transform = SEQUENCES_TO_PHASES if unbalanced else np.ones((1, 1))
        self.to_voltages = self._to_phases(n)
        self.branches, self._monitors = self._branches(notes)

    def buses(self, ungrounded: set[int]) -> dict[str, Bus]:
        lookups = self.net._pd2ppc_lookups
        length_km = np.zeros(len(self.ends))
        if "line" in lookups["branch"]:
            length_km[slice(*lookups["branch"]["line"])] = self.net.line.length_km
        edges = zip(*self.ends[self.closed].T, length_km[self.closed], strict=True)
        distance_km = distances_km(self.n, edges, list(self.slack))
        buses = {}
        for index in sorted(convert.in_service(self.net.bus).index):
            if (row := int(lookups["bus"][index])) < self.n:
                phases = {phase: k * self.n + row for k, phase in enumerate(self.phases)}
                buses[str(index)] = Bus(
                    str(index), phases, distance_km[row], row in self.slack, index not in ungrounded
                )
        return buses

    def circuit(self, buses: dict[str, Bus], ports: tuple[Port, ...], n_loads: int) -> Circuit:
        size = self.admittance.shape[0]
        # A source fixes the positive-sequence voltage, so that equation takes the place of the current balance.
        held = self.slack + (self.n if self.unbalanced else 0)
        is_held = np.isin(np.arange(size), held).astype(float)
        free = sparse.diags_array(1 - is_held)
        drive = np.zeros(size, dtype=complex)
        source_rows = self.positive["bus"][self.slack].real
        drive[held] = source_rows[:, VM] * np.exp(1j * np.deg2rad(source_rows[:, VA]))

        at_source = np.concatenate([k * self.n + self.slack for k in range(len(self.phases))])
        # In the other two sequences the matrix includes the source's own admittance, which is not the feeder's.
        own = np.zeros(size, dtype=complex)
        if self.unbalanced:
            own = np.concatenate([self._shunt_mva(0), np.zeros(self.n), self._shunt_mva(2)])
        into_feeder = self.to_voltages @ (self.admittance - sparse.diags_array(own))
        sources = Sources(
            self.to_voltages[at_source], into_feeder[at_source], np.zeros(at_source.size), frozenset(at_source.tolist())
        )
        return Circuit(
            admittance=sparse.csc_array(free @ self.admittance + sparse.diags_array(is_held)),
            drive=drive,
            to_voltages=self.to_voltages,
            from_currents=sparse.csr_array(free @ self.to_voltages.conj().T / len(self.phases)),
            buses=buses,
            ports=ports,
            n_loads=n_loads,
            sources=sources,
            branches=self.branches,
            held=held,
        )

    def tap_changes(self, branch: int, side: int) -> tuple[Change, Change]:
        """Of the admittance and of the monitors, as the winding at one side of a balanced branch gains turns."""
        n_closed, ends = int(self.closed.sum()), self.ends[branch]
        row = int(self.closed[:branch].sum())
        block = np.vstack([end[[row]][:, ends].toarray() for end in self.end_currents])
        tapped = np.eye(2)[side]
        parts = block * np.add.outer(tapped, tapped), block * np.outer(tapped, tapped)
        to_buses = sparse.csr_array((np.ones(2), (ends, [0, 1])), shape=(self.n, 2))
        lefts = to_buses, self._monitors[:, [row, n_closed + row]]
        admittance, currents = (
            Change(*(sparse.csr_array(left @ sparse.csr_array(part) @ to_buses.T) for part in parts)) for left in lefts
        )
        return admittance, currents

    def admittance_with(self, table: str, index: int, column: str, value: float) -> sparse.csr_array:
        """The balanced matrix that pandapower builds when one entry of a table is changed."""
        rows, stated = self._scratch[table], self._scratch[table][column].copy()
        rows[column] = stated.astype(float)
        rows.loc[index, column] = value
        case = _pd2ppc(self._scratch)[1]
        rows[column] = stated
        return sparse.csr_array(makeYbus(case["baseMVA"], case["bus"], case["branch"])[0]) * self.net.sn_mva

    @cached_property
    def _scratch(self) -> pp.pandapowerNet:
        return copy.deepcopy(self.net)

    def misread_y0_mva(self) -> np.ndarray:
        """runpp_3ph takes a source's negative-sequence admittance out of the zero sequence when it reports power."""
        return 3 * (self._shunt_mva(0) - self._shunt_mva(2)) if self.unbalanced else np.zeros(self.n)

    def _shunt_mva(self, sequence: int) -> np.ndarray:
        rows = self.cases[sequence]["bus"][: self.n].real
        return (rows[:, GS] + 1j * rows[:, BS]) * np.isin(np.arange(self.n), self.slack)

    def _to_phases(self, size: int) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(self.transform, sparse.eye_array(size)))

    def _ratings(self) -> list[tuple[str, str, int, int, float]]:
        """Element, end's name, row of the branch matrix, side (0 from, 1 to) and rated kA, as pandapower rates them."""
        net, first = self.net, {table: span[0] for table, span in self.net._pd2ppc_lookups["branch"].items()}
        ratings = []
        for k, line in enumerate(net.line.itertuples()):
            rated_ka = line.max_i_ka * line.df * line.parallel
            ratings.append((f"line {line.Index}", "from", first["line"] + k, 0, rated_ka))
            y_s = np.hypot(2e-9 * np.pi * net.f_hz * line.c_nf_per_km, 1e-6 * line.g_us_per_km) * line.length_km
            if y_s * line.parallel * net.bus.vn_kv[line.from_bus] / np.sqrt(3) > CHARGING_PU * rated_ka:
                ratings.append((f"line {line.Index}", "to", first["line"] + k, 1, rated_ka))
        for k, (index, trafo) in enumerate(net.trafo.iterrows()):
            for side, end in enumerate(("hv", "lv")):
                rated_ka = trafo.sn_mva * trafo.parallel * trafo.df / (np.sqrt(3) * trafo[f"vn_{end}_kv"])
                ratings.append((f"trafo {index}", end, first["trafo"] + k, side, rated_ka))
        for k, (index, trafo) in enumerate(net.trafo3w.iterrows()):
            for winding, end in enumerate(("hv", "mv", "lv")):
                rated_ka = trafo[f"sn_{end}_mva"] / (np.sqrt(3) * trafo[f"vn_{end}_kv"])
                row = first["trafo3w"] + winding * len(net.trafo3w) + k
                ratings.append((f"trafo3w {index}", end, row, min(winding, 1), rated_ka))
        return [rating for rating in ratings if self.closed[rating[2]]]

    def _branches(self, notes: list[str]) -> tuple[Branches, sparse.csr_array]:
        """Also gives the map from the currents at the branches' ends to the monitors."""
        n_closed, position = int(self.closed.sum()), np.cumsum(self.closed) - 1
        names, rows, conductors, weights, unrated = [], [], [], [], []
        for element, end, row, side, rated_ka in self._ratings():
            if not 0 < rated_ka < np.inf:
                unrated.append(element)
                continue
            bus = self.ends[row, side]
            base_ka = len(self.phases) / (np.sqrt(3) * self.positive["bus"][bus, BASE_KV].real)
            for k, phase in enumerate(self.phases):
                names.append(f"{element} {end}.{phase}" if self.unbalanced else f"{element} {end}")
                rows.append((side * len(self.phases) + k) * n_closed + position[row])
                conductors.append(k * self.n + bus)
                weights.append((-1) ** side * base_ka / rated_ka)  # both ends count current in the same direction
        if unrated:
            notes.append(f"{listed(dict.fromkeys(unrated))}: no rating, so the loading is not monitored")
        currents = sparse.vstack([self._to_phases(n_closed) @ end for end in self.end_currents], format="csr")
        pick = sparse.csr_array((weights, (range(len(rows)), rows)), shape=(len(rows), currents.shape[0]), dtype=float)
        return Branches(tuple(names), pick @ currents, self.to_voltages[np.array(conductors, dtype=int)]), pick
