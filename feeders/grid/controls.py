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
    """Voltages or currents, as `base @ x` for the state x.

    Those of a controlled element also have a `change`, whose setting is that of the control named in `follows`.
    """

    base: sparse.csr_array
    change: Change | None = None
    follows: str = ""


@dataclass(frozen=True, eq=False)
class Sensor:
    """Reads the mean, least or greatest magnitude of `phasors`.

    With `current`, it reads reactive power instead: the sum of Im(v conj(i)), where v are the `phasors`.
    """

    phasors: Phasors
    pick: Literal["mean", "min", "max"] = "mean"
    current: Phasors | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """What regulators and capacitors have in common. Its position lies between `lowest` and `highest`.

    Of the controls that want to move, those with the least `delay` do, and then all read their sensors again.
    `admittance` is its change to `Circuit.admittance`, with the rows of held states too. `currents` is its change to
    `Branches.current`.
    """

    name: str
    lowest: float
    highest: float
    start: float  # its position in the base flow
    delay: float
    admittance: Change
    currents: Change

    def setting(self, position: np.ndarray) -> np.ndarray:
        """u, which is zero in the base flow."""
        return position - self.start


@dataclass(frozen=True, eq=False, kw_only=True)
class Regulator(Control):
    """Moves its tap while its sensor reads more than `half_band` from `target`.

    It assumes that each tap adds `per_tap` to the reading, which is negative if a higher tap lowers it. So it needs
    k = round((target - reading) / per_tap) taps, and in one round it moves by

        sign(k) clip(floor(eagerness |k|), 1, most_taps).
    """

    turns_per_tap: float  # as a share of the tapped winding's turns in the base flow
    sensor: Sensor
    target: float
    half_band: float
    per_tap: float
    move_fraction: float = 1.0
    max_taps_per_round: float = 1.0
    stepless: bool = False  # its position is any number, and it moves by (target - reading) / per_tap

    @property
    def effective_half_band(self) -> float:
        """How far from its target its reading can be in equilibrium. It does not move for less than half a tap."""
        return self.half_band if self.stepless else max(self.half_band, abs(self.per_tap) / 2)

    def setting(self, position: np.ndarray) -> np.ndarray:
        """u, where 1 + u is the tapped winding's base turns over its present ones, and scales its rows and columns."""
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
