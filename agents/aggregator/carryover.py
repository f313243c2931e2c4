"""What one window's AC correction hands to the next, which then seldom needs more than one solve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexcore.offers.offer import Offer
from tdflex.agents.aggregator.window import Period, Window
from tdflex.agents.model.feeder_model import FeederModel

MOVED = 0.05  # share of the fleet's range by which a period's centre may leave its linearisation


@dataclass(frozen=True, eq=False)
class Carryover:
    """For the window at `step`: where its periods were linearised, and what its offer turned out to need.

    `about_mw` and `centre` are (T, controls); the offer's centre is given as a share of each control's range, so that
    it suits another hour's sun. `margins` (T, 2, m) and `tilt_mw` (T,) are as in Margins and Window. All fields
    are plain arrays, so that a checkpoint can hold them.
    """

    step: int
    about_mw: np.ndarray
    centre: np.ndarray
    margins: np.ndarray
    tilt_mw: np.ndarray

    @classmethod
    def of(cls, window: Window, offer: Offer, margins: np.ndarray, tilt_mw: np.ndarray) -> "Carryover":
        low, high = window.model.control_range(window.step, window.T)
        centre = np.full_like(low, 0.5)
        np.divide(window.by_period(offer.policy.gamma) - low, high - low, out=centre, where=high > low)
        return cls(window.step, np.array([period.about_mw for period in window.periods]), centre, margins, tilt_mw)

    def overlaps(self, step: int) -> bool:
        return 0 <= step - self.step < len(self.centre)

    def window(
        self, model: FeederModel, step: int, states: np.ndarray, known: Mapping[int, Period]
    ) -> tuple[Window, np.ndarray]:
        """The window at `step`, and margins to try first. Its new periods get what the old last one had."""
        T = len(self.centre)
        ahead = step - self.step + np.arange(model.periods(step, T))
        old = np.minimum(ahead, T - 1)
        low, high = model.control_range(step, len(old))
        centre_mw = low + self.centre[old] * (high - low)
        near = np.abs(centre_mw - self.about_mw[old]).sum(axis=1) <= MOVED * (high - low).sum(axis=1)
        about_mw = np.where((near & (ahead < T))[:, None], self.about_mw[old], centre_mw)
        return replace(Window.at(model, step, states, about_mw, known), tilt_mw=self.tilt_mw[old]), self.margins[old]
