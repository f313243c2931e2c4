"""The operator's side of one step's AC coupling: from the feeders' demands to the voltages that they try next."""

from collections.abc import Mapping

import numpy as np

from tdflex.agents.messages.coupling import AcReport, BusVoltages, Demand
from tdflex.agents.operator.agent import Operator
from tdflex.agents.operator.grid_operator import GridOperator
from tdflex.feeders.files.error_text import listed

SETTLED_PU = 1e-6  # between the voltage that a feeder used and the one that its demand gives: above the engines' noise
MOST_ROUNDS = 30  # a step needs two to five, unless a control moves at one voltage and not at the one that follows
RELAXATION = 0.05, 2.0  # bounds on the share of the difference that is taken, since a tap's jump is no slope


class BoundaryIteration:
    """`report` is there once the last round has been answered."""

    def __init__(self, operator: Operator, step: int) -> None:
        assert isinstance(operator, GridOperator)
        self._operator, self._step, self._rounds = operator, step, 0
        self._share, self._gap_pu = 1.0, np.zeros(0)
        self.report: AcReport | None = None

    def answer(self, demands: Mapping[str, Demand]) -> BusVoltages:
        self._rounds += 1
        v_pu = np.array([each.v_pu for each in demands.values()])
        drawn_mva = {
            name: complex(each.p_mw, each.q_mvar)
            for name, each in demands.items()
            if each.p_mw is not None and each.q_mvar is not None
        }
        if lost := [name for name in demands if name not in drawn_mva]:
            self._end(fault=f"the power flow of feeder {listed(lost)} does not converge")
        elif not (flow := self._operator.ac_flow(self._step, drawn_mva)).converged:
            self._end(fault="the transmission system's AC flow has no solution")
        elif abs(gap_pu := np.array([flow.v_pu[name] for name in demands]) - v_pu).max(initial=0) <= SETTLED_PU:
            figures = ("v_min_pu", "v_max_pu", "losses_mw", "loading_max_percent")
            self._end(**{name: getattr(flow, name) for name in figures})
        elif self._rounds == MOST_ROUNDS:
            worst = list(demands)[abs(gap_pu).argmax()]
            self._end(fault=f"after {MOST_ROUNDS} rounds, feeder {worst} is {abs(gap_pu).max():.1e} p.u. from its bus")
        else:
            v_pu += self._relaxed(gap_pu)
        told = dict(zip(demands, v_pu.tolist(), strict=True))
        return BusVoltages(step=self._step, round=self._rounds - 1, v_pu=told, last=self.report is not None)

    def _end(self, **found: object) -> None:
        self.report = AcReport.model_validate({"step": self._step, "rounds": self._rounds, **found})

    def _relaxed(self, gap_pu: np.ndarray) -> np.ndarray:
        """Aitken's rule, without which a feeder on a weak bus would overshoot further in each round."""
        if len(self._gap_pu) and (change := gap_pu - self._gap_pu).any():
            self._share = float(np.clip(-self._share * (self._gap_pu @ change) / (change @ change), *RELAXATION))
        self._gap_pu = gap_pu
        return self._share * gap_pu
