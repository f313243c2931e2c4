"""The reference solver: any shape and policy, through cvxpy.

A first program finds the policy with no flexibility that leaves every row the most slack. That shows an empty
region, the rows that make a flat one, and a point to lean on when repairing an inexact answer. A second program
maximises the volume.
"""

import logging
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.box import Box
from flexcore.offers.offer import Offer
from flexcore.offers.regions import Region
from flexcore.solvers.conic.families import FAMILIES, AffineFamily
from flexcore.solvers.scaling import Constraints, Scaled, meet_equalities, symmetric_rotation

log = logging.getLogger("tdflex")

EXACT = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
CLARABEL = {"max_threads": 1, "direct_solve_method": "faer"}
ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [
        CLARABEL,
        {**CLARABEL, "max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
        {**CLARABEL, "equilibrate_enable": False},  # the rows are scaled already
    ],
    "scs": [{"eps": 1e-6, "max_iters": 50_000}],
    "mosek": [{}],
}
EMPTY, FLAT, PINNED = -5e-9, 1e-7, 1e-6  # slack, as a share of a row's half-width


@cache
def mosek_works() -> bool:
    """An installed MOSEK may have no licence, and only a solve shows that."""
    if "MOSEK" not in cp.installed_solvers():
        return False
    x = cp.Variable()
    try:
        cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver="MOSEK")
    except Exception as error:
        log.info("MOSEK is installed but cannot solve: %s", error)
        return False
    return True


