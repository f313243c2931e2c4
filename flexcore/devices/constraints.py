"""The rows that one device gives a problem, and those of the commonest case: a state that one control drives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

THIN = 1e-6  # a range narrower than this share of the device's own is taken as a point

Limit = Literal["low", "high", "end_low"]  # of a device's Dynamics


@dataclass(frozen=True, eq=False)
class Band:
    """A row for each of T periods: lower <= the sum of weights[c] @ (control c in each period) <= upper.

    Each weight is (T, T). `name` completes "the device's ...". `per_pv_error` (T,) multiplies the sun's error in the
    row's own period, and adds to the sum.
    """

    name: str
    weights: Mapping[int, np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    per_pv_error: np.ndarray | None = None

    @classmethod
    def bounds(cls, name: str, control: int, lower: np.ndarray, upper: np.ndarray) -> "Band":
        """The range of one control. The fast solver needs one for each."""
        return cls(name, {control: np.eye(len(lower))}, lower, upper)


@dataclass(frozen=True, eq=False)
class DeviceConstraints:
    """`unreachable` says, after the device's name, which of its limits is out of its reach.

    The device costs the sum of its `charges`. `stored_mwh` (T,), by control, is the energy that it gains by the end.
    """

    bands: tuple[Band, ...]
    unreachable: str = ""
    charges: tuple["Charge", ...] = ()
    stored_mwh: Mapping[int, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Charge:
    """A cost in each period: `price` times whatever is above zero of the weighted controls plus `offset`."""

    price: float
    weights: Mapping[int, np.ndarray]
    offset: np.ndarray


@dataclass(frozen=True)
class Dynamics:
    """state[t] = keep * state[t-1] + gain * p[t] + drift[t], within [low, high] and ending at `end_low` or above.

    `gain` is one number, or one for each period.
    """

    keep: float
    gain: Any
    drift: np.ndarray
    low: float
    high: float
    end_low: float

    def advance(self, state: Any, p_mw: Any, t: int) -> Any:
        return self.keep * state + (self.gain[t] if np.ndim(self.gain) else self.gain) * p_mw + self.drift[t]

    def response(self, state: float) -> tuple[np.ndarray, np.ndarray]:
        """The states (T,) with no power, and what each period's power adds to them (T, T)."""
        periods = np.arange(len(self.drift))
        memory = np.tril(self.keep ** np.abs(np.subtract.outer(periods, periods)))
        return memory @ self.drift + self.keep ** (periods + 1) * state, self.gain * memory

    def first_missed(self, state: float, p_low: np.ndarray, p_high: np.ndarray) -> tuple[int, Limit] | None:
        """The first period in which no schedule keeps the state within its band, over however many there are."""
        pushes = np.sort([self.gain * p_low, self.gain * p_high], axis=0) + self.drift
        low, high, thin = state, state, THIN * (self.high - self.low)
        for t, (least, most) in enumerate(pushes.T.tolist()):
            low, high = max(self.keep * low + least, self.low), min(self.keep * high + most, self.high)
            if low > high + thin:
                return t, "high" if low > self.high else "low"
        return None


def reachable(
    dynamics: Dynamics, state: float, p_low: np.ndarray, p_high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Limit | None]:
    """The ranges (2, T) of power and of state that some feasible schedule takes, and the first limit out of reach.

    This changes no feasible set, but shows the solvers what is fixed or nearly so. A limit out of reach gives way to
    the nearest reachable state, so that one stranded device does not cost the feeder its whole offer.
    """
    T, keep, span = len(p_low), dynamics.keep, dynamics.high - dynamics.low
    push_low, push_high = (np.sort([dynamics.gain * p_low, dynamics.gain * p_high], axis=0) + dynamics.drift).tolist()
    low, high, missed = [float(state)], [float(state)], list[Limit]()
    for t in range(T):
        least, most = keep * low[t] + push_low[t], keep * high[t] + push_high[t]
        floor = max(dynamics.low, dynamics.end_low) if t == T - 1 else dynamics.low
        gaps: dict[Limit, float] = {"high": least - dynamics.high, "low": dynamics.low - most, "end_low": floor - most}
        missed += [limit for limit, gap in gaps.items() if gap > THIN * span]
        low.append(min(max(floor, least), most))
        high.append(max(min(dynamics.high, most), least))
    for t in range(T - 1, 0, -1):
        low[t] = min(max(low[t], (low[t + 1] - push_high[t]) / keep), high[t])
        high[t] = max(min(high[t], (high[t + 1] - push_low[t]) / keep), low[t])
    states = np.array([low, high])
    steps = (states[:, 1:] - keep * states[::-1, :-1] - dynamics.drift) / dynamics.gain
    power = np.clip(np.sort(steps, axis=0), p_low, p_high)
    thin = power[1] - power[0] < THIN * (p_high - p_low)
    power[:, thin] = power[:, thin].mean(axis=0)
    # A state that the power's own range already confines needs no row, and would make a redundant equality.
    states = states[:, 1:]
    states[:, np.logical_and.accumulate(thin)] = [[-np.inf], [np.inf]]
    return power, states, next(iter(missed), None)
