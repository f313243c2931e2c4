"""A problem without its units, its fixed controls and its idle rows, as both solvers take it."""

from collections import defaultdict
from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError
from flexcore.offers.box import Box
from flexcore.offers.offer import Offer
from flexcore.offers.policies import Policy
from flexcore.offers.regions import Region
from flexcore.problems.matrices import row_max, stretched
from flexcore.problems.problem import ROUNDING, Problem
from flexcore.problems.uncertainty import unit

ROWS_PER_PERIOD = 10


@dataclass(frozen=True, eq=False)
class Constraints:
    """|A x + theta zeta + offset| <= radius, which is 1, or 0 for an equality.

    `sides` (m, 2) says whether the lower and the upper side can bind, and `index` gives the problem's rows.
    """

    A: sp.csr_array
    theta: sp.csr_array
    offset: np.ndarray
    radius: np.ndarray
    sides: np.ndarray
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: np.ndarray) -> "Constraints":
        return Constraints(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: "Constraints") -> "Constraints":
        if not len(other):
            return self
        pairs = [(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)]
        return Constraints(
            *(sp.vstack(pair, format="csr") if sp.issparse(pair[0]) else np.concatenate(pair) for pair in pairs)
        )


class Scaled:
    """p = centre + scale x on the free controls, with x in [-1, 1] wherever a control has two bounds.

    `bounds` has a row for each free control, and `local` the other rows that involve one device. The rest, mostly
    voltages, rarely bind: solvers `ask` for those that an answer has `broken`, and they gather in `asked`.
    """

    def __init__(self, problem: Problem, causal: bool, firm: bool = True) -> None:
        self.problem, self.causal = problem, causal
        low, high = problem.bounds
        size = np.minimum(np.abs(low), np.abs(high))
        rounding = ROUNDING * np.where(np.isfinite(size), size, 0)
        bound_control = problem.W.indices[problem.W.indptr[problem.bound_constraints]]
        if (crossed := low - high > rounding).any():
            raise EmptyRegionError(rows=tuple(problem.bound_constraints[crossed[bound_control]]))
        self.free = np.flatnonzero(high - low > rounding)
        two_sided = np.isfinite(high - low)
        ends = np.where(np.isfinite([low, high]), [low, high], 0)
        self.centre = ends.sum(axis=0) / np.where(two_sided, 2, 1)
        self.bounded = two_sided[self.free]
        half = np.where(two_sided, (ends[1] - ends[0]) / 2, _guess_size(problem))
        self.scale = half[self.free]
        self.period, self.device = problem.period[self.free], problem.device[self.free]

        D = stretched(problem.D[:, self.free], columns=self.scale)
        self.reach = abs(D).sum(axis=1)
        self.moving = self.reach > 0  # the periods in which some control changes p0
        per_reach = 1 / np.where(self.moving, self.reach, 1)
        self.D, self.B = stretched(D, rows=per_reach), problem.B.toarray() * per_reach[:, None]
        if firm:
            self._check_errors_can_be_met()

        sides = np.isfinite([low, high]).T[self.free]
        owner = np.zeros(problem.N, dtype=int)
        owner[bound_control] = problem.bound_constraints
        count = len(self.free)
        offset = np.where(self.bounded, 0.0, np.where(sides[:, 1], 1.0, -1.0))
        no_theta = sp.csr_array((count, problem.K * problem.T))
        self.bounds = Constraints(
            sp.eye_array(count, format="csr"), no_theta, offset, np.ones(count), sides, owner[self.free]
        )

        self._no_rows = self.bounds[np.zeros(0, dtype=int)]
        self.seen = np.zeros(len(problem.lower), dtype=bool)
        self.seen[problem.bound_constraints] = True
        label = np.unique(problem.device, return_inverse=True)[1]
        one_device = row_max(problem.W, label) + row_max(problem.W, label.max() - label) == label.max()
        own = one_device & ~self.seen[: problem.W.shape[0]]
        self.local = self._rows(np.flatnonzero(own))
        self.asked = self._rows(np.flatnonzero((problem.lower == problem.upper) & ~self.seen))
        if not count:  # no solver will ask for the other rows, which the one schedule must still keep
            self.ask(np.arange(len(self.seen)))

    def _check_errors_can_be_met(self) -> None:
        """A load error that no control may answer reaches the substation."""
        problem = self.problem
        latest = row_max(self.D, self.period) if self.causal else self.moving * problem.T
        stuck = ((self.B != 0) & (latest[:, None] < problem.zeta_period)).any(axis=1)
        if stuck.any():
            periods = ", ".join(str(t + 1) for t in np.flatnonzero(stuck))
            raise EmptyRegionError(f"the flexibility region is empty: no device can move in period {periods}")

    def ask(self, index: np.ndarray) -> Constraints:
        """Bring these rows into `asked`, and return those that matter."""
        if len(rows := self._rows(index[~self.seen[index]])):
            self.asked += rows
        return rows

    def _rows(self, index: np.ndarray) -> Constraints:
        """These rows of the problem, less those that no set-point within its bounds can break."""
        problem = self.problem
        if not len(index):
            return self._no_rows
        self.seen[index] = True
        W, Theta = problem.take(index)
        A, middle = stretched(W[:, self.free], columns=self.scale), W @ self.centre
        lower, upper = problem.lower[index] - middle, problem.upper[index] - middle
        by_period = Theta.power(2) @ np.eye(problem.T)[problem.zeta_period - 1]
        swing, (control, unbounded) = (
            np.sqrt(by_period).sum(axis=1),
            (abs(A) @ np.column_stack([np.ones(A.shape[1]), ~self.bounded])).T,
        )
        size = swing + control
        reach = np.where(unbounded > 0, np.inf, size)
        rounding = ROUNDING * (size + abs(W) @ np.abs(self.centre))
        sides = np.column_stack([lower > rounding - reach, upper < reach - rounding])
        room = np.where(np.isinf(reach), np.inf, control) - swing + rounding
        if (hopeless := (lower > room) | (upper < -room)).any():
            raise EmptyRegionError(rows=tuple(index[hopeless]))
        # A side that cannot bind moves to just past the row's reach, so that the row's scale is that of its effect.
        kept = np.flatnonzero(sides.any(axis=1) & (control > 0))
        lower, upper, size, sides, rounding = lower[kept], upper[kept], size[kept], sides[kept], rounding[kept]
        lower = np.where(sides[:, 0], lower, np.minimum(-size, upper) - 0.05 * size)
        upper = np.where(sides[:, 1], upper, np.maximum(size, lower) + 0.05 * size)
        wide = upper - lower > rounding
        half = np.where(wide, (upper - lower) / 2, size)
        offset = -(lower + upper) / 2 / half
        return Constraints(
            stretched(A[kept], 1 / half), stretched(Theta[kept], 1 / half), offset, 1.0 * wide, sides, index[kept]
        )

    def broken(self, offer: Offer, margin: float = 0.0) -> np.ndarray:
        """Rows not yet asked for that `offer` breaks, or comes within `margin` of its swing of: a few a period."""
        low, high = offer.ranges
        excess = offer.excess + (margin * (high - low + 1e4 * offer.rounding) if margin else -offer.rounding)
        candidates = np.flatnonzero((excess > 0) & ~self.seen)
        badness = excess[candidates] / (high - low + np.abs(excess))[candidates]
        candidates = candidates[np.argsort(-badness, kind="stable")]
        if not len(candidates):
            return candidates
        periods, chosen = self.problem.constraint_period[candidates], []
        by_period = [candidates[periods == t] for t in np.unique(periods)]
        by_period = [rows[np.unique(np.geomspace(1, len(rows), 40).astype(int)) - 1] for rows in by_period]
        # Neighbouring nodes have nearly the same row; enforcing the worst of them usually settles the others.
        shortlist = np.concatenate(by_period)
        W, start = stretched(self.problem.take(shortlist)[0][:, self.free], columns=self.scale), 0
        for rows in by_period:
            block = W[start : start + len(rows)].toarray()
            directions = unit(block[:, block.any(axis=0)])
            alike, picked = np.abs(directions @ directions.T) > 0.99, [0]
            for position in range(1, len(rows)):
                if len(picked) < ROWS_PER_PERIOD and not alike[position, picked].any():
                    picked.append(position)
            chosen.append(rows[picked])
            start += len(rows)
        return np.concatenate(chosen)

    def offer(self, X: np.ndarray, shape: type[Region], policy: type[Policy] = Policy) -> Offer:
        """The offer whose policy has the scaled coefficients X (free, T + KT + 1 + higher terms)."""
        problem, T = self.problem, self.problem.T
        constant = T + problem.K * T
        full = np.zeros((problem.N, X.shape[1]))
        full[self.free] = X * self.scale[:, None]
        P, L, gamma = full[:, :T], full[:, T:constant], full[:, constant] + self.centre
        E = problem.D @ P
        E = np.diag(np.diag(E)) if shape is Box else (E + E.T) / 2
        return Offer(problem, shape(E, problem.D @ gamma + problem.b), policy(P, L, gamma, full[:, constant + 1 :]))


