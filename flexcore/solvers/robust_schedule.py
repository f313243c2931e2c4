"""All single schedules that keep a problem's limits under every error, each with its cost and its answer to errors.

A control answers its own period's error alone, which keeps nearly all that a longer memory would save and makes a far
smaller program. It answers the substation's error, and each error that moves a device's own limit, such as the sun's.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError
from flexcore.offers.cones import ConicSet, minimise, solved
from flexcore.offers.offer import Offer
from flexcore.problems.costs import Costs
from flexcore.problems.matrices import Entries, stretched
from flexcore.problems.pinning import pin, shares_to_try
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit
from flexcore.solvers.scaling import Constraints
from flexcore.solvers.schedules import Schedules

CLEAR = 1e-6  # share of a row's half-width kept clear, so that the solver's tolerance on cones breaks no limit
ANSWERING = 0.3  # a control that moves the substation by less of the most that any does, as reactive power, stays put
RELUCTANCE = 1e-4  # share of the price level that an answer costs, so that none is given where none is paid for


class RobustScheduleProblem(Schedules):
    """With a given `L`, every schedule answers errors by it. Otherwise each has its own, and buys reserve for the rest.

    The variables are the scaled set-points, the charges and then, without an `L`: the answers along each direction
    of error, their sizes, each period's reserve, and the swing of each row that errors move directly.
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
        """`level` is about the size of the prices. Every swing counts more by the share `spare`.

        Controls that errors can leave no room are pinned at `share`.
        """
        self._original, self.pinned = problem, pin(problem, share, L)
        problem = self.pinned.problem
        super().__init__(problem, np.zeros((problem.N, problem.K * problem.T)) if L is None else L - self.pinned.L)
        self.costs, self._level, self._spare = costs.padded(problem.N), level, spare
        self._free_answers = L is None and not problem.certain
        self._built: tuple[int, ConicSet] | None = None
        self._with_power: tuple[ConicSet, sp.csc_array] | None = None
        scaled, T, K = self.scaled, problem.T, problem.K
        self._D = stretched(problem.D[:, scaled.free], columns=scaled.scale)
        if self._free_answers:
            self.inside = CLEAR
            self._B = problem.B.toarray().reshape(T, T, K)[np.arange(T), np.arange(T)]
            own_axes = np.unique(scaled.local.theta.indices % K)
            along = unit(self._B * ~np.isin(np.arange(K), own_axes))
            self._directions = np.array([along, *(np.tile(np.eye(K)[axis], (T, 1)) for axis in own_axes)])  # (R, T, K)
            effect = np.asarray(problem.D[:, scaled.free].sum(axis=0))
            self._answering = np.flatnonzero(np.abs(effect) >= ANSWERING * np.abs(effect).max(initial=0))
            self._against = -np.sign(effect[self._answering])

    def conic(self) -> ConicSet:
        """For the rows enforced so far."""
        if self._built is None or self._built[0] != len(self.scaled.asked):
            self._built = len(self.scaled.asked), self._build()
        return self._built[1]

    def _build(self) -> ConicSet:
        scaled, costs, n = self.scaled, self.costs, len(self.scaled.free)
        rows, A = self._device_rows + scaled.asked, Entries()
        M, offset, size, live = self._charges
        charges, own = np.arange(len(live)), sp.coo_array(rows.A)
        A.put(M.row, M.col, M.data)
        A.put(np.append(charges, len(live) + charges), np.tile(n + charges, 2), -1.0)
        upper_at, lower_at = 2 * len(live), 2 * len(live) + len(rows)
        A.put(upper_at + own.row, own.col, own.data)
        A.put(lower_at + own.row, own.col, -own.data)
        cost = [costs.linear[scaled.free] * scaled.scale, (costs.price * size)[live]]
        if self._free_answers:
            bound, more_h, balls, more_cost = self._answers(rows, A, upper_at)
            room = rows.radius * (1 - self.inside) - bound
            low, high = np.where(rows.sides.T, [-room - rows.offset, room - rows.offset], [[-np.inf], [np.inf]])
            cost.append(more_cost)
        else:
            (low, high), more_h, balls = self.limits(rows), np.zeros(0), []
        h, own_cost = np.concatenate([-offset, np.zeros(len(live)), high, -low, more_h]), np.concatenate(cost)
        kept, D = np.isfinite(h), self._D
        G = sp.csr_array((D.data, D.indices, D.indptr), shape=(self.problem.T, len(own_cost)))
        centre, linear = self.problem.D @ scaled.centre + self.problem.b, int(kept.sum()) - sum(balls)
        return ConicSet(G, centre, A.matrix(len(h), len(own_cost))[kept], h[kept], linear, tuple(balls), own_cost)

    @cached_property
    def _device_rows(self) -> Constraints:
        return self.scaled.bounds + self.scaled.local

    @cached_property
    def _charges(self) -> tuple[sp.coo_array, np.ndarray, np.ndarray, np.ndarray]:
        """The rows and offsets, each divided by its size, of those charges that are `live`; all sizes; and `live`."""
        scaled, costs = self.scaled, self.costs
        M = stretched(costs.M[:, scaled.free], columns=scaled.scale)
        size = abs(M).sum(axis=1)
        live = np.flatnonzero(size > 1e-300)
        offset = (costs.M @ scaled.centre + costs.offset)[live] / size[live]
        return sp.coo_array(stretched(M[live], rows=1 / size[live])), offset, size, live

    @property
    def _first_answer(self) -> int:
        return len(self.scaled.free) + len(self._charges[3])

    def _answers(self, rows: Constraints, A: Entries, top: int) -> tuple[np.ndarray, np.ndarray, list[int], np.ndarray]:
        """Put the swings into the upper and lower sides of `rows`, which start at `top`, and sign rows and cones below.

        Gives what else adds to each swing, the right-hand sides below, the cones' sizes, and the new variables' costs.
        """
        scaled, T, K, first = self.scaled, self.problem.T, self.problem.K, self._first_answer
        R, count, period = len(self._directions), len(self._answering), scaled.period[self._answering] - 1
        moved, theta = sp.coo_array(rows.A[:, self._answering]), rows.theta.toarray().reshape(len(rows), T, K)
        # A row within one period swings by a norm. Others, such as a battery's energy, by at most a sum of sizes.
        touched = (abs(rows.A) @ np.eye(T)[scaled.period - 1] > 0) | theta.any(axis=2)
        coupling = np.arange(len(rows)) >= len(rows) - len(scaled.asked)
        normed = (touched.sum(axis=1) == 1) & (coupling | theta.any(axis=(1, 2)))
        exact, in_norm, each = np.flatnonzero(normed), normed[moved.row], np.arange(count)
        answers = first + count * np.arange(R)[:, None] + each
        sizes = answers[-1] + count * (R > 1)
        norms = first + count * (R + (R > 1)) + np.arange(T + len(exact))  # the reserves, and then the exact swings
        for side in (top, top + len(rows)):
            A.put(side + moved.row[~in_norm], sizes[moved.col[~in_norm]], (1 + self._spare) * abs(moved.data[~in_norm]))
            A.put(side + exact, norms[T:], 1 + self._spare)
        A.put(top + 2 * len(rows) + each, answers[0], -1.0)

        per_reach, D = 1 / np.where(scaled.moving, scaled.reach, 1), sp.coo_array(self._D[:, self._answering])
        heads = top + 2 * len(rows) + count + (K + 1) * np.arange(len(norms))
        cone, column = (
            np.append(D.row, T + np.cumsum(normed)[moved.row[in_norm]] - 1),
            np.append(D.col, moved.col[in_norm]),
        )
        effect = np.append(D.data * per_reach[D.row], moved.data[in_norm]) * self._against[column]
        A.put(heads, norms, -1.0)
        A.put(
            heads[cone, None] + 1 + np.arange(K),
            answers[:, column, None],
            -effect[:, None] * self._directions[:, period[column]],
        )
        still = np.vstack([self._B * per_reach[:, None], theta[exact].sum(axis=1)])
        h, balls = [np.zeros(count), np.column_stack([np.zeros(len(still)), still]).ravel()], [K + 1] * len(still)
        if R > 1:
            A.put(heads[-1] + K + 1 + np.arange(count * (R + 1)), np.vstack([sizes, answers]).T.ravel(), -1.0)
            h, balls = [*h, np.zeros(count * (R + 1))], balls + [R + 1] * count
        cost = np.zeros(norms[-1] + 1)
        cost[sizes] = RELUCTANCE * self._level * np.bincount(D.col, np.abs(D.data), count)
        cost[norms[:T]] = ((self.costs.reserve_price or 0.0) + RELUCTANCE / 10 * self._level) / per_reach
        return ~normed * np.linalg.norm(theta, axis=2).sum(axis=1), np.concatenate(h), balls, cost[first:]

    def offer(self, x: np.ndarray) -> Offer:
        """The single trajectory at this point of `conic`."""
        point = self._without_pinned(x)
        return replace(point, problem=self._original, policy=replace(point.policy, L=point.policy.L + self.pinned.L))

    def _without_pinned(self, x: np.ndarray) -> Offer:
        scaled, problem = self.scaled, self.problem
        point = super().offer(x[: len(scaled.free)])
        if not self._free_answers:
            return point
        R, count, controls = len(self._directions), len(self._answering), scaled.free[self._answering]
        answers = x[self._first_answer :][: R * count].reshape(R, count)
        answers = np.where(np.abs(answers) > 1e-10, answers, 0) * self._against * scaled.scale[self._answering]
        L, period = np.zeros((problem.N, problem.T, problem.K)), problem.period[controls] - 1
        L[controls, period] = np.einsum("rc,rck->ck", answers, self._directions[:, period])
        return replace(point, policy=replace(point.policy, L=L.reshape(problem.N, -1)))

    def best(self, prices: np.ndarray, slope: float = 0.0, assumed: Any = 0.0, evenness: float = 0.0) -> Offer | None:
        """The cheapest if each period's price is prices + slope (p0 - assumed); None if none is certified.

        `evenness` weighs the squares of the answers, so that they are shared evenly where cost is indifferent.
        """
        size, T = max(float(self.scaled.reach.max()), 1e-12), len(prices)
        while True:
            allowed = self.conic()
            count, pull = allowed.G.shape[1], prices + slope * (allowed.g - assumed)
            level = max(float(np.abs(pull).max()), self._level, 1e-12)
            if self._with_power is None or self._with_power[0] is not allowed:
                # The last variables are p0 less its middle, in units of `size`.
                A, G, rest = Entries(), sp.coo_array(allowed.G), sp.coo_array(allowed.A)
                A.put(G.row, G.col, G.data / size)
                A.put(np.arange(T), count + np.arange(T), -1.0)
                A.put(T + rest.row, rest.col, rest.data)
                self._with_power = allowed, sp.csc_array(A.matrix(T + len(allowed.h), count + T))
            P = np.append(np.zeros(count), np.full(T, slope * size / level))
            if evenness and self._free_answers:
                weights = abs(self._D[:, self._answering]).sum(axis=0) / size
                P[self._first_answer :][: len(weights)] = evenness * weights
            q = np.append(allowed.own_cost / size, pull) / level
            h, cones = np.append(np.zeros(T), allowed.h), [clarabel.ZeroConeT(T), *allowed.cones]
            solution = minimise(P, q, self._with_power[1], h, cones)
            if not solved(solution):
                return None
            offer = self.offer(np.array(solution.x[:count]))
            if not self.enforce(offer):
                return offer if offer.holds else None


def solve_robust_schedule(
    problem: Problem, costs: Costs, prices: np.ndarray, L: np.ndarray | None = None, spare: float = 0.0, **more: Any
) -> tuple[RobustScheduleProblem, Offer] | None:
    """With the best at these prices, which takes `more`; None if no schedule keeps the limits."""
    for share in shares_to_try(problem) if L is None else (1.0,):
        with suppress(EmptyRegionError):
            choices = RobustScheduleProblem(problem, costs, price_level(prices), L, spare, share)
            if best := choices.best(prices, **more):
                return choices, best
    return None


def price_level(prices: np.ndarray) -> float:
    return max(float(np.abs(prices).mean()), 1e-9)
