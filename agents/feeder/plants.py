"""Each kind of device as it really behaves. Only its parameters come from the aggregator's description of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime, time, timedelta
from typing import Any

import numpy as np

from flexcore.devices.base import Clock, Device

ROUNDING = 1e-6  # share of a device's rating, or of its state's band, that is put down to floating point


@dataclass(frozen=True)
class RealizedConditions:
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
    """For each sample: a device's powers, its state at the period's end, whether that is outside its limits, the
    energy that it has gained, and what wear and discomfort have cost.

    An order to a device is a Response too: the powers that it is asked for, and its state at the start.
    """

    p_mw: np.ndarray
    q_mvar: np.ndarray
    state: np.ndarray
    outside: Any = False
    gained_mwh: Any = 0.0
    wear: Any = 0.0
    discomfort: Any = 0.0


def _pv(pv: Any, order: Response, now: RealizedConditions) -> Response:
    return Response(
        *_through_inverter(pv, np.clip(order.p_mw, 0, pv.p_max_kw / 1e3 * now.pv_pu), order.q_mvar), order.state
    )


def _storage(battery: Any, order: Response, now: RealizedConditions) -> Response:
    kept = replace(order, state=battery.kappa**now.hours * order.state)
    done = _cells(battery, kept, now.hours, battery.charge_max_kw, battery.p_max_kw, 1.0)
    return replace(done, gained_mwh=done.state - order.state)


def _ev(car: Any, order: Response, now: RealizedConditions) -> Response:
    start_s = float(now.clock.elapsed_s[0])
    end_s = start_s + 3600 * now.hours
    for arrive_s, depart_s in _visits(car, now.clock):
        if (present := (min(depart_s, end_s) - max(arrive_s, start_s)) / (end_s - start_s)) > 1e-9:
            if arrive_s >= start_s:
                order = replace(order, state=np.full_like(order.state, car.soc_arrive * car.energy_kwh / 1e3))
            done = _cells(car, order, now.hours, car.p_max_kw, car.discharge_max_kw, present)
            short = depart_s <= end_s and done.state < (car.soc_depart - ROUNDING) * car.energy_kwh / 1e3
            return replace(done, outside=done.outside | short)
    return Response(0 * order.p_mw, 0 * order.q_mvar, order.state)


def _visits(car: Any, clock: Clock) -> list[tuple[float, float]]:
    """Its stays around this period, in elapsed seconds."""
    if "-" in car.arrive:
        times = [(datetime.fromisoformat(car.arrive), datetime.fromisoformat(car.depart))]
    else:
        today = datetime.fromtimestamp(clock.local_s[0], UTC).date()
        arrive, depart = time.fromisoformat(car.arrive), time.fromisoformat(car.depart)
        days = [today + timedelta(days=k) for k in (-1, 0, 1)]
        times = [
            (datetime.combine(day, arrive), datetime.combine(day + timedelta(days=depart < arrive), depart))
            for day in days
        ]
    return [(clock.elapsed_at(arrival), clock.elapsed_at(departure)) for arrival, departure in times]


def _cells(
    battery: Any, order: Response, hours: float, charge_kw: float, discharge_kw: float, present: float
) -> Response:
    """A battery stops when it is full or empty. Powers are means over the period, of which it is `present` a share."""
    full_mwh, into, out_of = battery.energy_kwh / 1e3, battery.charge_efficiency, battery.discharge_efficiency
    empty_mwh = battery.soc_min * full_mwh

    def power_to(level_mwh: float) -> np.ndarray:
        spare_mwh = order.state - level_mwh
        return np.where(spare_mwh > 0, spare_mwh * out_of, spare_mwh / into) / hours

    p_mw = np.clip(order.p_mw, power_to(full_mwh), power_to(empty_mwh))
    p_mw = np.clip(p_mw, -present * charge_kw / 1e3, present * discharge_kw / 1e3)
    p_mw, q_mvar = _through_inverter(battery, p_mw, order.q_mvar, present)
    left_mwh = order.state - hours * np.where(p_mw > 0, p_mw / out_of, p_mw * into)
    wear = battery.wear_cost_per_mwh * hours * np.maximum(p_mw, 0)
    return Response(p_mw, q_mvar, left_mwh, _outside(left_mwh, empty_mwh, full_mwh), left_mwh - order.state, wear)


def _through_inverter(
    device: Any, p_mw: np.ndarray, q_mvar: np.ndarray, present: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Real power comes first, and reactive power gets what is left of the circle."""
    most_mvar = present * device.reactive_share * device.p_max_kw / 1e3
    if device.kva is not None:
        rating = present * device.kva / 1e3
        p_mw = np.clip(p_mw, -rating * abs(device.power_factor), rating * abs(device.power_factor))
        most_mvar = np.minimum(most_mvar, np.sqrt(np.maximum((rating * (1 + ROUNDING)) ** 2 - p_mw**2, 0)))
    return p_mw, np.clip(q_mvar, -most_mvar, most_mvar)


