"""The largest certified offer for a problem, by whichever solver suits it."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.offer import Offer
from flexcore.offers.regions import NormBall
from flexcore.offers.shapes import SHAPES
from flexcore.problems.pinning import pin, shares_to_try
from flexcore.problems.problem import Problem
from flexcore.solvers.anchors import hull_of
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.schedules import check_bounded
from flexcore.solvers.splitting.driver import SplittingSolver
from flexcore.solvers.splitting.warm import WarmStart

log = logging.getLogger("tdflex")

SOLVERS = ("auto", "splitting", "clarabel", "scs", "mosek")

# The sizes up to which the conic solver is given a policy with higher terms.
MAX_CORNER_PERIODS = 6
MAX_CORNER_VARIABLES = 12_000
MAX_QUADRATIC_TERMS = 160  # for one set-point
MAX_QUADRATIC_VARIABLES = 9_000

SMALL_COEFFICIENTS = 2000  # of an affine policy, up to which a conic solve takes about a second or less
MAX_HANDED_OVER = 30_000  # coefficients, from which a conic solve takes more than some minutes
BRIEF_ITERATIONS = 1000  # several times what a region takes that is not nearly empty


@dataclass
class Solver:
    """Finds the offers for one problem after another.

    Parameters
    ----------
    shape : str
        ellipsoid, box or hull.
    policy : str
        affine (the paper's Theorem 2), or for an ellipsoid quadratic (Theorem 1). A small box under certain loads gets
        a free dispatch at each corner, unless the solver is splitting.
    solver : str
        auto, splitting, clarabel, scs or mosek. The first two hand what the splitting solver cannot finish to a conic
        solver.
    causal : bool
        Whether set-points may depend only on the forecast errors of their own and earlier periods.
    gap : float
        How far the splitting solver's log det may lie below the optimum, per period, from 1e-5 to 0.5.
    warm : WarmStart, optional
        The splitting solver's last state. Each solve starts from it and replaces it.

    Raises
    ------
    InputError
        If an option is invalid.
    """

    shape: str = "ellipsoid"
    policy: str = "affine"
    solver: str = "auto"
    causal: bool = True
    gap: float = 0.005
    warm: WarmStart | None = None

    def __post_init__(self) -> None:
        errors = []
        choices = {"shape": tuple(SHAPES), "policy": ("affine", "quadratic"), "solver": SOLVERS}
        for option, known in choices.items():
            given = getattr(self, option)
            if given not in known:
                errors.append(f"{option} is {given!r}; use one of {', '.join(known)}")
        quadratic_shapes = [name for name, shape in SHAPES.items() if "quadratic" in shape.policies]
        if self.policy == "quadratic" and self.shape not in quadratic_shapes:
            names = " or ".join(quadratic_shapes)
            errors.append(f"the quadratic policy is for the {names} only; use policy affine for a {self.shape}")
        if not 1e-5 <= self.gap <= 0.5:
            errors.append(f"gap is {self.gap}; use 1e-5 to 0.5 of log det a period")
        if errors:
            raise InputError(*errors)

    def solve(
        self, problem: Problem, prices: ArrayLike | None = None, reserve_price: float | None = None, anchors: int = 16
    ) -> Offer:
        """Find the certified offer of largest volume. A hull joins that ellipsoid with anchors.

        Parameters
        ----------
        problem : Problem
            From `make_problem` or `read_problem`.
        prices : (T,) array, optional
            The expected prices per MWh. A hull needs them, and no other shape takes them.
        reserve_price : float, optional
            For a hull, per MW and hour. With it, anchors may pass forecast errors on to the substation.
        anchors : int
            The most that a hull adds. They are the best responses to `prices` and to variations of them.

        Returns
        -------
        Offer
            It has passed `Offer.certify`.

        Raises
        ------
        EmptyRegionError
            If the problem has no offer.
        InputError
            If the problem is unbounded or too large for the policy, or the prices do not suit the shape.
        SolverError
            If no solver gave an offer that passes the certificate.
        """
        started = time.perf_counter()
        if SHAPES[self.shape].has_anchors:
            offer = self._with_anchors(problem, prices, reserve_price, anchors)
        elif prices is None and reserve_price is None:
            offer = self._largest(problem)
        else:
            raise InputError(f"prices are for a hull, and the shape is {self.shape}; use shape hull, or leave them out")
        return replace(offer, solve_seconds=time.perf_counter() - started)

    def advance(self, periods: int) -> None:
        """Say that the next problem's window starts this many periods after the last one's."""
        if self.warm is not None:
            self.warm = self.warm.shifted(periods)

    @property
    def _core_shape(self) -> type[NormBall]:
        return SHAPES[self.shape].core_shape()

    def _with_anchors(
        self, problem: Problem, prices: ArrayLike | None, reserve_price: float | None, anchors: int
    ) -> Offer:
        prices = _checked_prices(prices, problem.T)
        if not (anchors >= 1 and 0 <= (reserve_price or 0) < np.inf):
            raise InputError("a hull needs one anchor or more, and a reserve price that is 0 or more, or none")
        try:
            ellipsoid = self._largest(problem)
        except (EmptyRegionError, SolverError):
            if reserve_price is None:
                raise
            ellipsoid = None  # anchors that buy reserve may still exist
        hull = hull_of(problem, ellipsoid, prices, reserve_price, anchors)
        hull.certify(self.causal)
        return replace(hull, solver=hull.solver or "clarabel")

    def _largest(self, problem: Problem) -> Offer:
        """The offer of largest volume, with pinned controls at the first share that allows one."""
        *larger_shares, last_share = shares_to_try(problem)
        for share in larger_shares:
            with suppress(EmptyRegionError):
                return self._largest_at_share(problem, share)
        return self._largest_at_share(problem, last_share)

    def _largest_at_share(self, problem: Problem, share: float) -> Offer:
        policy = self._policy_for(problem)
        pinned = pin(problem, share)
        check_bounded(problem)
        offer = None
        if policy == "affine" and self.solver in ("auto", "splitting"):
            offer = self._by_splitting(pinned.problem)
        if offer is None:
            offer = self._by_conic_solver(pinned.problem, policy)
        if len(pinned.controls):
            offer = replace(offer, problem=problem, policy=replace(offer.policy, L=offer.policy.L + pinned.L))
            offer.certify(self.causal)
        return offer

    def _policy_for(self, problem: Problem) -> str:
        """The policy that was asked for, or the exact one at the corners where the shape has it and it is cheap."""
        if self.policy == "quadratic":
            check_quadratic_size(problem, self.causal)
        corners_are_exact = "corners" in SHAPES[self.shape].policies and problem.certain
        few_corners = problem.T <= MAX_CORNER_PERIODS and problem.N * 2**problem.T <= MAX_CORNER_VARIABLES
        if corners_are_exact and few_corners and self.solver != "splitting":
            return "corners"
        return self.policy

    def _by_splitting(self, problem: Problem) -> Offer | None:
        """Solve from the warm start, and failing that from a cold one. None hands the problem to the conic solver."""
        starts = [None] if self.warm is None else [self.warm, None]
        self.warm = None
        could_start = False
        for start in starts:
            try:
                splitting = SplittingSolver(ScaledProblem(problem, self.causal), self._core_shape, self.gap)
                could_start = True
                offer = splitting.solve(start)
                offer.certify(self.causal)
            except SolverError as error:
                reason = str(error)
            else:
                self.warm = splitting.warm_start()
                return offer

        errors_per_period = 0 if problem.certain else problem.K
        coefficients = problem.N * problem.T * (1 + errors_per_period)
        if could_start and coefficients > MAX_HANDED_OVER:
            raise SolverError(
                f"the splitting solver stopped because {reason}, and a conic solver could take hours at this size. "
                "Lower uncertainty.delta or time.horizon, raise offer.tolerance_mw, or insist with solver clarabel"
            )
        unnoticeable = is_small(problem) and self.solver == "auto"
        level = logging.INFO if unnoticeable else logging.WARNING
        log.log(level, "The slower conic solver takes over from the splitting solver: %s", reason)
        return None

    def _by_conic_solver(self, problem: Problem, policy: str) -> Offer:
        from flexcore.solvers.conic.program import ConicSolver  # importing cvxpy takes longer than most solves

        scaled = ScaledProblem(problem, self.causal)
        if policy != "affine":
            with suppress(EmptyRegionError):  # the affine offer cheaply adds most network constraints that matter
                ConicSolver(scaled, self._core_shape, "affine", "clarabel").solve()
        solver = "auto" if self.solver == "splitting" else self.solver
        offer = ConicSolver(scaled, self._core_shape, policy, solver).solve()
        offer.certify(self.causal)
        return offer


class BriefSolver(Solver):
    """A solver that gives up an ellipsoid that is slow to find, for a priced hull that can do without it."""

    def _by_splitting(self, problem: Problem) -> Offer | None:
        start = self.warm
        self.warm = None
        try:
            splitting = SplittingSolver(ScaledProblem(problem, self.causal), self._core_shape, self.gap)
        except SolverError:
            if is_small(problem):
                return None
            raise
        offer = splitting.solve(start, BRIEF_ITERATIONS)
        offer.certify(self.causal)
        self.warm = splitting.warm_start()
        return offer


def is_small(problem: Problem) -> bool:
    """Whether the conic solver takes about a second or less."""
    return problem.N * problem.T * (1 + problem.K) <= SMALL_COEFFICIENTS


def check_quadratic_size(problem: Problem, causal: bool) -> None:
    """Raise InputError if the quadratic policy has too many coefficients.

    Each set-point is a quadratic form in 1, xi and the errors that it may respond to.
    """
    if problem.certain:
        known_periods = np.zeros(problem.N, dtype=int)
    elif causal:
        known_periods = problem.period
    else:
        known_periods = np.full(problem.N, problem.T)
    form_size = 1 + problem.T + problem.K * known_periods
    terms = form_size * (form_size + 1) // 2
    if terms.max() > MAX_QUADRATIC_TERMS or terms.sum() > MAX_QUADRATIC_VARIABLES:
        raise InputError(
            f"the problem is too large for the quadratic policy: it has {terms.sum():,} coefficients, up to "
            f"{terms.max():,} for one set-point, and the limits are {MAX_QUADRATIC_VARIABLES:,} and "
            f"{MAX_QUADRATIC_TERMS}. Use the affine policy, or fewer devices or periods, or delta 0"
        )


def _checked_prices(prices: ArrayLike | None, T: int) -> np.ndarray:
    given = np.asarray([] if prices is None else prices).ravel()
    if given.dtype.kind not in "iuf" or given.shape != (T,) or not np.isfinite(given).all():
        raise InputError(f"a hull needs prices: give a finite number for each of the {T} periods")
    return given.astype(float)
