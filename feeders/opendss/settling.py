"""Bringing one OpenDSS flow to a solution, also where a load would cross the jump in its law for ever.

OpenDSS is reviewed at the same iterations as the batched flow, so that both find the same loads doing so.
"""

from collections.abc import Mapping, Sequence

import dss
import numpy as np

from tdflex.feeders.grid.ac_flow import PATIENCE, WATCHED
from tdflex.feeders.opendss.elements import Load
from tdflex.feeders.opendss.session import Session

TOLERANCE_PU = 1e-10
ROUNDING_PU = 1e-7  # rounding in a stiff or ungrounded feeder can keep OpenDSS's steps from falling below this
MAX_REVIEWS = 40
NEAR_JUMP_PU = 0.01
SPARE_PU = 0.02  # by which a widened band passes the voltages that were seen


class Settler:
    """`base_volts` has an entry for each of OpenDSS's nodes, which is infinite where the node does not count."""

    def __init__(
        self, session: Session, loads: Sequence[Load], base_volts: np.ndarray, in_matrix_kva: Mapping[str, complex]
    ) -> None:
        self._in_matrix_kva = in_matrix_kva
        self._session, self._base_volts = session, np.append(base_volts, np.inf)
        self._legs = [(load, leg) for load in loads if load.jumps for leg in load.legs]
        self._ends = np.array([leg for _, leg in self._legs], dtype=int).reshape(-1, 2)
        self._rated_volts = np.array([1e3 * load.leg_kv for load, _ in self._legs])
        self._stated_bands = np.array([(load.laws[0].v_min, load.laws[0].v_max) for load, _ in self._legs]).reshape(
            -1, 2
        )
        self._bands = self._stated_bands.copy()
        self.widened: dict[str, Load] = {}
        self.tolerance_pu = TOLERANCE_PU

    def restart(self) -> None:
        """Forget the last flow: the next one starts from no load, with each load's own band."""
        self._restore_bands()
        self._session.dss.YMatrix.SolutionInitialized = False

    def settle(self) -> bool:
        """Go on from the present voltages. A load that has no solution on either side of its jump keeps its law."""
        self._restore_bands()
        self.tolerance_pu, earlier_pu = TOLERANCE_PU, np.inf
        try:
            for _ in range(MAX_REVIEWS):
                seen = []
                for most in (PATIENCE - WATCHED, *[1] * WATCHED):
                    if self._iterate(most):
                        return True
                    seen.append(self._session.voltages())
                step_pu = np.max(np.abs(seen[-1] - seen[-2]) / self._base_volts)
                shrinking, earlier_pu = step_pu < 0.7 * earlier_pu, step_pu
                if shrinking:
                    continue
                if step_pu < ROUNDING_PU:
                    self.tolerance_pu = ROUNDING_PU
                    return True
                if not self._widen(np.array(seen)):
                    return False
                earlier_pu = np.inf
        except dss.DSSException:
            pass
        return False

    def near_jump(self) -> list[str]:
        r = self._per_rated(self._session.voltages())
        near = (np.abs(r[:, None] - self._stated_bands) < NEAR_JUMP_PU).any(axis=1)
        return list(dict.fromkeys([*(self._legs[k][0].name for k in np.flatnonzero(near)), *self.widened]))

    def _iterate(self, most: int) -> bool:
        solution = self._session.circuit.Solution
        solution.Tolerance, solution.MaxIterations = TOLERANCE_PU, most
        solution.Converged = False  # an aborted solve leaves the previous flow's verdict and voltages
        solution.SolveNoControl()
        return bool(solution.Converged)

    def _per_rated(self, volts: np.ndarray) -> np.ndarray:
        return np.abs(volts[..., self._ends[:, 0]] - volts[..., self._ends[:, 1]]) / self._rated_volts

    def _widen(self, seen: np.ndarray) -> bool:
        """Stretch the band of each load that crossed an end of it in both directions. Says whether there was one."""
        r = self._per_rated(seen)
        inside = ((self._bands[:, 0] < r) & (r <= self._bands[:, 1])).astype(int)
        crossings = np.diff(inside, axis=0)
        flipping = np.flatnonzero((crossings > 0).any(axis=0) & (crossings < 0).any(axis=0))
        for k in flipping:
            load = self._legs[k][0]
            band = min(self._bands[k, 0], r[:, k].min() - SPARE_PU), max(self._bands[k, 1], r[:, k].max() + SPARE_PU)
            self._bands[[other is load for other, _ in self._legs]] = band
            self.widened[load.name] = load
            self._set_band(load, *band)
        return bool(flipping.size)

    def _restore_bands(self) -> None:
        for load in self.widened.values():
            self._set_band(load, load.laws[0].v_min, load.laws[0].v_max)
        self._bands, self.widened = self._stated_bands.copy(), {}

    def _set_band(self, load: Load, low: float, high: float) -> None:
        loads = self._session.circuit.Loads
        loads.Name = load.name.partition(".")[2]
        kw, kvar, in_matrix_kva = loads.kW, loads.kvar, self._in_matrix_kva.get(load.name, 0j)
        # A new band makes OpenDSS put the load into its matrix, which must stay as it is for the next flow.
        loads.kW, loads.kvar = in_matrix_kva.real, in_matrix_kva.imag
        loads.Vminpu, loads.Vmaxpu = low, high
        self._session.build_matrix()
        loads.Name = load.name.partition(".")[2]
        loads.kW, loads.kvar = kw, kvar
