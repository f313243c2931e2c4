"""What is reported of a power flow: voltage magnitudes, branch currents and sensor readings, and their gradients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.ac_flow import AcFlow, Solved
from tdflex.feeders.grid.circuit import GROUND, Bus, Pair
from tdflex.feeders.grid.controls import Change


@dataclass(frozen=True)
class Flows:
    """S power flows, with NaN where one did not converge. Substation power is positive into the feeder."""

    converged: np.ndarray  # (S,)
    v_pu: np.ndarray  # (S, nodes)
    current_pu: np.ndarray  # (S, branches), complex: abs() is the loading, and the real part is about the active part
    p0_mw: np.ndarray  # (S,)
    q0_mvar: np.ndarray  # (S,)
    positions: np.ndarray  # (S, controls)
    readings: np.ndarray  # (S, sensors)
    hunting: np.ndarray  # (S,): the controls reached no equilibrium, and the flow is that of their last positions

    def put(self, rows: slice | list[int], other: "Flows") -> None:
        """Overwrite these samples with those of `other`."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


@dataclass(frozen=True)
class Node:
    """A voltage that is monitored. It is 1 p.u. when the voltage across `pair` is `nominal` in the circuit's units."""

    name: str
    bus: Bus
    pair: Pair
    nominal: float = 1.0


class Monitors:
    """The nodes and branches of a power flow.

    Each branch current is a share of its rating, and its angle is measured from that of its voltage at no load.
    """

    def __init__(self, flow: AcFlow) -> None:
        circuit = flow.circuit
        self._bank = flow.bank
        self.nodes = [node for bus in circuit.buses.values() for node in _nodes_of(bus)]
        self.branches = circuit.branches.names
        per_nominal = sparse.diags_array(1 / np.array([node.nominal for node in self.nodes]))
        self._voltage = sparse.csr_array(per_nominal @ circuit.across([node.pair for node in self.nodes]))
        self._rotation = np.exp(-1j * np.angle(circuit.branches.voltage @ flow.network.no_load))[:, None]
        self._current = sparse.csr_array(circuit.branches.current.multiply(self._rotation))
        self._current_changes = [_nonzero_rows(control.currents) for control in circuit.controls]

    def empty_flows(self, count: int) -> Flows:
        """Room for `count` flows, to be filled by `Flows.put`."""
        return Flows(
            converged=np.empty(count, dtype=bool),
            v_pu=np.empty((count, len(self.nodes))),
            current_pu=np.empty((count, len(self.branches)), dtype=complex),
            p0_mw=np.empty(count),
            q0_mvar=np.empty(count),
            positions=np.empty((count, len(self._bank))),
            readings=np.empty((count, len(self._bank.sensors))),
            hunting=np.empty(count, dtype=bool),
        )

    def measure(self, solved: Solved) -> Flows:
        """The flows of these solutions, none of which is marked as hunting."""
        bank = self._bank
        state = np.ascontiguousarray(solved.state)
        count = len(solved.s0_mva)
        current = self._current @ state
        readings = np.zeros((0, count))
        if len(bank):
            readings = bank.readings(state[bank.states], solved.positions)
            for (rows, change), u in zip(self._current_changes, bank.settings(solved.positions), strict=True):
                if len(rows) and u.any():
                    current[rows] += self._rotation[rows] * u * (change.first @ state + u * (change.second @ state))
        return Flows(
            converged=np.isfinite(solved.s0_mva),
            v_pu=np.abs(self._voltage @ state).T,
            current_pu=current.T,
            p0_mw=solved.s0_mva.real,
            q0_mvar=solved.s0_mva.imag,
            positions=solved.positions.T,
            readings=readings.T,
            hunting=np.zeros(count, dtype=bool),
        )

    def gradients(
        self, state: np.ndarray, positions: np.ndarray, current_axes: np.ndarray, with_readings: bool
    ) -> sparse.csr_array:
        """The derivatives (outputs, 2n) of one flow's outputs by [Re x; Im x], with the controls fixed.

        The outputs are, in turn:

        - each node's |v|, where v = V x, which changes by Re(conj(v) V dx) / |v|;
        - for each row a of `current_axes` (k, branches), the components Re(conj(a) i) of the branch currents;
        - if `with_readings`, the sensors' readings.
        """
        bank = self._bank
        voltages = self._voltage @ state
        blocks = [(self._voltage, voltages.conj() / np.abs(voltages))]

        current = self._current
        if len(current_axes) and len(bank):
            current = sparse.csr_array(current + bank.added_currents(positions).multiply(self._rotation))
        blocks += [(current, axis.conj()) for axis in current_axes]

        if with_readings and len(bank):
            local = sparse.csr_array(bank.gradients(state[bank.states], positions))
            shape = (len(bank.sensors), len(state))
            by_state = sparse.csr_array((local.data, bank.states[local.indices], local.indptr), shape=shape)
            blocks.append((by_state, np.ones(len(bank.sensors))))
        return _real_rows(blocks, len(state))


def _nodes_of(bus: Bus) -> list[Node]:
    if "abc" in bus.phases:
        return [Node(bus.name, bus, bus.pair("abc"))]
    if not bus.grounded:  # only line-to-line voltages then mean anything
        return [Node(f"{bus.name}.{leg}", bus, bus.pair(leg), math.sqrt(3)) for leg in bus.line_to_line]
    to_neutral = "" if bus.neutral == GROUND else "n"
    return [Node(f"{bus.name}.{leg}{to_neutral}", bus, bus.pair(leg)) for leg in bus.phases]


def _nonzero_rows(change: Change) -> tuple[np.ndarray, Change]:
    """The rows that a change touches, and the change of those alone."""
    rows = np.union1d(change.first.nonzero()[0], change.second.nonzero()[0]).astype(int)
    return rows, Change(change.first[rows], change.second[rows])


def _real_rows(blocks: Sequence[tuple[sparse.csr_array, np.ndarray]], n: int) -> sparse.csr_array:
    """The real matrix that takes [Re x; Im x] to Re(weights * (matrix @ x)), stacked for each (matrix, weights).

    Re(c x) = Re(c) Re(x) - Im(c) Im(x), so each complex entry c becomes the two parts of conj(c), n columns apart. They
    are written straight into compressed rows, because scipy's stacking takes longer than a small feeder's flow.
    """
    row_lengths = np.concatenate([np.diff(matrix.indptr) for matrix, _ in blocks])
    row_weights = np.concatenate([weights for _, weights in blocks])
    values = np.concatenate([matrix.data for matrix, _ in blocks]) * row_weights.repeat(row_lengths)
    columns = np.concatenate([matrix.indices for matrix, _ in blocks])

    real_values = values.conj().view(float)
    real_columns = (columns[:, None] + [0, n]).ravel()
    row_starts = 2 * np.append(0, np.cumsum(row_lengths))
    return sparse.csr_array((real_values, real_columns, row_starts), shape=(len(row_lengths), 2 * n))
