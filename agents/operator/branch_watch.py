"""Chooses the branches that the feeders' deviations from their dispatch could overload first.

The operator never hears what the feeders really draw, and the recorder does not know the network. So each period's
report lists a few branches, with all that is needed to add the deviations to their flows.

Branch l is dispatched to carry f_l MW, has the rating F_l, and carries s_lk MW more for each MW more that feeder k
draws. It cannot be overloaded while no feeder deviates by more than its margin

    m_l = (OVERLOADED_PERCENT F_l / 100 - |f_l|) / sum_k |s_lk|    in MW.

The MOST_WATCHED branches of least margin are listed, so a report's size does not grow with the case. The most loaded of
the others is listed too, as it may have the system's highest loading. An overload can be missed only in a step in which
some feeder deviates by more than the least margin that is left out, and the report states that margin.
"""

from collections.abc import Mapping

import numpy as np

from tdflex.agents.messages.schema import WatchedBranch
from tdflex.feeders.transmission.case import Case
from tdflex.feeders.transmission.sensitivities import flow_sensitivities

# A dispatch that counts as delivered may be missed by 0.5% of a feeder's peak load. On a congested branch that
# supplies only that feeder, this is about the same share of its rating.
OVERLOADED_PERCENT = 100.5
MOST_WATCHED = 8
SENSITIVITY_DECIMALS = 6  # a watt for each MW; what rounds to zero is not stored


class BranchWatch:
    """The rated branches of a case. `buses` gives the position of each feeder's bus, by the feeder's name."""

    def __init__(self, case: Case, buses: Mapping[str, int]) -> None:
        self._case = case
        self._feeders = list(buses)
        sensitivities = flow_sensitivities(case, list(buses.values()))
        if sensitivities is None:
            self._rated = np.zeros(0, int)
            self._sensitivities = np.zeros((0, len(buses)))
        else:
            self._rated = np.flatnonzero(np.isfinite(case.limit_mw) & (case.limit_mw > 0))
            self._sensitivities = sensitivities[self._rated].round(SENSITIVITY_DECIMALS)
        self._total_sensitivity = abs(self._sensitivities).sum(axis=1)

    def choose(self, flow_mw: np.ndarray) -> tuple[list[WatchedBranch], float | None]:
        """The branches to list for one period.

        Parameters
        ----------
        flow_mw : (branches,) array
            The dispatch's flows.

        Returns
        -------
        list of WatchedBranch
        float or None
            The least margin of the others, in MW. None if no feeder moves the flow of any of them.
        """
        rating_mw = self._case.limit_mw[self._rated]
        carried_mw = abs(flow_mw[self._rated])
        headroom_mw = OVERLOADED_PERCENT / 100 * rating_mw - carried_mw
        is_moved = self._total_sensitivity > 0
        margin_mw = np.full(len(rating_mw), np.inf)
        margin_mw[is_moved] = headroom_mw[is_moved] / self._total_sensitivity[is_moved]

        by_margin = np.argsort(margin_mw, kind="stable")
        chosen = [k for k in by_margin[:MOST_WATCHED].tolist() if is_moved[k]]
        others = by_margin[len(chosen) :]
        if len(others):
            most_loaded = (carried_mw / rating_mw)[others].argmax()
            chosen.append(others[most_loaded])
            others = np.delete(others, most_loaded)

        least_margin_mw = float(margin_mw[others].min(initial=np.inf))
        watched = [self._watched(k, flow_mw) for k in chosen]
        return watched, least_margin_mw if np.isfinite(least_margin_mw) else None

    def _watched(self, k: int, flow_mw: np.ndarray) -> WatchedBranch:
        """The entry of the k-th rated branch."""
        branch = self._rated[k]
        by_feeder = zip(self._feeders, self._sensitivities[k].tolist(), strict=True)
        return WatchedBranch(
            name=self._case.branch_names[branch],
            flow_mw=flow_mw[branch],
            rating_mw=self._case.limit_mw[branch],
            sensitivity={feeder: value for feeder, value in by_feeder if value},
        )
