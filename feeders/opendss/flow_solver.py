"""Iterating one OpenDSS power flow to convergence, also where a load's power is discontinuous in its voltage."""

from collections.abc import Mapping, Sequence

import dss
import numpy as np

from tdflex.feeders.grid.ac_flow import REVIEW_ITERATIONS, WATCHED_ITERATIONS
from tdflex.feeders.opendss.loads import Load
from tdflex.feeders.opendss.names import own_name
from tdflex.feeders.opendss.session import Session

TOLERANCE_PU = 1e-10
ROUNDING_PU = 1e-7  # rounding in a stiff or ungrounded feeder can keep OpenDSS's steps from falling below this
MAX_BLOCKS = 40  # of iterations
STALL_RATIO = 0.7  # the iteration has stalled if a block does not shrink the step to below this share
NEAR_DISCONTINUITY_PU = 0.01  # within this of an end of its band, a load may allow two solutions
BAND_MARGIN_PU = 0.02  # by which a widened band passes the voltages that were seen


class FlowSolver:
    """Runs OpenDSS's fixed-point iteration, with the controls held.

    The power of some load models jumps at the ends of the voltage band (vminpu, vmaxpu]. The flow may then have no
    solution on either side, and the iteration oscillates. A heuristic deals with that. The iteration runs in blocks,
    and after each block the last step, max |v_k - v_(k-1)| in p.u., is compared with that of the block before. If it
    has stalled:

    - a step below ROUNDING_PU counts as converged;
    - otherwise each load that both entered and left its band in the block's last iterations gets a wider band, so that
      it keeps the law that it has inside;
    - if there is no such load, the flow has failed.

    The blocks are those of `grid.ac_flow`, so that OpenDSS and tdflex's own flow find the same loads oscillating.

    Parameters
    ----------
    session : has the circuit.
    loads : include at least the discontinuous ones, with their legs in the session's node order.
    base_volts : (nodes,) infinite at the nodes that do not count in a step.
    in_matrix_kva : the power with which each load is in OpenDSS's admittance matrix, where that is not zero.
    """

    def __init__(
        self, session: Session, loads: Sequence[Load], base_volts: np.ndarray, in_matrix_kva: Mapping[str, complex]
    ) -> None:
        self._session = session
        self._base_volts = np.append(base_volts, np.inf)  # the last is the ground's
        self._in_matrix_kva = in_matrix_kva

        # These have an entry for each leg of each discontinuous load.
        discontinuous = [load for load in loads if load.is_discontinuous]
        self._loads = [load for load in discontinuous for _ in load.legs]
        legs = [leg for load in discontinuous for leg in load.legs]
        bands = [(load.p_law.v_min, load.p_law.v_max) for load in self._loads]
        self._legs = np.array(legs, dtype=int).reshape(-1, 2)
        self._rated_volts = np.array([1e3 * load.leg_kv for load in self._loads])
        self._stated_bands = np.array(bands).reshape(-1, 2)
        self._bands = self._stated_bands.copy()

        self.widened: dict[str, Load] = {}  # the loads whose bands the last flow widened
        self.tolerance_pu = TOLERANCE_PU  # the one that the last flow met

    def restart(self) -> None:
        """Forget the last flow: the next one starts from no load, with each load's own band."""
        self._restore_bands()
        self._session.dss.YMatrix.SolutionInitialized = False

    def solve(self) -> bool:
        """Iterate from the present voltages, and return whether the flow converged."""
        self._restore_bands()
        self.tolerance_pu = TOLERANCE_PU
        try:
            return self._iterate_in_blocks()
        except dss.DSSException:
            return False

    def loads_near_discontinuity(self) -> list[str]:
        """The loads that the last flow left close to an end of their band, or whose band it widened."""
        leg_pu = self._leg_pu(self._session.voltages())
        distances_pu = np.abs(leg_pu[:, None] - self._stated_bands)
        is_near = (distances_pu < NEAR_DISCONTINUITY_PU).any(axis=1)
        near = [self._loads[k].name for k in np.flatnonzero(is_near)]
        return list(dict.fromkeys([*near, *self.widened]))

    def _iterate_in_blocks(self) -> bool:
        previous_step_pu = np.inf
        for _ in range(MAX_BLOCKS):
            last_volts = self._iterate_block()
            if last_volts is None:
                return True
            step_pu = np.max(np.abs(last_volts[-1] - last_volts[-2]) / self._base_volts)
            if step_pu < STALL_RATIO * previous_step_pu:
                previous_step_pu = step_pu
            elif step_pu < ROUNDING_PU:
                self.tolerance_pu = ROUNDING_PU
                return True
            elif self._widen_oscillating(last_volts):
                previous_step_pu = np.inf
            else:
                return False
        return False

    def _iterate_block(self) -> np.ndarray | None:
        """Run one block. Returns the volts of its last iterations, (iterations, nodes), or None on convergence."""
        if self._iterate(REVIEW_ITERATIONS - WATCHED_ITERATIONS):
            return None
        last_volts = [self._session.voltages()]
        for _ in range(WATCHED_ITERATIONS):
            if self._iterate(1):
                return None
            last_volts.append(self._session.voltages())
        return np.array(last_volts)

    def _iterate(self, max_iterations: int) -> bool:
        solution = self._session.circuit.Solution
        solution.Tolerance = TOLERANCE_PU
        solution.MaxIterations = max_iterations
        solution.Converged = False  # an aborted solve leaves the previous flow's flag and voltages
        solution.SolveNoControl()
        return bool(solution.Converged)

    def _leg_pu(self, volts: np.ndarray) -> np.ndarray:
        """The voltage across each leg as a share of its rating, (..., legs), from volts (..., nodes)."""
        across_volts = volts[..., self._legs[:, 0]] - volts[..., self._legs[:, 1]]
        return np.abs(across_volts) / self._rated_volts

    def _widen_oscillating(self, last_volts: np.ndarray) -> bool:
        """Widen the band of each load that has both entered and left it. Returns whether there was such a load."""
        leg_pu = self._leg_pu(last_volts)
        is_inside = (self._bands[:, 0] < leg_pu) & (leg_pu <= self._bands[:, 1])
        crossings = np.diff(is_inside.astype(int), axis=0)
        has_entered = (crossings > 0).any(axis=0)
        has_left = (crossings < 0).any(axis=0)
        oscillating = np.flatnonzero(has_entered & has_left)
        for k in oscillating:
            load = self._loads[k]
            v_min = min(self._bands[k, 0], leg_pu[:, k].min() - BAND_MARGIN_PU)
            v_max = max(self._bands[k, 1], leg_pu[:, k].max() + BAND_MARGIN_PU)
            its_legs = [other is load for other in self._loads]
            self._bands[its_legs] = (v_min, v_max)
            self.widened[load.name] = load
            self._set_band(load, v_min, v_max)
        return bool(oscillating.size)

    def _restore_bands(self) -> None:
        for load in self.widened.values():
            self._set_band(load, load.p_law.v_min, load.p_law.v_max)
        self._bands = self._stated_bands.copy()
        self.widened = {}

    def _set_band(self, load: Load, v_min: float, v_max: float) -> None:
        selected = self._session.circuit.Loads
        selected.Name = own_name(load.name)
        present_kw = selected.kW
        present_kvar = selected.kvar

        # A new band makes OpenDSS put the load's present power into its matrix, which must stay as it is for the next
        # flow. So the matrix is rebuilt while the load has the power that is already there.
        in_matrix_kva = self._in_matrix_kva.get(load.name, 0j)
        selected.kW = in_matrix_kva.real
        selected.kvar = in_matrix_kva.imag
        selected.Vminpu = v_min
        selected.Vmaxpu = v_max
        self._session.build_matrix()

        selected.Name = own_name(load.name)
        selected.kW = present_kw
        selected.kvar = present_kvar
