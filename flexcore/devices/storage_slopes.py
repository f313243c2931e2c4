"""Keeping a lossy battery's overestimate of its energy from ruling out the charging that its lower limits call for."""

from dataclasses import dataclass

import numpy as np

ROOM_KEPT = 0.1  # the share of the true room below capacity that the overestimate must leave, as solvers need slack
NEGLIGIBLE_EFFECT = 1e-12  # in MWh for each MW: self-discharge has left nothing of such a period's charge


@dataclass(frozen=True, eq=False)
class ChargingNeed:
    """The limits of a battery that only charges, by c (T,) MW:

        least_mw <= c <= most_mw,        low_mwh <= efficiency per_mw @ c <= high_mwh.

    `per_mw` (T, T) is the energy that would be gained without conversion losses.
    """

    least_mw: np.ndarray
    most_mw: np.ndarray
    per_mw: np.ndarray
    efficiency: float
    low_mwh: np.ndarray
    high_mwh: np.ndarray

    def usable_slopes(self, wanted: np.ndarray) -> np.ndarray:
        """Slopes s (T,) for which some schedule keeps both the lower limits and per_mw @ (s c) <= high_mwh.

        They are the `wanted` ones if those leave room for the least charging that is needed. Otherwise the periods of
        that charging take the slope `efficiency`, which is exact for it.
        """
        charging_mw = self._least_charging_mw(wanted)
        room_mwh = self.high_mwh - self.efficiency * self.per_mw @ charging_mw
        overstated_mwh = self.per_mw @ ((wanted - self.efficiency) * charging_mw)
        if (overstated_mwh <= (1 - ROOM_KEPT) * np.maximum(room_mwh, 0)).all():
            return wanted
        return np.where(charging_mw > 0, self.efficiency, wanted)

    def _least_charging_mw(self, slopes: np.ndarray) -> np.ndarray:
        """Charging (T,) that just meets each lower limit, in the latest of the periods with the least slope."""
        gain_per_mw = self.efficiency * self.per_mw
        has_effect = gain_per_mw > NEGLIGIBLE_EFFECT
        preferred = np.lexsort((-np.arange(len(slopes)), slopes))
        charging_mw = self.least_mw.copy()
        gained_mwh = gain_per_mw @ charging_mw
        for t in np.flatnonzero(self.low_mwh > gained_mwh):
            usable = has_effect[t] & (charging_mw < self.most_mw)
            for period in preferred[usable[preferred]]:
                needed_mw = (self.low_mwh[t] - gained_mwh[t]) / gain_per_mw[t, period]
                if needed_mw <= 0:
                    break
                raised = has_effect[:, period]
                until_full_mw = ((self.high_mwh - gained_mwh)[raised] / gain_per_mw[raised, period]).min()
                unused_mw = self.most_mw[period] - charging_mw[period]
                added_mw = max(min(needed_mw, until_full_mw, unused_mw), 0)
                charging_mw[period] += added_mw
                gained_mwh += added_mw * gain_per_mw[:, period]
        return charging_mw