def symmetric_rotation(scaled: Scaled, X: np.ndarray) -> np.ndarray:
    """The rotation of xi that makes E = D P symmetric and positive semidefinite."""
    left, _, right = np.linalg.svd(scaled.reach[:, None] * (scaled.D @ X[:, : scaled.problem.T]))
    return right.T @ left.T


def meet_equalities(
    X: np.ndarray, allowed: np.ndarray, matrix: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The nearest X that is zero outside `allowed`, and has matrix @ X == values wherever `wanted`."""
    X, alike = X * allowed, defaultdict(list)
    for column, pattern in enumerate(np.vstack([wanted, allowed]).T):
        alike[pattern.tobytes()].append(column)
    for columns in map(np.array, alike.values()):
        rows, free = np.flatnonzero(wanted[:, columns[0]]), np.flatnonzero(allowed[:, columns[0]])
        if len(rows) and len(free):
            miss = values[np.ix_(rows, columns)] - matrix[rows] @ X[:, columns]
            X[np.ix_(free, columns)] += np.linalg.lstsq(matrix[np.ix_(rows, free)], miss, rcond=1e-9)[0]
    return X


def _guess_size(problem: Problem) -> np.ndarray:
    """For a control with no bounds of its own: the least value at which it would fill one of its rows."""
    m, guess = problem.W.shape[0], np.full(problem.N, np.inf)
    if np.isfinite(problem.bounds).all():
        return guess
    limits = np.abs([problem.lower[:m], problem.upper[:m]])
    size, W = np.where(np.isfinite(limits), limits, 0).max(axis=0), problem.W.tocoo()
    np.minimum.at(guess, W.col, np.where(size > 0, size, np.inf)[W.row] / np.abs(W.data))
    return np.where(np.isfinite(guess), guess, 1.0)
