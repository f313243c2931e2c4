"""A state that one power drives linearly, as the aggregator models stored energy and indoor temperature."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

TOLERANCE = 1e-6  # a gap or a range smaller than this share of the device's whole range counts as zero
OVERSIZED = 100  # times the power that takes the state across its range in one period

StateLimit = Literal["low", "high", "end_low"]  # the name of a field of Dynamics


@dataclass(frozen=True, eq=False)
class Reachable:
    """The values that a device's feasible schedules can take.

    Attributes
    ----------
    p_mw : (2, T) array
        The lowest and the highest power in each period.
    state : (2, T) array
        The lowest and the highest state at the end of each period. They are infinite where no constraint is needed.
    missed : str or None
        The first limit that no schedule can keep.
    """

    p_mw: np.ndarray
    state: np.ndarray
    missed: StateLimit | None


@dataclass(frozen=True)
class Dynamics:
    """The law and the limits of a state x that a power p, in MW, drives over T periods:

        x_t = retention x_{t-1} + gain_t p_t + drift_t,        low <= x_t <= high,        x_T >= end_low.

    `gain` is one number or (T,), and is never zero. `drift` is (T,), and `retention` is positive.
    """

    retention: float
    gain: float | np.ndarray
    drift: np.ndarray
    low: float
    high: float
    end_low: float

    def gain_at(self, t: int) -> float:
        return self.gain[t] if isinstance(self.gain, np.ndarray) else self.gain

    def advance(self, state: float, p_mw: float, t: int) -> float:
        """The state at the end of period t, from the state at its start."""
        return self.retention * state + self.gain_at(t) * p_mw + self.drift[t]

    def unrolled(self, state: float) -> tuple[np.ndarray, np.ndarray]:
        """The states as an affine function of the powers, x = idle + per_mw @ p, from x_0 = `state`:

            idle_t = retention^t x_0 + sum_{s <= t} retention^(t - s) drift_s,
            per_mw[t, s] = retention^(t - s) gain_s    for s <= t.

        Returns `idle` (T,) and `per_mw` (T, T).
        """
        periods = np.arange(len(self.drift))
        lag = np.abs(np.subtract.outer(periods, periods))
        decay = np.tril(self.retention**lag)
        idle = decay @ self.drift + self.retention ** (periods + 1) * state
        return idle, self.gain * decay

    def first_missed(self, state: float, p_low: np.ndarray, p_high: np.ndarray) -> tuple[int, StateLimit] | None:
        """The first period in which no schedule keeps the state between `low` and `high`, and the limit it misses.

        This is for a whole study, so `end_low` plays no part.
        """
        tolerance = TOLERANCE * (self.high - self.low)
        lowest = highest = state
        for t, (least_input, most_input) in enumerate(zip(*self._input_range(p_low, p_high), strict=True)):
            lowest = max(self.retention * lowest + least_input, self.low)
            highest = min(self.retention * highest + most_input, self.high)
            if lowest > highest + tolerance:
                return t, "high" if lowest > self.high else "low"
        return None

    def reachable(self, state: float, p_low: np.ndarray, p_high: np.ndarray) -> Reachable:
        """Tighten the bounds on power and state to the values that some feasible schedule takes.

        Intervals of the state are propagated forwards from x_0 = `state`, and then backwards from the last period.
        This changes no feasible set, but shows the solvers what is fixed or nearly so. A limit that is out of reach
        gives way to the nearest reachable state, so that one such device does not cost the feeder its whole offer.

        Parameters
        ----------
        state : float
            The state before the first period.
        p_low, p_high : (T,) arrays
            The bounds on power, in MW.
        """
        least_input, most_input = self._input_range(p_low, p_high)
        lowest, highest, missed = self._propagate_forwards(state, least_input, most_input)

        # Backwards: keep only the states from which the next period's interval can be reached.
        for t in range(len(p_low) - 1, 0, -1):
            needed = (lowest[t + 1] - most_input[t]) / self.retention
            allowed = (highest[t + 1] - least_input[t]) / self.retention
            lowest[t] = min(max(lowest[t], needed), highest[t])
            highest[t] = max(min(highest[t], allowed), lowest[t])

        # The extreme powers lead from the highest state to the next lowest, and from the lowest to the next highest.
        states = np.array([lowest, highest])
        after = states[:, 1:]
        opposite_before = states[::-1, :-1]
        extreme_mw = (after - self.retention * opposite_before - self.drift) / self.gain
        p_mw = np.clip(np.sort(extreme_mw, axis=0), p_low, p_high)
        # A rating far beyond the power that crosses the state's whole range says nothing of what is small.
        crossing_mw = (self.high - self.low) / np.abs(self.gain)
        fixed = p_mw[1] - p_mw[0] < TOLERANCE * np.minimum(p_high - p_low, OVERSIZED * crossing_mw)
        p_mw[:, fixed] = p_mw[:, fixed].mean(axis=0)

        # While every power so far is fixed, so is the state. A constraint on it would be a redundant equality.
        fixed_so_far = np.logical_and.accumulate(fixed)
        after[:, fixed_so_far] = [[-np.inf], [np.inf]]
        return Reachable(p_mw, after, missed)

    def _input_range(self, p_low: np.ndarray, p_high: np.ndarray) -> list[list[float]]:
        """The least and the most of gain_t p_t + drift_t. They are lists, which loops read faster than arrays."""
        by_power = np.sort([self.gain * p_low, self.gain * p_high], axis=0)
        return (by_power + self.drift).tolist()

    def _propagate_forwards(
        self, state: float, least_input: list[float], most_input: list[float]
    ) -> tuple[list[float], list[float], StateLimit | None]:
        """The lowest and the highest of x_0 to x_T within the limits so far, and the first limit out of reach."""
        T = len(least_input)
        tolerance = TOLERANCE * (self.high - self.low)
        lowest = [float(state)]
        highest = [float(state)]
        missed: StateLimit | None = None
        for t in range(T):
            least = self.retention * lowest[t] + least_input[t]
            most = self.retention * highest[t] + most_input[t]
            floor = max(self.low, self.end_low) if t == T - 1 else self.low
            if missed is None:
                if least - self.high > tolerance:
                    missed = "high"
                elif self.low - most > tolerance:
                    missed = "low"
                elif floor - most > tolerance:
                    missed = "end_low"
            lowest.append(min(max(floor, least), most))
            highest.append(max(min(self.high, most), least))
        return lowest, highest, missed
