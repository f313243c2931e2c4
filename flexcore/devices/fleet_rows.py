"""The rows that a fleet of devices contributes to a problem. Control (device d, period t) is number d T + t."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexcore.devices.base import Device, Dynamics, Limit, Weather
from flexcore.problems.problem import Problem, RowBlock, tidy

THIN = 1e-6  # a range narrower than this share of the device's own is taken as a point


@dataclass(frozen=True, eq=False)
class NetworkPeriod:
    """One period's linear network model, for set-points p (n,) and load error zeta (K,).

    lower <= W p + Theta zeta <= upper, and p0 = D p + B zeta + b. W may be a LinearOperator.
    """

    W: object
    Theta: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    D: np.ndarray
    B: np.ndarray
    b: float


@dataclass(frozen=True, eq=False)
class FleetRows:
    """lower <= W p <= upper; `limit` indexes `names`. `stranded` says which limits are out of a device's reach."""

    W: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    limit: np.ndarray
    names: tuple[str, ...]
    stranded: tuple[str, ...]

    @classmethod
    def of(cls, devices: Sequence[Device], states: np.ndarray, weather: Weather) -> "FleetRows":
        T, blocks, lower, upper, names, stranded = len(weather.pv_pu), [], [], [], [], []
        lag = np.subtract.outer(np.arange(T), np.arange(T))
        for device, state in zip(devices, states, strict=True):
            p_low, p_high = device.power_range(weather)
            names.append(f"{device.name}'s power")
            if (dynamics := device.dynamics(weather)) is None:
                blocks.append(np.eye(T))
                lower += [p_low]
                upper += [p_high]
                continue
            (p_low, p_high), (low, high), missed = _reachable(dynamics, state, p_low, p_high)
            memory = np.tril(dynamics.keep ** np.abs(lag))
            idle = memory @ dynamics.drift + dynamics.keep ** np.arange(1, T + 1) * state
            blocks.append(np.vstack([np.eye(T), dynamics.gain * memory]))
            lower += [p_low, low - idle]
            upper += [p_high, high - idle]
            names.append(f"{device.name}'s {device.state_name}")
            stranded += [f"{device.name} {device.out_of_reach(missed)}"] if missed else []
        limit = np.repeat(np.arange(len(names)), T)
        W = _block_diagonal(blocks)
        return cls(W, np.concatenate(lower), np.concatenate(upper), limit, tuple(names), tuple(stranded))

    def problem(self, periods: Sequence[NetworkPeriod], network_names: Sequence[str]) -> Problem:
        T, K = len(periods), len(periods[0].B)
        count = self.W.shape[1] // T
        controls = [t + T * np.arange(count) for t in range(T)]
        where = np.repeat(np.arange(T), count), np.concatenate(controls)
        return Problem(
            W=self.W,
            Theta=sp.csr_array((self.W.shape[0], K * T)),
            lower=np.concatenate([self.lower, *(period.lower for period in periods)]),
            upper=np.concatenate([self.upper, *(period.upper for period in periods)]),
            D=tidy(sp.coo_array((np.concatenate([period.D for period in periods]), where), shape=(T, count * T))),
            B=_block_diagonal([period.B[None] for period in periods]),
            b=np.array([period.b for period in periods]),
            period=np.tile(np.arange(1, T + 1), count),
            device=np.repeat(np.arange(1, count + 1), T),
            blocks=tuple(RowBlock(t + 1, controls[t], period.W, period.Theta) for t, period in enumerate(periods)),
            limit=np.concatenate([self.limit, np.tile(len(self.names) + np.arange(len(network_names)), T)]),
            limit_names=(*self.names, *network_names),
        )


def _block_diagonal(blocks: Sequence[np.ndarray]) -> sp.csr_array:
    """For dense blocks of one width. scipy's takes longer to convert them one by one than a short solve does."""
    stacked, width = sp.coo_array(np.vstack(blocks)), blocks[0].shape[1]
    first = np.repeat(width * np.arange(len(blocks)), [len(block) for block in blocks])
    where = stacked.row, stacked.col + first[stacked.row]
    return tidy(sp.coo_array((stacked.data, where), shape=(len(first), width * len(blocks))))


def _reachable(
    dynamics: Dynamics, state: float, p_low: np.ndarray, p_high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Limit | None]:
    """The ranges (2, T) of power and of state that some feasible schedule takes, and the first limit out of reach.

    This changes no feasible set, but shows the solvers what is fixed or nearly so. A limit out of reach gives way to
    the nearest reachable state, so that one stranded device does not cost the feeder its whole offer.
    """
    T, keep, span = len(p_low), dynamics.keep, dynamics.high - dynamics.low
    push_low, push_high = np.sort([dynamics.gain * p_low, dynamics.gain * p_high], axis=0) + dynamics.drift
    low, high, missed = [state], [state], list[Limit]()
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
