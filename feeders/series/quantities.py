"""The quantities that a profile may give: their spellings, and the values that they can take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES

HIGH_LOAD = 1.5  # few feeders carry more than this, over their stated load


@dataclass(frozen=True)
class Quantity:
    """Values beyond `low` and `high` are taken for another unit."""

    spellings: tuple[str, ...]
    unit: str
    low: float
    high: float
    meaning: str


def _share(names: Sequence[str], low: float, high: float, meaning: str) -> Quantity:
    spellings = tuple(f"{name} {unit}" for name in names for unit in ("", "pu", "factor", "multiplier", "profile"))
    return Quantity(spellings, "%", low, high, meaning)


def _load(*names: str) -> Quantity:
    return _share(names, 0, 5, "a multiplier of the network's stated load (1 = as stated), not percent, kW or MW")


QUANTITIES = {
    "load": _load("load", "loads", "demand", "system load"),
    "residential": _load("residential", "residential load", "load residential", "res", "household"),
    "commercial": _load("commercial", "commercial load", "load commercial", "com"),
    "industrial": _load("industrial", "industrial load", "load industrial", "ind"),
    # Measured output dips below 0 at night and passes the rating at the edge of a cloud.
    "pv": _share(("pv", "solar", "sun"), -0.02, 1.2, "a share of the rating (0 to 1), not percent, kW or W/m²"),
    "outdoor_c": Quantity(
        tuple(
            f"{name} {unit}"
            for name in ("outdoor", "outdoor temp", "outdoor temperature", "temp", "temperature", "ambient", "t out")
            for unit in ("", "c", "deg c", "celsius")
        ),
        "C",
        -60,
        60,
        "in °C, not °F or kelvin",
    ),
}


def doubts(name: str, values: np.ndarray) -> list[str]:
    """Notes on values that are accepted."""
    if name in ("load", *LOAD_CLASSES) and (peak := np.nanmax(values)) > HIGH_LOAD:
        return [f"{name} reaches {peak:g} times the stated load; check that it is not in MW"]
    if name == "pv" and not 0 <= np.nanmin(values) <= np.nanmax(values) <= 1:
        return ["pv values just outside 0 to 1 were clipped to that range"]
    return []
