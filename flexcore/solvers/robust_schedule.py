"""The cheapest single schedule that keeps a problem's limits under every forecast error: a second-order cone program.

The set-points are p = centre + scale (x + l zeta), in the terms of `ScaledProblem`, and the schedule's power is
p0 = D_mw x + g, so g is its power at x = 0. Costs are divided by a period's length in hours, so that energy costs price
times MW. |.| is the Euclidean norm. The variables have no unit. In order, they are

    x (n,)      the scaled set-points with no error,
    c (C,)      the penalised amounts of `Costs`, each divided by its size,
    a (R, J)    the gains of J controls along R directions of error, which give l_j (K,) as `Recourse` describes,
    s (J,)      the magnitude of each control's recourse; if R = 1, it is a itself,
    r (T,)      the reserve, as a share of the period's reach_mw,
    u (U,)      the half ranges of the U constraints that are treated exactly.

The program is

    minimise    prices p0 + slope |p0 - assumed|^2 / 2                                          energy
                + linear x + price c                                                            the devices' own costs
                + sum_t (reserve_price + LEAST_RESERVE_COST level) reach_mw_t r_t               reserve
                + sum_j effect_mw_j (RECOURSE_COST level s_j + evenness price_size a_0j^2 / 2)  breaking ties

    subject to  (1)  c >= M x + cost_offset,  c >= 0,
                (2)  |A_i x + offset_i| + half_range_i <= (1 - clearance) radius_i  for each enforced constraint i,
                (3)  a_0j >= 0,
                (4)  |B_t + sum_j D_tj l_j| <= r_t,
                (5)  |theta_i + sum_j A_ij l_j| <= u_i,
                (6)  |a_j| <= s_j.

linear, price, M and cost_offset come from `Costs`. `level` is the mean size of the prices. `price_size` is the largest
size of the marginal prices at x = 0, and at least `level`. effect_mw_j = sum_t |D_mw_tj|. The clearance is
CONE_BACKOFF, which only covers the solver's tolerance. theta_it (K,) is the direct effect of period t's error on
constraint i, and theta_i that of the constraint's own period.

A constraint is treated exactly, with half_range_i = (1 + spare) u_i, if it involves one period only and, in addition,
either couples devices or has a theta. The others have the triangle inequality's bound,

    half_range_i = (1 + spare) sum_j |A_ij| s_j + sum_t |theta_it|.

In (4), D and B_t (K,) are the effects on p0 of the controls and of period t's own error, as shares of reach_mw_t: the
most that the controls can move p0. It assumes that no other period's error or controls move p0, as is so for a feeder.
Otherwise r is not the true reserve, which `passed_on` gives.

A tolerance only responds to errors. Its entries of x have no part in p0, and the schedule has zeros in their place,
which keep (2) if any value does.

With a given recourse L, or with no errors, the half ranges are the constants of `Schedules`, and only x, c, (1) and (2)
remain. `recourse.py` has (2) to (6).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError
from flexcore.offers.cones import ConicSet, minimise, solved
from flexcore.offers.offer import Offer
from flexcore.problems.costs import Costs
from flexcore.problems.matrices import Entries, rescaled
from flexcore.problems.pinning import pin, shares_to_try
from flexcore.problems.problem import Problem
from flexcore.solvers.assembly import ProgramBuilder
from flexcore.solvers.constraints import Constraints
from flexcore.solvers.recourse import Recourse, add_limits
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.schedules import Schedules, no_recourse

CONE_BACKOFF = 1e-6  # share of a constraint's radius that is kept clear, so that the cones' tolerance breaks no limit


@dataclass(frozen=True, eq=False)
class _Penalties:
    """The penalties of `Costs` that x can change, as price max(M x + offset, 0). Each row of M has a 1-norm of 1."""

    M: sp.coo_array
    offset: np.ndarray
    price: np.ndarray

    @classmethod
    def of(cls, costs: Costs, scaled: ScaledProblem) -> "_Penalties":
        M = scaled.on_free_controls(costs.M)
        offset = costs.M @ scaled.centre + costs.offset
        size = abs(M).sum(axis=1)
        variable = np.flatnonzero(size > 1e-300)
        return cls(
            M=sp.coo_array(rescaled(M[variable], rows=1 / size[variable])),
            offset=offset[variable] / size[variable],
            price=costs.price[variable] * size[variable],
        )

    def add_to(self, program: ProgramBuilder, x: np.ndarray) -> None:
        """Add the variables c with their cost, and constraints (1)."""
        c = program.variables(len(self.price))
        program.set_cost(c, self.price)
        shortfall = program.at_most(-self.offset)
        shortfall.add_product(self.M, x)
        shortfall.add(c, -1.0)
        program.at_most(np.zeros(len(c))).add(c, -1.0)


@dataclass(frozen=True, eq=False)
class _Program:
    """The constraints and linear costs, for so many coupling constraints. x and a are positions among the variables."""

    feasible: ConicSet
    coupling_count: int
    x: np.ndarray
    a: np.ndarray | None
    unit_mw: float

    @cached_property
    def A_with_power(self) -> sp.csc_array:
        """The set's A, with T more variables y = (p0 - g) / unit_mw, below the T equalities that define them."""
        T, dim = self.feasible.G.shape
        G = sp.coo_array(self.feasible.G)
        A = sp.coo_array(self.feasible.A)
        periods = np.arange(T)
        entries = Entries()
        entries.put(G.row, G.col, G.data / self.unit_mw)
        entries.put(periods, dim + periods, -1.0)
        entries.put(T + A.row, A.col, A.data)
        return sp.csc_array(entries.matrix(T + A.shape[0], dim + T))


