"""The AC power flow of a circuit for many samples at once, by the Z-bus fixed-point (implicit Z-bus Gauss) method.

The state x (n,), in p.u., solves the nodal equations

    (Y + dY) x = source_current + T i(u),    u = A x,    i(u) = -conj(s(|u|) / u) + y u.

Y is the admittance matrix of the base flow, and dY is what the controls' positions add to it. u are the voltages
across the ports, s the powers that those draw in MVA, and i the currents that they inject. A and T are `Ports.across`
and `Ports.through`. The term y u cancels any admittance that stands in Y for a port.

The iteration starts from no load, and repeats

    u <- A (Y + dY)^-1 (source_current + T i(u)).

Its *step* is the largest change of any entry of u. A sample has converged when its step is below the tolerance and no
control has just moved. Every PATIENCE iterations its step is reviewed. If that has not shrunk to SHRINK_FACTOR of what
it was at the last review, the sample has *stalled*: it is accepted if the step is only rounding, and otherwise given
up. The review is a heuristic.

Samples are columns throughout.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdflex.feeders.grid.circuit import Circuit
from tdflex.feeders.grid.control_bank import ControlBank
from tdflex.feeders.grid.control_iteration import ControlIteration
from tdflex.feeders.grid.ports import Injection, Ports
from tdflex.feeders.grid.reduced_network import ReducedNetwork

TOLERANCE_PU = 1e-10
ROUNDING_PU = 1e-8  # a step this small that no longer shrinks is rounding, not divergence
MAX_ITERATIONS = 2000  # for all the rounds of a sample's controls together
REVIEW_ITERATIONS = 25  # iterations from one review of a sample's step to the next
SHRINK_FACTOR = 0.7  # a step that shrinks more slowly between reviews would not reach the tolerance in time
WATCHED_ITERATIONS = 8  # the last iterations before a review, in which crossings of a jump in a load's law are counted
PU_PER_TAP = 5e-3  # about what a control's move does to a voltage
LEAST_MOVE = 1e-6  # of an ideal tap: a smaller one is the noise of its reading
RESTART_RATIO = 100  # a move that disturbs the flow by so many times its step starts the reviews afresh


@dataclass(frozen=True)
class Solved:
    """States (n, S), substation power (S,) and positions (controls, S). The first two are NaN without a solution."""

    state: np.ndarray
    s0_mva: np.ndarray
    positions: np.ndarray


class AcFlow:
    """The power flow of a circuit with injections.

    Its `scales` are the circuit's scale, followed by the size of each injection.
    """

    def __init__(self, circuit: Circuit, injections: Sequence[Injection]) -> None:
        self.circuit = circuit
        self.bank = ControlBank(circuit.controls)
        self.ports = Ports(circuit, injections)
        self.network = ReducedNetwork(circuit, self.ports, self.bank)

    def solve(
        self,
        scales: np.ndarray,
        positions: np.ndarray,
        controls: ControlIteration | None = None,
        tolerance_pu: float = TOLERANCE_PU,
    ) -> Solved:
        """The flows for `scales` (entries, S), with the controls at `positions` (controls, S).

        If `controls` is given, it moves them from there while the flows converge.
        """
        stated_mva = self.ports.stated_mva(scales)
        no_load = self.network.no_load_state(scales[self.circuit.source_entry].real)
        with np.errstate(all="ignore"):  # a sample that diverges overflows, and is then dropped
            found = _FixedPoint(self, stated_mva, no_load, positions, controls, tolerance_pu).run()
            state = no_load + self.network.state_change(found.currents, found.compensation)
            state[:, ~found.converged] = np.nan
            return Solved(state, self.substation_mva(scales, state, found.positions), found.positions)

    def substation_mva(self, scales: np.ndarray, state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The power (S,) that the sources supply, as `Sources` defines it."""
        sources = self.circuit.sources
        source_scale = scales[self.circuit.source_entry].real
        current = sources.current @ state + np.outer(sources.offset, source_scale)
        s0_mva = (sources.voltage @ state * current.conj()).sum(axis=0)

        ports = self.ports
        if ports.at_source.any():
            s0_mva += ports.at_source @ ports.drawn_mva(ports.stated_mva(scales), ports.across @ state)

        held = self.network.changed_is_held
        if held.any():  # a tapped transformer on a source's own bus
            voltage = state[self.bank.changed]
            added_current = np.einsum("sij,js->is", self.bank.added_admittance(positions), voltage)
            s0_mva += (voltage * added_current.conj())[held].sum(axis=0)
        return s0_mva


