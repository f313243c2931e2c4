"""The rows that a fleet of devices contributes to a problem. The fleet's control c in period t is number c T + t."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from flexcore.devices.base import Device, Forecast
from flexcore.devices.constraints import Band, DeviceConstraints
from flexcore.problems.costs import Costs
from flexcore.problems.matrices import tidy
from flexcore.problems.problem import ConstraintBlock, Problem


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
class FleetConstraints:
    """lower <= W p <= upper; `limit` indexes `names`. `unreachable` says which limits are out of a device's reach.

    `owner` is the device of each of a period's controls, and `per_pv_error` what the sun's error adds to each row.
    """

    W: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    limit: np.ndarray
    names: tuple[str, ...]
    unreachable: tuple[str, ...]
    owner: np.ndarray
    per_pv_error: np.ndarray
    own: tuple[DeviceConstraints, ...]

    @classmethod
    def of(cls, devices: Sequence[Device], states: np.ndarray, forecast: Forecast) -> "FleetConstraints":
        T, bands, names, unreachable, owner = len(forecast.pv_pu), list[Band](), [], [], list[int]()
        placed, constraints = (
            [],
            tuple(device.constraints(state, forecast) for device, state in zip(devices, states, strict=True)),
        )
        for d, (device, own) in enumerate(zip(devices, constraints, strict=True)):
            bands += own.bands
            placed += [(len(owner), band.weights) for band in own.bands]
            names += [f"{device.name}'s {band.name}" for band in own.bands]
            unreachable += [f"{device.name} {own.unreachable}"] if own.unreachable else []
            owner += [d] * len(device.controls)
        lower, upper = np.concatenate([band.lower for band in bands]), np.concatenate([band.upper for band in bands])
        per_pv_error = np.concatenate(
            [np.zeros(T) if band.per_pv_error is None else band.per_pv_error for band in bands]
        )
        limit, W = np.repeat(np.arange(len(bands)), T), _matrix(placed, T, len(owner))
        return cls(W, lower, upper, limit, tuple(names), tuple(unreachable), np.array(owner), per_pv_error, constraints)

    def costs(self, hours: float, stored_value: float, reserve_price: float | None) -> Costs:
        """For periods of `hours`, where energy that is stored at the end is worth `stored_value` a MWh."""
        width, firsts = len(self.owner), np.searchsorted(self.owner, np.arange(len(self.own)))
        T, charges = (
            self.W.shape[1] // width,
            [(first, each) for first, own in zip(firsts, self.own, strict=True) for each in own.charges],
        )
        stored_mwh = np.zeros((width, T))
        for first, own in zip(firsts, self.own, strict=True):
            for control, gained in own.stored_mwh.items():
                stored_mwh[first + control] = gained
        M = _matrix([(first, each.weights) for first, each in charges], T, width)
        offset, price = (
            np.ravel([each.offset for _, each in charges]),
            np.repeat([each.price for _, each in charges], T),
        )
        return Costs(-stored_value / hours * stored_mwh.ravel(), M, offset, price / hours, reserve_price)

    def problem(
        self, periods: Sequence[NetworkPeriod], network_names: Sequence[str], pv_axis: int | None = None
    ) -> Problem:
        T, K = len(periods), len(periods[0].B)
        count = self.W.shape[1] // T
        controls = [t + T * np.arange(count) for t in range(T)]
        where = np.repeat(np.arange(T), count), np.concatenate(controls)
        constraints = np.arange(len(self.per_pv_error))
        Theta = sp.coo_array(
            (self.per_pv_error, (constraints, K * (constraints % T) + (pv_axis or 0))), shape=(len(constraints), K * T)
        )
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
            blocks=tuple(
                ConstraintBlock(t + 1, controls[t], period.W, period.Theta) for t, period in enumerate(periods)
            ),
            limit=np.concatenate([self.limit, np.tile(len(self.names) + np.arange(len(network_names)), T)]),
            limit_names=(*self.names, *network_names),
        )


def _matrix(placed: Sequence[tuple[int, Mapping[int, np.ndarray]]], T: int, width: int) -> sp.csr_array:
    """T rows for each set of weights, whose device's first control is given."""
    blocks = [
        (k, first + control, block) for k, (first, weights) in enumerate(placed) for control, block in weights.items()
    ]
    stacked = np.reshape([block for *_, block in blocks], (-1, T, T))
    which, row, column = np.nonzero(stacked)
    where = T * np.array([corner[:2] for corner in blocks], dtype=int).reshape(-1, 2)[which].T + [row, column]
    return tidy(sp.coo_array((stacked[which, row, column], where), shape=(T * len(placed), T * width)))
