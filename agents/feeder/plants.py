"""Each kind of device as it really behaves. Only its parameters come from the aggregator's description of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexcore.devices.base import Clock, Device

ROUNDING = 1e-6  # share of a device's rating, or of its state's band, that is put down to floating point


@dataclass(frozen=True)
class Surroundings:
    """One period, with each sample's sun as a share of the rating, and its temperature outdoors."""

    clock: Clock
    pv_pu: np.ndarray  # (S,) for one device, or (S, devices)
    outdoor_c: np.ndarray
    outdoor_forecast_c: float

    @property
    def hours(self) -> float:
        return self.clock.hours


@dataclass(frozen=True, eq=False)
class Response:
    """For each sample: a device's powers, its state at the period's end, and whether that is outside its limits.

    An order to a device is a Response too: the powers that it is asked for, and its state at the start.
    """

    p_mw: np.ndarray
    q_mvar: np.ndarray
    state: np.ndarray
    outside: np.ndarray | bool = False


def _pv(pv: Any, order: Response, now: Surroundings) -> Response:
    return Response(np.clip(order.p_mw, 0, pv.p_max_kw / 1e3 * now.pv_pu), 0 * order.q_mvar, order.state)


def _storage(battery: Any, order: Response, now: Surroundings) -> Response:
    full_mwh, kept_mwh = battery.energy_kwh / 1e3, battery.kappa**now.hours * order.state
    empty_mwh = battery.soc_min * full_mwh
    p_mw = np.clip(order.p_mw, (kept_mwh - full_mwh) / now.hours, (kept_mwh - empty_mwh) / now.hours)
    p_mw = np.clip(p_mw, -battery.charge_max_kw / 1e3, battery.p_max_kw / 1e3)
    left_mwh = kept_mwh - now.hours * p_mw
    return Response(p_mw, 0 * order.q_mvar, left_mwh, _outside(left_mwh, empty_mwh, full_mwh))


def _hvac(unit: Any, order: Response, now: Surroundings) -> Response:
    p_mw, closed = np.clip(order.p_mw, 0, unit.p_max_kw / 1e3), 1 - (1 - unit.alpha) ** now.hours
    indoor_c = order.state + closed * (now.outdoor_c - order.state) + unit.beta_c_per_kwh * 1e3 * p_mw * now.hours
    return Response(p_mw, 0 * order.q_mvar, indoor_c, _outside(indoor_c, unit.temp_min_c, unit.temp_max_c))


def _outside(state: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.maximum(low - state, state - high) > ROUNDING * (high - low)


PLANTS: dict[str, Callable[[Any, Response, Surroundings], Response]] = {"pv": _pv, "storage": _storage, "hvac": _hvac}


def respond(devices: Sequence[Device], orders: Response, now: Surroundings) -> Response:
    """What all the devices do, as arrays (S, devices). One that does not follow its order counts as `outside` too."""
    (p_mw, q_mvar, state), outside = np.empty((3, *orders.p_mw.shape)), np.empty(orders.p_mw.shape, dtype=bool)
    for d, device in enumerate(devices):
        order = Response(orders.p_mw[:, d], orders.q_mvar[:, d], orders.state[:, d])
        one = PLANTS[device.kind](device, order, replace(now, pv_pu=now.pv_pu[:, d]))
        p_mw[:, d], q_mvar[:, d], state[:, d] = one.p_mw, one.q_mvar, one.state
        missed = np.hypot(one.p_mw - order.p_mw, one.q_mvar - order.q_mvar)
        outside[:, d] = one.outside | (missed > ROUNDING * device.p_max_kw / 1e3)
    return Response(p_mw, q_mvar, state, outside)
