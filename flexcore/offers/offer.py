"""An offer with the policy that delivers it, and the certificate that it must pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexcore.errors import SolverError, TdflexError
from flexcore.offers.policies import Policy
from flexcore.offers.recovery import Recovery
from flexcore.offers.regions import Hull, Region
from flexcore.offers.terms import Terms, passed_on
from flexcore.problems.problem import ROUNDING, Problem


@dataclass(frozen=True, eq=False)
class Offer:
    """A `region` of substation trajectories, in MW, that `policy` delivers within the limits of `problem`.

    `gap` is a proven bound on how far log det lies below the optimum, where the solver gives one. A hull's `terms`
    have the `reserve_mw` and the `cost` of each anchor and of the ellipsoid.
    """

    problem: Problem
    region: Region
    policy: Policy
    solver: str = ""
    solve_seconds: float = 0.0
    iterations: int = 0
    gap: float | None = None
    terms: Terms | None = None

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of every row."""
        return self.policy.ranges(self.problem, self.region)

    @property
    def excess(self) -> np.ndarray:
        """How far each row's worst case lies outside its limits; negative inside."""
        low, high = self.ranges
        return np.maximum(high - self.problem.upper, self.problem.lower - low)

    @property
    def holds(self) -> bool:
        return bool((self.excess <= self.rounding).all())

    @property
    def causal(self) -> bool:
        return not self.policy.X[self.problem.period[:, None] < self.policy.error_period(self.problem)].any()

    @cached_property
    def control_size(self) -> np.ndarray:
        bounds = np.abs(self.problem.bounds).min(axis=0)
        return np.maximum(np.abs(self.policy.X).max(axis=1), np.where(np.isfinite(bounds), bounds, 0))

    @cached_property
    def rounding(self) -> np.ndarray:
        return self.problem.rounding(self.control_size + 1e-6 * self.control_size.max())

    def certify(self, causal: bool = False) -> None:
        """Raise `SolverError` unless every trajectory is delivered, within every limit, under every load error."""
        problem, G = self.problem, self.region.G
        wanted = np.zeros((problem.T, self.policy.X.shape[1]))
        known = np.column_stack([G, -problem.B.toarray(), self.region.e - problem.b])
        wanted[:, : known.shape[1]] = known
        size = abs(problem.D) @ self.control_size + np.abs(problem.b)
        missed = np.abs(problem.D @ self.policy.X - wanted)
        if self.terms and self.terms.reserve_mw.any():  # errors may then reach the substation, within the reserve
            beyond = [passed_on(problem, L) for L in self.policy.answers()] - self.terms.reserve_mw
            missed = np.column_stack([missed[:, self.policy.error_period(problem) == 0], beyond.T])
        imbalance = missed.max(axis=1)
        if not (imbalance <= ROUNDING * size.max()).all():
            raise SolverError(f"the policy misses the substation's power by {imbalance.max():.3g}")
        if not (held := self.excess <= self.rounding).all():
            row = int(np.argmin(held))
            raise SolverError(f"the policy breaks {problem.describe(row)} by {self.excess[row]:.3g}")
        if causal and not self.causal:
            raise SolverError("the policy depends on load errors that are still to come")

    def disaggregate(self, p0: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """Set-points (N,), in the order and units of the problem's controls, for a dispatch (T,) in MW.

        Each period of the load errors `zeta` (T, K) lies in the unit ball; by default there are none.
        """
        return self.setpoints_at(self.locate(p0), zeta)

    def locate(self, p0: np.ndarray) -> np.ndarray:
        """The coordinates of a dispatch. Of a hull's mixes that give it, this is the cheapest."""
        z = self.region.locate(p0)
        if self.terms and isinstance(self.region, Hull):
            return self.region.cheapest_mix(self.region.trajectory(z), self.terms.per_coordinate())
        return z

    def setpoints_at(self, z: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        T, K = self.problem.T, self.problem.K
        errors = np.zeros(T * K) if zeta is None else np.asarray(zeta, dtype=float).ravel()
        if len(errors) != T * K or not (np.linalg.norm(errors.reshape(T, K), axis=1) <= 1 + 1e-9).all():
            raise TdflexError(f"zeta must be {T} periods of {K} load errors, each period's within the unit ball")
        return self.policy.setpoints(z[None], errors[None])[0]

    @cached_property
    def recovery(self) -> Recovery:
        """The same policy in the paper's coordinates."""
        return Recovery(self.problem, self.region, self.policy)

    def summary(self) -> dict[str, object]:
        region = self.region
        return {
            "shape": region.shape,
            "policy": self.policy.name,
            "causal": self.causal,
            "periods": self.problem.T,
            "rank": region.rank,
            "volume": region.volume,
            "log_det": region.log_det,
            "gap": self.gap,
            "solver": self.solver,
            "iterations": self.iterations,
            "solve_seconds": self.solve_seconds,
        }