class Conic:
    def __init__(self, scaled: Scaled, shape: type[Region], policy: str, solver: str) -> None:
        if solver == "mosek" and not mosek_works():
            raise InputError("MOSEK is not installed or has no licence; install the mosek extra, or use clarabel")
        self.solver = solver if solver != "auto" else "mosek" if mosek_works() else "clarabel"
        self.scaled, self.shape, self.kind = scaled, shape, FAMILIES[policy]
        self.rows = scaled.bounds + scaled.local + scaled.asked
        self.pinned = self.rows[np.flatnonzero(self.rows.radius == 0)]
        self.rows = self.rows[np.flatnonzero((self.rows.radius > 0) & self.rows.sides.any(axis=1))]
        self.pinned_at: np.ndarray | None = None  # A X of the pinned rows, once some are not equalities
        self.no_axes = np.zeros(scaled.problem.T, dtype=bool)

    def solve(self) -> Offer:
        inside, slack = self.interior()
        if slack < FLAT:
            self._pin(inside)
        basis, axes = self._axes()
        family = self.kind(self.scaled, self.shape, axes)
        if not axes.any():
            return replace(self._offer(family, _widen(inside, family)), solver=self.solver)
        while True:
            X = self._largest(family, basis)
            offer = self._offer(family, X)
            if not self._enforce(self.scaled.broken(offer)):
                break
        share = self._repair_share(offer, inside, family)
        if share > 1e-6 and slack >= FLAT:
            inside, _ = self.interior()  # it now leaves slack in the rows added since
            share = self._repair_share(offer, inside, family)
        if share > 1e-2:
            raise SolverError(f"{self.solver}'s answer is too inexact to repair; try another solver")
        return replace(self._offer(family, (1 - share) * X + share * _widen(inside, family)), solver=self.solver)

    def interior(self) -> tuple[np.ndarray, float]:
        """The policy for a single trajectory that leaves the most slack, and that slack."""
        if not len(self.scaled.free):
            return np.zeros((0, self.scaled.problem.T * (1 + self.scaled.problem.K) + 1)), 1.0
        X, slack = self._most_slack(AffineFamily(self.scaled, self.shape, self.no_axes))
        if slack < FLAT and self.kind.policy.name == "quadratic" and not self.scaled.problem.certain:
            X, slack = self._most_slack(self.kind(self.scaled, self.shape, self.no_axes))
        if slack < EMPTY:
            raise EmptyRegionError(rows=tuple(self.rows.index[self._slacks(X) < slack + 1e-5]))
        return X, slack

    def _most_slack(self, family: AffineFamily) -> tuple[np.ndarray, float]:
        while True:
            X, slack = family.variable(), cp.Variable()
            constraints = [slack <= 0.5, *self._constraints(family, X, slack)]
            if not self._run(slack, constraints, "clarabel", EXACT):
                raise EmptyRegionError(rows=tuple(self.pinned.index))
            best = self._polish(family, X.value)
            if slack.value < EMPTY or not self._enforce(self.scaled.broken(self._offer(family, best), 1e-4)):
                return best, float(slack.value)

    def _slacks(self, X: np.ndarray) -> np.ndarray:
        """Each enforced row's slack under a policy for a single trajectory."""
        rows, family = self.rows, AffineFamily(self.scaled, self.shape, self.no_axes)
        if X.shape[1] > len(family.used):
            family = self.kind(self.scaled, self.shape, self.no_axes)
        Y, offer = rows.A @ X + family.offsets(rows), self._offer(family, X)
        centre = Y[:, family.constant]
        down, up = offer.policy.half_ranges(Y, offer.problem, offer.region, (1 + centre, 1 - centre))
        return 1 - np.where(rows.sides, np.column_stack([down - centre, up + centre]), -np.inf).max(axis=1)

    def _pin(self, inside: np.ndarray) -> None:
        """An interior-point method leaves slack in every row that can have any; the others stay as they are."""
        tight = self._slacks(inside) < PINNED
        self.pinned += self.rows[np.flatnonzero(tight)]
        self.rows = self.rows[np.flatnonzero(~tight)]
        self.pinned_at = self.pinned.A @ inside

    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """A basis (T, rank) of the directions in which p0 can move, and the entries of xi that go with them."""
        D, T = self.scaled.D.toarray(), self.scaled.problem.T
        if len(self.pinned):
            held = scipy.linalg.orth(self.pinned.A.toarray().T, rcond=1e-9)
            D = D - D @ held @ held.T
        directions, sizes, _ = np.linalg.svd(D, full_matrices=False)
        basis = directions[:, sizes > 1e-9]
        whole = (basis**2).sum(axis=1) > 1 - 1e-9
        if self.shape is Box or whole.sum() == basis.shape[1]:
            return np.eye(T)[:, whole], whole
        return basis, np.arange(T) < basis.shape[1]

    def _largest(self, family: AffineFamily, basis: np.ndarray) -> np.ndarray:
        # Rotating xi changes no norm, so E may be triangular. Its diagonal's geometric mean needs no exponential cone.
        X, rank = family.variable(), basis.shape[1]
        E = (basis.T @ self.scaled.D) @ X[:, np.flatnonzero(family.axes)]
        constraints = self._constraints(family, X, 0.0)
        if self.shape is not Box and rank > 1:
            constraints.append(cp.upper_tri(E) == 0)
        size = cp.geo_mean(cp.diag(E)) if rank > 1 else cp.sum(E)
        if not self._run(size, constraints, self.solver, {}):
            raise SolverError(f"{self.solver} found no offer, though one exists; try another solver")
        return self._polish(family, X.value)

    def _targets(self, family: AffineFamily) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which entries of D X are fixed (T, columns), their values, and the values of the pinned rows' A X."""
        T = family.T
        fixed, balance = np.ones((T, len(family.used)), dtype=bool), np.zeros((T, len(family.used)))
        fixed[:, :T] = ~np.diag(family.axes) & (self.shape is Box)
        fixed[:, family.constant] = False
        balance[:, T : family.constant] = -self.scaled.B
        held = -family.offsets(self.pinned)
        if self.pinned_at is not None:
            held[: len(self.pinned_at)] = _widen(self.pinned_at, family)
        return fixed & self.scaled.moving[:, None] & family.used, balance, held

    def _constraints(self, family: AffineFamily, X: Any, slack: Any) -> list[Any]:
        fixed, balance, held = self._targets(family)
        constraints = family.limits(X, self.rows, slack) if len(self.rows) else []
        for matrix, values, wanted in ((self.scaled.D, balance, fixed), (self.pinned.A, held, True)):
            live = wanted & ((abs(matrix) @ family.allowed > 0) | (values != 0))
            if live.any():
                constraints.append((matrix @ X)[np.nonzero(live)] == values[live])
        return constraints

    def _polish(self, family: AffineFamily, X: np.ndarray) -> np.ndarray:
        """The nearest coefficients that meet the equalities to rounding error."""
        fixed, balance, held = self._targets(family)
        wanted = np.vstack([fixed, np.ones(held.shape, dtype=bool)])
        matrix = sp.vstack([self.scaled.D, self.pinned.A]).toarray()
        return meet_equalities(X, family.allowed, matrix, np.vstack([balance, held]), wanted)

    def _offer(self, family: AffineFamily, X: np.ndarray) -> Offer:
        if self.shape is not Box:
            X = family.rotate(X, symmetric_rotation(self.scaled, X))
        return self.scaled.offer(X, self.shape, family.policy)

    def _enforce(self, index: np.ndarray) -> bool:
        if len(index):
            rows: Constraints = self.scaled.ask(index)
            self.rows += rows[np.flatnonzero(rows.radius > 0)]
            self.pinned += rows[np.flatnonzero(rows.radius == 0)]
        return len(index) > 0

    def _repair_share(self, offer: Offer, inside: np.ndarray, family: AffineFamily) -> float:
        """How much of the interior policy to mix in, so that no row is broken: a row's worst case is convex."""
        excess, slack = offer.excess, -self._offer(family, _widen(inside, family)).excess
        mendable = (excess > 0) & (slack > offer.rounding)
        return float((excess[mendable] / (excess[mendable] + slack[mendable])).max(initial=0)) * (1 + 1e-3)

    @staticmethod
    def _run(objective: Any, constraints: list[Any], solver: str, options: dict[str, Any]) -> bool:
        """Maximise; False if the constraints cannot be met."""
        program = cp.Problem(cp.Maximize(objective), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the certificate judges accuracy
            for attempt in ATTEMPTS[solver]:
                with suppress(cp.SolverError):
                    program.solve(solver=solver.upper(), warm_start=False, **{**options, **attempt})
                    break
            else:
                raise SolverError(f"{solver} broke down on this problem; try another solver")
        if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return False
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverError(f"{solver} stopped with status {program.status}; try another solver")
        return True


def _widen(X: np.ndarray, family: AffineFamily) -> np.ndarray:
    """With zeros for the higher terms that X lacks."""
    return np.pad(X, ((0, 0), (0, len(family.used) - X.shape[1])))
