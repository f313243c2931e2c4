"""The operator's side of one step's AC coupling: from the feeders' demands to the voltages that they try next."""

from collections.abc import Mapping

import numpy as np

from tdflex.agents.messages.coupling import AcReport, BusVoltages, Demand
from tdflex.agents.operator.protocol import AcOperator
from tdflex.feeders.files.error_text import listed

TOLERANCE_PU = (
    1e-6  # between the voltage that a feeder used and the one that its demand gives: above the engines' noise
)
MOST_ROUNDS = 30  # a step needs two to five, unless a control moves at one voltage and not at the one that follows
RELAXATION_RANGE = (0.05, 2.0)  # bounds on omega, since a tap's jump is no slope


class BoundaryIteration:
    """The fixed-point iteration on the voltages v at the feeders' transmission buses, in p.u.

    The feeders draw s(v), for which the transmission flow gives the voltages V(s(v)). Each round sets

        v <- v + omega r,    r = V(s(v)) - v,

    until |r| is within TOLERANCE_PU. With omega = 1, a feeder on a weak bus would overshoot further in each round. So
    omega starts at 1 and follows Aitken's rule, from the last residual r' and its change d = r - r':

        omega <- -omega (r' d) / (d d).

    Attributes
    ----------
    report : AcReport or None
        It is there once the last round is over.
    """

    def __init__(self, operator: AcOperator, step: int) -> None:
        self.report: AcReport | None = None
        self._operator = operator
        self._step = step
        self._rounds = 0
        self._omega = 1.0
        self._last_residual_pu: np.ndarray | None = None

    def next_voltages(self, demands: Mapping[str, Demand]) -> BusVoltages:
        """One round, from what each feeder draws at the voltage that it tried."""
        self._rounds += 1
        v_pu = np.array([demand.v_pu for demand in demands.values()])
        residual_pu = self._residual_pu(demands, v_pu)
        if residual_pu is not None:
            v_pu += self._relaxation(residual_pu) * residual_pu
        voltages = dict(zip(demands, v_pu.tolist(), strict=True))
        return BusVoltages(step=self._step, round=self._rounds - 1, v_pu=voltages, last=self.report is not None)

    def _residual_pu(self, demands: Mapping[str, Demand], v_pu: np.ndarray) -> np.ndarray | None:
        """r for each feeder. If this round is the last, it writes the report instead and returns None."""
        drawn_mva = {
            name: complex(demand.p_mw, demand.q_mvar)
            for name, demand in demands.items()
            if demand.p_mw is not None and demand.q_mvar is not None
        }
        unsolved = [name for name in demands if name not in drawn_mva]
        if unsolved:
            self._fail(f"the power flow of feeder {listed(unsolved)} does not converge")
            return None
        flow = self._operator.ac_flow(self._step, drawn_mva)
        if not flow.converged:
            self._fail("the transmission system's AC flow has no solution")
            return None

        residual_pu = np.array([flow.v_pu[name] for name in demands]) - v_pu
        largest_pu = abs(residual_pu).max(initial=0)
        if largest_pu <= TOLERANCE_PU:
            self.report = AcReport(
                step=self._step,
                rounds=self._rounds,
                v_min_pu=flow.v_min_pu,
                v_max_pu=flow.v_max_pu,
                losses_mw=flow.losses_mw,
                loading_max_percent=flow.loading_max_percent,
                overloaded=flow.overloaded,
            )
            return None
        if self._rounds == MOST_ROUNDS:
            worst = list(demands)[abs(residual_pu).argmax()]
            self._fail(f"after {MOST_ROUNDS} rounds, feeder {worst} is {largest_pu:.1e} p.u. from its bus")
            return None
        return residual_pu

    def _fail(self, fault: str) -> None:
        self.report = AcReport(step=self._step, rounds=self._rounds, fault=fault)

    def _relaxation(self, residual_pu: np.ndarray) -> float:
        """omega for this round."""
        last_pu = self._last_residual_pu
        self._last_residual_pu = residual_pu
        if last_pu is not None:
            change_pu = residual_pu - last_pu
            if change_pu.any():
                aitken = -self._omega * (last_pu @ change_pu) / (change_pu @ change_pu)
                self._omega = float(np.clip(aitken, *RELAXATION_RANGE))
        return self._omega