class RobustScheduleProblem:
    """All schedules of the module's program, each with its cost and its recourse.

    Parameters
    ----------
    level : float
        About the size of the prices, per MWh.
    L : (N, KT) array, optional
        The recourse of every schedule. Without it each has its own, and buys reserve for the error that is left.
        That never forces it to be firm: a reserve price of None counts as 0. `firm_recourse` finds a firm L.
    spare : float
        Half ranges are enlarged by this share, as in (2), so that `firm_recourse` can correct the recourse afterwards.
        It has no effect if L is given.
    share : float
        What controls take of an availability that may vanish: see `pinning.py`.
    """

    def __init__(
        self,
        problem: Problem,
        costs: Costs,
        level: float,
        L: np.ndarray | None = None,
        spare: float = 0.0,
        share: float = 1.0,
    ) -> None:
        self._original = problem
        self.pinned = pin(problem, share, L)
        fixed_L = no_recourse(problem) if L is None else L - self.pinned.L
        self._fixed = Schedules(self.pinned.problem, fixed_L)  # it keeps the scaling and the enforced constraints
        self.scaled = self._fixed.scaled
        self.costs = costs.padded(problem.N)
        self._level = level
        self._spare = spare
        self._recourse: Recourse | None = None
        if L is None and not self._fixed.problem.certain:
            self._recourse = Recourse(self.scaled)
        self._built: _Program | None = None

    def conic(self) -> ConicSet:
        """The schedules that keep the constraints enforced so far, with all linear costs but that of energy."""
        return self._program().feasible

    def offer(self, z: np.ndarray) -> Offer:
        """The single trajectory, with its recourse, at the point z of `conic`. It is not certified."""
        program = self._program()
        point = self._fixed.offer(np.where(self.scaled.dispatchable, z[program.x], 0))
        L = self._fixed.L if self._recourse is None else self._recourse.L(z[program.a])
        return replace(point, problem=self._original, policy=replace(point.policy, L=L + self.pinned.L))

    def enforce(self, offer: Offer) -> bool:
        """Add some of the constraints that `offer` violates to the program; False if it violates none."""
        return self._fixed.enforce(offer)

    def best(
        self, prices: np.ndarray, slope: float = 0.0, assumed: np.ndarray | float = 0.0, evenness: float = 0.0
    ) -> Offer | None:
        """Solve the program, and again with further constraints until none is violated.

        Parameters
        ----------
        prices : (T,) array
        slope : float
        assumed : (T,) array or float
            Each period's marginal price per MWh is prices + slope (p0 - assumed), with p0 in MW.
        evenness : float
            The weight of the squared gains, which shares the recourse evenly where its cost is indifferent.

        Returns
        -------
        Offer or None
            A single trajectory that keeps every limit. It is None if the program is infeasible, if Clarabel fails, or
            if its solution breaks a limit by more than rounding. Constraints that were added stay for later calls.
        """
        while True:
            z = self._minimise(prices, slope, assumed, evenness)
            if z is None:
                return None
            offer = self.offer(z)
            if not self.enforce(offer):
                return offer if offer.holds else None

    def _minimise(
        self, prices: np.ndarray, slope: float, assumed: np.ndarray | float, evenness: float
    ) -> np.ndarray | None:
        """The best point of `conic`, or None.

        The power has variables y of its own, which keeps the quadratic term diagonal. The objective is divided by
        unit_mw and by the size of the prices, so that the solver's tolerance is a relative one.
        """
        program = self._program()
        feasible = program.feasible
        unit_mw = program.unit_mw
        T, dim = feasible.G.shape
        prices_at_g = prices + slope * (feasible.g - assumed)
        price_size = max(float(np.abs(prices_at_g).max()), self._level, 1e-12)

        curvature_of_z = np.zeros(dim)
        if evenness and self._recourse is not None and program.a is not None:
            curvature_of_z[program.a[0]] = evenness * (self._recourse.effect_mw / unit_mw)
        curvature_of_y = np.full(T, slope * unit_mw / price_size)
        solution = minimise(
            P=np.append(curvature_of_z, curvature_of_y),
            q=np.append(feasible.own_cost / unit_mw, prices_at_g) / price_size,
            A=program.A_with_power,
            h=np.append(np.zeros(T), feasible.h),
            cones=[clarabel.ZeroConeT(T), *feasible.cones],
        )
        if not solved(solution):
            return None
        return np.array(solution.x[:dim])

    def _program(self) -> _Program:
        if self._built is None or self._built.coupling_count != len(self.scaled.coupling):
            self._built = self._build()
        return self._built

    def _build(self) -> _Program:
        scaled = self.scaled
        constraints = self._device_constraints + scaled.coupling
        program = ProgramBuilder()

        x = program.variables(len(scaled.free))
        program.set_cost(x, self.costs.linear[scaled.free] * scaled.scale)
        self._penalties.add_to(program, x)
        if self._recourse is None:
            add_limits(program, x, constraints, *self._fixed.limits(constraints))
            a = None
        else:
            variables = self._recourse.add_to(program, x, constraints, CONE_BACKOFF, self._spare)
            self._recourse.set_costs(program, variables, self._level, self.costs.reserve_price or 0.0)
            a = variables.gains

        g_mw = scaled.problem.D @ scaled.centre + scaled.problem.b
        unit_mw = max(float(scaled.reach_mw.max()), 1e-12)
        G_mw = scaled.without_tolerance(scaled.D_mw)
        return _Program(program.conic_set(G_mw, g_mw), len(scaled.coupling), x, a, unit_mw)

    @cached_property
    def _device_constraints(self) -> Constraints:
        return self.scaled.bounds + self.scaled.local

    @cached_property
    def _penalties(self) -> _Penalties:
        return _Penalties.of(self.costs, self.scaled)


def solve_robust_schedule(
    problem: Problem,
    costs: Costs,
    prices: np.ndarray,
    L: np.ndarray | None = None,
    spare: float = 0.0,
    *,
    slope: float = 0.0,
    assumed: np.ndarray | float = 0.0,
    evenness: float = 0.0,
) -> tuple[RobustScheduleProblem, Offer] | None:
    """Find the cheapest schedule, with pinned controls at the first share that allows one.

    The parameters are those of `RobustScheduleProblem` and its `best`.

    Returns
    -------
    (RobustScheduleProblem, Offer) or None
        The problem, which can be solved again at other prices, and the schedule. None if no schedule keeps the limits.
    """
    shares = shares_to_try(problem) if L is None else (1.0,)  # a given L implies the shares
    for share in shares:
        try:
            schedules = RobustScheduleProblem(problem, costs, price_level(prices), L, spare, share)
            best = schedules.best(prices, slope, assumed, evenness)
        except EmptyRegionError:
            continue
        if best is not None:
            return schedules, best
    return None


def price_level(prices: np.ndarray) -> float:
    """The typical size of the prices, which is never zero."""
    return max(float(np.abs(prices).mean()), 1e-9)
