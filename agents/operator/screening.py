"""Finds, before a run starts, periods in which the transmission system alone has no dispatch."""

from collections.abc import Callable

import numpy as np

from flexcore.errors import TdflexError
from tdflex.agents.operator.diagnosis import NOTICEABLE_MW, describe_imbalance
from tdflex.agents.operator.opf import Opf, Supply
from tdflex.feeders.transmission.case import Case

PeriodName = Callable[[int], str]


def screen_feasibility(
    case: Case, levels: np.ndarray, available_mw: np.ndarray, ramp_per_period: float | None, when: PeriodName
) -> list[str]:
    """Warnings of periods that have no dispatch without the feeders.

    Each island's total generation and ramping are checked in every period. Branch limits take a solve, so they are
    checked only in the periods of extreme load.

    Parameters
    ----------
    case : Case
    levels : (periods,) or (periods, areas) array
        Multipliers of the case's loads.
    available_mw : (periods, generators with a series) array
    ramp_per_period : float or None
        The share of its rating by which a generator may move in a period.
    when : callable
        Gives the name of a period in a warning.
    """
    opf = Opf(case, ramp_per_period)
    island = case.islands(through_dc_lines=True)
    warnings = []
    for number in np.unique(island):
        buses = np.flatnonzero(island == number)
        in_island = island[case.gen_bus] == number
        load_mw = case.demand_mw(levels, buses)
        least_mw, most_mw = _total_output_range_mw(case, in_island, available_mw)
        warnings += _imbalance_warnings(case, buses, load_mw, most_mw, when, short=True)
        warnings += _imbalance_warnings(case, buses, load_mw, least_mw, when, short=False)
        warnings += _ramp_warnings(load_mw, opf.grid.ramp_mw[in_island].sum(), when)
    # Stores may hold anything by then, so a period alone says nothing of a case that has some.
    if warnings or case.stores:
        return warnings
    return _dispatch_warnings(opf, levels, available_mw, when)


def _total_output_range_mw(
    case: Case, in_island: np.ndarray, available_mw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most (periods,) that the generators `in_island` give together."""
    has_constant_limits = in_island.copy()
    has_constant_limits[[*case.series_gens, *case.terminals]] = False
    series_in_island = in_island[case.series_gens]
    series_most_mw = available_mw[:, series_in_island]
    series_least_mw = np.minimum(case.gen_min_mw[case.series_gens][series_in_island], series_most_mw)
    least_mw = case.gen_min_mw[has_constant_limits].sum() + series_least_mw.sum(axis=1)
    most_mw = case.gen_max_mw[has_constant_limits].sum() + series_most_mw.sum(axis=1)
    return least_mw, most_mw


def _imbalance_warnings(
    case: Case, buses: np.ndarray, load_mw: np.ndarray, bound_mw: np.ndarray, when: PeriodName, short: bool
) -> list[str]:
    """A warning if the load is ever above `bound_mw` (if `short`) or below it (if not)."""
    excess_mw = load_mw - bound_mw if short else bound_mw - load_mw
    count = int((excess_mw > NOTICEABLE_MW).sum())
    if not count:
        return []
    t = int(excess_mw.argmax())
    cause, remedy = describe_imbalance(case, buses, load_mw[t], bound_mw[t], short)
    extreme = "peak" if short else "worst"
    return [f"at {when(t)}, the {extreme} of {count} such periods, {cause}. {remedy}"]


def _ramp_warnings(load_mw: np.ndarray, ramp_mw: float, when: PeriodName) -> list[str]:
    change_mw = abs(np.diff(load_mw, prepend=load_mw[0]))
    if change_mw.max() > ramp_mw + NOTICEABLE_MW:
        return [
            f"at {when(int(change_mw.argmax()))}, the load changes by {change_mw.max():,.1f} MW, and the "
            f"generators can ramp by {ramp_mw:,.1f} MW. Raise transmission.ramp_per_hour"
        ]
    return []


def _dispatch_warnings(opf: Opf, levels: np.ndarray, available_mw: np.ndarray, when: PeriodName) -> list[str]:
    """A warning for the first without a dispatch of the periods of highest load, highest net load and lowest load."""
    load_mw = opf.case.demand_mw(levels)
    net_load_mw = load_mw - available_mw.sum(axis=1)
    extremes = [int(load_mw.argmax()), int(net_load_mw.argmax()), int(load_mw.argmin())]
    for t in dict.fromkeys(extremes):
        try:
            opf.clear(levels[[t]], [], supply=Supply(available_mw[[t]]))
        except TdflexError as error:
            cause = str(error).replace(" in period 1 of the window,", "")
            return [f"at {when(t)}, {cause}"]
    return []
