"""What a feeder does when no schedule keeps all its limits."""

from dataclasses import replace

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.matrices import tidy
from flexcore.problems.problem import Problem
from flexcore.solvers.anchors import point_offer
from flexcore.solvers.schedules import least_harm
from tdflex.agents.aggregator.window import Window

ROUNDS = 4  # of linearising anew; later ones gain next to nothing
SHARES = (1.0, 0.5, 0.2)  # of each move, tried in turn: far from its model a whole one can do harm
AIM_INSIDE_PU = 5e-5  # so that a violation that can be mended is, despite the model's last error
LEAST_GAIN_PU = 1e-6  # a move that gains less is rounding


def harmless_as_can_be(window: Window, states: np.ndarray, load_errors: bool) -> Offer:
    """The least harmful schedule that was found, with the substation power that it draws in AC.

    It starts from the uncoordinated schedule. Far from the limits one linear model misleads, so a move is kept only
    if it does less harm in AC, where harm is each period's worst violation and the most by which any was made worse.
    """
    own, (wanted, _) = window.fleet.W.shape[0], window.usual(states)
    margins = np.full((window.T, 2, len(window.periods[0].constant)), AIM_INSIDE_PU)

    def without_sun(problem: Problem) -> Problem:
        """PV is planned at its forecast. It is made to follow the sun afterwards."""
        return replace(problem, Theta=tidy(0 * problem.Theta)).scale_errors(float(load_errors))

    def at(p: np.ndarray) -> Offer:
        there = window.about(window.by_period(p))
        return point_offer(without_sun(there.problem(margins)), p)

    def harm(point: Offer) -> float:
        both = point.excess[own:], (point.excess - tolerated)[own:]
        return float(np.maximum(np.reshape(both, (2, window.T, -1)).max(axis=2), 0).sum())

    point = at(least_harm(without_sun(window.problem(np.full_like(margins, -np.inf))), wanted))
    tolerated = np.maximum(point.excess, 0)
    for _ in range(ROUNDS):
        if (before := harm(point)) < AIM_INSIDE_PU / 2:
            break
        start = point.policy.gamma
        move = least_harm(point.problem, wanted, tolerated) - start
        tried = (at(start + share * move) for share in SHARES)
        if not (better := next((each for each in tried if harm(each) < before - LEAST_GAIN_PU), None)):
            break
        point = better
    # PV that is curtailed follows the sun by the same share of what is available.
    following = window.usual(states)[1]
    share = np.divide(point.policy.gamma, wanted, out=np.zeros_like(wanted), where=following.any(axis=1) & (wanted > 0))
    return point_offer(
        point.problem, np.where(share > 1, wanted, point.policy.gamma), np.minimum(share, 1)[:, None] * following
    )
