"""Seeded fleets of devices, sized to the feeder that carries them."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from flexcore.devices.base import Device
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.network import Network, Site

MAX_SWING_PU = 0.05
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
    network: Network | None = None,
) -> tuple[Device, ...]:
    """`counts` devices of each kind, with unequal ratings whose totals are `size` times the recipe's.

    Given the `network`, a device that is too large for its site moves to a stronger bus.
    """
    if unknown := counts.keys() - _RECIPES.keys():
        raise InputError(f"devices: cannot generate {', '.join(sorted(unknown))}; use {', '.join(_RECIPES)}")
    loaded = [site for site in sites if site.load_mw > 0]
    if not loaded or not peak_mw > 0:
        raise InputError("devices: the feeder has no load to size a fleet to; list the devices, or give a table")
    places, names, ratings_mw = _spread(loaded, sum(counts.values()), rng), [], []
    for kind, (share, _) in _RECIPES.items():
        weights = rng.uniform(0.5, 1.5, counts.get(kind, 0))
        names += [(kind, f"{kind}_{number + 1}") for number in range(len(weights))]
        ratings_mw += [float(weight / weights.sum() * share * peak_mw) for weight in weights]
    if network is not None:
        _move_to_strong_buses(network, places, np.array(ratings_mw), rng)
    fleet = []
    for (kind, name), site, rating_mw in zip(names, places, ratings_mw, strict=True):
        p_max_kw = 1e3 * size * rating_mw
        common = {"name": name, "bus": site.bus, "phase": site.phase, "p_max_kw": p_max_kw}
        fleet.append(KINDS[kind].model_validate(common | _RECIPES[kind][1](p_max_kw, outdoor_c, rng)))
    return tuple(fleet)


def _move_to_strong_buses(
    network: Network, places: list[Site], ratings_mw: np.ndarray, rng: np.random.Generator
) -> None:
    """A large feeder's share of a small fleet would otherwise stand behind one house's transformer."""
    buses = [
        Site(bus.name, "abc", 0.0)
        for bus in network.circuit.buses.values()
        if "abc" in bus.choices and not bus.is_source
    ]
    swing_pu = ratings_mw * _swing_per_mw(network, places)
    for _ in range(5 if buses else 0):
        if not len(weak := np.flatnonzero(swing_pu > MAX_SWING_PU)):
            return
        tried = [buses[i] for i in rng.integers(len(buses), size=len(weak))]
        for d, site, swing in zip(weak, tried, ratings_mw[weak] * _swing_per_mw(network, tried), strict=True):
            if swing < swing_pu[d]:
                places[d], swing_pu[d] = site, swing


def _swing_per_mw(network: Network, sites: Sequence[Site]) -> np.ndarray:
    """For each site, the largest change of any node's voltage for each MW there."""
    grid, loads = network.connect([Connection("", site.bus, site.phase, 0.0) for site in sites]), len(network.load_mw)
    per_mw = grid.linearise(np.ones(loads), np.zeros(len(sites)), np.zeros((loads, 1))).per_mw
    columns = (np.eye(len(sites), min(64, len(sites) - first), -first) for first in range(0, len(sites), 64))
    return np.concatenate([np.abs(per_mw @ some).max(axis=0) for some in columns])


def _spread(sites: Sequence[Site], count: int, rng: np.random.Generator) -> list[Site]:
    """Sites in proportion to their load. None is used again until all have been."""
    load_mw = np.array([site.load_mw for site in sites])
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.extend(rng.choice(len(sites), min(len(sites), count - len(chosen)), False, load_mw / load_mw.sum()))
    # The first draws favour the largest loads, which would otherwise all go to the first kind.
    return [sites[i] for i in rng.permutation(np.array(chosen, dtype=int))]
