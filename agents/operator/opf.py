"""Multi-period DC optimal power flow, with each feeder's power confined to a convex set.

The symbols are the usual ones of an OPF, and are not the aggregator's. The periods t = 1..T last dt hours each. The
variables of a period are

    p      the output of each generator (MW). A store is a generator, and a DC line is two;
    theta  the angle of each bus, which gives each branch the flow f = b (theta_from - theta_to - shift);
    y      the hourly cost of each generator whose cost is piecewise linear;
    r      the power that each lossy two-way DC line delivers in reverse (MW);
    e, u   the energy of each store at the end of the period, and its distance from that at the run's start (MWh).

Each feeder k has coordinates z_k for the whole window, and draws d_k = G_k z_k + g_k (T,) at its bus. The problem is

    minimise    sum over t of (c2' p_t^2 + c1' p_t + sum(y_t) + w_t sum(u_t))  +  sum over k of cost_k' z_k

subject to these constraints in each period, which have functions of the same names in `grid_constraints.py`:

    power balance        generation - flows that leave = level_t load + fixed demand + feeders' d_t, at each bus
    reference angles     theta = 0 at one bus of each island
    fixed outputs        p = p_max where p_min = p_max
    DC line losses       p_receiver + eta p_sender + (1 / eta - eta) r = -loss_mw, with eta = 1 - loss_share
    energy balance       e_t = e_(t-1) - dt p_t
    generator limits     p_min <= p <= p_max
    branch limits        -f_max <= f <= f_max
    piecewise costs      slope p + intercept <= y, for each segment
    availability limits  min(p_min, available_t) <= p <= available_t, in place of the limits of one with a series
    DC line directions   0 <= r - p_sender <= the forward limit, and 0 <= r <= the reverse limit
    energy limits        e_min <= e <= e_max
    energy deviations    |e - e_start| <= u

and to these, which span the periods:

    ramp limits          |p_t - p_(t-1)| <= R, for t = 1 only if the dispatch before the window is given.
                         Stores, DC lines and generators with a series have none
    feeders' sets        h_k - A_k z_k lies in the cones of feeder k's `ConicSet`.

The weight w_t is tiny, except in a period at whose end the stores are to be back at e_start. The return is a penalty
and not a constraint, so that a store can still keep the load supplied.

The objective is a sum of hourly costs, so it needs no factor dt to give the price per MWh at a bus in a period:

    price = d objective / d demand = -(the solver's dual of that power balance).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.offers.cones import ConicSet
from tdflex.agents.operator.diagnosis import WindowProblem, diagnose
from tdflex.agents.operator.grid_constraints import Limit
from tdflex.agents.operator.program import GridProgram
from tdflex.agents.operator.solving import Problem, solve
from tdflex.feeders.transmission.case import Case

CONGESTED_LOADING = 1 - 1e-5  # the loading above which a branch counts as congested
# The weights w_t. Neither is counted in the cost of a solution.
IDLING_PER_MWH = 1e-3  # for each hour that a store is away from its starting energy, so that it idles at flat prices
RETURN_FACTOR = 10  # times the dearest generator's price, for each MWh that a store is away when it should be back

Feeders = Sequence[tuple[int, ConicSet]]  # the position of each feeder's bus, and the feeder's set


@dataclass(frozen=True, eq=False)
class OpfSolution:
    """A window's dispatch.

    Attributes
    ----------
    gen_mw : (T, generators) array
    flow_mw : (T, branches) array
    price_per_mwh : (T, buses) array
    cost_per_hour : (T,) array
        The generators' cost, with its constant terms. It leaves out the feeders' own costs and the stores' penalties.
    z : list of arrays
        Each feeder's coordinates in its set.
    """

    gen_mw: np.ndarray
    flow_mw: np.ndarray
    price_per_mwh: np.ndarray
    cost_per_hour: np.ndarray
    z: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Supply:
    """What the stores and the generators with a series can give in a window.

    Attributes
    ----------
    available_mw : (T, generators with a series) array, optional
        By default, their maximum output.
    stored_mwh : (stores,) array, optional
        The energy before the window. By default, that at the start of the run.
    last_of_run : int, optional
        The run's last period, counted from 0 at the window's first. If it lies in the window, the stores return to
        their starting energy in it, as they do in the window's last period.
    """

    available_mw: np.ndarray | None = None
    stored_mwh: np.ndarray | None = None
    last_of_run: int | None = None


AS_STATED = Supply()


class Opf:
    """The DC optimal power flow of one case, to be solved for window after window.

    Parameters
    ----------
    case : Case
    ramp_per_period : float, optional
        The share of its rating by which a generator may move in a period. By default there is no limit.
    hours : float
        The length of a period.
    """

    def __init__(self, case: Case, ramp_per_period: float | None = None, hours: float = 1.0) -> None:
        self.case = case
        self.grid = GridProgram(case, ramp_per_period, hours)
        self._return_weight = RETURN_FACTOR * max(case.dearest_price_per_mwh, 1) / hours

    def clear(
        self,
        levels: np.ndarray,
        feeders: Feeders,
        last_gen_mw: np.ndarray | None = None,
        supply: Supply = AS_STATED,
    ) -> OpfSolution:
        """The cheapest dispatch of a window.

        Parameters
        ----------
        levels : (T,) or (T, areas) array
            Multipliers of the case's loads.
        feeders : sequence of (int, ConicSet)
            The position of each feeder's bus, and its set. A feeder whose set has fewer than T periods is taken to
            stay at the centre of its last one.
        last_gen_mw : (generators,) array, optional
            The dispatch before the window, from which its first period must ramp.
        supply : Supply

        Raises
        ------
        TdflexError
            If there is no dispatch. The message names the limits at fault.
        """
        window = self._pose(levels, feeders, last_gen_mw, supply)
        solution = solve(window.problem)
        if solution.status != "solved":
            raise diagnose(window, solution.status)

        T = len(levels)
        grid_x, feeders_z = np.split(solution.x, [T * len(self.grid.period.q)])
        by_period = grid_x.reshape(T, -1)
        gen_mw = by_period[:, : len(self.case.gen_bus)]
        z_ends = np.cumsum([feeder_set.G.shape[1] for _, feeder_set in feeders], dtype=int)
        return OpfSolution(
            gen_mw=gen_mw,
            flow_mw=by_period @ self.grid.flows.matrix.T - self.grid.flows.shift_mw,
            price_per_mwh=-solution.dual[window.balance],
            cost_per_hour=_cost_per_hour(self.case, gen_mw),
            z=np.split(feeders_z, z_ends)[:-1],
        )

    def _pose(
        self, levels: np.ndarray, feeders: Feeders, last_gen_mw: np.ndarray | None, supply: Supply
    ) -> WindowProblem:
        """The grid's program with a window's data filled in, and the feeders' variables and constraints added.

        x is the grid's variables and then each z_k. The constraints are the grid's equalities, its inequalities, and
        then each feeder's set.
        """
        T = len(levels)
        program = self.grid.over(T)
        balance = self.grid.balance_constraints(T)
        least_mw, most_mw = self._output_range_mw(T, supply)
        b_eq = self._equality_values(levels, feeders, supply, balance)
        b_ub = self._inequality_bounds(least_mw, most_mw, last_gen_mw)
        bounded = np.isfinite(b_ub)

        sets = [feeder_set for _, feeder_set in feeders]
        equalities = sp.hstack([program.A_eq, *_feeder_draws(feeders, balance, len(b_eq))])
        inequalities = sp.block_diag([program.A_ub[bounded], *(each.A for each in sets)])
        cones = [clarabel.ZeroConeT(len(b_eq)), clarabel.NonnegativeConeT(int(bounded.sum()))]
        for each in sets:
            cones += each.cones

        z_count = equalities.shape[1] - len(program.q)
        problem = Problem(
            P=sp.block_diag([program.P, sp.csr_array((z_count, z_count))]),
            q=np.concatenate([self._linear_costs(T, supply), *(each.own_cost for each in sets)]),
            A=sp.vstack([equalities, inequalities]),
            h=np.concatenate([b_eq, b_ub[bounded], *(each.h for each in sets)]),
            cones=cones,
        )
        kind = program.kind[bounded]
        element = program.element[bounded]
        return WindowProblem(self.case, problem, balance, kind, element, levels, least_mw, most_mw)

    def _output_range_mw(self, T: int, supply: Supply) -> tuple[np.ndarray, np.ndarray]:
        available_mw = supply.available_mw
        if available_mw is None:
            available_mw = np.tile(self.case.gen_max_mw[self.case.series_gens], (T, 1))
        return self.case.output_range_mw(available_mw)

    def _equality_values(self, levels: np.ndarray, feeders: Feeders, supply: Supply, balance: np.ndarray) -> np.ndarray:
        """b_eq, with the window's loads, the constant part g_k of each feeder's draw, and the stores' energy e_0."""
        case = self.case
        T = len(levels)
        b_eq = self.grid.over(T).b_eq.copy()
        b_eq[balance] += case.levels_by_bus(levels) * case.load_mw
        for bus, feeder_set in feeders:
            missing_periods = T - len(feeder_set.g)
            b_eq[balance[:, bus]] += np.pad(feeder_set.g, (0, missing_periods), mode="edge")
        start_mwh = [store.start_mwh for store in case.stores]
        b_eq[self.grid.first_energy_constraints()] = start_mwh if supply.stored_mwh is None else supply.stored_mwh
        return b_eq

    def _inequality_bounds(
        self, least_mw: np.ndarray, most_mw: np.ndarray, last_gen_mw: np.ndarray | None
    ) -> np.ndarray:
        """b_ub, with the window's availability and the dispatch that it ramps from. Infinity means no limit."""
        T = len(most_mw)
        program = self.grid.over(T)
        b_ub = program.b_ub.copy()
        b_ub[program.kind == Limit.MOST_AVAILABLE] = most_mw[:, self.case.series_gens].ravel()
        b_ub[program.kind == Limit.LEAST_AVAILABLE] = -least_mw[:, self.case.series_gens].ravel()

        ramp_up, ramp_down = self.grid.first_ramp_constraints(T)
        if last_gen_mw is None:
            b_ub[ramp_up] = np.inf
            b_ub[ramp_down] = np.inf
        else:
            b_ub[ramp_up] += last_gen_mw[self.grid.ramped_gens]
            b_ub[ramp_down] -= last_gen_mw[self.grid.ramped_gens]
        return b_ub

    def _linear_costs(self, T: int, supply: Supply) -> np.ndarray:
        """q of the grid's variables, with the weights w_t on the stores' deviations."""
        q = self.grid.over(T).q.copy()
        if self.case.stores:
            deviations = self.grid.deviation_variables(T)
            returning_periods = [T - 1]
            if supply.last_of_run is not None and 0 <= supply.last_of_run < T:
                returning_periods.append(supply.last_of_run)
            q[deviations] = IDLING_PER_MWH
            q[deviations[returning_periods]] = self._return_weight
        return q


def _feeder_draws(feeders: Feeders, balance: np.ndarray, equalities: int) -> list[sp.sparray]:
    """Each feeder's columns (equalities, dim) of the equalities: -G_k in the power balances of its bus."""
    identity = sp.eye_array(equalities, format="csc")
    columns = []
    for bus, feeder_set in feeders:
        own_balances = identity[:, balance[: len(feeder_set.g), bus]]
        columns.append(-own_balances @ sp.csr_array(feeder_set.G))
    return columns


def _cost_per_hour(case: Case, gen_mw: np.ndarray) -> np.ndarray:
    """The cost (T,) of a dispatch (T, generators)."""
    c2, c1, c0 = case.cost.T
    cost = ((c2 * gen_mw + c1) * gen_mw + c0).sum(axis=1)
    owner, slope, intercept = case.cost_segments.T
    for gen in np.unique(owner):
        own = owner == gen
        on_each_segment = gen_mw[:, [int(gen)]] * slope[own] + intercept[own]
        cost += on_each_segment.max(axis=1)
    return cost
