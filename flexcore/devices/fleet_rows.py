"""The rows that a fleet of devices contributes to a problem. The fleet's control c in period t is number c T + t."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from flexcore.devices.base import Device, Weather
from flexcore.devices.rows import Band
from flexcore.problems.problem import Problem, RowBlock, tidy


@dataclass(frozen=True, eq=False)
class NetworkPeriod:
    """One period's linear network model, for controls p (width,) and load error zeta (K,).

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
    """lower <= W p <= upper; `limit` indexes `names`. `stranded` says which limits are out of a device's reach.

    `owner` is the device of each of a period's controls, and `per_sun` what the sun's error adds to each row.
    """

    W: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    limit: np.ndarray
    names: tuple[str, ...]
    stranded: tuple[str, ...]
    owner: np.ndarray
    per_sun: np.ndarray

    @classmethod
    def of(cls, devices: Sequence[Device], states: np.ndarray, weather: Weather) -> "FleetRows":
        T, bands, names, stranded, owner = len(weather.pv_pu), list[Band](), [], [], list[int]()
        weights, corners = list[np.ndarray](), []  # each T by T block, and its first row and column in units of T
        for d, (device, state) in enumerate(zip(devices, states, strict=True)):
            own = device.rows(state, weather)
            for band in own.bands:
                weights += band.weights.values()
                corners += [(len(bands), len(owner) + control) for control in band.weights]
                bands.append(band)
                names.append(f"{device.name}'s {band.name}")
            stranded += [f"{device.name} {own.stranded}"] if own.stranded else []
            owner += [d] * len(device.controls)
        stacked = np.array(weights)
        block, row, column = np.nonzero(stacked)
        where = T * np.array(corners)[block].T + [row, column]
        W = tidy(sp.coo_array((stacked[block, row, column], where), shape=(T * len(bands), T * len(owner))))
        lower, upper = np.concatenate([band.lower for band in bands]), np.concatenate([band.upper for band in bands])
        per_sun = np.concatenate([np.zeros(T) if band.per_sun is None else band.per_sun for band in bands])
        limit = np.repeat(np.arange(len(bands)), T)
        return cls(W, lower, upper, limit, tuple(names), tuple(stranded), np.array(owner), per_sun)

    def problem(
        self, periods: Sequence[NetworkPeriod], network_names: Sequence[str], sun_axis: int | None = None
    ) -> Problem:
        T, K = len(periods), len(periods[0].B)
        count = self.W.shape[1] // T
        controls = [t + T * np.arange(count) for t in range(T)]
        where = np.repeat(np.arange(T), count), np.concatenate(controls)
        rows = np.arange(len(self.per_sun))
        Theta = sp.coo_array((self.per_sun, (rows, K * (rows % T) + (sun_axis or 0))), shape=(len(rows), K * T))
        return Problem(
            W=self.W,
            Theta=tidy(Theta),
            lower=np.concatenate([self.lower, *(period.lower for period in periods)]),
            upper=np.concatenate([self.upper, *(period.upper for period in periods)]),
            D=tidy(sp.coo_array((np.concatenate([period.D for period in periods]), where), shape=(T, count * T))),
            B=tidy(block_diag(*(period.B for period in periods))),
            b=np.array([period.b for period in periods]),
            period=np.tile(np.arange(1, T + 1), count),
            device=np.repeat(self.owner + 1, T),
            blocks=tuple(RowBlock(t + 1, controls[t], period.W, period.Theta) for t, period in enumerate(periods)),
            limit=np.concatenate([self.limit, np.tile(len(self.names) + np.arange(len(network_names)), T)]),
            limit_names=(*self.names, *network_names),
        )
