"""The first-order model of a feeder at one AC solution, with its controls fixed or with ideal regulators."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from tdflex.feeders.grid.ac_flow import AcFlow, Solved
from tdflex.feeders.grid.ideal_regulators import IdealRegulators
from tdflex.feeders.grid.jacobian import Jacobian
from tdflex.feeders.grid.monitors import Flows, Monitors
from tdflex.feeders.grid.sensitivities import TapFeedback, sensitivities

TAP_DIFFERENCE = 1e-3  # of a tap, in central differences: small beside the curvature, and large beside rounding


@dataclass(frozen=True)
class LinearModel:
    """The first-order Taylor model at the flow `at`:

        d(outputs) = per_mw @ d_injection + per_direction @ d_direction,
        d(p0) = p0_per_mw @ d_injection + p0_per_direction @ d_direction.

    Injections and p0 are in MW. The outputs are the nodes' voltage magnitudes in p.u., and then the components
    Re(conj(a) i) of the branch currents for each row a of `current_axes`. With ideal regulators, each one's tap and
    then the capacitors' readings follow.
    """

    at: Flows
    current_axes: np.ndarray  # (k, branches): axes in the complex plane of each current
    per_mw: np.ndarray | LinearOperator  # (outputs, connections)
    per_direction: np.ndarray  # (outputs, K)
    p0_per_mw: np.ndarray  # (connections,)
    p0_per_direction: np.ndarray  # (K,)
    dead_band_bound: (
        np.ndarray
    )  # (outputs,): the most that each can move while the regulators stay within their dead bands
    free: np.ndarray  # (regulators,): whether each holds its target, and is not pressing against a tap limit


class Linearisation:
    """The derivatives of the monitored outputs at one solution.

    Parameters
    ----------
    flow, monitors, jacobian
        Those of the grid.
    scales : (entries,) array
        The circuit's scale, followed by the injections.
    solved : Solved
        Their solution, as a batch of one.
    directions : (circuit.scale_size, K) array
        Changes of the circuit's scale.
    current_axes : (k, branches) array
        The axes along which the branch currents are outputs.
    """

    def __init__(
        self,
        flow: AcFlow,
        monitors: Monitors,
        jacobian: Jacobian,
        scales: np.ndarray,
        solved: Solved,
        directions: np.ndarray,
        current_axes: np.ndarray,
    ) -> None:
        self._flow = flow
        self._monitors = monitors
        self._jacobian = jacobian
        self._scales = scales
        self._state = solved.state[:, 0]
        self._positions = solved.positions[:, 0]
        self._current_axes = current_axes
        self._derivatives = jacobian.at(scales, self._state, self._positions, directions)
        # The outputs that are the regulators' readings.
        self._regulator_rows = len(monitors.nodes) + current_axes.size + np.arange(len(flow.bank.regulators))

    def with_fixed_controls(self, at: Flows, with_readings: bool) -> LinearModel:
        """The model in which no control moves. `at` is the solution's flow."""
        output_rows = self._monitors.gradients(self._state, self._positions, self._current_axes, with_readings)
        found = sensitivities(output_rows, self._derivatives)
        return LinearModel(
            at=at,
            current_axes=self._current_axes,
            per_mw=found.per_mw,
            per_direction=found.per_direction,
            p0_per_mw=self._derivatives.p0_per_mw,
            p0_per_direction=self._derivatives.p0_per_direction,
            dead_band_bound=np.zeros(output_rows.shape[0]),
            free=np.zeros(0, dtype=bool),
        )

    def with_ideal_regulators(self, at: Flows, regulators: IdealRegulators) -> LinearModel:
        """The model in which each free regulator holds its reading. `at` is the solution's flow.

        Each regulator adds an unknown, its tap t, and an equation for its reading r. With dx the change of the state
        at fixed taps, G and H the gradients of the readings and of the outputs y, and S = dr / dt (R, R),

            dr = G dx + S dt = 0,    so    dt = -S^+ G dx,    dy = H dx + (dy / dt) dt.

        S^+ is `IdealRegulators.inverse`, which leaves the taps at their limits where they are. Among the outputs, each
        regulator's tap takes the place of its reading.
        """
        rows = self._regulator_rows
        output_rows = self._monitors.gradients(self._state, self._positions, self._current_axes, with_readings=True)
        outputs_per_tap, p0_per_tap = self._per_tap()
        slopes = outputs_per_tap[rows]
        free = regulators.free(self._positions[:, None], at.readings.T)[:, 0]
        taps_per_reading = regulators.inverse(slopes, free)
        taps_per_state = -sparse.csr_array(taps_per_reading) @ output_rows[rows]

        outputs_per_tap[rows] = np.eye(len(rows))
        is_not_tap = np.ones(output_rows.shape[0])
        is_not_tap[rows] = 0
        output_rows = sparse.diags_array(is_not_tap) @ output_rows
        found = sensitivities(output_rows, self._derivatives, TapFeedback(taps_per_state, outputs_per_tap))
        p0_per_mw, p0_per_direction = np.split(p0_per_tap @ found.taps_per_input, [found.per_mw.shape[1]])

        # A regulator at a limit may be only just there, so the bound must also hold with all of them free.
        dead_band_bound = self._dead_band_bound(outputs_per_tap, taps_per_reading)
        band_if_free = self._dead_band_bound(outputs_per_tap, regulators.inverse(slopes, np.ones_like(free)))
        return LinearModel(
            at=at,
            current_axes=self._current_axes,
            per_mw=found.per_mw,
            per_direction=found.per_direction,
            p0_per_mw=p0_per_mw + self._derivatives.p0_per_mw,
            p0_per_direction=p0_per_direction + self._derivatives.p0_per_direction,
            dead_band_bound=np.maximum(dead_band_bound, band_if_free),
            free=free,
        )

    def regulator_slopes(self) -> np.ndarray:
        """S (R, R), which is how each regulator's reading changes with each one's tap."""
        outputs_per_tap, _ = self._per_tap()
        return outputs_per_tap[self._regulator_rows]

    def _dead_band_bound(self, outputs_per_tap: np.ndarray, taps_per_reading: np.ndarray) -> np.ndarray:
        """How far real regulators can leave each output from where ideal ones put it, to first order.

        A real regulator stops with its reading off target by e, where |e| <= h, its half band. That moves the outputs
        by (dy / dt) S^+ e, which is at most |(dy / dt) S^+| h, with the absolute value taken entry by entry.
        """
        half_bands = np.array([each.effective_half_band for each in self._flow.bank.regulators.values()])
        return np.abs(outputs_per_tap @ taps_per_reading) @ half_bands

    def _per_tap(self) -> tuple[np.ndarray, np.ndarray]:
        """How each regulator's tap moves the outputs, with all readings, (outputs, R), and how it moves p0 (R,).

        The state's change comes from the Jacobian. The outputs also depend on the taps directly, so they are measured
        a little way along that change to either side, and the derivative is the central difference.
        """
        bank = self._flow.bank
        moves = TAP_DIFFERENCE * np.eye(len(bank))[:, list(bank.regulators)]
        change = self._jacobian.state_change(self._derivatives.lu, self._state, self._positions, moves)
        raised = self._outputs_and_p0(self._state[:, None] + change, self._positions[:, None] + moves)
        lowered = self._outputs_and_p0(self._state[:, None] - change, self._positions[:, None] - moves)
        per_tap = (raised - lowered) / (2 * TAP_DIFFERENCE)
        return per_tap[:-1], per_tap[-1]

    def _outputs_and_p0(self, states: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """(outputs + 1, S), for `states` (n, S) and `positions` (controls, S)."""
        s0_mva = self._flow.substation_mva(self._scales[:, None], states, positions)
        flows = self._monitors.measure(Solved(states, s0_mva, positions))
        currents = (self._current_axes.conj() * flows.current_pu[:, None]).real.reshape(len(s0_mva), -1)
        return np.column_stack([flows.v_pu, currents, flows.readings, flows.p0_mw]).T