@dataclass(frozen=True)
class _Outcome:
    """Where each sample of a batch ended. One that did not converge has no currents, and its first positions."""

    currents: np.ndarray  # (ports, S)
    compensation: np.ndarray  # (m, S): the currents that stand for the controls
    positions: np.ndarray  # (controls, S)
    converged: np.ndarray  # (S,)


class _FixedPoint:
    """The iteration for one batch. A sample leaves the batch as soon as it has converged or is given up.

    The working arrays have a column for each sample that is left, and `_keep` narrows them all.
    """

    def __init__(
        self,
        flow: AcFlow,
        stated_mva: np.ndarray,
        no_load: np.ndarray,
        positions: np.ndarray,
        controls: ControlIteration | None,
        tolerance_pu: float,
    ) -> None:
        self._ports = flow.ports
        self._network = flow.network
        self._controls = controls
        self._tolerance_pu = tolerance_pu
        n_ports, count = stated_mva.shape
        self._port_rows = slice(n_ports)
        self._control_rows = slice(n_ports, None)
        self._outcome = _Outcome(
            currents=np.zeros_like(stated_mva),
            compensation=np.zeros((len(flow.bank.changed), count), dtype=complex),
            positions=positions.copy(),
            converged=np.zeros(count, dtype=bool),
        )

        self._samples = np.arange(count)
        self._stated_mva = stated_mva
        self._positions = positions
        retained = self._network.retained(no_load)
        self._no_load = np.broadcast_to(retained, (len(retained), count))
        self._u = self._no_load[self._port_rows]
        self._gain: np.ndarray | None = None  # None while every control stays at its base position
        if controls is not None or (positions != flow.bank.start[:, None]).any():
            self._gain = self._network.compensation_gain(positions)
            # Start from no load at these positions, as the engine does: where a law jumps, the start matters.
            compensation = self._network.compensation_currents(self._gain, self._no_load)
            self._u = self._u + self._network.compensation_response(compensation, self._port_rows)

        self._age = np.zeros(count, dtype=int)  # iterations since the reviews started
        self._reviewed_step = np.full(count, np.inf)
        watched_ports = self._ports.n_varying if self._ports.jumps else 0
        self._in_band = np.zeros((watched_ports, count), dtype=bool)
        self._crossings = np.zeros((watched_ports, count), dtype=np.int8)
        self._band_at: np.ndarray | None = None  # see `Ports.drawn_mva`

    def run(self) -> _Outcome:
        controls = self._controls
        has_stand_ins = self._ports.y_in_matrix.any()
        for iteration in range(MAX_ITERATIONS):
            if self._ports.jumps and controls and iteration == controls.bands_held_from:
                self._band_at = self._ports.per_rated(self._u)

            currents = -(self._ports.drawn_mva(self._stated_mva, self._u, self._band_at) / self._u).conj()
            if has_stand_ins:
                currents += self._ports.y_in_matrix * self._u
            retained, compensation = self._solve_network(currents)
            step = np.abs(retained[self._port_rows] - self._u).max(axis=0, initial=0.0)
            self._u = retained[self._port_rows]
            self._age += 1
            if controls:
                step = self._move_controls(controls, retained[self._control_rows], step)

            converged = step < self._tolerance_pu
            unfinished = np.isfinite(step)
            if iteration + 1 >= REVIEW_ITERATIONS:
                stalled = self._review(step)
                converged |= stalled & (step < ROUNDING_PU)
                if self._ports.jumps:
                    stalled = self._hold_chattering_loads(stalled, converged)
                unfinished &= ~stalled
            if converged.any():
                self._record(converged, currents, compensation)
                unfinished &= ~converged
            if not unfinished.all():
                if not unfinished.any():
                    break
                self._keep(unfinished)
        return self._outcome

    def _solve_network(self, currents: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The retained voltages for the ports' `currents`, and the compensation currents if there are any."""
        retained = self._no_load + self._network.port_response(currents)
        if self._gain is None:
            return retained, None
        compensation = self._network.compensation_currents(self._gain, retained)
        retained += self._network.compensation_response(compensation)
        return retained, compensation

    def _move_controls(self, controls: ControlIteration, local_state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Let the controls act. Returns `step`, raised where one moved so that the sample is not taken as converged."""
        assert self._gain is not None
        proposed = controls.next_positions(local_state, self._positions, step, self._samples)
        move = np.abs(proposed - self._positions).max(axis=0)
        moved = move >= max(LEAST_MOVE, self._tolerance_pu / PU_PER_TAP)
        self._positions = np.where(moved, proposed, self._positions)
        if not moved.any():
            return step

        self._gain[moved] = self._network.compensation_gain(proposed[:, moved])
        disturbance_pu = move * PU_PER_TAP
        restarted = moved & (step < disturbance_pu / RESTART_RATIO)
        self._age[restarted] = 0
        self._reviewed_step[restarted] = np.inf
        if self._band_at is not None and controls.bands_held_from is None:
            self._band_at[:, restarted] = np.nan
        return np.maximum(step, moved * disturbance_pu)

    def _review(self, step: np.ndarray) -> np.ndarray:
        """Review the samples that are due. Returns which of them have stalled."""
        due = (self._age % REVIEW_ITERATIONS == 0) & (self._age > 0)
        stalled = due & (step >= SHRINK_FACTOR * self._reviewed_step)
        self._reviewed_step = np.where(due, step, self._reviewed_step)
        return stalled

    def _hold_chattering_loads(self, stalled: np.ndarray, converged: np.ndarray) -> np.ndarray:
        """Save the samples that have stalled because a load has no solution on either side of the jump in its law.

        Such a load crosses the jump and comes back for ever. From here on it keeps the law of its normal band.
        Returns the samples that are still stalled.
        """
        until_review = -self._age % REVIEW_ITERATIONS
        watched = (self._age > REVIEW_ITERATIONS) & (until_review <= WATCHED_ITERATIONS)
        if not watched.any():
            return stalled

        laws = self._ports.p_laws
        in_band = laws.in_band(self._ports.per_rated(self._u))
        counted = watched & (
            until_review < WATCHED_ITERATIONS
        )  # the first watched iteration only notes each load's side
        self._crossings = (self._crossings + (in_band != self._in_band)) * counted
        self._in_band = in_band
        if not stalled.any():
            return stalled

        if self._band_at is None:
            self._band_at = np.full(in_band.shape, np.nan)
        chattering = (self._crossings > 1) & stalled & ~converged & np.isnan(self._band_at)
        self._band_at = np.where(chattering, laws.mid_band, self._band_at)
        saved = chattering.any(axis=0)
        self._reviewed_step[saved] = np.inf
        return stalled & ~saved

    def _record(self, converged: np.ndarray, currents: np.ndarray, compensation: np.ndarray | None) -> None:
        samples = self._samples[converged]
        self._outcome.converged[samples] = True
        self._outcome.currents[:, samples] = currents[:, converged]
        self._outcome.positions[:, samples] = self._positions[:, converged]
        if compensation is not None:
            self._outcome.compensation[:, samples] = compensation[:, converged]

    def _keep(self, kept: np.ndarray) -> None:
        self._samples = self._samples[kept]
        self._stated_mva = self._stated_mva[:, kept]
        self._positions = self._positions[:, kept]
        self._no_load = self._no_load[:, kept]
        self._u = self._u[:, kept]
        self._age = self._age[kept]
        self._reviewed_step = self._reviewed_step[kept]
        self._in_band = self._in_band[:, kept]
        self._crossings = self._crossings[:, kept]
        if self._gain is not None:
            self._gain = self._gain[kept]
        if self._band_at is not None:
            self._band_at = self._band_at[:, kept]
