"""An offer with the policy that delivers it, and the certificate that it must pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexcore.errors import SolverError, TdflexError
from flexcore.offers.policies import Policy
from flexcore.offers.recovery import Recovery
from flexcore.offers.regions import Region
from flexcore.offers.terms import Terms, passed_on
from flexcore.problems.problem import ROUNDING, Problem


@dataclass(frozen=True, eq=False)
class Offer:
    """A set of substation trajectories, with the policy that delivers each of them within a problem's limits.

    Attributes
    ----------
    problem : Problem
        The limits, and the substation's power as a function of the controls.
    region : Region
        The trajectories, in MW.
    policy : Policy
        The set-points for each trajectory and forecast error.
    gap : float or None
        A proven bound on how far log det lies below the optimum, where the solver gives one. It is for all periods
        together, while `Solver.gap` is for each.
    terms : Terms or None
        For a hull, the `reserve_mw` and the `cost` of each anchor and of the ellipsoid.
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
        """The lowest and the highest value (m,) of every constraint, over the region and the uncertainty set."""
        return self.policy.ranges(self.problem, self.region)

    @property
    def excess(self) -> np.ndarray:
        """(m,): how far each constraint's worst case lies outside its limits; negative inside."""
        lowest, highest = self.ranges
        return np.maximum(highest - self.problem.upper, self.problem.lower - lowest)

    @property
    def holds(self) -> bool:
        """Whether every constraint is kept, but for rounding."""
        return bool((self.excess <= self.rounding).all())

    @property
    def causal(self) -> bool:
        """Whether no set-point depends on the forecast error of a later period."""
        looks_ahead = self.problem.period[:, None] < self.policy.error_period(self.problem)
        return not self.policy.X[looks_ahead].any()

    @cached_property
    def control_size(self) -> np.ndarray:
        """(N,): each control's order of magnitude, from its coefficients and from its bound nearest to zero."""
        nearest_bound = np.abs(self.problem.bounds).min(axis=0)
        finite_bound = np.where(np.isfinite(nearest_bound), nearest_bound, 0)
        return np.maximum(np.abs(self.policy.X).max(axis=1), finite_bound)

    @cached_property
    def rounding(self) -> np.ndarray:
        """(m,): the excess that is put down to floating point."""
        return self.problem.rounding(self.control_size + 1e-6 * self.control_size.max())

    def certify(self, causal: bool = False) -> None:
        """Check that every trajectory is delivered, within every limit, under every forecast error.

        With no error, the devices must deliver it alone, without the substation's tolerance.

        Parameters
        ----------
        causal : bool
            Whether to check too that no set-point depends on a later period's error.

        Raises
        ------
        SolverError
            If the offer fails. The message names the limit.
        """
        imbalance = self._imbalance()
        substation_size = abs(self.problem.D) @ self.control_size + np.abs(self.problem.b)
        if not (imbalance <= ROUNDING * substation_size.max()).all():
            raise SolverError(f"the policy misses the substation's power by {imbalance.max():.3g}")
        free_of_errors = self.policy.error_period(self.problem) == 0
        if self.policy.X[np.ix_(~self.problem.dispatchable, free_of_errors)].any():
            raise SolverError("the policy uses the substation's tolerance when there is no forecast error")
        kept = self.excess <= self.rounding
        if not kept.all():
            broken = int(np.argmin(kept))
            raise SolverError(f"the policy breaks {self.problem.describe(broken)} by {self.excess[broken]:.3g}")
        if causal and not self.causal:
            raise SolverError("the policy depends on load errors that are still to come")

    def _imbalance(self) -> np.ndarray:
        """(T,): by how much the policy misses the substation's power in each period.

        D p + B zeta + b = G z + e holds for all z and zeta exactly when

            D P = G,    D L = -B,    D gamma = e - b,    D higher = 0.

        With a reserve, the conditions on the errors' coefficients give way to: what is passed on is within the reserve.
        """
        problem = self.problem
        policy = self.policy
        wanted = np.zeros((problem.T, policy.X.shape[1]))
        wanted[:, policy.z_columns] = self.region.G
        wanted[:, policy.zeta_columns] = -problem.B.toarray()
        wanted[:, policy.constant_column] = self.region.e - problem.b
        missed = np.abs(problem.D @ policy.X - wanted)
        if self.terms and self.terms.reserve_mw.any():
            passed_on_mw = np.array([passed_on(problem, L) for L in policy.recourse_gains()])
            beyond_reserve_mw = passed_on_mw - self.terms.reserve_mw
            free_of_errors = policy.error_period(problem) == 0
            missed = np.column_stack([missed[:, free_of_errors], beyond_reserve_mw.T])
        return missed.max(axis=1)

    def disaggregate(self, p0: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """The set-points that deliver a dispatch.

        Parameters
        ----------
        p0 : (T,) array
            A trajectory inside `region`, in MW.
        zeta : (T, K) array, optional
            The forecast errors, with each period's in the unit ball. By default there are none.

        Returns
        -------
        (N,) array
            In the order and the units of the problem's controls.
        """
        return self.setpoints_at(self.locate(p0), zeta)

    def locate(self, p0: np.ndarray) -> np.ndarray:
        """The coordinates (dim,) of a dispatch. Of a hull's mixes that give it, this is the cheapest."""
        if self.terms is None:
            return self.region.locate(p0)
        return self.region.locate_cheapest(p0, self.terms.cost_per_coordinate())

    def setpoints_at(self, z: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """As `disaggregate`, for a dispatch that is given by its coordinates z (dim,)."""
        T = self.problem.T
        K = self.problem.K
        if zeta is None:
            zeta = np.zeros((T, K))
        errors = np.asarray(zeta, dtype=float).ravel()
        if len(errors) != T * K or not (np.linalg.norm(errors.reshape(T, K), axis=1) <= 1 + 1e-9).all():
            raise TdflexError(f"zeta must be {T} periods of {K} load errors, each period's within the unit ball")
        return self.policy.setpoints(z[None], errors[None])[0]

    @cached_property
    def recovery(self) -> Recovery:
        """The same policy in the paper's coordinates."""
        return Recovery(self.problem, self.region, self.policy)

    def summary(self) -> dict[str, object]:
        """What `tdflex offer --json` prints of it."""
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
