"""What a scheme did to its feeders, as realized."""

from collections.abc import Mapping

from tdflex.agents.messages.schema import Inventory
from tdflex.federation.store.records import StepRecord


class Impact:
    def __init__(self, inventories: Mapping[str, Inventory], hours: float) -> None:
        pass

    def add(self, record: StepRecord) -> None:
        pass
