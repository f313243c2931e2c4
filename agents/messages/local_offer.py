"""An offer that never travels over HELICS, and so need not be plain data."""

from typing import Any

from flexcore.offers.sets import FlexibilitySet
from tdflex.agents.messages.schema import Message, OfferMessage


class LocalOffer(Message):
    """Aggregator to operator, within one process: any `FlexibilitySet`, as it is. The baselines send these."""

    flexibility: Any

    @property
    def T(self) -> int:
        return int(self.flexibility.T)

    def flexibility_set(self, hours: float, reserve_price: float | None) -> FlexibilitySet:
        return self.flexibility


AnyOffer = OfferMessage | LocalOffer
