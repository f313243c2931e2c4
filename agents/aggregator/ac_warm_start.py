"""What one window's AC correction hands to the next, which then seldom needs more than one solve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexcore.offers.offer import Offer
from tdflex.agents.aggregator.period_model import PeriodModel
from tdflex.agents.aggregator.window import Window
from tdflex.agents.model.feeder_model import FeederModel

RELINEARISE_SHARE = 0.05  # of the fleet's range, by which a period's centre may leave its point of linearisation


@dataclass(frozen=True, eq=False)
class AcWarmStart:
    """Where the window at `step` was linearised, and the corrections that its offer turned out to need.

    Attributes
    ----------
    operating_point : (T, controls) array
        The controls at which each period was linearised.
    centre_share : (T, controls) array
        The offer's centre as a share of each control's range, so that it suits another hour's PV availability.
    backoffs_pu : (T, 2, m) array
    sensitivity_offset_mw : (T,) array
    """

    step: int
    operating_point: np.ndarray
    centre_share: np.ndarray
    backoffs_pu: np.ndarray
    sensitivity_offset_mw: np.ndarray

    @classmethod
    def of(cls, window: Window, offer: Offer, backoffs_pu: np.ndarray, offset_mw: np.ndarray) -> "AcWarmStart":
        lowest, highest = window.model.control_range(window.step, window.T)
        centre = window.by_period(offer.policy.gamma)
        centre_share = np.full_like(lowest, 0.5)  # for controls with no range
        np.divide(centre - lowest, highest - lowest, out=centre_share, where=highest > lowest)
        operating_point = np.array([period.operating_point for period in window.periods])
        return cls(window.step, operating_point, centre_share, backoffs_pu, offset_mw)

    @property
    def T(self) -> int:
        return len(self.centre_share)

    def overlaps(self, step: int) -> bool:
        """Whether the window at `step` begins within this one."""
        return 0 <= step - self.step < self.T

    def window(self, model: FeederModel, step: int, states: np.ndarray, known: Mapping[int, PeriodModel]) -> Window:
        """The window at `step`, linearised about the last offer's centre, with its sensitivity offset.

        A period keeps its point of linearisation while the centre is near it, so that its `known` model can be reused.
        """
        periods = model.periods(step, self.T)
        source = self._source_periods(step, periods)
        lowest, highest = model.control_range(step, periods)
        centre = lowest + self.centre_share[source] * (highest - lowest)

        moved = np.abs(centre - self.operating_point[source]).sum(axis=1)
        near = moved <= RELINEARISE_SHARE * (highest - lowest).sum(axis=1)
        shared = step + np.arange(periods) < self.step + self.T
        operating_point = np.where((near & shared)[:, None], self.operating_point[source], centre)
        window = Window.at(model, step, states, operating_point, known)
        return replace(window, sensitivity_offset_mw=self.sensitivity_offset_mw[source])

    def backoffs_pu_at(self, window: Window) -> np.ndarray:
        """The back-offs to try first in a later window."""
        return self.backoffs_pu[self._source_periods(window.step, window.T)]

    def _source_periods(self, step: int, periods: int) -> np.ndarray:
        """For each period of a later window, the one of this window that it starts from: itself, or else the last."""
        return np.minimum(step - self.step + np.arange(periods), self.T - 1)

    def state_dict(self) -> dict[str, Any]:
        """Its keys are stored in run folders, so they never change."""
        return {
            "step": self.step,
            "about_mw": self.operating_point,
            "centre": self.centre_share,
            "margins": self.backoffs_pu,
            "tilt_mw": self.sensitivity_offset_mw,
        }

    @classmethod
    def from_state_dict(cls, saved: Mapping[str, Any]) -> "AcWarmStart":
        return cls(saved["step"], saved["about_mw"], saved["centre"], saved["margins"], saved["tilt_mw"])
