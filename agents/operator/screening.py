"""What can be told of a run's dispatch before it starts, from the case and its series alone."""

from collections.abc import Callable

import numpy as np

from flexcore.errors import TdflexError
from tdflex.agents.operator.diagnosis import NOTICEABLE_MW, imbalance
from tdflex.agents.operator.opf import Opf, Supply
from tdflex.feeders.transmission.case import Case


def screen_feasibility(
    case: Case, levels: np.ndarray, available_mw: np.ndarray, ramp_per_period: float | None, when: Callable[[int], str]
) -> list[str]:
    """Why the system alone has no dispatch in some period. Totals are checked in each, and branches at the extremes."""
    opf, island, found = Opf(case, ramp_per_period), case.islands(through_dc_lines=True), []
    following, own = list(case.following.values()), np.ones(len(case.gen_bus), bool)
    own[[*following, *case.terminals]] = False
    for each in np.unique(island):
        buses, here = np.flatnonzero(island == each), island[case.gen_bus] == each
        load_mw, series_mw = case.demand_mw(levels, buses), available_mw[:, here[following]]
        most_mw = case.gen_max_mw[here & own].sum() + series_mw.sum(axis=1)
        least_mw = np.minimum(case.gen_min_mw[following][here[following]], series_mw).sum(axis=1)
        least_mw += case.gen_min_mw[here & own].sum()
        for short, bound_mw, excess_mw in ((True, most_mw, load_mw - most_mw), (False, least_mw, least_mw - load_mw)):
            if count := int((excess_mw > NOTICEABLE_MW).sum()):
                t = int(excess_mw.argmax())
                cause, remedy = imbalance(case, buses, load_mw[t], bound_mw[t], short)
                found.append(
                    f"at {when(t)}, the {'peak' if short else 'worst'} of {count} such periods, {cause}. {remedy}"
                )
        ramp_mw, change_mw = opf.network.ramp_mw[here].sum(), abs(np.diff(load_mw, prepend=load_mw[0]))
        if change_mw.max() > ramp_mw + NOTICEABLE_MW:
            found.append(
                f"at {when(int(change_mw.argmax()))}, the load changes by {change_mw.max():,.1f} MW, and the "
                f"generators can ramp by {ramp_mw:,.1f} MW. Raise transmission.ramp_per_hour"
            )
    load_mw = case.demand_mw(levels)
    extremes = load_mw.argmax(), (load_mw - available_mw.sum(axis=1)).argmax(), load_mw.argmin()
    for t in dict.fromkeys(map(int, extremes)):
        # Stores may hold anything by then, so a period alone says nothing of a case that has some.
        if found or case.stores:
            break
        try:
            opf.clear(levels[[t]], [], supply=Supply(available_mw[[t]]))
        except TdflexError as error:
            found.append(f"at {when(t)}, {str(error).replace(' in period 1 of the window,', '')}")
    return found
