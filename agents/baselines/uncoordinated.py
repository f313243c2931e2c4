"""No coordination: each device follows its own rule, and the operator meets the forecast of what that draws."""

import numpy as np

from flexcore.errors import TdflexError
from flexcore.offers.sets import FixedTrajectory
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.plan import Plan
from tdflex.agents.baselines.base import BaselineMethod
from tdflex.agents.messages.local_offer import LocalOffer
from tdflex.agents.messages.schema import Dispatch, OfferLog


class Uncoordinated(BaselineMethod):
    """An `OfferMethod` whose set is one trajectory. It ignores the network's limits, and passes every error on."""

    _plan: Plan

    def offer(self, request: OfferRequest) -> tuple[LocalOffer, OfferLog]:
        step = request.step
        window = self._window(request)
        at_forecast = self.model.uncoordinated(request.states, step, window.T)
        p0_mw = window.ac_p0_mw(at_forecast[:, None])[:, 0]
        if not np.isfinite(p0_mw).all():
            raise TdflexError(f"step {step}: the power flow of feeder {self.model.name} does not converge")
        gamma, L = window.uncoordinated_schedule()
        self._plan = Plan.of_schedule(window, gamma, L, p0_mw, self.rules)
        return LocalOffer(step=step, flexibility=FixedTrajectory(p0_mw)), OfferLog(step=step)

    def disaggregate(self, dispatch: Dispatch) -> Plan:
        return self._plan
