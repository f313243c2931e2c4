"""`Operator`: how the feeders' sets become a dispatch and prices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from flexcore.offers.sets import FlexibilitySet, Point
from tdflex.agents.messages.schema import Prices, SystemPeriod
from tdflex.feeders.transmission.ac_flow import AcResult


@dataclass(frozen=True, eq=False)
class Clearing:
    """An operator's decision for a window of T periods.

    Attributes
    ----------
    points : dict of Point
        By feeder, the trajectory that is bought in its set.
    price_per_mwh : dict of (T,) arrays
        By feeder, the price at its bus. After the committed periods, it is the one that is expected.
    cost_per_hour : (T,) array
        The cost of supplying the system, without the feeders' own costs.
    details : any
        Whatever else the operator needs in order to commit it.
    """

    points: dict[str, Point]
    price_per_mwh: dict[str, np.ndarray]
    cost_per_hour: np.ndarray
    details: Any = None


class Operator(Protocol):
    """A market or a dispatch. It sees nothing of a feeder but its set. Feeders are known by their names.

    `GridOperator` solves a DC optimal power flow, and `PriceTaker` buys at given prices. Of a series that has a
    forecast, an operator may use the actual values only up to the last period that the window commits.
    """

    def clear(self, step: int, sets: Mapping[str, FlexibilitySet]) -> Clearing:
        """The cheapest point of each set, for the window at `step`. It commits nothing, and may be called again."""

    def commit(self, step: int, clearing: Clearing, periods: int) -> list[SystemPeriod]:
        """Carry out the first `periods` of a clearing, and report on each."""

    def indicative_prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        """The prices that aggregators are told before they offer, if each feeder is expected to draw `expected_mw`."""

    def known_prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        """The indicative prices by all that the operator itself knows. Central control plans with these."""

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that it carries from one window to the next, for a checkpoint."""

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        """Go on from a checkpoint."""


@runtime_checkable
class AcOperator(Protocol):
    """What an operator must have too for `power_flow: ac`."""

    def ac_flow(self, step: int, drawn_mva: Mapping[str, complex]) -> AcResult:
        """The AC flow of a step that was committed last, with each feeder drawing P + jQ at its bus."""


def hold_last(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """`count` values from position `first` on. Past the end, the last one holds."""
    return values.take(first + np.arange(count), mode="clip")
