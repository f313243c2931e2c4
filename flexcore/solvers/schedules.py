"""Linear programs over the set-points of a single trajectory."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.offer import Offer
from flexcore.offers.policies import Policy
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit
from flexcore.solvers.scaling import Constraints, Scaled

INSIDE = 1e-7  # share of a row's half-width kept clear, so that the solver's tolerance breaks no limit


class Schedules:
    """The set-points p = gamma + L zeta that keep every limit, for a given L: by default, for no load error at all.

    Network rows are enforced as answers break them.
    """

    def __init__(self, problem: Problem, L: np.ndarray | None = None) -> None:
        self.problem = problem if L is not None else problem.scale_errors(0)
        self.scaled = Scaled(self.problem, causal=False, firm=False)
        self.L = np.zeros((problem.N, problem.K * problem.T)) if L is None else L
        self.inside = 0.0 if L is None else INSIDE

    def limits(self, rows: Constraints) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest A x that each row allows, once the load errors have had their share."""
        scaled, problem = self.scaled, self.problem
        errors = rows.A @ (self.L[scaled.free] / scaled.scale[:, None]) + rows.theta.toarray()
        swing = np.linalg.norm(errors.reshape(len(rows), problem.T, problem.K), axis=2).sum(axis=1)
        room = np.maximum(rows.radius * (1 - self.inside) - swing, 0)
        low, high = np.where(rows.sides.T, [-room - rows.offset, room - rows.offset], [[-np.inf], [np.inf]])
        return low, high

    def inequalities(self) -> tuple[sp.csr_array, np.ndarray]:
        """A x <= h for the rows enforced so far, without the bounds."""
        rows = self.scaled.local + self.scaled.asked
        low, high = self.limits(rows)
        h = np.concatenate([high, -low])
        return sp.vstack([rows.A, -rows.A], format="csr")[np.isfinite(h)], h[np.isfinite(h)]

    def offer(self, x: np.ndarray) -> Offer:
        """The single trajectory with these scaled set-points."""
        scaled, problem = self.scaled, self.problem
        gamma = scaled.centre.copy()
        gamma[scaled.free] += scaled.scale * x
        point = Ellipsoid(np.zeros((problem.T, problem.T)), problem.D @ gamma + problem.b)
        return Offer(problem, point, Policy(np.zeros((problem.N, problem.T)), self.L, gamma))

    def enforce(self, offer: Offer) -> bool:
        """Take in rows that `offer` breaks; False if there are none."""
        broken = self.scaled.broken(offer)
        self.scaled.ask(broken)
        return len(broken) > 0

    def cheapest(self, prices: np.ndarray) -> Offer | None:
        """The trajectory with the least prices' p0; None if there is no least."""
        scaled = self.scaled
        cost = (self.problem.D.T @ prices)[scaled.free] * scaled.scale
        if not len(cost):
            return self.offer(cost)
        while True:
            A, h = self.inequalities()
            result = _linprog(cost / max(np.abs(cost).max(), 1e-300), A, h, np.column_stack(self.limits(scaled.bounds)))
            if result.status == 2:
                raise EmptyRegionError()
            if result.status == 0:
                if not self.enforce(offer := self.offer(result.x)):
                    return offer
            elif not scaled.seen.all():
                scaled.ask(np.flatnonzero(~scaled.seen))
            elif result.status == 3:
                return None
            else:
                raise SolverError(f"a linear program failed: {result.message}")


def check_bounded(problem: Problem) -> None:
    """Raise if the substation's power can grow without limit."""
    loose = np.isinf(problem.bounds[0]) | np.isinf(problem.bounds[1])
    if not loose.any():
        return
    schedules = Schedules(problem)
    for t in np.flatnonzero(abs(problem.D) @ loose):
        for sign, way in ((1, "fall"), (-1, "rise")):
            if schedules.cheapest(sign * np.eye(problem.T)[t]) is None:
                controls = ", ".join(str(j + 1) for j in problem.D[[t]].indices[loose[problem.D[[t]].indices]][:8])
                raise InputError(
                    f"the problem is unbounded: the substation's power can {way} without limit in period {t + 1}. "
                    f"Add rows that limit control {controls} (columns of W)"
                )


