"""The AC power flow of a circuit for many samples at once, and its derivatives at one solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from tdflex.feeders.grid.circuit import FIXED, Circuit, Pair, Port
from tdflex.feeders.grid.control_bank import ControlBank
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Laws
from tdflex.feeders.grid.steering import Steering

TOLERANCE_PU = 1e-10
ROUNDING_PU = 1e-8  # a step this small that no longer shrinks is rounding, not divergence
MAX_ITERATIONS = 2000  # for all the rounds of a sample's controls together
PATIENCE = 25  # iterations within which a sample's step must shrink, or the sample is given up
WATCHED = 8  # the last of those, in which a load may be seen to cross the jump in its law and come back
PU_PER_TAP = 5e-3  # about what a control's move does to a voltage
LEAST_MOVE = 1e-6  # of an ideal tap: a smaller one is the noise of its reading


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


@dataclass(frozen=True)
class Solved:
    """States (n, S), substation power (S,) and positions (controls, S). NaN where there is no solution."""

    state: np.ndarray
    s0_mva: np.ndarray
    positions: np.ndarray


class AcFlow:
    """A circuit with injections, each a list of legs and the MVA that a unit of it gives. Samples are columns.

    `scales` are the circuit's scale stacked on the injections. Controls that have left their base positions are
    currents into the few states that they touch, so that one factorisation serves every sample.
    """

    def __init__(self, circuit: Circuit, injections: Sequence[tuple[Sequence[Pair], complex]]) -> None:
        self._circuit, self.bank = circuit, ControlBank(circuit.controls)
        # An injection is a negative load whose scale is its size, so one matrix gives every port's power.
        ports = list(circuit.ports)
        for number, (pairs, unit_mva) in enumerate(injections, circuit.scale_size):
            ports += [Port(pair, -unit_mva / len(pairs), number) for pair in pairs]
        ports.sort(key=_is_constant)  # ports with a law come first, so that they are a slice
        s_mva = np.array([port.s_mva for port in ports], dtype=complex)
        owner = np.array([port.owner for port in ports], dtype=int)
        scaled = np.flatnonzero(owner != FIXED)
        shape = (len(ports), circuit.scale_size + len(injections))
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
        self.jumps = self._p_laws.jumps() or self._q_laws.jumps()

        self._across = circuit.across([port.pair for port in ports])
        self._through = circuit.through([port.pair for port in ports])
        self._lu = _factorised(circuit.admittance)
        self.no_load: np.ndarray = self._lu.solve(circuit.drive)
        self._per_source = self._lu.solve(circuit.drive - circuit.fixed_drive)[:, None]
        # The iteration follows the ports' voltages, and after them the states that the controls need.
        states = sparse.eye_array(len(self.no_load), format="csr")
        self._followed = sparse.csr_array(sparse.vstack([self._across, states[self.bank.states]]))
        self._impedance = self._port_impedance()
        self._real_admittance = _real_form(circuit.admittance)
        self._pick = states[self.bank.changed]
        self._unheld = ~np.isin(self.bank.changed, circuit.held)
        self._into_changed = sparse.csr_array(self._pick.T.multiply(self._unheld))
        self._per_changed = self._followed @ self._lu.solve(self._into_changed.toarray().astype(complex))

    def solve(
        self,
        scales: np.ndarray,
        positions: np.ndarray,
        steering: Steering | None = None,
        tolerance_pu: float = TOLERANCE_PU,
    ) -> Solved:
        """The flows with the controls at `positions` or, with `steering`, wherever it takes them from there."""
        stated, source = self._stated(scales), scales[self._circuit.scale_size - 1].real
        unloaded = (
            self.no_load[:, None] + self._per_source * (source - 1) if (source != 1).any() else self.no_load[:, None]
        )
        with np.errstate(all="ignore"):
            currents, made_up, positions, converged = self._iterate(stated, unloaded, positions, steering, tolerance_pu)
            state = unloaded + self._lu.solve(self._through @ currents + self._into_changed @ made_up)
            state[:, ~converged] = np.nan
            return Solved(state, self.supplied(scales, state, positions), positions)

    def supplied(self, scales: np.ndarray, state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Substation power (S,), in MVA."""
        sources, source = self._circuit.sources, scales[self._circuit.scale_size - 1].real
        s0_mva = (sources.voltage @ state * (sources.current @ state + np.outer(sources.offset, source)).conj()).sum(0)
        if self._at_source.any():
            s0_mva += self._at_source @ self._drawn(self._stated(scales), self._across @ state)
        if not self._unheld.all():  # a tapped transformer on a source's own bus
            near = state[self.bank.changed]
            added = np.einsum("sij,js->is", self.bank.added_admittance(positions), near)
            s0_mva += (near * added.conj())[~self._unheld].sum(axis=0)
        return s0_mva

    def _stated(self, scales: np.ndarray) -> np.ndarray:
        return self._scaled(self._power, scales) + self._fixed_mva

    @staticmethod
    def _scaled(power: sparse.csr_array, scales: np.ndarray) -> np.ndarray:
        if not np.iscomplexobj(scales):
            return power @ scales
        return (power @ scales.real).real + 1j * (power @ scales.imag).imag

    def pushes(self, state: np.ndarray, positions: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """What a Tangent's `lu` turns into the change of one sample's state, for small `moves` (controls, k)."""
        up, down = (self.bank.added_admittance(positions[:, None] + sign * moves) for sign in (1, -1))
        push = self._into_changed @ ((down - up) / 2 @ state[self.bank.changed]).T
        return np.vstack([push.real, push.imag])

    def tangent(self, scales: np.ndarray, state: np.ndarray, positions: np.ndarray, directions: np.ndarray) -> Tangent:
        """The derivatives at `state` (n,), which is the solution for `scales`. `directions` change the scale."""
        circuit, sources, stated = self._circuit, self._circuit.sources, self._stated(scales[:, None])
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
        into_feeder = sources.current
        if (positions != self.bank.start).any():
            added = sparse.csr_array(self.bank.added_admittance(positions[:, None])[0]) @ self._pick
            direct -= self._into_changed @ added
            into_feeder = into_feeder + sources.voltage @ (self._pick.T - self._into_changed) @ added
        lu = splu(sparse.csc_array(self._real_admittance - _real_form(direct, mirrored)))

        size, source = circuit.scale_size, directions[-1].real
        s_per_mw = self._power[:, size:]
        s_per_direction = self._drawn(self._scaled(self._power[:, :size], directions), u)
        by_device = self._through @ s_per_mw.multiply(-1 / u).conj()
        by_direction = self._through @ (-s_per_direction / u).conj()
        by_direction += np.outer(circuit.drive - circuit.fixed_drive, source)
        per_mw = sparse.vstack([by_device.real, by_device.imag], format="csr")
        per_direction = np.vstack([by_direction.real, by_direction.imag])

        gradient = (into_feeder @ state + sources.offset * scales[size - 1].real).conj() @ sources.voltage
        gradient += (sources.voltage @ state).conj() @ into_feeder
        by_source = ((sources.voltage @ state) @ sources.offset.conj()).real * source
        adjoint = lu.solve(np.concatenate([gradient.real, -gradient.imag]), trans="T")
        return Tangent(
            lu=lu,
            per_mw=per_mw,
            per_direction=per_direction,
            p0_per_mw=adjoint @ per_mw + (self._at_source @ s_per_mw).real,
            p0_per_direction=adjoint @ per_direction + self._at_source @ s_per_direction.real + by_source,
        )

    def _iterate(
        self,
        stated: np.ndarray,
        unloaded: np.ndarray,
        positions: np.ndarray,
        steering: Steering | None,
        tolerance_pu: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The Z-bus fixed point. Each sample leaves the batch as soon as it has converged or stopped improving.

        Gives the ports' currents, those that stand for the controls, the positions, and which samples converged.
        """
        (n_ports, count), size = stated.shape, len(self.bank.changed)
        solved, made_up = np.zeros_like(stated), np.zeros((size, count), dtype=complex)
        ended, converged, active = positions.copy(), np.zeros(count, dtype=bool), np.arange(count)
        idle = np.broadcast_to(self._followed @ unloaded, (self._followed.shape[0], count))
        moved = steering is not None or (positions != self.bank.start[:, None]).any()
        gain = self._gain(positions) if moved else None
        u, band_at = idle[:n_ports], None
        if gain is not None:  # the engine starts from no load at these positions, and a jump makes the start matter
            u = u + self._per_changed[:n_ports] @ (gain @ idle[n_ports:][:size].T[:, :, None])[:, :, 0].T
        earlier_step, age = np.full(count, np.inf), np.zeros(count, dtype=int)
        inside = crossings = np.zeros((len(self._rated_pu) * self.jumps, count), dtype=np.int8)
        for iteration in range(MAX_ITERATIONS):
            if self.jumps and steering and iteration == steering.bands_held_from:
                band_at = np.abs(u[self._varying]) / self._rated_pu
            currents = -(self._drawn(stated, u, band_at) / u).conj()
            if self._y_in_matrix.any():
                currents += self._y_in_matrix * u
            followed = idle + self._rise(currents)
            if gain is not None:
                extra = (gain @ followed[n_ports:][:size].T[:, :, None])[:, :, 0].T
                followed += self._per_changed @ extra
            previous, u = u, followed[:n_ports]
            step = np.abs(u - previous).max(axis=0, initial=0.0)
            age += 1
            if steering and gain is not None:
                before, positions = positions, steering(followed[n_ports:], positions, step, active)
                move = np.abs(positions - before).max(axis=0)
                if (changed := move >= max(LEAST_MOVE, tolerance_pu / PU_PER_TAP)).any():
                    gain[changed] = self._gain(positions[:, changed])
                    anew = changed & (step < move * PU_PER_TAP / 100)  # a settled flow that must settle again
                    age[anew], earlier_step[anew] = 0, np.inf
                    step = np.maximum(step, changed * move * PU_PER_TAP)
                    if band_at is not None and steering.bands_held_from is None:
                        band_at[:, anew] = np.nan
                positions = np.where(changed, positions, before)
            review = (age % PATIENCE == 0) & (age > 0)
            stalled = review & (step >= 0.7 * earlier_step)
            earlier_step = np.where(review, step, earlier_step)
            done = step < np.maximum(stalled * ROUNDING_PU, tolerance_pu)
            if self.jumps and (watched := (age > PATIENCE) & (-age % PATIENCE <= WATCHED)).any():
                was_inside, inside = inside, self._p_laws.inside(np.abs(u[self._varying]) / self._rated_pu)
                counted = watched & (-age % PATIENCE < WATCHED)
                crossings = (crossings + (inside != was_inside)) * counted
                if stalled.any():  # a load with no solution on either side of its jump keeps the law of its band
                    band_at = np.full(inside.shape, np.nan) if band_at is None else band_at
                    flipping = (crossings > 1) & stalled & ~done & np.isnan(band_at)
                    band_at = np.where(flipping, self._p_laws.mid_band, band_at)
                    earlier_step[flipping.any(axis=0)] = np.inf
                    stalled &= ~flipping.any(axis=0)
            if done.any():
                solved[:, active[done]], ended[:, active[done]] = currents[:, done], positions[:, done]
                converged[active[done]] = True
                if gain is not None:
                    made_up[:, active[done]] = extra[:, done]
            going = ~done & ~stalled & np.isfinite(step)
            if not going.any():
                break
            if not going.all():
                active, earlier_step, age = active[going], earlier_step[going], age[going]
                stated, u, idle, positions = stated[:, going], u[:, going], idle[:, going], positions[:, going]
                inside, crossings = inside[:, going], crossings[:, going]
                gain, band_at = None if gain is None else gain[going], None if band_at is None else band_at[:, going]
        return solved, made_up, ended, converged

    def _gain(self, positions: np.ndarray) -> np.ndarray:
        """(S, m, m): from the changed states' voltages with the controls at base, to the currents that move them."""
        added, size = self.bank.added_admittance(positions), len(self.bank.changed)
        impedance = self._per_changed[self._across.shape[0] :][:size]
        return -np.linalg.solve(np.eye(size) + added @ impedance, added)

    def _drawn(self, stated: np.ndarray, u: np.ndarray, band_at: np.ndarray | None = None) -> np.ndarray:
        """The power that each port draws at voltage `u`. Where `band_at` is a number, it chooses the law's band."""
        if not self._rated_pu.size:
            return stated
        r = np.abs(u[self._varying]) / self._rated_pu
        band_at = None if band_at is None else np.where(np.isnan(band_at), r, band_at)
        share = self._p_laws.share(r, band_at)
        drawn = stated.copy()
        if self._q_laws is self._p_laws:
            drawn[self._varying] *= share
        else:
            drawn[self._varying] = _weigh(stated[self._varying], share, self._q_laws.share(r, band_at))
        return drawn

    def _rise(self, currents: np.ndarray) -> np.ndarray:
        if self._impedance is not None:
            return self._impedance @ currents
        return self._followed @ self._lu.solve(self._through @ currents)

    def _port_impedance(self) -> np.ndarray | None:
        """The dense port-to-port matrix, where multiplying by it is cheaper than a sparse solve."""
        n_ports = self._across.shape[0]
        if not 0 < n_ports**2 <= min(25 * self._lu.nnz, 1_000_000):
            return None
        blocks = (self._through[:, first : first + 64].toarray() for first in range(0, n_ports, 64))
        return np.hstack([self._followed @ self._lu.solve(block.astype(complex)) for block in blocks])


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
