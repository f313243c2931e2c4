"""Seeded fleets of devices, sized to the feeder that carries them."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from feeders.grid import Site
from flexcore.devices import KINDS, Device
from flexcore.errors import InputError

_COMFORT_C = (20.0, 26.0)


def _pv(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    return {}


def _storage(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    return {"energy_kwh": p_max_kw * rng.uniform(3, 5)}


def _hvac(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """A unit works one way only, so on its other side the band must take in whatever the weather does."""
    low_c, high_c = _COMFORT_C
    middle_c = (low_c + high_c) / 2
    coldest_c, hottest_c = float(np.min(outdoor_c)), float(np.max(outdoor_c))
    if low_c - coldest_c <= hottest_c - high_c:
        low_c = min(low_c, math.floor(coldest_c) - 1)
        lift_c = -max(20, 1.5 * (hottest_c - middle_c))
    else:
        high_c = max(high_c, math.ceil(hottest_c) + 1)
        lift_c = max(20, 1.5 * (middle_c - coldest_c))
    alpha = rng.uniform(0.05, 0.15)
    return {
        "alpha": alpha,
        # Full power then holds the building at least `lift_c` from the outdoor temperature, at any step length.
        "beta_c_per_kwh": -math.log(1 - alpha) * lift_c / p_max_kw,
        "temp_min_c": low_c,
        "temp_max_c": high_c,
        "temp_initial_c": middle_c,
        "thermostat_c": middle_c,
    }


# Each kind's total rating as a share of the feeder's peak load, and how its other parameters are drawn.
_RECIPES: dict[str, tuple[float, Callable[[float, np.ndarray, np.random.Generator], dict[str, float]]]] = {
    "pv": (0.5, _pv),
    "storage": (0.4, _storage),
    "hvac": (0.05, _hvac),
}


def generate_fleet(
    counts: Mapping[str, int],
    size: float,
    sites: Sequence[Site],
    peak_mw: float,
    outdoor_c: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Device, ...]:
    """`counts` devices of each kind, with unequal ratings whose totals are `size` times the recipe's."""
    if unknown := counts.keys() - _RECIPES.keys():
        raise InputError(f"devices: cannot generate {', '.join(sorted(unknown))}; use {', '.join(_RECIPES)}")
    loaded = [site for site in sites if site.load_mw > 0]
    if not loaded or not peak_mw > 0:
        raise InputError("devices: the feeder has no load to size a fleet to; list the devices, or give a table")
    places = iter(_spread(loaded, sum(counts.values()), rng))
    fleet = []
    for kind, (share, parameters) in _RECIPES.items():
        weights = rng.uniform(0.5, 1.5, counts.get(kind, 0))
        for number, weight in enumerate(weights / weights.sum(), start=1):
            site, p_max_kw = next(places), float(weight * share * size * peak_mw * 1e3)
            common = {"name": f"{kind}_{number}", "bus": site.bus, "phase": site.phase, "p_max_kw": p_max_kw}
            fleet.append(KINDS[kind].model_validate(common | parameters(p_max_kw, outdoor_c, rng)))
    return tuple(fleet)


def _spread(sites: Sequence[Site], count: int, rng: np.random.Generator) -> list[Site]:
    """Sites in proportion to their load. None is used again until all have been."""
    load_mw = np.array([site.load_mw for site in sites])
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.extend(rng.choice(len(sites), min(len(sites), count - len(chosen)), False, load_mw / load_mw.sum()))
    # The first draws favour the largest loads, which would otherwise all go to the first kind.
    return [sites[i] for i in rng.permutation(np.array(chosen, dtype=int))]
