"""Reading on after a fault, so that all of a scenario's input errors are reported at once."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, TypeVar

from flexcore.errors import InputError
from tdflex.federation.scenario.keys import Scenario
from tdflex.feeders.files.error_text import refuse
from tdflex.feeders.series.reading import Series

Result = TypeVar("Result")


class Problems(list[str]):
    def attempt(self, place: str, read: Callable[..., Result], *arguments: Any) -> Result | None:
        try:
            return read(*arguments)
        except InputError as error:
            self.extend(f"{place}{problem}" for problem in error.problems)
            self.notes = (*self.notes, *error.notes)
            return None

    notes: tuple[str, ...] = ()

    def refuse(self, *notes: str) -> None:
        """Raise them all, with what was assumed on the way, which may be their cause."""
        try:
            refuse(self)
        except InputError as error:
            error.notes = (*notes, *self.notes)
            raise

    def check_lag(self, place: str, series: Series, horizon: int) -> None:
        if series.lag is not None and series.lag < horizon:
            self.append(
                f"{place}persistence looks {series.lag} periods back, so a window of {horizon} would be planned on "
                f"values that are still to come; lower time.horizon to {series.lag}, or name a forecast column"
            )


def calendar(scenario: Scenario) -> tuple[list[datetime], int, int]:
    """The periods that some window looks at, their length in minutes, and how many of them are simulated."""
    time = scenario.time
    return time.stamps(time.steps + time.horizon - 1), time.step_minutes, time.steps
