"""The loop "solve, check in AC, tighten", which carries a guarantee from the linear model over to AC."""

from collections.abc import Callable, Sequence
from typing import Protocol

from flexcore.offers.offer import Offer
from tdflex.agents.aggregator.ac_check import AcCheck, check_in_ac
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.stopwatch import Stopwatch


class BackedOffProblem(Protocol):
    """An optimisation in a window's linear model, whose network limits are drawn in by back-offs that it keeps.

    There are three: the largest ellipsoid or box, a hull's anchors, and a feeder's schedule under central control.
    """

    window: Window

    def solve(self) -> Sequence[Offer]:
        """Solve under the present back-offs, and return the offers that are to be checked in AC."""

    def tighten(self, checks: Sequence[AcCheck]) -> bool:
        """Update the back-offs from the check of each of those offers, and say whether the solution is final.

        `checks` is empty if AC correction is off, or if `solve` returned no offer. Central control returns none while
        it is still taking in linear constraints, of which there are only so many. `BackOffs` limits the other rounds.
        """


def solve_with_ac_backoffs(
    problems: Sequence[BackedOffProblem],
    ac_correction: bool,
    stopwatch: Stopwatch,
    solve_jointly: Callable[[], None] | None = None,
) -> None:
    """Solve, check in AC and tighten, until every problem's solution is final. Each problem keeps its own.

    A new joint solution may move any feeder's part. So each round checks them all, and counts towards every
    feeder's MAX_ROUNDS.

    Parameters
    ----------
    problems : sequence of BackedOffProblem
        One for each feeder.
    ac_correction : bool
        If false, nothing is checked in AC.
    stopwatch : Stopwatch
        It is given the time of the checks.
    solve_jointly : callable, optional
        For problems that are coupled, as under central control. It begins each round, and `solve` then only reads each
        feeder's part of the joint solution.
    """
    final = False
    while not final:
        if solve_jointly:
            solve_jointly()
        final = True
        for problem in problems:
            offers = problem.solve()
            if ac_correction and offers:
                with stopwatch.on("AC correction"):
                    checks = check_in_ac(problem.window, offers)
                    final &= problem.tighten(checks)
            else:
                final &= problem.tighten([])
