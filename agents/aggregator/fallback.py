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

# A violation is worth moving the devices for if they lessen it by a hundredth of the usual range, which is 0.95 to 1.05
# p.u. for a voltage and the rating for a loading. Less than that is within the error of a meter. A small violation is
# also worth it if they remove most of it.
MATERIAL_VOLTAGE_PU = 0.001
MATERIAL_LOADING_PU = 0.01
MATERIAL_SHARE = 0.5


def least_harm_schedule(window: Window) -> Offer:
    """The least harmful schedule that was found, as an offer of the one trajectory that it draws in AC.

    The start is the schedule nearest to the uncoordinated one that keeps the devices' own limits. If the search from
    there leaves violations that it has not materially eased, it is repeated with each period accepting the worst of
    those as it was. Load errors pass through to the substation. The result is not certified.
    """
    uncoordinated, pv_recourse = window.uncoordinated_schedule()
    controls = least_harm(_without_pv_errors(window.problem_without_network_limits()), uncoordinated)
    start = _in_own_model(window, controls)

    schedule = _search(window, start, uncoordinated, np.zeros(window.T))
    accepted_pu = _worst_not_eased_pu(window, start, schedule)
    worst_left_pu = _by_period(window, schedule.excess).max(axis=1, initial=0)
    if (accepted_pu > worst_left_pu + LEAST_GAIN_PU).any():
        schedule = _search(window, start, uncoordinated, accepted_pu)
    return _following_pv_availability(schedule, uncoordinated, pv_recourse)


def _search(window: Window, start: Offer, uncoordinated: np.ndarray, accepted_pu: np.ndarray) -> Offer:
    """Successive linear programming with a line search, until each period's violations are down to `accepted_pu` (T,).

    Each round solves `least_harm` in the model that is linearised at the present schedule, and takes a share of that
    step only if it lessens the harm in AC. The search ends if no share does.
    """
    excess_at_start = np.maximum(start.excess, 0)

    def harm_pu(schedule: Offer) -> float:
        """The sum over the periods of the worst violation not accepted, and of the most by which any has grown."""
        violation = _by_period(window, schedule.excess) - accepted_pu[:, None]
        worsening = _by_period(window, schedule.excess - excess_at_start)
        worst = np.array([violation.max(axis=1), worsening.max(axis=1)])
        return float(np.maximum(worst, 0).sum())

    schedule = start
    for _ in range(ROUNDS):
        harm = harm_pu(schedule)
        if harm < AIM_INSIDE_PU / 2:
            break
        controls = schedule.policy.gamma
        step = least_harm(schedule.problem, uncoordinated, excess_at_start, accepted_pu) - controls
        candidates = (_in_own_model(window, controls + share * step) for share in STEP_SHARES)
        improved = next((each for each in candidates if harm_pu(each) < harm - LEAST_GAIN_PU), None)
        if improved is None:
            break
        schedule = improved
    return schedule


def _worst_not_eased_pu(window: Window, start: Offer, schedule: Offer) -> np.ndarray:
    """Each period's worst violation (T,) at the `start`, among those that `schedule` does not materially ease."""
    before_pu = np.maximum(_by_period(window, start.excess), 0)
    after_pu = np.maximum(_by_period(window, schedule.excess), 0)
    material_pu = np.full(before_pu.shape[1], MATERIAL_VOLTAGE_PU)
    nodes = len(window.model.grid.nodes)
    material_pu[nodes : nodes + window.periods[0].current_directions.size] = MATERIAL_LOADING_PU
    not_eased = before_pu - after_pu < np.minimum(material_pu, MATERIAL_SHARE * before_pu)
    return np.where(not_eased, before_pu, 0).max(axis=1)


def _by_period(window: Window, values: np.ndarray) -> np.ndarray:
    """The network's part (T, m) of values for all of a problem's constraints."""
    return values[window.fleet.W.shape[0] :].reshape(window.T, -1)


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
