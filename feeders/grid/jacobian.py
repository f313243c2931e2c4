"""The derivatives of a circuit's AC power flow at one solution."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from tdflex.feeders.grid.circuit import Circuit
from tdflex.feeders.grid.control_bank import ControlBank
from tdflex.feeders.grid.elimination import factorised
from tdflex.feeders.grid.ports import Ports

LEAST_PIVOT = 0.1  # the diagonal holds conductances, which a transformer all but lacks


@dataclass(frozen=True)
class Tangent:
    """First-order changes of x = [Re state; Im state] and of substation power.

    dx = lu.solve(per_mw @ d_injection + per_direction @ d_direction), with the controls where they are.
    """

    lu: SuperLU
    per_mw: sparse.csr_array
    per_direction: np.ndarray
    p0_per_mw: np.ndarray
    p0_per_direction: np.ndarray


class _Paths:
    """The terms of left @ diag(x) @ right: each one's row, column and entry of x, and its two other factors."""

    def __init__(self, left: sparse.sparray, right: sparse.sparray) -> None:
        left, right = sparse.csc_array(left), sparse.csr_array(right)
        ways_on = np.diff(right.indptr)
        counts = np.diff(left.indptr) * ways_on
        self.via = via = np.repeat(np.arange(len(counts)), counts)
        into, out = np.divmod(np.arange(len(via)) - (np.cumsum(counts) - counts)[via], ways_on[via])
        into, out = into + left.indptr[via], out + right.indptr[via]
        self.row, self.left, self.column, self.right = (
            left.indices[into],
            left.data[into],
            right.indices[out],
            right.data[out],
        )


class Jacobian:
    """The matrices' patterns are worked out once, since a small feeder's time would all go to sparse algebra."""

    def __init__(self, circuit: Circuit, ports: Ports, bank: ControlBank) -> None:
        self._circuit, self._ports, self._bank = circuit, ports, bank
        self._admittance, self._per_mva = circuit.admittance.tocoo(), ports.power[:, circuit.scale_size :]
        self._loops, self._devices = _Paths(ports.through, ports.across), _Paths(ports.through, self._per_mva)
        self._source_voltage, self._source_current = (
            circuit.sources.voltage.toarray(),
            circuit.sources.current.toarray(),
        )
        self._p0_per_mw = (ports.at_source @ self._per_mva).real
        self._held = np.isin(bank.changed, circuit.held)

    def at(self, scales: np.ndarray, state: np.ndarray, positions: np.ndarray, directions: np.ndarray) -> Tangent:
        """At `state` (n,), which is the solution for `scales`. `directions` change the circuit's scale."""
        circuit, ports, changed, n = self._circuit, self._ports, self._bank.changed, len(state)
        u, added = ports.across @ state[:, None], np.zeros((len(changed),) * 2)
        if (positions != self._bank.start).any():
            added = self._bank.added_admittance(positions[:, None])[0]
        lu = self._jacobian(ports.stated(scales[:, None]), u, added * ~self._held[:, None])

        paths, count, source = self._devices, self._per_mva.shape[1], directions[-1].real
        by_device = paths.left * (-paths.right / u[paths.via, 0]).conj()
        where = np.append(paths.row, paths.row + n), np.tile(paths.column, 2)
        per_mw = sparse.csr_array((np.append(by_device.real, by_device.imag), where), shape=(2 * n, count))
        s_per_direction = ports.drawn(ports.scaled(np.vstack([directions, np.zeros((count, len(source)))])), u)
        by_direction = ports.through @ (-s_per_direction / u).conj()
        by_direction += np.outer(circuit.drive - circuit.fixed_drive, source)
        per_direction = np.vstack([by_direction.real, by_direction.imag])

        voltage, into_feeder, offset = (
            self._source_voltage,
            self._source_current.astype(complex),
            circuit.sources.offset,
        )
        into_feeder[:, changed] += voltage[:, changed] @ (added * self._held[:, None])
        gradient = (into_feeder @ state + offset * scales[circuit.scale_size - 1].real).conj() @ voltage
        gradient += (voltage @ state).conj() @ into_feeder
        by_source = ((voltage @ state) @ offset.conj()).real * source
        adjoint = lu.solve(np.concatenate([gradient.real, -gradient.imag]), trans="T")
        p0_per_mw = np.bincount(where[1], adjoint[where[0]] * np.append(by_device.real, by_device.imag), count)
        p0_per_direction = adjoint @ per_direction + ports.at_source @ s_per_direction.real + by_source
        return Tangent(lu, per_mw, per_direction, p0_per_mw + self._p0_per_mw, p0_per_direction)

    def _jacobian(self, stated: np.ndarray, u: np.ndarray, added: np.ndarray) -> SuperLU:
        """Of the current balance, by x. `added` is admittance among the states that the controls change."""
        ports, loops, matrix, changed = self._ports, self._loops, self._admittance, self._bank.changed
        # Each port injects i = -conj(s(|u|) / u), so di = alpha du + beta conj(du).
        radial = -ports.slope(stated, u).conj() / (2 * np.abs(u))
        alpha = radial + ports.y_in_matrix
        beta = (ports.drawn(stated, u) / u**2).conj() + radial * u / u.conj()
        direct, mirrored = (
            loops.left * alpha[loops.via, 0] * loops.right,
            loops.left * beta[loops.via, 0] * loops.right.conj(),
        )
        (i, j), n = np.nonzero(added), matrix.shape[0]
        plus, minus = (np.concatenate([matrix.data, added[i, j], -direct - way * mirrored]) for way in (1, -1))
        row, column = (
            np.concatenate([matrix.row, changed[i], loops.row]),
            np.concatenate([matrix.col, changed[j], loops.column]),
        )
        values = np.concatenate([plus.real, -minus.imag, plus.imag, minus.real])
        where = np.concatenate([row, row, row + n, row + n]), np.concatenate([column, column + n, column, column + n])
        return factorised(sparse.csc_array((values, where), shape=(2 * n, 2 * n)), LEAST_PIVOT)
