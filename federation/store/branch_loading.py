"""The transmission branches' loading under the feeders' realized power.

Where the AC transmission flow has converged, the loading is that flow's. Otherwise it is the DC flow's, for each
branch l that the operator watches (see `agents/operator/branch_watch.py`):

    loading_l = |f_l + sum_k s_lk (p_k - d_k)| / F_l

The dispatch gives the branch f_l MW, of its rating F_l. Feeder k is dispatched to draw d_k MW and draws p_k, and s_lk
is the flow's sensitivity to that.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from tdflex.agents.messages.coupling import AcReport
from tdflex.agents.operator.branch_watch import OVERLOADED_PERCENT
from tdflex.federation.store.records import StepRecord

MOST_LISTED = 10  # of the overloaded branches, in a summary


class BranchLoading:
    """Adds up one run's loading and overloads, a step at a time."""

    def __init__(self) -> None:
        self._steps = 0
        self._ac_steps = 0
        self._overloaded_steps = 0
        self._partly_checked_steps = 0
        self._highest_percent = 0.0
        # These two are by the name of a branch that was overloaded.
        self._steps_by_branch: Counter[str] = Counter()
        self._highest_percent_by_branch: dict[str, float] = {}

    def add(self, record: StepRecord) -> None:
        """Add the next step, unless its flows are not known."""
        if record.ac and not record.ac.fault:
            self._add_ac_flow(record.ac)
        else:
            self._add_dc_flow(record)

    def _add_ac_flow(self, ac: AcReport) -> None:
        if not ac.loading_max_percent:  # no branch has a rating
            return
        self._ac_steps += 1
        self._add_step(ac.loading_max_percent, ac.overloaded)

    def _add_dc_flow(self, record: StepRecord) -> None:
        system = record.system
        if not system.watched:
            return
        deviation_mw = {}
        for name, feeder in record.feeders.items():
            if feeder.report.realized_mw is None:
                return
            deviation_mw[name] = feeder.report.realized_mw - feeder.dispatch_mw

        loading_percent: dict[str, float] = {}
        for branch in system.watched:
            change_mw = sum(branch.sensitivity.get(name, 0.0) * mw for name, mw in deviation_mw.items())
            percent = 100 * abs(branch.flow_mw + change_mw) / branch.rating_mw
            # An external operator may give parallel branches one name.
            loading_percent[branch.name] = max(percent, loading_percent.get(branch.name, 0.0))
        self._add_step(max(loading_percent.values()), loading_percent)

        margin_mw = system.unwatched_margin_mw
        if margin_mw is not None and any(abs(mw) > margin_mw for mw in deviation_mw.values()):
            self._partly_checked_steps += 1

    def _add_step(self, highest_percent: float, percent_by_branch: Mapping[str, float]) -> None:
        self._steps += 1
        self._highest_percent = max(self._highest_percent, highest_percent)
        if highest_percent > OVERLOADED_PERCENT:
            self._overloaded_steps += 1
        for name, percent in percent_by_branch.items():
            if percent > OVERLOADED_PERCENT:
                self._steps_by_branch[name] += 1
                self._highest_percent_by_branch[name] = max(percent, self._highest_percent_by_branch.get(name, 0.0))

    def summary(self) -> dict[str, Any] | None:
        """The summary's `branches` entry. None if no branch's loading is known.

        `steps` are those whose flows are known, and `ac_steps` those of them that were solved in AC. In
        `overloaded_steps`, some branch was above `threshold_percent` of its rating. Of the `overloaded_branches`,
        `overloaded` lists the worst first. In `partly_checked_steps`, a feeder deviated by so much that a branch that
        was not watched may have been overloaded.
        """
        if not self._steps:
            return None
        worst_first = sorted(self._highest_percent_by_branch.items(), key=lambda entry: -entry[1])
        return {
            "steps": self._steps,
            "ac_steps": self._ac_steps,
            "loading_max_percent": self._highest_percent,
            "threshold_percent": OVERLOADED_PERCENT,
            "overloaded_steps": self._overloaded_steps,
            "overloaded_branches": len(worst_first),
            "overloaded": [
                {"branch": name, "steps": self._steps_by_branch[name], "loading_max_percent": percent}
                for name, percent in worst_first[:MOST_LISTED]
            ],
            "partly_checked_steps": self._partly_checked_steps,
        }
