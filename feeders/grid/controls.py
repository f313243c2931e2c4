"""Regulators, tap changers and switched capacitors, as a reader describes them.

A control has a *position*: its tap, or how many of its capacitor's steps are in. The circuit's matrices are those of
the base flow. Away from it each is `base + u first + u^2 second`, where u is the control's `setting` of its position.
That form is exact for a winding whose turns change, and for a capacitor with equal steps.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Change:
    """What a control's setting u adds to a matrix whose columns are the circuit's states: u first + u^2 second."""

    first: sparse.csr_array
    second: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Phasors:
    """Voltages or currents as rows over the states. Those of a controlled element `change` with control `follows`."""

    base: sparse.csr_array
    change: Change | None = None
    follows: str = ""


@dataclass(frozen=True, eq=False)
class Sensor:
    """Reads the mean, least or greatest size of `phasors`. With `current`, it reads the sum of Im(v conj(i))."""

    phasors: Phasors
    pick: Literal["mean", "min", "max"] = "mean"
    current: Phasors | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """Of the controls that want to move, those with the least `delay` do, and then all look again.

    `admittance` is in the units of the circuit's, and has the rows of held states too. `currents` is in those of
    its branches' `current`.
    """

    name: str
    lowest: float
    highest: float
    start: float  # its position in the base flow
    delay: float
    admittance: Change
    currents: Change

    def setting(self, position: np.ndarray) -> np.ndarray:
        return position - self.start


@dataclass(frozen=True, eq=False, kw_only=True)
class Regulator(Control):
    """Moves its tap while its sensor reads more than `half_band` from `target`.

    It takes each tap to add `per_tap` to the reading, which is negative if a higher tap lowers it. Of the whole taps
    that it then lacks it makes `eagerness`, rounded down, but at least one and at most `most_taps`.
    """

    turns_per_tap: float  # as a share of the tapped winding's turns in the base flow
    sensor: Sensor
    target: float
    half_band: float
    per_tap: float
    eagerness: float = 1.0
    most_taps: float = 1.0
    stepless: bool = False  # its position is any number, and it moves by all that it lacks

    @property
    def resting_band(self) -> float:
        """How far from its target it may rest: it does not move for less than half a tap."""
        return self.half_band if self.stepless else max(self.half_band, abs(self.per_tap) / 2)

    def setting(self, position: np.ndarray) -> np.ndarray:
        """The tapped winding's rows and columns are multiplied by 1 + u."""
        return 1 / (1 + self.turns_per_tap * (position - self.start)) - 1


@dataclass(frozen=True, eq=False)
class Trigger:
    """Calls for a `move` of 1 or -1 steps while its sensor reads `above` its threshold, or else below it."""

    sensor: Sensor
    above: bool
    threshold: float
    move: int
    delay: float | None = None  # where it differs from its capacitor's


@dataclass(frozen=True, eq=False, kw_only=True)
class Capacitor(Control):
    """Obeys the first of its `triggers` that calls for a move that it can make.

    Once it has switched off altogether, its next step in waits `dead_time` longer, so other controls move first.
    """

    triggers: tuple[Trigger, ...]
    dead_time: float = 0.0
