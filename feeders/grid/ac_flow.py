"""The AC power flow of a circuit for many samples at once, and its derivatives at one solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from tdflex.feeders.grid.circuit import FIXED, Circuit, Pair, Port
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Laws

TOLERANCE_PU = 1e-10
ROUNDING_PU = 1e-8  # a step this small that no longer shrinks is rounding, not divergence
MAX_ITERATIONS = 500
PATIENCE = 25  # iterations within which a sample's step must shrink, or the sample is given up


@dataclass(frozen=True)
class Tangent:
    """First-order changes of x = [Re state; Im state] and of substation power.

    dx = lu.solve(per_mw @ d_injection + per_direction @ d_direction).
    """

    lu: SuperLU
    per_mw: sparse.csr_array
    per_direction: np.ndarray
    p0_per_mw: np.ndarray
    p0_per_direction: np.ndarray


class AcFlow:
    """A circuit with devices, each a list of legs and a ratio of Q to P. Samples are columns throughout."""

    def __init__(self, circuit: Circuit, devices: Sequence[tuple[Sequence[Pair], float]]) -> None:
        self._circuit = circuit
        # A device is a load of -1 MW whose scale is its set-point, so one matrix gives every port's power.
        ports = list(circuit.ports)
        for number, (pairs, q_per_p) in enumerate(devices, circuit.n_loads):
            ports += [Port(pair, -complex(1, q_per_p) / len(pairs), number) for pair in pairs]
        ports.sort(key=_is_constant)  # ports with a law come first, so that they are a slice
        s_mva = np.array([port.s_mva for port in ports], dtype=complex)
        owner = np.array([port.owner for port in ports], dtype=int)
        scaled = np.flatnonzero(owner != FIXED)
        shape = (len(ports), circuit.n_loads + len(devices))
        self._power = sparse.csr_array((s_mva[scaled], (scaled, owner[scaled])), shape=shape)
        self._fixed_mva = np.where(owner == FIXED, s_mva, 0)[:, None]
        self._at_source = np.array([port.pair[0] in circuit.sources.feeds for port in ports], dtype=float)
        self._y_in_matrix = np.array([port.y_in_matrix for port in ports], dtype=complex)[:, None]

        varying = [port for port in ports if not _is_constant(port)]
        self._varying = slice(len(varying))
        self._rated_pu = np.array([port.rated_pu for port in varying])[:, None]
        self._p_laws = Laws([port.p_law for port in varying])
        same = all(port.p_law == port.q_law for port in varying)
        self._q_laws = self._p_laws if same else Laws([port.q_law for port in varying])

        self._across = circuit.across([port.pair for port in ports])
        self._through = circuit.through([port.pair for port in ports])
        self._lu = _factorised(circuit.admittance)
        self.no_load: np.ndarray = self._lu.solve(circuit.drive)
        self._u_no_load = (self._across @ self.no_load)[:, None]
        self._impedance = self._port_impedance()
        self._real_admittance = _real_form(circuit.admittance)

    def solve(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States (n, S) and substation power (S,) for load scales stacked on injections. NaN where there is none."""
        stated = self._power @ scales + self._fixed_mva
        with np.errstate(all="ignore"):
            currents, converged = self._iterate(stated)
            state = self.no_load[:, None] + self._lu.solve(self._through @ currents)
            state[:, ~converged] = np.nan
            sources = self._circuit.sources
            supplied = sources.voltage @ state * (sources.current @ state + sources.offset[:, None]).conj()
            p0_mw = supplied.real.sum(axis=0)
            if self._at_source.any():
                p0_mw += self._at_source @ self._drawn(stated, self._across @ state).real
        return state, p0_mw

    def tangent(self, scales: np.ndarray, state: np.ndarray, load_directions: np.ndarray) -> Tangent:
        """The derivatives at `state` (n,), which is the solution for `scales`."""
        stated = self._power @ scales[:, None] + self._fixed_mva
        u = self._across @ state[:, None]
        # Each port injects i = -conj(s(|u|) / u), so di = alpha du + beta conj(du).
        slope = np.zeros_like(u)
        r = np.abs(u[self._varying]) / self._rated_pu
        slope[self._varying] = _weigh(stated[self._varying], self._p_laws.slope(r), self._q_laws.slope(r))
        slope[self._varying] /= self._rated_pu
        radial = -slope.conj() / (2 * np.abs(u))
        alpha = radial + self._y_in_matrix
        beta = (self._drawn(stated, u) / u**2).conj() + radial * u / u.conj()
        direct = self._through @ self._across.multiply(alpha)
        mirrored = self._through @ self._across.conj().multiply(beta)
        lu = splu(sparse.csc_array(self._real_admittance - _real_form(direct, mirrored)))

        n_loads = self._circuit.n_loads
        s_per_mw = self._power[:, n_loads:]
        s_per_direction = self._drawn(self._power[:, :n_loads] @ load_directions, u)
        by_device = self._through @ s_per_mw.multiply(-1 / u).conj()
        by_direction = self._through @ (-s_per_direction / u).conj()
        per_mw = sparse.vstack([by_device.real, by_device.imag], format="csr")
        per_direction = np.vstack([by_direction.real, by_direction.imag])

        sources = self._circuit.sources
        gradient = (sources.current @ state + sources.offset).conj() @ sources.voltage
        gradient += (sources.voltage @ state).conj() @ sources.current
        adjoint = lu.solve(np.concatenate([gradient.real, -gradient.imag]), trans="T")
        return Tangent(
            lu=lu,
            per_mw=per_mw,
            per_direction=per_direction,
            p0_per_mw=adjoint @ per_mw + (self._at_source @ s_per_mw).real,
            p0_per_direction=adjoint @ per_direction + self._at_source @ s_per_direction.real,
        )

    def _iterate(self, stated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Z-bus fixed point. Each sample leaves the batch as soon as it has converged or stopped improving."""
        solved = np.zeros_like(stated)
        converged = np.zeros(stated.shape[1], dtype=bool)
        active = np.arange(stated.shape[1])
        u = np.broadcast_to(self._u_no_load, stated.shape)
        earlier_step = np.full(active.size, np.inf)
        for iteration in range(1, MAX_ITERATIONS + 1):
            currents = -(self._drawn(stated, u) / u).conj()
            if self._y_in_matrix.any():
                currents += self._y_in_matrix * u
            previous, u = u, self._u_no_load + self._rise(currents)
            step = np.abs(u - previous).max(axis=0, initial=0.0)
            stalled = np.zeros(active.size, dtype=bool)
            if iteration % PATIENCE == 0:
                stalled, earlier_step = step >= 0.7 * earlier_step, step
            done = step < np.where(stalled, ROUNDING_PU, TOLERANCE_PU)
            solved[:, active[done]] = currents[:, done]
            converged[active[done]] = True
            going = ~done & ~stalled & np.isfinite(step)
            if not going.any():
                break
            if not going.all():
                active, earlier_step, stated, u = active[going], earlier_step[going], stated[:, going], u[:, going]
        return solved, converged

    def _drawn(self, stated: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The power that each port draws at voltage `u`."""
        if not self._rated_pu.size:
            return stated
        r = np.abs(u[self._varying]) / self._rated_pu
        share = self._p_laws.share(r)
        drawn = stated.copy()
        if self._q_laws is self._p_laws:
            drawn[self._varying] *= share
        else:
            drawn[self._varying] = _weigh(stated[self._varying], share, self._q_laws.share(r))
        return drawn

    def _rise(self, currents: np.ndarray) -> np.ndarray:
        if self._impedance is not None:
            return self._impedance @ currents
        return self._across @ self._lu.solve(self._through @ currents)

    def _port_impedance(self) -> np.ndarray | None:
        """The dense port-to-port matrix, where multiplying by it is cheaper than a sparse solve."""
        n_ports = self._across.shape[0]
        if not 0 < n_ports**2 <= min(25 * self._lu.nnz, 1_000_000):
            return None
        blocks = (self._through[:, first : first + 64].toarray() for first in range(0, n_ports, 64))
        return np.hstack([self._across @ self._lu.solve(block.astype(complex)) for block in blocks])


def _factorised(matrix: sparse.csc_array) -> SuperLU:
    """Pivots on the diagonal halve the fill. Next to a switch of microohms, others leave 1e-8 p.u. of noise."""
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, relax=1, panel_size=1, options=options)


def _is_constant(port: Port) -> bool:
    return port.p_law == port.q_law == CONSTANT_POWER


def _weigh(s_mva: np.ndarray, p_share: np.ndarray, q_share: np.ndarray) -> np.ndarray:
    return s_mva.real * p_share + 1j * (s_mva.imag * q_share)


def _real_form(direct: sparse.sparray, mirrored: sparse.sparray | None = None) -> sparse.csc_array:
    """x -> direct x + mirrored conj(x), acting on [Re x; Im x]."""
    plus, minus = (direct, direct) if mirrored is None else (direct + mirrored, direct - mirrored)
    return sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csc")
