"""The reference solver: any shape and policy, through cvxpy.

Two programs are solved for the scaled coefficients X = [P, L, gamma, higher]. Both are subject to

    the family's robust constraints, each with a slack (see `families.py`),
    D L = -B  and  D higher = 0,    so that errors and higher terms leave p0 alone,
    D P = 0                         in the entries that the shape holds at zero,
    A X + offsets = 0               for the equalities.

The first has P = 0 and maximises the slack. It shows whether the region is empty, and which constraints make it flat.
Its solution is also an interior point with which to repair an inexact one of the second. That has no slack, and
maximises the geometric mean of the diagonal of E = D P. As E is triangular or diagonal, it maximises log det E.
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.offer import Offer
from flexcore.offers.regions import NormBall
from flexcore.solvers.conic.backends import choose_solver, maximise
from flexcore.solvers.conic.families import FAMILIES, AffineFamily, QuadraticFamily
from flexcore.solvers.polishing import RANK_TOLERANCE, meet_equalities, power_within_equalities, symmetric_rotation
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.screening import violated_constraints

# Slacks, as shares of a constraint's radius.
EMPTY_SLACK = -5e-9  # below it, the region is empty
FLAT_SLACK = 1e-7  # below it, the region has no interior
TIGHT_SLACK = 1e-6  # below it, a constraint of such a region is held as an equality
CONFLICT_SLACK = 1e-5  # a constraint within this of the least slack is named as a cause of an empty region
MAX_SLACK = 0.5  # it keeps the first program bounded

TIGHT_TOLERANCES = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}  # to tell those slacks apart
NEARLY_VIOLATED = 1e-4  # share of its range that the interior point must leave every constraint

# Shares of the interior point in a repaired solution.
NEGLIGIBLE_REPAIR = 1e-6
MAX_REPAIR = 1e-2
REPAIR_SURPLUS = 1e-3  # share by which a repair goes further than it must


@dataclass(frozen=True, eq=False)
class _Targets:
    """The equalities on X: D X = `DX` (T, columns) where `DX_is_fixed`, and A X = `AX` for the equality constraints."""

    DX: np.ndarray
    DX_is_fixed: np.ndarray
    AX: np.ndarray


class ConicSolver:
    """Solves for the largest offer of a `shape`, with the `policy` and the `solver` of these names."""

    def __init__(self, scaled: ScaledProblem, shape: type[NormBall], policy: str, solver: str) -> None:
        self._solver = choose_solver(solver)
        self._scaled = scaled
        self._shape = shape
        self._family_class = FAMILIES[policy]
        constraints = scaled.bounds + scaled.local + scaled.coupling
        self._equalities = constraints.where(constraints.is_equality)
        self._inequalities = constraints.where(~constraints.is_equality & constraints.sides.any(axis=1))
        self._held_AX: np.ndarray | None = None  # of the first equalities, once tight inequalities have joined them

    def solve(self) -> Offer:
        """The offer, which is not yet certified."""
        interior, slack = self.interior()
        if slack < FLAT_SLACK:
            self._hold_tight_constraints(interior)
        basis, axes = self._free_directions()
        family = self._family_class(self._scaled, self._shape, axes)
        if not axes.any():
            return replace(self._offer(family, family.padded(interior)), solver=self._solver)

        while True:
            X = self._maximise_volume(family, basis)
            offer = self._offer(family, X)
            if not self._enforce(violated_constraints(self._scaled, offer)):
                break

        share = self._repair_share(offer, interior, family)
        if share > NEGLIGIBLE_REPAIR and slack >= FLAT_SLACK:
            interior, _ = self.interior()  # this one has slack in the constraints that were added since
            share = self._repair_share(offer, interior, family)
        if share > MAX_REPAIR:
            raise SolverError(f"{self._solver}'s solution is too inexact to repair; try another solver")
        repaired = (1 - share) * X + share * family.padded(interior)
        return replace(self._offer(family, repaired), solver=self._solver)

    def interior(self) -> tuple[np.ndarray, float]:
        """The X of the single trajectory that leaves the most slack, and that slack. Raises EmptyRegionError."""
        problem = self._scaled.problem
        family = self._single_trajectory(AffineFamily)
        if not len(self._scaled.free):
            return np.zeros((0, len(family.used))), 1.0
        X, slack = self._maximise_slack(family)
        if slack < FLAT_SLACK and self._family_class is QuadraticFamily and not problem.certain:
            X, slack = self._maximise_slack(self._single_trajectory(QuadraticFamily))
        if slack < EMPTY_SLACK:
            conflicting = self._slacks(X) < slack + CONFLICT_SLACK
            raise EmptyRegionError(rows=tuple(self._inequalities.index[conflicting]))
        return X, slack

    # The two programs.

    def _maximise_slack(self, family: AffineFamily) -> tuple[np.ndarray, float]:
        while True:
            X = family.variable()
            slack = cp.Variable()
            constraints = [slack <= MAX_SLACK, *self._constraints(family, X, slack)]
            if not maximise(slack, constraints, "clarabel", **TIGHT_TOLERANCES):
                raise EmptyRegionError(rows=tuple(self._equalities.index))
            best = self._polish(family, X.value)
            if slack.value < EMPTY_SLACK:
                return best, float(slack.value)
            violated = violated_constraints(self._scaled, self._offer(family, best), NEARLY_VIOLATED)
            if not self._enforce(violated):
                return best, float(slack.value)

    def _maximise_volume(self, family: AffineFamily, basis: np.ndarray) -> np.ndarray:
        """The geometric mean needs only second-order cones, where log det would need exponential ones."""
        rank = basis.shape[1]
        X = family.variable()
        E = (basis.T @ self._scaled.D) @ X[:, np.flatnonzero(family.axes)]
        constraints = self._constraints(family, X, slack=0.0)
        if self._shape.rotation_invariant and rank > 1:  # some rotation of xi makes E triangular
            constraints.append(cp.upper_tri(E) == 0)
        size = cp.geo_mean(cp.diag(E)) if rank > 1 else cp.sum(E)
        if not maximise(size, constraints, self._solver):
            raise SolverError(f"{self._solver} found no offer, though one exists; try another solver")
        return self._polish(family, X.value)

    def _constraints(self, family: AffineFamily, X: Any, slack: Any) -> list[Any]:
        constraints = []
        if len(self._inequalities):
            constraints += family.limits(X, self._inequalities, slack)
        targets = self._targets(family)
        constraints += _equal_where(targets.DX_is_fixed, self._scaled.D, X, targets.DX, family.allowed)
        constraints += _equal_where(True, self._equalities.A, X, targets.AX, family.allowed)
        return constraints

    def _targets(self, family: AffineFamily) -> _Targets:
        T = family.T
        DX = np.zeros((T, len(family.used)))
        DX[:, family.zeta_columns] = -self._scaled.B
        is_fixed = np.ones(DX.shape, dtype=bool)
        is_fixed[:, :T] = ~self._shape.free_entries(family.axes)
        is_fixed[:, family.constant_column] = False
        is_fixed &= self._scaled.flexible[:, None] & family.used

        AX = -family.offsets(self._equalities)
        if self._held_AX is not None:
            AX[: len(self._held_AX)] = family.padded(self._held_AX)
        return _Targets(DX, is_fixed, AX)

    def _enforce(self, violated: np.ndarray) -> bool:
        """Add the problem's constraints at these positions, and say whether there were any."""
        if not len(violated):
            return False
        added = self._scaled.add(violated)
        self._inequalities += added.where(~added.is_equality)
        self._equalities += added.where(added.is_equality)
        return True

    # Flat regions.

    def _single_trajectory(self, family_class: type[AffineFamily]) -> AffineFamily:
        """The family with P = 0."""
        return family_class(self._scaled, self._shape, np.zeros(self._scaled.problem.T, dtype=bool))

    def _slacks(self, X: np.ndarray) -> np.ndarray:
        """Each inequality's slack under the policy X of a single trajectory."""
        family = self._single_trajectory(AffineFamily)
        if X.shape[1] > len(family.used):
            family = self._single_trajectory(self._family_class)
        constraints = self._inequalities
        offer = self._offer(family, X)
        Y = constraints.A @ X + family.offsets(constraints)
        centre = Y[:, family.constant_column]
        down, up = offer.policy.half_ranges(Y, offer.problem, offer.region, (1 + centre, 1 - centre))
        worst_by_side = np.column_stack([down - centre, up + centre])
        return 1 - np.where(constraints.sides, worst_by_side, -np.inf).max(axis=1)

    def _hold_tight_constraints(self, interior: np.ndarray) -> None:
        """An interior-point method leaves slack in every constraint that can have any. The others become equalities."""
        tight = self._slacks(interior) < TIGHT_SLACK
        self._equalities += self._inequalities.where(tight)
        self._inequalities = self._inequalities.where(~tight)
        self._held_AX = self._equalities.A @ interior

    def _free_directions(self) -> tuple[np.ndarray, np.ndarray]:
        """A basis (T, rank) of the directions in which the offer extends, and a mask (T,) of their entries of xi."""
        T = self._scaled.problem.T
        D = power_within_equalities(self._scaled, self._equalities)
        directions, singular_values, _ = np.linalg.svd(D, full_matrices=False)
        basis = directions[:, singular_values > RANK_TOLERANCE]
        rank = basis.shape[1]
        moves_alone = (basis**2).sum(axis=1) > 1 - RANK_TOLERANCE  # the periods whose own axis is in that span
        is_oblique = moves_alone.sum() != rank
        if is_oblique and self._shape.rotation_invariant:
            return basis, np.arange(T) < rank
        return np.eye(T)[:, moves_alone], moves_alone

    # From a solution to an offer.

    def _polish(self, family: AffineFamily, X: np.ndarray) -> np.ndarray:
        """The nearest coefficients that meet the equalities to rounding error."""
        targets = self._targets(family)
        matrix = sp.vstack([self._scaled.D, self._equalities.A]).toarray()
        values = np.vstack([targets.DX, targets.AX])
        required = np.vstack([targets.DX_is_fixed, np.ones(targets.AX.shape, dtype=bool)])
        return meet_equalities(X, family.allowed, matrix, values, required)

    def _offer(self, family: AffineFamily, X: np.ndarray) -> Offer:
        if self._shape.rotation_invariant:
            X = family.rotate(X, symmetric_rotation(self._scaled, X))
        return self._scaled.offer(X, self._shape, family.policy)

    def _repair_share(self, offer: Offer, interior: np.ndarray, family: AffineFamily) -> float:
        """The share of the interior policy to mix in, so that no constraint is violated.

        A constraint's worst case is convex in X, so the share excess / (excess + slack) is enough for it.
        """
        excess = offer.excess
        slack = -self._offer(family, family.padded(interior)).excess
        repairable = (excess > 0) & (slack > offer.rounding)
        shares = excess[repairable] / (excess[repairable] + slack[repairable])
        return float(shares.max(initial=0)) * (1 + REPAIR_SURPLUS)


def _equal_where(
    required: np.ndarray | bool, matrix: sp.csr_array, X: Any, values: np.ndarray, allowed: np.ndarray
) -> list[Any]:
    """The constraint matrix X == values where it is `required`, less the entries that read 0 == 0."""
    has_variables = abs(matrix) @ allowed > 0
    stated = required & (has_variables | (values != 0))
    if not stated.any():
        return []
    return [(matrix @ X)[np.nonzero(stated)] == values[stated]]
