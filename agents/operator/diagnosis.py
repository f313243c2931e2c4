"""Explains why a dispatch has no solution.

Every bus is allowed to shed load or to spill power, and the sum of both is minimised: first without the limits on
branches, stored energy and ramps, and then with these added kind by kind. The first kind that makes the sum positive
is named as the cause, and the duals say which of its limits bind.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import SolverError, TdflexError
from tdflex.agents.operator.grid_constraints import Limit
from tdflex.agents.operator.solving import Problem, Solution, solve
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.transmission.case import Case

NOTICEABLE_MW = 1e-6
NOTICEABLE_DUAL = 1e-4  # MW less to shed for each MW more of a limit
# These keep a solver's noise from deciding between equals.
NEARLY_ALL = 1 - 1e-6
OVER_HALF = 0.5 + 1e-3
COMPARED_DECIMALS = 5


@dataclass(frozen=True, eq=False)
class WindowProblem:
    """A window's optimal power flow, with what its constraints stand for.

    Attributes
    ----------
    case : Case
    problem : Problem
        Its first cone holds the grid's equalities, its second the grid's inequalities, and the rest are the feeders'.
    balance : (T, buses) array
        The positions of the power balances among the constraints.
    kind, element : arrays
        For each of the grid's inequalities, as in `Program`.
    levels : (T,) or (T, areas) array
        The multipliers of the load.
    least_mw, most_mw : (T, generators) arrays
        The generators' limits.
    """

    case: Case
    problem: Problem
    balance: np.ndarray
    kind: np.ndarray
    element: np.ndarray
    levels: np.ndarray
    least_mw: np.ndarray
    most_mw: np.ndarray


def diagnose(window: WindowProblem, status: str) -> TdflexError:
    """The error to raise for a window whose solve ended with `status`."""
    if status == "unbounded":
        return TdflexError(
            "the dispatch has no cheapest point: one generator can sell to another without limit; give each "
            "generator and external grid a least and a most power"
        )
    suspects = [kind for kind in (Limit.BRANCH, Limit.ENERGY, Limit.RAMP) if kind in window.kind]
    for added, newest in enumerate([Limit.OTHER, *suspects]):
        enforced = ~np.isin(window.kind, suspects[added:])
        shedding = _least_shedding(window, enforced)
        if shedding.status == "infeasible":
            return TdflexError(f"no dispatch is feasible: {_cause_beyond_shedding(newest)}")
        if shedding.status != "solved":
            break
        cause = _cause_of_shedding(window, shedding, enforced, newest)
        if cause:
            return TdflexError(f"no dispatch is feasible: {cause}")
    return SolverError(
        f"neither Clarabel nor HiGHS solved the optimal power flow ({status}), and no limit explains it; look in the "
        "case for reactances, costs or limits of extreme size"
    )


def describe_imbalance(case: Case, buses: np.ndarray, load_mw: float, bound_mw: float, short: bool) -> tuple[str, str]:
    """How an island's load lies beyond its generators' maximum (if `short`) or minimum, and the remedy."""
    where = ""
    if len(buses) < len(case.load_mw):
        where = f" in the island of bus {listed(case.bus_numbers(buses), 3)}"
    load = f"the load ({load_mw:,.1f} MW)"
    bound = f"({bound_mw:,.1f} MW)"
    if short:
        verb = "exceeds" if load_mw > bound_mw else "leaves too little of"
        remedy = "Lower transmission.load_scale, transmission.load_profile or a feeder's load_scale"
        if case.following:
            remedy += ", or add to transmission.available"
        return f"{load} {verb} what the generators can give {bound}{where}", remedy
    verb = "exceed" if bound_mw > load_mw else "take up too much of"
    remedy = "Set transmission.minimum_output: relax, or raise transmission.load_profile or transmission.load_scale"
    return f"the generators' minimum outputs {bound} {verb} {load}{where}", remedy


def _least_shedding(window: WindowProblem, enforced: np.ndarray) -> Solution:
    """Minimise sum(shed + spilled), where each power balance gains the supply shed - spilled, both non-negative.

    Of the grid's inequalities, only the `enforced` ones hold. The variables are the window's, shed, and then spilled.
    """
    problem = window.problem
    equality_cone, _, *feeder_cones = problem.cones
    slacks = 2 * window.balance.size
    variables = len(problem.q) + slacks

    kept = np.ones(len(problem.h), bool)
    kept[equality_cone.dim : equality_cone.dim + len(enforced)] = enforced
    shed = sp.eye_array(len(problem.h), format="csc")[:, window.balance.ravel()]
    relaxed = sp.hstack([problem.A, shed, -shed], format="csr")[kept]
    non_negative = -sp.eye_array(slacks, variables, k=len(problem.q))
    inequality_cone = clarabel.NonnegativeConeT(int(enforced.sum()))
    shedding = Problem(
        P=sp.csc_array((variables, variables)),
        q=np.append(np.zeros(len(problem.q)), np.ones(slacks)),
        A=sp.vstack([relaxed, non_negative]),
        h=np.append(problem.h[kept], np.zeros(slacks)),
        cones=[equality_cone, inequality_cone, *feeder_cones, clarabel.NonnegativeConeT(slacks)],
    )
    return solve(shedding)


def _cause_beyond_shedding(newest: Limit) -> str:
    """What can leave no solution though every bus may shed and spill."""
    if newest == Limit.BRANCH:
        return "phase shifts drive more round a loop than its branches' ratings allow; correct the case"
    return "a feeder's offer is empty, or a DC line's limits leave no room for its losses"


def _cause_of_shedding(window: WindowProblem, shedding: Solution, enforced: np.ndarray, newest: Limit) -> str | None:
    """Why power is shed or spilled in the worst period, or None if none is."""
    shed_mw, spilled_mw = shedding.x[len(window.problem.q) :].reshape(2, *window.balance.shape)
    short_mw = shed_mw - spilled_mw
    total_mw = abs(short_mw).sum(axis=1)
    if total_mw.max() <= NOTICEABLE_MW:
        return None
    t = int(np.argmax(total_mw > NEARLY_ALL * total_mw.max()))

    if newest == Limit.OTHER:
        cause = _generation_cause(window, t, short_mw[t])
    else:
        first_inequality = window.problem.cones[0].dim
        dual = shedding.dual[first_inequality : first_inequality + enforced.sum()]
        binds = (window.kind[enforced] == newest) & (dual > NOTICEABLE_DUAL)
        elements = np.unique(window.element[enforced][binds])
        cause = _limit_cause(window.case, newest, elements, short_mw[t])
    return f"in period {t + 1} of the window, {cause}"


def _limit_cause(case: Case, kind: Limit, elements: np.ndarray, short_mw: np.ndarray) -> str:
    """Names the `elements` whose limits of this kind bind. `short_mw` is what each bus lacks."""
    shed_mw = short_mw.clip(min=0)
    spilled_mw = (-short_mw).clip(min=0)
    mostly_shed = round(shed_mw.sum(), COMPARED_DECIMALS) >= round(spilled_mw.sum(), COMPARED_DECIMALS)
    unmet_mw = shed_mw if mostly_shed else spilled_mw
    verb = "supplied" if unmet_mw @ short_mw > 0 else "absorbed"
    fault = f"{unmet_mw.sum():.4g} MW cannot be {verb}"

    if kind == Limit.RAMP:
        gens = listed(case.gen_names[i] for i in elements)
        return (
            f"{fault}, as {gens} cannot ramp fast enough. Raise transmission.ramp_per_hour, or time.horizon so that "
            "the change is seen earlier"
        )
    if kind == Limit.ENERGY:
        stores = listed(case.gen_names[case.stores[i].gen] for i in elements)
        return (
            f"{fault}, as {stores} runs out of energy or of room for it. Change its energy or "
            "transmission.load_scale, or raise time.horizon"
        )
    main_buses = case.bus_numbers(np.flatnonzero(unmet_mw > unmet_mw.sum() * OVER_HALF))
    where = f", most of it at bus {main_buses[0]}" if main_buses else ""
    branches = listed(case.branch_names[i] for i in elements)
    return (
        f"{fault}{where}, with {branches} at the limit. Raise those ratings, change transmission.load_scale or, if a "
        "feeder hangs behind them, its bus or its load_scale"
    )


def _generation_cause(window: WindowProblem, t: int, short_mw: np.ndarray) -> str:
    """Compares the load of the island that is furthest out of balance with its generators' limits."""
    case = window.case
    island = case.islands()
    island_short_mw = np.bincount(island, short_mw)
    worst = abs(island_short_mw).argmax()
    lacking_mw = island_short_mw[worst]
    short = lacking_mw > 0

    buses = np.flatnonzero(island == worst)
    gens = np.setdiff1d(np.flatnonzero(island[case.gen_bus] == worst), case.terminals)
    limits_mw = window.most_mw if short else window.least_mw
    bound_mw = limits_mw[t, gens].sum()
    load_mw = case.demand_mw(window.levels[[t]], buses)[0]
    cause, remedy = describe_imbalance(case, buses, load_mw, bound_mw, short)

    other_draw_mw = bound_mw + lacking_mw - load_mw
    if abs(other_draw_mw) > 100 * NOTICEABLE_MW:
        who = "feeders and DC lines" if case.dc_lines else "feeders"
        extreme = "least" if short else "most"
        cause += f", and {who} draw {other_draw_mw:.4g} MW at the {extreme}"
    verb = "supplied" if short else "absorbed"
    return f"{abs(lacking_mw):.4g} MW cannot be {verb}: {cause}. {remedy}"
