"""Why a dispatch has no solution: limits are brought in kind by kind, until power has to be shed or spilled."""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import SolverError, TdflexError
from tdflex.agents.operator.program import Limit
from tdflex.agents.operator.solving import Answer, Problem, solve
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.transmission.case import Case

NOTICEABLE_MW = 1e-6
NOTICEABLE_DUAL = 1e-4  # MW less to shed for each MW more of a limit


@dataclass(frozen=True, eq=False)
class Posed:
    """A window's problem. `balance` (T, buses) are its rows; `kind` and `subject` describe those of its second cone."""

    case: Case
    problem: Problem
    balance: np.ndarray
    kind: np.ndarray
    subject: np.ndarray
    levels: np.ndarray
    least_mw: np.ndarray
    most_mw: np.ndarray


def diagnose(posed: Posed, status: str) -> TdflexError:
    if status == "unbounded":
        return TdflexError(
            "the dispatch has no cheapest point: one generator can sell to another without limit; give each "
            "generator and external grid a least and a most power"
        )
    left_out = [kind for kind in (Limit.BRANCH, Limit.ENERGY, Limit.RAMP) if kind in posed.kind]
    for newest in (Limit.OTHER, *left_out):
        left_out = [kind for kind in left_out if kind != newest]
        kept = ~np.isin(posed.kind, left_out)
        answer = _least_shedding(posed, kept)
        if answer.status == "infeasible":
            cause = "a feeder's offer is empty, or a DC line's limits leave no room for its losses"
            if newest == Limit.BRANCH:
                cause = "phase shifts drive more round a loop than its branches' ratings allow; correct the case"
            return TdflexError(f"no dispatch is feasible: {cause}")
        if answer.status != "solved":
            break
        shed_mw, spilled_mw = answer.x[-2 * posed.balance.size :].reshape(2, *posed.balance.shape)
        short_mw = shed_mw - spilled_mw
        if (total_mw := abs(short_mw).sum(axis=1)).max() > NOTICEABLE_MW:
            t = int(np.argmax(total_mw > (1 - 1e-6) * total_mw.max()))
            dual = answer.dual[posed.problem.cones[0].dim :][: kept.sum()]
            binding = np.unique(posed.subject[kept][(posed.kind[kept] == newest) & (dual > NOTICEABLE_DUAL)])
            cause = _cause(posed, newest, t, short_mw[t], binding)
            return TdflexError(f"no dispatch is feasible: in period {t + 1} of the window, {cause}")
    return SolverError(
        f"neither Clarabel nor HiGHS solved the optimal power flow ({status}), and no limit explains it; look in the "
        "case for reactances, costs or limits of extreme size"
    )


def _least_shedding(posed: Posed, kept: np.ndarray) -> Answer:
    """Every bus may shed or spill, and only the `kept` ones of the case's inequalities hold."""
    problem, count = posed.problem, 2 * posed.balance.size
    rows = np.ones(len(problem.h), bool)
    rows[problem.cones[0].dim :][: len(kept)] = kept
    shed = sp.eye_array(len(rows), format="csc")[:, posed.balance.ravel()]
    A = sp.hstack([problem.A, shed, -shed], format="csr")[rows]
    A = sp.vstack([A, -sp.eye_array(count, A.shape[1], k=len(problem.q))])
    q = np.append(np.zeros(len(problem.q)), np.ones(count))
    inequalities = [clarabel.NonnegativeConeT(size) for size in (int(kept.sum()), count)]
    cones = [problem.cones[0], inequalities[0], *problem.cones[2:], inequalities[1]]
    return solve(Problem(sp.csc_array((len(q), len(q))), q, A, np.append(problem.h[rows], np.zeros(count)), cones))


def _cause(posed: Posed, kind: Limit, t: int, short_mw: np.ndarray, binding: np.ndarray) -> str:
    case = posed.case
    if kind == Limit.OTHER:
        return _imbalance(posed, t, short_mw)
    side_mw = max(short_mw.clip(min=0), (-short_mw).clip(min=0), key=lambda each: round(each.sum(), 5))
    fault = f"{side_mw.sum():.4g} MW cannot be {'supplied' if side_mw @ short_mw > 0 else 'absorbed'}"
    if kind == Limit.RAMP:
        return (
            f"{fault}, as {listed(case.gen_names[i] for i in binding)} cannot ramp fast enough. Raise "
            "transmission.ramp_per_hour, or time.horizon so that the change is seen earlier"
        )
    if kind == Limit.ENERGY:
        return (
            f"{fault}, as {listed(case.gen_names[case.stores[i].gen] for i in binding)} runs out of energy or of room "
            "for it. Change its energy or transmission.load_scale, or raise time.horizon"
        )
    largest = np.flatnonzero(side_mw > side_mw.sum() * (0.5 + 1e-3))
    where = "".join(f", most of it at bus {number}" for number in case.bus_numbers(largest))
    return (
        f"{fault}{where}, with {listed(case.branch_names[i] for i in binding)} at the limit. Raise those ratings, "
        "change transmission.load_scale or, if a feeder hangs behind them, its bus or its load_scale"
    )


def _imbalance(posed: Posed, t: int, short_mw: np.ndarray) -> str:
    case = posed.case
    island = case.islands()
    totals_mw = np.bincount(island, short_mw)
    worst = abs(totals_mw).argmax()
    buses, lacking_mw = np.flatnonzero(island == worst), totals_mw[worst]
    gens = np.setdiff1d(np.flatnonzero(island[case.gen_bus] == worst), case.terminals)
    bound_mw = (posed.most_mw if lacking_mw > 0 else posed.least_mw)[t, gens].sum()
    load_mw = case.demand_mw(posed.levels[[t]], buses)[0]
    cause, remedy = imbalance(case, buses, load_mw, bound_mw, lacking_mw > 0)
    if abs(others_mw := bound_mw + lacking_mw - load_mw) > 100 * NOTICEABLE_MW:
        who = "feeders and DC lines" if case.dc_lines else "feeders"
        cause += f", and {who} draw {others_mw:.4g} MW at the {'least' if lacking_mw > 0 else 'most'}"
    return f"{abs(lacking_mw):.4g} MW cannot be {'supplied' if lacking_mw > 0 else 'absorbed'}: {cause}. {remedy}"


def imbalance(case: Case, buses: np.ndarray, load_mw: float, bound_mw: float, short: bool) -> tuple[str, str]:
    """How an island's load lies beyond its generators' maximum or minimum, and the remedy."""
    where = f" in the island of bus {listed(case.bus_numbers(buses), 3)}" * (len(buses) < len(case.load_mw))
    load, bound = f"the load ({load_mw:,.1f} MW)", f"({bound_mw:,.1f} MW)"
    if short:
        verb = "exceeds" if load_mw > bound_mw else "leaves too little of"
        more = ", or add to transmission.available" * bool(case.following)
        remedy = f"Lower transmission.load_scale, transmission.load_profile or a feeder's load_scale{more}"
        return f"{load} {verb} what the generators can give {bound}{where}", remedy
    verb = "exceed" if bound_mw > load_mw else "take up too much of"
    remedy = "Set transmission.minimum_output: relax, or raise transmission.load_profile or transmission.load_scale"
    return f"the generators' minimum outputs {bound} {verb} {load}{where}", remedy
