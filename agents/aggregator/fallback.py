"""The schedule of least harm: what a feeder does when no schedule keeps all its limits."""

from dataclasses import replace

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.matrices import tidy
from flexcore.problems.problem import Problem
from flexcore.solvers.anchors import point_offer
from flexcore.solvers.schedules import least_harm
from tdflex.agents.aggregator.window import Window

ROUNDS = 4  # of linearising anew; later ones gain next to nothing
STEP_SHARES = (1.0, 0.5, 0.2)  # of each step, tried in turn: far from its linear model a whole one can do harm
AIM_INSIDE_PU = 5e-5  # a back-off, so that a violation that can be mended is, despite the model's last error
LEAST_GAIN_PU = 1e-6  # a step that gains less is rounding


def least_harm_schedule(window: Window) -> Offer:
    """The least harmful schedule that was found, as an offer of the one trajectory that it draws in AC.

    It is successive linear programming with a line search. The start is the schedule nearest to the uncoordinated one
    that keeps the devices' own limits. Each round solves `least_harm` in the model that is linearised at the present
    schedule, and takes a share of that step only if it lessens the harm in AC. Load errors pass through to the
    substation. The result is not certified.
    """
    uncoordinated, pv_recourse = window.uncoordinated_schedule()
    start = least_harm(_without_pv_errors(window.problem_without_network_limits()), uncoordinated)
    schedule = _in_own_model(window, start)
    excess_at_start = np.maximum(schedule.excess, 0)

    for _ in range(ROUNDS):
        improved = _improve(window, schedule, uncoordinated, excess_at_start)
        if improved is None:
            break
        schedule = improved
    return _following_pv_availability(schedule, uncoordinated, pv_recourse)


def _improve(window: Window, schedule: Offer, uncoordinated: np.ndarray, excess_at_start: np.ndarray) -> Offer | None:
    """One round. None if no harm is left, or no share of the step lessens it."""
    harm = _harm_pu(window, schedule, excess_at_start)
    if harm < AIM_INSIDE_PU / 2:
        return None
    controls = schedule.policy.gamma
    step = least_harm(schedule.problem, uncoordinated, excess_at_start) - controls
    for share in STEP_SHARES:
        candidate = _in_own_model(window, controls + share * step)
        if _harm_pu(window, candidate, excess_at_start) < harm - LEAST_GAIN_PU:
            return candidate
    return None


def _harm_pu(window: Window, schedule: Offer, excess_at_start: np.ndarray) -> float:
    """The sum over the periods of the worst violation, and of the most by which any is worse than at the start."""
    of_network = slice(window.fleet.W.shape[0], None)
    violation = schedule.excess[of_network].reshape(window.T, -1)
    worsening = (schedule.excess - excess_at_start)[of_network].reshape(window.T, -1)
    worst = np.array([violation.max(axis=1), worsening.max(axis=1)])
    return float(np.maximum(worst, 0).sum())


def _in_own_model(window: Window, controls: np.ndarray) -> Offer:
    """The schedule (N,) in the model that is linearised at it, and so is exact for it at the forecast."""
    there = window.linearised_at(window.by_period(controls))
    there = replace(there, periods=tuple(period.own_tangent for period in there.periods))
    problem = there.problem(np.full(window.backoff_shape, AIM_INSIDE_PU))
    return point_offer(_without_pv_errors(problem), controls)


def _without_pv_errors(problem: Problem) -> Problem:
    """The devices' own limits at the forecast. PV is made to follow its availability afterwards."""
    return replace(problem, Theta=tidy(0 * problem.Theta))


def _following_pv_availability(schedule: Offer, uncoordinated: np.ndarray, pv_recourse: np.ndarray) -> Offer:
    """The schedule, with each PV device giving the same share of its availability under every error."""
    gamma = schedule.policy.gamma
    uncertain_pv = pv_recourse.any(axis=1) & (uncoordinated > 0)
    share = np.divide(gamma, uncoordinated, out=np.zeros_like(uncoordinated), where=uncertain_pv)
    gamma = np.where(share > 1, uncoordinated, gamma)
    L = np.minimum(share, 1)[:, None] * pv_recourse
    return point_offer(schedule.problem, gamma, L)
