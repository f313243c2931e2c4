"""All single schedules that keep a problem's limits under every error, each with its cost and its answer to errors.

A control answers its own period's error alone, which keeps nearly all that a longer memory would save and makes a far
smaller program. It answers the substation's error, and each error that moves a device's own limit, such as the sun's.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError
from flexcore.offers.cones import ConicSet, minimise, solved
from flexcore.offers.offer import Offer
from flexcore.problems.costs import Costs
from flexcore.problems.pinning import pin, shares_to_try
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit
from flexcore.solvers.scaling import Rows
from flexcore.solvers.schedules import Schedules

CLEAR = 1e-6  # share of a row's half-width kept clear, so that the solver's tolerance on cones breaks no limit
ANSWERING = 0.3  # a control that moves the substation by less of the most that any does, as reactive power, stays put
RELUCTANCE = 1e-4  # share of the price level that an answer costs, so that none is given where none is paid for


class Choices(Schedules):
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
        self._D = sp.csr_array(problem.D[:, scaled.free] * scaled.scale)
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
        rows = scaled.bounds + scaled.local + scaled.asked
        M = sp.csr_array(costs.M[:, scaled.free] * scaled.scale)
        size = np.maximum(abs(M).sum(axis=1), 1e-300)
        live = np.flatnonzero(size > 1e-300)
        M, offset, eye = (
            M[live] / size[live, None],
            (costs.M @ scaled.centre + costs.offset)[live] / size[live],
            sp.eye_array(len(live)),
        )
        cost = [costs.linear[scaled.free] * scaled.scale, (costs.price * size)[live]]
        blocks: list[list[Any]] = [[M, -eye], [None, -eye]]
        h, balls = [-offset, np.zeros(len(live))], list[int]()
        if self._free_answers:
            swing, bound, nonnegative, cones, cones_h, balls, more_cost = self._answers(rows)
            room = rows.radius * (1 - self.inside) - bound
            low, high = np.where(rows.sides.T, [-room - rows.offset, room - rows.offset], [[-np.inf], [np.inf]])
            blocks = [[*row, None] for row in blocks] + [[rows.A, None, swing], [-rows.A, None, swing]]
            blocks += [[None, None, nonnegative], [None, None, cones]]
            h, cost = [*h, high, -low, np.zeros(nonnegative.shape[0]), cones_h], [*cost, more_cost]
        else:
            low, high = self.limits(rows)
            blocks, h = [*blocks, [rows.A, None], [-rows.A, None]], [*h, high, -low]
        A, limits = sp.block_array(blocks, format="csr"), np.concatenate(h)
        kept, G = (
            np.isfinite(limits),
            sp.hstack([self._D, sp.csr_array((self.problem.T, A.shape[1] - n))], format="csr"),
        )
        centre = self.problem.D @ scaled.centre + self.problem.b
        return ConicSet(
            G, centre, A[kept], limits[kept], int(kept.sum()) - sum(balls), tuple(balls), np.concatenate(cost)
        )

    def _answers(self, rows: Rows) -> tuple[Any, np.ndarray, Any, Any, np.ndarray, list[int], np.ndarray]:
        """Over their own variables: the rows' swings and what adds to them, sign rows, cones and their sizes, costs."""
        scaled, T, K = self.scaled, self.problem.T, self.problem.K
        R, count, period = len(self._directions), len(self._answering), scaled.period[self._answering] - 1
        A, theta = sp.csr_array(rows.A[:, self._answering]), rows.theta.toarray().reshape(len(rows), T, K)
        # A row within one period swings by a norm. Others, such as a battery's energy, by at most a sum of sizes.
        touched = (abs(rows.A) @ np.eye(T)[scaled.period - 1] > 0) | theta.any(axis=2)
        coupling = np.arange(len(rows)) >= len(rows) - len(scaled.asked)
        exact = np.flatnonzero((touched.sum(axis=1) == 1) & (coupling | theta.any(axis=(1, 2))))
        sizes_at, reserve_at = R * count * (R > 1), R * count + count * (R > 1)
        width = reserve_at + T + len(exact)
        variables = sp.eye_array(width, format="csr")
        summed = ~np.isin(np.arange(len(rows)), exact)
        swing = sp.diags_array(1.0 * summed) @ abs(A) @ variables[sizes_at : sizes_at + count]
        swing += sp.eye_array(len(rows), format="csc")[:, exact] @ variables[reserve_at + T :]
        per_reach = 1 / np.where(scaled.moving, scaled.reach, 1)
        moved = sp.vstack([self._D[:, self._answering] * per_reach[:, None], A[exact]], format="csr")
        still = np.vstack([self._B * per_reach[:, None], theta[exact].sum(axis=1)])
        parts = [variables[reserve_at:]]
        for k in range(K):
            along = [moved * (self._against * directions[period, k]) for directions in self._directions]
            parts.append(sp.hstack([*along, sp.csr_array((len(still), width - R * count))]))
        cones, cones_h = _interleaved(parts), np.column_stack([np.zeros(len(still)), still]).ravel()
        balls = [K + 1] * len(still)
        if R > 1:
            sized = _interleaved(
                [variables[sizes_at : sizes_at + count], *(variables[r * count : (r + 1) * count] for r in range(R))]
            )
            cones, cones_h, balls = (
                sp.vstack([cones, sized]),
                np.pad(cones_h, (0, sized.shape[0])),
                balls + [R + 1] * count,
            )
        cost = np.zeros(width)
        cost[sizes_at : sizes_at + count] = RELUCTANCE * self._level * abs(self._D[:, self._answering]).sum(axis=0)
        cost[reserve_at : reserve_at + T] = (
            self.costs.reserve_price or 0.0
        ) / per_reach + RELUCTANCE / 10 * self._level / per_reach
        bound = summed * np.linalg.norm(theta, axis=2).sum(axis=1)
        self._first_answer = len(scaled.free) + int((abs(self.costs.M[:, scaled.free]).sum(axis=1) > 0).sum())
        return (1 + self._spare) * swing, bound, -variables[:count], -cones, cones_h, balls, cost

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
                blocks = [[allowed.G / size, -sp.eye_array(T)], [allowed.A, None]]
                self._with_power = allowed, sp.block_array(blocks, format="csc")
            A = self._with_power[1]
            P = np.append(np.zeros(count), np.full(T, slope * size / level))
            if evenness and self._free_answers:
                weights = abs(self._D[:, self._answering]).sum(axis=0) / size
                P[self._first_answer :][: len(weights)] = evenness * weights
            q = np.append(allowed.own_cost / size, pull) / level
            solution = minimise(
                sp.diags_array(P), q, A, np.append(np.zeros(T), allowed.h), [clarabel.ZeroConeT(T), *allowed.cones]
            )
            if not solved(solution):
                return None
            offer = self.offer(np.array(solution.x[:count]))
            if not self.enforce(offer):
                return offer if offer.holds else None


def open_choices(
    problem: Problem, costs: Costs, prices: np.ndarray, L: np.ndarray | None = None, spare: float = 0.0, **more: Any
) -> tuple[Choices, Offer] | None:
    """With the best at these prices, which takes `more`; None if no schedule keeps the limits."""
    for share in shares_to_try(problem) if L is None else (1.0,):
        with suppress(EmptyRegionError):
            choices = Choices(problem, costs, price_level(prices), L, spare, share)
            if best := choices.best(prices, **more):
                return choices, best
    return None


def price_level(prices: np.ndarray) -> float:
    return max(float(np.abs(prices).mean()), 1e-9)


def _interleaved(parts: list[Any]) -> sp.csr_array:
    """Row 0 of each, then row 1 of each, and so on."""
    return sp.vstack(parts, format="csr")[np.arange(len(parts) * parts[0].shape[0]).reshape(len(parts), -1).T.ravel()]
