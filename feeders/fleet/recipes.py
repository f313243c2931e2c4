"""For each kind of generated device, its share of the feeder's load and how its parameters are drawn.

The ranges are plausible values, and no fit to data. A seed's fleet depends on the order of the draws, and on the order
of the kinds in RECIPES.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

COMFORT_MIN_C = 20.0
COMFORT_MAX_C = 26.0
COMFORT_MIDDLE_C = (COMFORT_MIN_C + COMFORT_MAX_C) / 2

# A unit's lift is the difference from the outdoor temperature at which full power holds its building.
MIN_LIFT_C = 20
OVERSIZING = 1.5  # the lift over the largest difference that the weather calls for


@dataclass(frozen=True)
class Recipe:
    """`draw_parameters(p_max_kw, outdoor_c, rng)` gives a device's keys, besides its name, place and rating."""

    share: float  # the kind's total rating, as a share of the feeder's peak load
    injects: bool
    draws: bool
    draw_parameters: Callable[[float, np.ndarray, np.random.Generator], dict[str, Any]]


def _pv(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    return {}


def _storage(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    duration_h = rng.uniform(3, 5)
    return {"energy_kwh": p_max_kw * duration_h}


def _hvac(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """A unit that cools or heats, whichever the weather calls for more.

    It works one way only, so on its other side the comfort band is widened to take in the outdoor temperature.

    Over h hours its building moves 1 - (1 - alpha)^h of the way to the outdoor temperature, and the unit adds
    h beta p. Since 1 - (1 - alpha)^h <= -h ln(1 - alpha), the choice

        beta = -ln(1 - alpha) lift / p_max

    lets full power hold at least the lift, at any step length.
    """
    coldest_c = float(np.min(outdoor_c))
    hottest_c = float(np.max(outdoor_c))
    temp_min_c = COMFORT_MIN_C
    temp_max_c = COMFORT_MAX_C
    cools = COMFORT_MIN_C - coldest_c <= hottest_c - COMFORT_MAX_C
    if cools:
        temp_min_c = min(temp_min_c, math.floor(coldest_c) - 1)
        lift_c = -_lift_c(hottest_c - COMFORT_MIDDLE_C)
    else:
        temp_max_c = max(temp_max_c, math.ceil(hottest_c) + 1)
        lift_c = _lift_c(COMFORT_MIDDLE_C - coldest_c)
    alpha = rng.uniform(0.05, 0.15)
    return {
        "alpha": alpha,
        "beta_c_per_kwh": -math.log(1 - alpha) * lift_c / p_max_kw,
        "temp_min_c": temp_min_c,
        "temp_max_c": temp_max_c,
        "temp_initial_c": COMFORT_MIDDLE_C,
        "thermostat_c": COMFORT_MIDDLE_C,
    }


def _ev(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Home charging overnight. It needs at most five hours of the ten or more for which it stays."""
    arrival_hour = rng.integers(16, 21)
    departure_hour = rng.integers(6, 9)
    duration_h = rng.uniform(5, 8)
    soc_arrive = rng.uniform(0.3, 0.6)
    return {
        "energy_kwh": p_max_kw * duration_h,
        "arrive": f"{arrival_hour:02}:00",
        "depart": f"{departure_hour:02}:00",
        "soc_arrive": round(soc_arrive, 2),
        "soc_depart": 0.85,
    }


def _heat_pump(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """A heat pump whose building loses, at the lift, just what full power gives: loss lift = cop p_max."""
    largest_difference_c = float(np.abs(outdoor_c - COMFORT_MIDDLE_C).max())
    cop = rng.uniform(2.5, 3.5)
    time_constant_h = rng.uniform(15, 40)
    loss_kw_per_c = cop * p_max_kw / _lift_c(largest_difference_c)
    return {"cop": cop, "loss_kw_per_c": loss_kw_per_c, "capacity_kwh_per_c": loss_kw_per_c * time_constant_h}


def _lift_c(needed_c: float) -> float:
    return max(MIN_LIFT_C, OVERSIZING * needed_c)


RECIPES = {
    "pv": Recipe(share=0.5, injects=True, draws=False, draw_parameters=_pv),
    "storage": Recipe(share=0.4, injects=True, draws=True, draw_parameters=_storage),
    "hvac": Recipe(share=0.05, injects=False, draws=True, draw_parameters=_hvac),
    "ev": Recipe(share=0.2, injects=False, draws=True, draw_parameters=_ev),
    "heat_pump": Recipe(share=0.15, injects=False, draws=True, draw_parameters=_heat_pump),
}
