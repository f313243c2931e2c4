"""The transmission case's part of the DC optimal power flow in `opf.py`, as matrices that are built once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from tdflex.agents.operator import grid_constraints as constraints
from tdflex.agents.operator.grid_constraints import BranchFlows, Limit, Variables
from tdflex.feeders.transmission.case import Case


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise x'Px / 2 + q'x subject to A_eq x = b_eq and A_ub x <= b_ub, for one or more periods.

    Each inequality has a `kind`, which is a `Limit`. For a limit on a branch, a store or a ramp, `element` is the
    position of the branch, the store or the generator.
    """

    P: Any
    q: np.ndarray
    A_eq: Any
    b_eq: np.ndarray
    A_ub: Any
    b_ub: np.ndarray
    kind: np.ndarray
    element: np.ndarray


class GridProgram:
    """Builds a case's program for any number of periods, and says where in it a window's own data belong.

    Variables and equalities are ordered by period. So are the inequalities, which the ramp limits then follow.
    """

    def __init__(self, case: Case, ramp_per_period: float | None, hours: float) -> None:
        self.case = case
        self.ramp_mw = ramp_limits_mw(case, ramp_per_period)
        self.ramped_gens = np.flatnonzero(np.isfinite(self.ramp_mw))
        self._x = Variables.of(case)
        self.flows = BranchFlows.of(case, self._x)
        self.period = self._one_period(hours)
        self._by_length: dict[int, Program] = {}

    def over(self, T: int) -> Program:
        """The program for T periods. It is shared between windows, so copy a vector before changing it."""
        if T not in self._by_length:
            self._by_length[T] = self._linked_periods(T)
        return self._by_length[T]

    def balance_constraints(self, T: int) -> np.ndarray:
        """The positions (T, buses) of the power balances, which are the first equalities of each period."""
        first_of_period = len(self.period.b_eq) * np.arange(T)
        return first_of_period[:, None] + np.arange(len(self.case.load_mw))

    def first_energy_constraints(self) -> slice:
        """The positions of the first period's energy balances, which are its last equalities."""
        count = len(self.period.b_eq)
        return slice(count - len(self.case.stores), count)

    def first_ramp_constraints(self, T: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions among the inequalities of the limits on ramping up, and down, into the first period."""
        count = len(self.ramped_gens)
        up = T * len(self.period.b_ub) + np.arange(count)
        return up, up + T * count

    def deviation_variables(self, T: int) -> np.ndarray:
        """The positions (T, stores) of the stores' deviations, which are the last variables of each period."""
        end_of_period = len(self.period.q) * np.arange(1, T + 1)
        return end_of_period[:, None] + np.arange(-len(self.case.stores), 0)

    def _one_period(self, hours: float) -> Program:
        case = self.case
        x = self._x
        # `balance_constraints` and `first_energy_constraints` count on the first and the last of these.
        equalities = [
            constraints.power_balance(case, x, self.flows),
            constraints.reference_angles(case, x),
            constraints.fixed_outputs(case, x),
            *constraints.dc_line_losses(case, x),
            constraints.energy_balance(case, x, hours),
        ]
        inequalities = [
            *constraints.generator_limits(case, x),
            *constraints.branch_limits(case, self.flows),
            constraints.piecewise_costs(case, x),
            *constraints.availability_limits(case, x),
            *constraints.dc_line_directions(case, x),
            *constraints.energy_limits(case, x),
            constraints.energy_deviations(case, x),
        ]
        enforced = np.concatenate([block.enforced for block in inequalities])
        return Program(
            P=x.gen.T @ sp.diags_array(2 * case.cost[:, 0]) @ x.gen,
            q=x.gen.T @ case.cost[:, 1] + x.piecewise_cost.sum(axis=0),
            A_eq=sp.vstack([block.matrix for block in equalities]),
            b_eq=np.concatenate([block.value for block in equalities]),
            A_ub=sp.vstack([block.matrix for block in inequalities], format="csr")[enforced],
            b_ub=np.concatenate([block.bound for block in inequalities])[enforced],
            kind=np.concatenate([np.full(len(block.bound), block.kind) for block in inequalities])[enforced],
            element=np.concatenate([np.arange(len(block.bound)) for block in inequalities])[enforced],
        )

    def _linked_periods(self, T: int) -> Program:
        """T copies of one period, linked by the stores' energy and by the ramp limits."""
        period = self.period
        each_period = sp.eye_array(T)
        A_eq = sp.kron(each_period, period.A_eq, format="csr")
        if self.case.stores:
            A_eq = A_eq - self._carried_energy(T)
        ramps = self._ramp_limits(T)
        return Program(
            P=sp.kron(each_period, period.P),
            q=np.tile(period.q, T),
            A_eq=A_eq,
            b_eq=np.tile(period.b_eq, T),
            A_ub=sp.vstack([sp.kron(each_period, period.A_ub), ramps.matrix], format="csr"),
            b_ub=np.concatenate([np.tile(period.b_ub, T), ramps.bound]),
            kind=np.append(np.tile(period.kind, T), np.full(len(ramps.bound), ramps.kind)),
            element=np.append(np.tile(period.element, T), np.tile(self.ramped_gens, 2 * T)),
        )

    def _carried_energy(self, T: int) -> Any:
        """The term e_(t-1) of each energy balance after the first period's, as a matrix the size of A_eq."""
        other_equalities = len(self.period.b_eq) - len(self.case.stores)
        nothing = sp.csr_array((other_equalities, len(self.period.q)))
        previous_period = sp.eye_array(T, k=-1)
        return sp.kron(previous_period, sp.vstack([nothing, self._x.energy]), format="csr")

    def _ramp_limits(self, T: int) -> constraints.Inequalities:
        """p_t - p_(t-1) <= R for every period, and then p_(t-1) - p_t <= R. A window sets the first bounds."""
        difference = sp.eye_array(T) - sp.eye_array(T, k=-1)
        change = sp.kron(difference, self._x.gen[self.ramped_gens])
        bound_mw = np.tile(self.ramp_mw[self.ramped_gens], 2 * T)
        return constraints.Inequalities(sp.vstack([change, -change]), bound_mw, Limit.RAMP)


def ramp_limits_mw(case: Case, ramp_per_period: float | None) -> np.ndarray:
    """How far each generator may move in a period: a share of its rating.

    Stores, DC lines and generators that follow a series have no limit.
    """
    if ramp_per_period is None:
        return np.full(len(case.gen_bus), np.inf)
    rating_mw = np.maximum(np.abs(case.gen_max_mw), np.abs(case.gen_min_mw))
    ramp_mw = ramp_per_period * rating_mw
    ramp_mw[[*case.series_gens, *case.terminals, *case.store_gens]] = np.inf
    return ramp_mw
