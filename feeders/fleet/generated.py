"""Seeded fleets of devices, sized to the feeder that carries them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError

from flexcore.devices.base import Device
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.feeders.files.error_text import causes, explain
from tdflex.feeders.fleet.recipes import RECIPES
from tdflex.feeders.fleet.siting import DrawnDevice, Siting
from tdflex.feeders.grid.network import Network, Site

RATING_SPREAD = (0.5, 1.5)  # the ratings within a kind are in proportion to uniform draws from this range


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
    """Generate devices with unequal ratings at the feeder's loads.

    The random draws come in this order: the sites, the ratings, other buses to try, and each device's parameters.

    Parameters
    ----------
    counts : how many devices of each kind.
    size : multiplies every rating. At 1, a kind's ratings add up to its recipe's share of `peak_mw`. Devices are placed
        as if it were 1, so that their buses do not depend on it.
    sites : the loads' terminals, from which the devices' are drawn.
    peak_mw : the feeder's peak load.
    outdoor_c : the outdoor temperatures in which HVAC and heat pumps are to hold their bands.
    rng : the source of all draws.
    network : if it is given, a device that is too large for its site moves to a stronger bus.
    notes : a list to which warnings are added about what still does not fit the network.
    given : for a kind, keys that all its devices get in place of the generated ones.
    """
    unknown = counts.keys() - RECIPES.keys()
    if unknown:
        raise InputError(f"devices: cannot generate {', '.join(sorted(unknown))}; use {', '.join(RECIPES)}")
    loaded_sites = [site for site in sites if site.load_mw > 0]
    if not (loaded_sites and peak_mw > 0):
        raise InputError("devices: the feeder has no load to size a fleet to; list the devices, or give a table")

    places = _draw_sites(loaded_sites, sum(counts.values()), rng)
    drawn: list[DrawnDevice] = []
    for kind, recipe in RECIPES.items():
        weights = rng.uniform(*RATING_SPREAD, counts.get(kind, 0))
        ratings_mw = weights / weights.sum() * recipe.share * peak_mw
        for number, rating_mw in enumerate(ratings_mw.tolist(), 1):
            if kind in given:  # a given rating is the final one, so it is divided by the size that multiplies it later
                p_max_kw = _given_rating_kw(given[kind], default_kw=1e3 * size * rating_mw)
                rating_mw = p_max_kw / 1e3 / size
            injects_mw = rating_mw if recipe.injects else 0.0
            draws_mw = rating_mw if recipe.draws else 0.0
            drawn.append(DrawnDevice(f"{kind}_{number}", kind, places[len(drawn)], injects_mw, draws_mw))

    if network is not None:
        siting = Siting(network, drawn)
        siting.try_other_buses(rng)
        siting.fit()
        places = siting.places
        if notes is not None:
            notes += siting.warnings(size)

    fleet = []
    for device, site in zip(drawn, places, strict=True):
        p_max_kw = 1e3 * size * device.rating_mw
        keys = {"name": device.name, "bus": site.bus, "phase": site.phase, "p_max_kw": p_max_kw}
        keys |= RECIPES[device.kind].draw_parameters(p_max_kw, outdoor_c, rng)
        fleet.append(_make_device(device.kind, keys, given.get(device.kind, {})))
    return tuple(fleet)


def _draw_sites(sites: Sequence[Site], count: int, rng: np.random.Generator) -> list[Site]:
    """Draw sites with chances in proportion to their load. None is used again until all have been."""
    load_mw = np.array([site.load_mw for site in sites])
    chances = load_mw / load_mw.sum()
    chosen: list[int] = []
    while len(chosen) < count:
        n_draws = min(len(sites), count - len(chosen))
        chosen.extend(rng.choice(len(sites), n_draws, replace=False, p=chances))
    # The first draws favour the largest loads, which would otherwise all go to the first kind.
    shuffled = rng.permutation(np.array(chosen, dtype=int))
    return [sites[k] for k in shuffled]


def _given_rating_kw(given: Mapping[str, Any], default_kw: float) -> float:
    """The given p_max_kw, if there is a usable one. An unusable one is reported when the device is made."""
    try:
        p_max_kw = float(given.get("p_max_kw", default_kw))
    except (ValueError, TypeError):
        return default_kw
    return p_max_kw if 0 < p_max_kw < math.inf else default_kw


def _make_device(kind: str, generated: dict[str, Any], given: Mapping[str, Any]) -> Device:
    keys = dict(generated)
    if "temp_min_c" in given or "temp_max_c" in given:
        # These two then take their defaults, which follow the given band.
        keys.pop("temp_initial_c", None)
        keys.pop("thermostat_c", None)
    keys.update(given)
    try:
        return KINDS[kind].model_validate(keys)
    except ValidationError as error:
        problems = []
        for cause in causes(error):
            place = ".".join(["devices", kind, *map(str, cause["loc"])])
            problems.append(f"{place}: {explain(cause)}")
        raise InputError(*problems) from None
