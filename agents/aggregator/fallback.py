"""What a feeder does when no schedule keeps all its limits."""

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.solvers.anchors import point_offer
from flexcore.solvers.schedules import least_harm
from tdflex.agents.aggregator.window import Window

ROUNDS, SHARES = 4, (1.0, 0.5, 0.2)  # times that it is linearised, and the parts of each move that are tried
AIM_INSIDE_PU = 5e-5


def harmless_as_can_be(window: Window, states: np.ndarray, load_errors: bool) -> Offer:
    """The least harmful schedule that was found, with the substation power that it draws in AC.

    It starts from the uncoordinated schedule. Far from the limits one linear model misleads, so a move is kept only
    if it does less harm in AC, where harm is each period's worst violation and the most by which any was made worse.
    """
    own, wanted = window.fleet.W.shape[0], window.model.uncoordinated(states, window.step, window.T).T.ravel()
    margins = np.full((window.T, 2, len(window.periods[0].constant)), AIM_INSIDE_PU)

    def at(p: np.ndarray) -> Offer:
        there = window.about(window.by_period(p), magnitudes=True)
        return point_offer(there.problem(margins).scale_errors(float(load_errors)), p)

    def harm(point: Offer) -> float:
        both = point.excess[own:], (point.excess - tolerated)[own:]
        return float(np.maximum(np.reshape(both, (2, window.T, -1)).max(axis=2), 0).sum())

    point = at(least_harm(window.problem(np.full_like(margins, -np.inf)), wanted))
    tolerated = np.maximum(point.excess, 0)
    for _ in range(ROUNDS):
        if (before := harm(point)) < AIM_INSIDE_PU / 2:
            break
        start = point.policy.gamma
        move = least_harm(point.problem, wanted, tolerated) - start
        tried = (at(start + share * move) for share in SHARES)
        if not (better := next((each for each in tried if harm(each) < before - 1e-6), None)):
            break
        point = better
    return point
