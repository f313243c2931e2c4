"""The AC power flow of a circuit for many samples at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.circuit import Circuit
from tdflex.feeders.grid.control_bank import ControlBank
from tdflex.feeders.grid.control_iteration import ControlIteration
from tdflex.feeders.grid.elimination import Transfer, factorised
from tdflex.feeders.grid.ports import Injection, Ports

TOLERANCE_PU = 1e-10
ROUNDING_PU = 1e-8  # a step this small that no longer shrinks is rounding, not divergence
MAX_ITERATIONS = 2000  # for all the rounds of a sample's controls together
PATIENCE = 25  # iterations within which a sample's step must shrink, or the sample is given up
WATCHED = 8  # the last of those, in which a load may be seen to cross the jump in its law and come back
PU_PER_TAP = 5e-3  # about what a control's move does to a voltage
LEAST_MOVE = 1e-6  # of an ideal tap: a smaller one is the noise of its reading
DENSE_PORTS = 250  # up to so many, one dense product is quicker than rounds of sparse ones


@dataclass(frozen=True)
class Solved:
    """States (n, S), substation power (S,) and positions (controls, S). NaN where there is no solution."""

    state: np.ndarray
    s0_mva: np.ndarray
    positions: np.ndarray


class AcFlow:
    """A circuit with injections. Samples are columns.

    `scales` are the circuit's scale stacked on the injections. Controls that have left their base positions are
    currents into the few states that they touch, so that one factorisation serves every sample.
    """

    def __init__(self, circuit: Circuit, injections: Sequence[Injection]) -> None:
        self._circuit, self.bank, self.ports = circuit, ControlBank(circuit.controls), Ports(circuit, injections)
        self._lu = factorised(circuit.admittance)
        self.no_load: np.ndarray = self._lu.solve(circuit.drive)
        self._per_source = self._lu.solve(circuit.drive - circuit.fixed_drive)[:, None]
        # The iteration follows the ports' voltages, and after them the states that the controls need.
        states = sparse.eye_array(len(self.no_load), format="csr")
        self._followed = sparse.csr_array(sparse.vstack([self.ports.across, states[self.bank.states]]))
        self._impedance = self._port_impedance()
        self._unheld = ~np.isin(self.bank.changed, circuit.held)
        self._into_changed = sparse.csr_array(states[self.bank.changed].T.multiply(self._unheld))
        self._per_changed = self._followed @ self._lu.solve(self._into_changed.toarray().astype(complex))

    def solve(
        self,
        scales: np.ndarray,
        positions: np.ndarray,
        steering: ControlIteration | None = None,
        tolerance_pu: float = TOLERANCE_PU,
    ) -> Solved:
        """The flows with the controls at `positions` or, with `steering`, wherever it takes them from there."""
        stated, source = self.ports.stated(scales), scales[self._circuit.scale_size - 1].real
        unloaded = (
            self.no_load[:, None] + self._per_source * (source - 1) if (source != 1).any() else self.no_load[:, None]
        )
        with np.errstate(all="ignore"):
            currents, made_up, positions, converged = self._iterate(stated, unloaded, positions, steering, tolerance_pu)
            state = unloaded + self._lu.solve(self.ports.through @ currents + self._into_changed @ made_up)
            state[:, ~converged] = np.nan
            return Solved(state, self.supplied(scales, state, positions), positions)

    def supplied(self, scales: np.ndarray, state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Substation power (S,), in MVA."""
        sources, source = self._circuit.sources, scales[self._circuit.scale_size - 1].real
        s0_mva = (sources.voltage @ state * (sources.current @ state + np.outer(sources.offset, source)).conj()).sum(0)
        if self.ports.at_source.any():
            s0_mva += self.ports.at_source @ self.ports.drawn(self.ports.stated(scales), self.ports.across @ state)
        if not self._unheld.all():  # a tapped transformer on a source's own bus
            near = state[self.bank.changed]
            added = np.einsum("sij,js->is", self.bank.added_admittance(positions), near)
            s0_mva += (near * added.conj())[~self._unheld].sum(axis=0)
        return s0_mva

    def pushes(self, state: np.ndarray, positions: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """What a Tangent's `lu` turns into the change of one sample's state, for small `moves` (controls, k)."""
        up, down = (self.bank.added_admittance(positions[:, None] + sign * moves) for sign in (1, -1))
        push = self._into_changed @ ((down - up) / 2 @ state[self.bank.changed]).T
        return np.vstack([push.real, push.imag])

    def _iterate(
        self,
        stated: np.ndarray,
        unloaded: np.ndarray,
        positions: np.ndarray,
        steering: ControlIteration | None,
        tolerance_pu: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The Z-bus fixed point. Each sample leaves the batch as soon as it has converged or stopped improving.

        Gives the ports' currents, those that stand for the controls, the positions, and which samples converged.
        """
        ports, (n_ports, count), size = self.ports, stated.shape, len(self.bank.changed)
        solved, made_up = np.zeros_like(stated), np.zeros((size, count), dtype=complex)
        ended, converged, active = positions.copy(), np.zeros(count, dtype=bool), np.arange(count)
        idle = np.broadcast_to(self._followed @ unloaded, (self._followed.shape[0], count))
        moved = steering is not None or (positions != self.bank.start[:, None]).any()
        gain = self._gain(positions) if moved else None
        u, band_at, stand_ins = idle[:n_ports], None, ports.y_in_matrix.any()
        if gain is not None:  # the engine starts from no load at these positions, and a jump makes the start matter
            u = u + self._per_changed[:n_ports] @ (gain @ idle[n_ports:][:size].T[:, :, None])[:, :, 0].T
        earlier_step, age = np.full(count, np.inf), np.zeros(count, dtype=int)
        inside = crossings = np.zeros((ports.varying * ports.jumps, count), dtype=np.int8)
        for iteration in range(MAX_ITERATIONS):
            if ports.jumps and steering and iteration == steering.bands_held_from:
                band_at = ports.of_rated(u)
            currents = -(ports.drawn(stated, u, band_at) / u).conj()
            if stand_ins:
                currents += ports.y_in_matrix * u
            followed = idle + self._impedance @ currents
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
            done, going = step < tolerance_pu, np.isfinite(step)
            if iteration + 1 >= PATIENCE:
                review = (age % PATIENCE == 0) & (age > 0)
                stalled = review & (step >= 0.7 * earlier_step)
                earlier_step = np.where(review, step, earlier_step)
                done |= stalled & (step < ROUNDING_PU)
                if ports.jumps and (watched := (age > PATIENCE) & (-age % PATIENCE <= WATCHED)).any():
                    was_inside, inside = inside, ports.p_laws.inside(ports.of_rated(u))
                    counted = watched & (-age % PATIENCE < WATCHED)
                    crossings = (crossings + (inside != was_inside)) * counted
                    if stalled.any():  # a load with no solution on either side of its jump keeps the law of its band
                        band_at = np.full(inside.shape, np.nan) if band_at is None else band_at
                        flipping = (crossings > 1) & stalled & ~done & np.isnan(band_at)
                        band_at = np.where(flipping, ports.p_laws.mid_band, band_at)
                        earlier_step[flipping.any(axis=0)] = np.inf
                        stalled &= ~flipping.any(axis=0)
                going &= ~stalled
            if done.any():
                solved[:, active[done]], ended[:, active[done]] = currents[:, done], positions[:, done]
                converged[active[done]] = True
                if gain is not None:
                    made_up[:, active[done]] = extra[:, done]
                going &= ~done
            if not going.all():
                if not going.any():
                    break
                active, earlier_step, age = active[going], earlier_step[going], age[going]
                stated, u, idle, positions = stated[:, going], u[:, going], idle[:, going], positions[:, going]
                inside, crossings = inside[:, going], crossings[:, going]
                gain, band_at = None if gain is None else gain[going], None if band_at is None else band_at[:, going]
        return solved, made_up, ended, converged

    def _gain(self, positions: np.ndarray) -> np.ndarray:
        """(S, m, m): from the changed states' voltages with the controls at base, to the currents that move them."""
        added, size = self.bank.added_admittance(positions), len(self.bank.changed)
        impedance = self._per_changed[len(self.ports) :][:size]
        return -np.linalg.solve(np.eye(size) + added @ impedance, added)

    def _port_impedance(self) -> np.ndarray | Transfer:
        """What the ports' currents add to the voltages that are followed. It is dense where that is quicker."""
        count, through = len(self.ports), self.ports.through
        if count > DENSE_PORTS:
            return Transfer(self._circuit.admittance, through, self._followed)
        blocks = (through[:, first : first + 64].toarray() for first in range(0, count + 1, 64))
        return np.hstack([self._followed @ self._lu.solve(block.astype(complex)) for block in blocks])
