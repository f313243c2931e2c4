"""The periods for which a scenario's series are read."""

from datetime import datetime
from typing import NamedTuple

from flexcore.errors import InputError
from tdflex.federation.scenario.keys import Scenario
from tdflex.feeders.series.reading import Series


class Periods(NamedTuple):
    """The three arguments that every reader of series takes, in their order."""

    stamps: list[datetime]  # the start of each period that some window covers
    step_minutes: int
    simulated: int  # how many of the periods are simulated; the last windows look beyond those


def periods_of(scenario: Scenario) -> Periods:
    time = scenario.time
    return Periods(time.stamps(time.steps + time.horizon - 1), time.step_minutes, time.steps)


def check_persistence_lag(series: Series, horizon: int) -> None:
    """Refuse a persistence forecast that would use values from inside the window that it forecasts."""
    if series.lag is not None and series.lag < horizon:
        raise InputError(
            f"persistence looks {series.lag} periods back, so a window of {horizon} would be planned on "
            f"values that are still to come; lower time.horizon to {series.lag}, or name a forecast column"
        )
