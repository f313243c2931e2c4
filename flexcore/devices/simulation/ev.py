"""The simulation of an electric vehicle."""

from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from typing import TYPE_CHECKING

import numpy as np

from flexcore.devices.clock import Clock
from flexcore.devices.simulation.battery import simulate_battery
from flexcore.devices.simulation.interface import ROUNDING, DeviceConditions, DeviceResponse

if TYPE_CHECKING:
    from flexcore.devices.ev import EV

LEAST_PRESENCE = 1e-9  # a smaller share of a period is a rounding error in the times


def simulate_ev(
    ev: "EV", energy_mwh: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
) -> DeviceResponse:
    """While it is present, the EV follows `simulate_battery`. While it is away, it has no power and keeps its state.

    Its energy is set to `soc_arrive` when it arrives. To leave with less than `soc_depart` is a violation. Its charge
    will be driven on, so a gain or a loss x is worth the x / eta_c that it takes to put in.
    """
    start_s = float(conditions.clock.elapsed_s[0])
    end_s = start_s + 3600 * conditions.hours
    for arrive_s, depart_s in _nearby_stays_s(ev, conditions.clock):
        presence = (min(depart_s, end_s) - max(arrive_s, start_s)) / (end_s - start_s)
        if presence > LEAST_PRESENCE:
            break
    else:
        return DeviceResponse(0 * p_mw, 0 * q_mvar, energy_mwh)

    if arrive_s >= start_s:
        energy_mwh = np.full_like(energy_mwh, ev.soc_arrive * ev.energy_kwh / 1e3)
    response = simulate_battery(
        ev,
        energy_mwh,
        p_mw,
        q_mvar,
        hours=conditions.hours,
        charge_kw=ev.p_max_kw,
        discharge_kw=ev.discharge_max_kw,
        presence=presence,
    )
    response = replace(response, grid_equivalent_mwh=response.gained_mwh / ev.charge_efficiency)
    if depart_s > end_s:
        return response
    leaves_short = response.state < (ev.soc_depart - ROUNDING) * ev.energy_kwh / 1e3
    return replace(response, violated=response.violated | leaves_short)


def _nearby_stays_s(ev: "EV", clock: Clock) -> list[tuple[float, float]]:
    """The arrival and departure in elapsed seconds of its one stay, or of yesterday's, today's and tomorrow's."""
    has_date = "-" in ev.arrive
    if has_date:
        stays = [(datetime.fromisoformat(ev.arrive), datetime.fromisoformat(ev.depart))]
    else:
        arrive = time.fromisoformat(ev.arrive)
        depart = time.fromisoformat(ev.depart)
        nights = 1 if depart < arrive else 0
        today = datetime.fromtimestamp(clock.local_s[0], UTC).date()
        stays = []
        for offset in (-1, 0, 1):
            arrival_day = today + timedelta(days=offset)
            departure_day = arrival_day + timedelta(days=nights)
            stays.append((datetime.combine(arrival_day, arrive), datetime.combine(departure_day, depart)))
    return [(clock.elapsed_at(arrival), clock.elapsed_at(departure)) for arrival, departure in stays]
