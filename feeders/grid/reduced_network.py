"""The linear part of the power flow: the voltages that the ports' currents cause."""

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.circuit import Circuit
from tdflex.feeders.grid.control_bank import ControlBank
from tdflex.feeders.grid.elimination import Transfer, factorised
from tdflex.feeders.grid.ports import Ports

DENSE_PORTS = 250  # up to so many, one dense product is quicker than rounds of sparse ones
BLOCK_COLUMNS = 64  # of the dense impedance matrix are solved for at a time, which bounds memory


class ReducedNetwork:
    """The nodal equations, reduced to the voltages that the iteration needs. Samples are columns.

    With Y the admittance matrix of the base flow, the state x (n,) solves

        Y x = source_current + T i + C c,

    where i are the ports' currents, T is `ports.through`, and C places the currents c at the m states whose admittance
    the controls change. The *retained* voltages R x are those across the ports, then those m states, and then the
    other states that sensors read:

        R x = R Y^-1 source_current + Z i + Z_c c,    Z = R Y^-1 T,    Z_c = R Y^-1 C.

    Controls away from their base positions add an admittance dY (m, m). The currents c = -dY x_m stand for it, so that
    one factorisation of Y serves every sample, whatever its taps. This is the compensation method: with x_m0 the m
    voltages for c = 0, and Z_mm their rows of Z_c,

        c = K x_m0,    K = -(I + dY Z_mm)^-1 dY.

    Attributes
    ----------
    no_load : (n,) array
        The state with no current in any port, and the sources and controls as in the base flow.
    changed_is_held : (m,) bool array
        Whether a source fixes each of the m states. C has a zero column for one that it does.
    into_changed : (n, m) matrix
        C.
    """

    def __init__(self, circuit: Circuit, ports: Ports, bank: ControlBank) -> None:
        self._ports = ports
        self._bank = bank
        self._lu = factorised(circuit.admittance)
        self.no_load: np.ndarray = self._lu.solve(circuit.source_current)
        self._state_per_source = self._lu.solve(circuit.source_current - circuit.fixed_source_current)[:, None]

        identity = sparse.eye_array(len(self.no_load), format="csr")
        self._retained = sparse.csr_array(sparse.vstack([ports.across, identity[bank.states]]))
        self._changed_rows = slice(len(ports), len(ports) + len(bank.changed))
        self._port_impedance = self._build_port_impedance(circuit)

        self.changed_is_held = np.isin(bank.changed, circuit.held)
        self.into_changed = sparse.csr_array(identity[bank.changed].T.multiply(~self.changed_is_held))
        self._compensation_impedance = self._retained @ self._lu.solve(self.into_changed.toarray().astype(complex))

    def no_load_state(self, source_scale: np.ndarray) -> np.ndarray:
        """Y^-1 source_current (n, S) for multipliers (S,) of the sources' voltage. One column serves if all are 1."""
        if (source_scale != 1).any():
            return self.no_load[:, None] + self._state_per_source * (source_scale - 1)
        return self.no_load[:, None]

    def retained(self, state: np.ndarray) -> np.ndarray:
        """R x."""
        return self._retained @ state

    def port_response(self, currents: np.ndarray) -> np.ndarray:
        """Z i."""
        return self._port_impedance @ currents

    def compensation_gain(self, positions: np.ndarray) -> np.ndarray:
        """K (S, m, m) for the controls at `positions` (controls, S)."""
        added = self._bank.added_admittance(positions)
        impedance = self._compensation_impedance[self._changed_rows]
        return -np.linalg.solve(np.eye(len(impedance)) + added @ impedance, added)

    def compensation_currents(self, gain: np.ndarray, retained: np.ndarray) -> np.ndarray:
        """c (m, S), from each sample's K and its retained voltages for c = 0."""
        uncompensated = retained[self._changed_rows].T[:, :, None]
        return (gain @ uncompensated)[:, :, 0].T

    def compensation_response(self, compensation: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """These `rows` of Z_c c."""
        return self._compensation_impedance[rows] @ compensation

    def state_change(self, currents: np.ndarray, compensation: np.ndarray) -> np.ndarray:
        """Y^-1 (T i + C c), which is how far the whole state (n, S) lies from that at no load."""
        return self._lu.solve(self._ports.through @ currents + self.into_changed @ compensation)

    def _build_port_impedance(self, circuit: Circuit) -> np.ndarray | Transfer:
        """Z, as a dense matrix where that is quicker."""
        through = self._ports.through
        if len(self._ports) > DENSE_PORTS:
            return Transfer(circuit.admittance, through, self._retained)
        blocks = []
        for first in range(0, len(self._ports) + 1, BLOCK_COLUMNS):  # one empty block if there are no ports
            columns = through[:, first : first + BLOCK_COLUMNS].toarray().astype(complex)
            blocks.append(self._retained @ self._lu.solve(columns))
        return np.hstack(blocks)
