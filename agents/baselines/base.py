"""What the baselines' offer methods share."""

import numpy as np

from tdflex.agents.aggregator.method import OfferMethod, OfferRequest
from tdflex.agents.aggregator.period_model import PeriodModel
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.model.feeder_model import FeederModel


class BaselineMethod(OfferMethod):
    """Each window is linearised mid-range, and no result of one is carried to the next."""

    needs_prices = False

    def __init__(self, model: FeederModel, rules: OfferRules) -> None:
        self.model = model
        self.rules = rules
        self._period_models: dict[int, PeriodModel] = {}  # the last window's, which only save time

    def _window(self, request: OfferRequest) -> Window:
        window = Window.of(self.model, request.step, request.states, self.rules.horizon, self._period_models)
        self._period_models = window.periods_by_step()
        return window

    def state_dict(self) -> dict[str, np.ndarray]:
        return {}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        """There is nothing to load."""
