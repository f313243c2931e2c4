"""Seeded fleets of devices, sized to the feeder that carries them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flexcore.devices.base import Device
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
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


class _Recipe(NamedTuple):
    share: float  # the kind's total rating, of the feeder's peak load
    injects: bool
    draws: bool
    parameters: Callable[[float, np.ndarray, np.random.Generator], dict[str, float]]


_RECIPES = {
    "pv": _Recipe(0.5, True, False, _pv),
    "storage": _Recipe(0.4, True, True, _storage),
    "hvac": _Recipe(0.05, False, True, _hvac),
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
    fit: bool = True,
) -> tuple[Device, ...]:
    """`counts` devices of each kind, with unequal ratings whose totals are `size` times the recipe's.

    Given the `network`, a device that is too large for its site moves to a stronger bus, and `notes` gets what
    still does not fit. Places do not depend on `size`. Without `fit`, only a few random buses are tried and
    transformers' ratings do not count, which gives the fleets of the first release.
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
            drawn.append(Unplaced(f"{kind}_{number}", places[len(drawn)], mw * recipe.injects, mw * recipe.draws))
            kinds.append(kind)
    if network is not None:
        siting = Siting(network, drawn)
        siting.try_other_buses(rng)
        if fit:
            siting.fit()
        if notes is not None:
            notes += siting.complaints(size)
        places = siting.places
    fleet = []
    for kind, device, site in zip(kinds, drawn, places, strict=True):
        p_max_kw = 1e3 * size * device.rating_mw
        common = {"name": device.name, "bus": site.bus, "phase": site.phase, "p_max_kw": p_max_kw}
        fleet.append(KINDS[kind].model_validate(common | _RECIPES[kind].parameters(p_max_kw, outdoor_c, rng)))
    return tuple(fleet)


def _spread(sites: Sequence[Site], count: int, rng: np.random.Generator) -> list[Site]:
    """Sites in proportion to their load. None is used again until all have been."""
    load_mw = np.array([site.load_mw for site in sites])
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.extend(rng.choice(len(sites), min(len(sites), count - len(chosen)), False, load_mw / load_mw.sum()))
    # The first draws favour the largest loads, which would otherwise all go to the first kind.
    return [sites[i] for i in rng.permutation(np.array(chosen, dtype=int))]