def true_outline(problem: Problem, first: int, second: int) -> np.ndarray:
    """The corners (n, 2) of the region's projection on two periods, for no load error, found by linear programs."""
    schedules = Schedules(problem)

    def farthest(direction: np.ndarray) -> np.ndarray:
        prices = np.zeros(problem.T)
        prices[[first, second]] = -direction
        if (offer := schedules.cheapest(prices)) is None:
            raise InputError("the problem is unbounded")
        return offer.region.e[[first, second]]

    points = [farthest(np.array(direction)) for direction in ((1.0, 0), (0, 1.0), (-1.0, 0), (0, -1.0))]
    close, edge = max(1e-5 * np.ptp(points, axis=0).max(), 1e-9 * np.abs(points).max()), 0
    while edge < len(points):  # push each edge outwards until it is one of the region's own
        along = points[(edge + 1) % len(points)] - points[edge]
        outwards = unit(np.array([along[1], -along[0]]))
        if np.linalg.norm(along) > close and ((point := farthest(outwards)) - points[edge]) @ outwards > close:
            points.insert(edge + 1, point)
        else:
            edge += 1
    return np.array(points)


def least_harm(problem: Problem, wanted: np.ndarray, tolerated: np.ndarray | None = None) -> np.ndarray:
    """Set-points within the devices' limits that break the network's as little as they can, over all load errors,
    and otherwise stay near `wanted`. Load errors pass through to the substation.

    Before all else, no row is to pass its limit by more than `tolerated`.
    """
    own, T, N = problem.W.shape[0], problem.T, problem.N
    wanted = np.clip(wanted, *problem.bounds)  # a control with no range has no variable that could move it there
    still = Policy(np.zeros((N, T)), np.zeros((N, problem.K * T)), wanted)
    size = np.maximum(np.ptp(problem.bounds, axis=0), 1e-12)
    tolerated = np.full(len(problem.upper), np.inf) if tolerated is None else tolerated
    # Variables: how far each set-point lies above and below `wanted`; each period's worst violation, and worst excess
    # over what is tolerated.
    cost = np.concatenate([np.tile(T * size / size.sum(), 2), np.repeat([1e6, 1e8], T)])
    rows = np.arange(own)
    while True:
        W, network = problem.take(rows)[0] * size, rows >= own
        low, high = (end[rows] for end in Offer(problem, Ellipsoid(np.eye(T), problem.b), still).ranges)
        violation = sp.csr_array(
            (1.0 * network, (np.arange(len(rows)), problem.constraint_period[rows] - 1)), (len(rows), T)
        )
        moves, give = sp.block_array([[W, -W], [-W, W]]), -sp.vstack([violation, violation])
        A = sp.block_array([[moves, give, None], [moves, None, give]], format="csr")
        h = np.concatenate([problem.upper[rows] - high, low - problem.lower[rows]])
        h = np.append(h, h + np.tile(np.where(network, tolerated[rows], np.inf), 2))
        result = _linprog(cost, A[np.isfinite(h)], h[np.isfinite(h)], (0, None))
        if result.status != 0:
            raise SolverError(f"no schedule within the devices' own limits was found: {result.message}")
        p = wanted + size * (result.x[:N] - result.x[N : 2 * N])
        excess = Offer(problem, Ellipsoid(np.eye(T), problem.b), Policy(still.P, still.L, p)).excess
        broken, worsened = result.x[2 * N :].reshape(2, T)[:, problem.constraint_period - 1]
        excess -= np.minimum(broken, tolerated + worsened)
        excess[rows] = 0
        worst = [(at := np.flatnonzero(problem.constraint_period == t + 1))[excess[at].argmax()] for t in range(T)]
        if not (added := [row for row in worst if excess[row] > 1e-7]):
            return np.clip(p, *problem.bounds)
        rows = np.append(rows, added)


def _linprog(cost: np.ndarray, A: sp.csr_array, h: np.ndarray, bounds: Any) -> Any:
    from scipy.optimize import linprog  # slow to import, and most federates never get here

    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    return linprog(cost, A_ub=A, b_ub=h, bounds=bounds, options=options)
