"""Seeded fleets of devices, sized to the feeder that carries them."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from flexcore.devices.base import Device
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.feeders.files.error_text import causes, explain
from tdflex.feeders.fleet.siting import Siting, Unplaced
from tdflex.feeders.grid.network import Network, Site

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


def _ev(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Home charging overnight. It needs at most five hours of the ten or more for which it stays."""
    arrive, depart = rng.integers(16, 21), rng.integers(6, 9)
    return {
        "energy_kwh": p_max_kw * rng.uniform(5, 8),
        "arrive": f"{arrive:02}:00",
        "depart": f"{depart:02}:00",
        "soc_arrive": round(rng.uniform(0.3, 0.6), 2),
        "soc_depart": 0.85,
    }


def _heat_pump(p_max_kw: float, outdoor_c: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """Full power holds the building half as far again from the outdoor temperature as the weather calls for."""
    lift_c, cop = max(20, 1.5 * float(np.abs(outdoor_c - np.mean(_COMFORT_C)).max())), rng.uniform(2.5, 3.5)
    loss_kw_per_c = cop * p_max_kw / lift_c
    return {"cop": cop, "loss_kw_per_c": loss_kw_per_c, "capacity_kwh_per_c": loss_kw_per_c * rng.uniform(15, 40)}


class _Recipe(NamedTuple):
    share: float  # the kind's total rating, of the feeder's peak load
    injects: bool
    draws: bool
    parameters: Callable[[float, np.ndarray, np.random.Generator], dict[str, Any]]


_RECIPES = {
    "pv": _Recipe(0.5, True, False, _pv),
    "storage": _Recipe(0.4, True, True, _storage),
    "hvac": _Recipe(0.05, False, True, _hvac),
    "ev": _Recipe(0.2, False, True, _ev),
    "heat_pump": _Recipe(0.15, False, True, _heat_pump),
}


def generate_fleet(
    counts: Mapping[str, int],
    size: float,
    sites: Sequence[Site],
    peak_mw: float,
    outdoor_c: np.ndarray,
    rng: np.random.Generator,
    network: Network | None = None,
    *,
    notes: list[str] | None = None,
    given: Mapping[str, Mapping[str, Any]] = {},
) -> tuple[Device, ...]:
    """`counts` devices of each kind, with unequal ratings whose totals are `size` times the recipe's.

    Given the `network`, a device that is too large for its site moves to a stronger bus, and `notes` gets what
    still does not fit. Places do not depend on `size`. All of a kind get the keys that are `given` for it.
    """
    if unknown := counts.keys() - _RECIPES.keys():
        raise InputError(f"devices: cannot generate {', '.join(sorted(unknown))}; use {', '.join(_RECIPES)}")
    loaded = [site for site in sites if site.load_mw > 0]
    if not loaded or not peak_mw > 0:
        raise InputError("devices: the feeder has no load to size a fleet to; list the devices, or give a table")
    places, kinds, drawn = _spread(loaded, sum(counts.values()), rng), [], list[Unplaced]()
    for kind, recipe in _RECIPES.items():
        weights = rng.uniform(0.5, 1.5, counts.get(kind, 0))
        for number, mw in enumerate((weights / weights.sum() * recipe.share * peak_mw).tolist(), 1):
            mw = _given_kw(given.get(kind, {}), 1e3 * size * mw) / 1e3 / size if kind in given else mw
            drawn.append(Unplaced(f"{kind}_{number}", places[len(drawn)], mw * recipe.injects, mw * recipe.draws))
            kinds.append(kind)
    if network is not None:
        siting = Siting(network, drawn)
        siting.try_other_buses(rng)
        siting.fit()
        if notes is not None:
            notes += siting.complaints(size)
        places = siting.places
    fleet = []
    for kind, device, site in zip(kinds, drawn, places, strict=True):
        p_max_kw = 1e3 * size * device.rating_mw
        common = {"name": device.name, "bus": site.bus, "phase": site.phase, "p_max_kw": p_max_kw}
        own = given.get(kind, {})
        keys = common | _RECIPES[kind].parameters(p_max_kw, outdoor_c, rng)
        if own.keys() & {"temp_min_c", "temp_max_c"}:  # the middle of the band moves with it
            keys = {key: value for key, value in keys.items() if key not in ("temp_initial_c", "thermostat_c")}
        try:
            fleet.append(KINDS[kind].model_validate(keys | dict(own)))
        except ValidationError as error:
            places_of = ((".".join(map(str, ("devices", kind, *found["loc"]))), found) for found in causes(error))
            raise InputError(*(f"{place}: {explain(found)}" for place, found in places_of)) from None
    return tuple(fleet)


def _given_kw(own: Mapping[str, Any], drawn_kw: float) -> float:
    """A rating that is not a number is reported when the device is made."""
    with suppress(ValueError, TypeError):
        if 0 < (p_max_kw := float(own.get("p_max_kw", drawn_kw))) < math.inf:
            return p_max_kw
    return drawn_kw


def _spread(sites: Sequence[Site], count: int, rng: np.random.Generator) -> list[Site]:
    """Sites in proportion to their load. None is used again until all have been."""
    load_mw = np.array([site.load_mw for site in sites])
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.extend(rng.choice(len(sites), min(len(sites), count - len(chosen)), False, load_mw / load_mw.sum()))
    # The first draws favour the largest loads, which would otherwise all go to the first kind.
    return [sites[i] for i in rng.permutation(np.array(chosen, dtype=int))]