def _hvac(unit: Any, order: Response, now: RealizedConditions) -> Response:
    p_mw, closed = np.clip(order.p_mw, 0, unit.p_max_kw / 1e3), 1 - (1 - unit.alpha) ** now.hours
    indoor_c = order.state + closed * (now.outdoor_c - order.state) + unit.beta_c_per_kwh * 1e3 * p_mw * now.hours
    return _indoors(unit, p_mw, indoor_c, now)


def _heat_pump(pump: Any, order: Response, now: RealizedConditions) -> Response:
    p_mw = np.clip(order.p_mw, 0, pump.p_max_kw / 1e3)
    heat_kw = pump.cop * 1e3 * p_mw * (1 if now.outdoor_forecast_c < pump.thermostat_c else -1)
    settles_c, time_constant_h = (
        now.outdoor_c + heat_kw / pump.loss_kw_per_c,
        pump.capacity_kwh_per_c / pump.loss_kw_per_c,
    )
    return _indoors(pump, p_mw, settles_c + (order.state - settles_c) * math.exp(-now.hours / time_constant_h), now)


def _indoors(unit: Any, p_mw: np.ndarray, indoor_c: np.ndarray, now: RealizedConditions) -> Response:
    discomfort = unit.discomfort_cost * now.hours * np.abs(indoor_c - unit.thermostat_c)
    return Response(
        p_mw, 0 * p_mw, indoor_c, _outside(indoor_c, unit.temp_min_c, unit.temp_max_c), discomfort=discomfort
    )


def _outside(state: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.maximum(low - state, state - high) > ROUNDING * (high - low)


Plant = Callable[[Any, Response, RealizedConditions], Response]
PLANTS: dict[str, Plant] = {"pv": _pv, "storage": _storage, "hvac": _hvac, "ev": _ev, "heat_pump": _heat_pump}


def respond(devices: Sequence[Device], orders: Response, now: RealizedConditions) -> Response:
    """What all the devices do, as arrays (S, devices). One that does not follow its order counts as `outside` too."""
    done = {
        field.name: np.empty(orders.p_mw.shape, bool if field.name == "outside" else float)
        for field in fields(Response)
    }
    for d, device in enumerate(devices):
        order = Response(orders.p_mw[:, d], orders.q_mvar[:, d], orders.state[:, d])
        one = PLANTS[device.kind](
            device, order, RealizedConditions(now.clock, now.pv_pu[:, d], now.outdoor_c, now.outdoor_forecast_c)
        )
        for name, values in done.items():
            values[:, d] = getattr(one, name)
        done["outside"][:, d] |= (
            np.hypot(one.p_mw - order.p_mw, one.q_mvar - order.q_mvar) > ROUNDING * device.p_max_kw / 1e3
        )
    return Response(**done)
