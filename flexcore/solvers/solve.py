"""The largest certified offer for a problem, by whichever solver suits it."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.box import Box
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.offer import Offer
from flexcore.offers.regions import Region
from flexcore.problems.pinning import pin, shares_to_try
from flexcore.problems.problem import Problem
from flexcore.solvers.anchors import hull_of
from flexcore.solvers.scaling import Scaled
from flexcore.solvers.schedules import check_bounded
from flexcore.solvers.splitting.driver import Splitting
from flexcore.solvers.splitting.warm import WarmStart

log = logging.getLogger("tdflex")

SOLVERS = ("auto", "splitting", "clarabel", "scs", "mosek")
MAX_CORNER_PERIODS, MAX_CORNER_VARIABLES = 6, 12_000
MAX_QUADRATIC_TERMS, MAX_QUADRATIC_VARIABLES = 160, 9_000
MAX_HANDED_OVER = 30_000  # policy coefficients, from which a conic solve takes more than some minutes
BRIEF_ITERATIONS = 1000  # several times what a region with room in it takes


@dataclass
class Solver:
    """Solves one problem after another. `warm` carries the splitting solver's last state to the next.

    `shape` is ellipsoid, box or hull, `policy` affine or quadratic, and `solver` auto, splitting, clarabel, scs or
    mosek. If `causal`, no set-point uses a later load error. `gap` is how far log det may lie below the optimum, per
    period.
    """

    shape: str = "ellipsoid"
    policy: str = "affine"
    solver: str = "auto"
    causal: bool = True
    gap: float = 0.005
    warm: WarmStart | None = None

    def __post_init__(self) -> None:
        choices = {"shape": ("ellipsoid", "box", "hull"), "policy": ("affine", "quadratic"), "solver": SOLVERS}
        faults = [
            f"{key} is {getattr(self, key)!r}; use one of {', '.join(known)}"
            for key, known in choices.items()
            if getattr(self, key) not in known
        ]
        if self.policy == "quadratic" and self.shape != "ellipsoid":
            faults.append(f"the quadratic policy is for the ellipsoid only; use policy affine for a {self.shape}")
        if not 1e-5 <= self.gap <= 0.5:
            faults.append(f"gap is {self.gap}; use 1e-5 to 0.5 of log det a period")
        if faults:
            raise InputError(*faults)

    def solve(
        self, problem: Problem, prices: ArrayLike | None = None, reserve_price: float | None = None, anchors: int = 16
    ) -> Offer:
        """The certified offer of largest volume. Raises `EmptyRegionError` if the problem has none.

        A hull needs `prices` (T,) per MWh, and adds up to so many `anchors`: the best responses to them and to
        variations of them. With a `reserve_price`, per MW and hour, its anchors may pass errors on.
        """
        if self.shape != "hull":
            if prices is not None or reserve_price is not None:
                raise InputError(
                    f"prices are for a hull, and the shape is {self.shape}; use shape hull, or leave them out"
                )
            return self._largest(problem)
        started, given, ellipsoid = time.perf_counter(), np.asarray([] if prices is None else prices).ravel(), None
        if given.dtype.kind not in "iuf" or given.shape != (problem.T,) or not np.isfinite(given).all():
            raise InputError(f"a hull needs prices: give a finite number for each of the {problem.T} periods")
        if not (anchors >= 1 and 0 <= (reserve_price or 0) < np.inf):
            raise InputError("a hull needs one anchor or more, and a reserve price that is 0 or more, or none")
        with suppress(*(() if reserve_price is None else (EmptyRegionError, SolverError))):
            ellipsoid = self._largest(problem)
        hull = hull_of(problem, ellipsoid, given.astype(float), reserve_price, anchors)
        hull.certify(self.causal)
        return replace(hull, solver=hull.solver or "clarabel", solve_seconds=time.perf_counter() - started)

    def _largest(self, problem: Problem) -> Offer:
        started, (*first, last) = time.perf_counter(), shares_to_try(problem)
        for share in first:
            with suppress(EmptyRegionError):
                offer = self._at_share(problem, share)
                break
        else:
            offer = self._at_share(problem, last)
        return replace(offer, solve_seconds=time.perf_counter() - started)

    def _at_share(self, problem: Problem, share: float) -> Offer:
        policy, pinned, offer = self._policy_for(problem), pin(problem, share), None
        check_bounded(problem)
        if policy == "affine" and self.solver in ("auto", "splitting"):
            offer = self._split(pinned.problem)
        offer = offer or self._conic(pinned.problem, policy)
        if len(pinned.controls):
            offer = replace(offer, problem=problem, policy=replace(offer.policy, L=offer.policy.L + pinned.L))
            offer.certify(self.causal)
        return offer

    def advance(self, periods: int) -> None:
        """The next problem's window starts this many periods after the last one's."""
        if self.warm is not None:
            self.warm = self.warm.shifted(periods)

    @property
    def _region(self) -> type[Region]:
        return Box if self.shape == "box" else Ellipsoid

    def _policy_for(self, problem: Problem) -> str:
        if self.policy == "quadratic":
            check_quadratic_size(problem, self.causal)
        few_corners = problem.T <= MAX_CORNER_PERIODS and problem.N * 2**problem.T <= MAX_CORNER_VARIABLES
        if self.shape == "box" and problem.certain and few_corners and self.solver != "splitting":
            return "corners"
        return self.policy

    def _split(self, problem: Problem) -> Offer | None:
        warm, self.warm, splitting = self.warm, None, None
        for start in [warm, None] if warm else [None]:
            try:
                splitting = Splitting(Scaled(problem, self.causal), self._region, self.gap)
                offer = splitting.solve(start)
                offer.certify(self.causal)
            except SolverError as error:
                reason = error
            else:
                self.warm = splitting.warm_start()
                return offer
        if splitting and problem.N * problem.T * (1 if problem.certain else 1 + problem.K) > MAX_HANDED_OVER:
            raise SolverError(
                f"the splitting solver stopped because {reason}, and a conic solver could take hours at this size. "
                "Lower uncertainty.delta or time.horizon, raise offer.tolerance_mw, or insist with solver clarabel"
            )
        level = logging.INFO if is_small(problem) and self.solver == "auto" else logging.WARNING
        log.log(level, "The slower conic solver takes over from the splitting solver: %s", reason)
        return None

    def _conic(self, problem: Problem, policy: str) -> Offer:
        from flexcore.solvers.conic.program import Conic  # importing cvxpy takes longer than most solves

        scaled, name = Scaled(problem, self.causal), "auto" if self.solver == "splitting" else self.solver
        if policy != "affine":
            with suppress(EmptyRegionError):  # the affine offer cheaply finds most of the network rows that matter
                Conic(scaled, self._region, "affine", "clarabel").solve()
        offer = Conic(scaled, self._region, policy, name).solve()
        offer.certify(self.causal)
        return offer


class BriefSolver(Solver):
    """For an ellipsoid that a priced hull can do without. One that is slow to find is given up."""

    def _split(self, problem: Problem) -> Offer | None:
        warm, self.warm = self.warm, None
        try:
            splitting = Splitting(Scaled(problem, self.causal), self._region, self.gap)
        except SolverError:
            if is_small(problem):
                return None
            raise
        offer = splitting.solve(warm, BRIEF_ITERATIONS)
        offer.certify(self.causal)
        self.warm = splitting.warm_start()
        return offer


def is_small(problem: Problem) -> bool:
    """Whether the conic solver takes about a second or less."""
    return problem.N * problem.T * (1 + problem.K) <= 2000


def check_quadratic_size(problem: Problem, causal: bool) -> None:
    known = 0 if problem.certain else problem.period if causal else problem.T
    side = np.broadcast_to(1 + problem.T + problem.K * known, problem.N)
    terms = side * (side + 1) // 2
    if terms.max() > MAX_QUADRATIC_TERMS or terms.sum() > MAX_QUADRATIC_VARIABLES:
        raise InputError(
            f"the problem is too large for the quadratic policy: it has {terms.sum():,} coefficients, up to "
            f"{terms.max():,} for one set-point, and the limits are {MAX_QUADRATIC_VARIABLES:,} and "
            f"{MAX_QUADRATIC_TERMS}. Use the affine policy, or fewer devices or periods, or delta 0"
        )
