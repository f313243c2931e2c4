"""The quantities that a profile may give: their spellings, and the values that they can take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES

HIGH_LOAD = 1.5  # few feeders carry more than this many times their stated load


@dataclass(frozen=True)
class Quantity:
    """A value below `low` or above `high` is an error, since it is probably in another unit."""

    spellings: tuple[str, ...]  # of its header
    unit: str  # that a cell may repeat after its number
    low: float
    high: float
    meaning: str  # completes "it must be ..." in messages

    def is_outside(self, values: np.ndarray) -> np.ndarray:
        return (values < self.low) | (values > self.high)


def _spellings(names: Sequence[str], suffixes: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{name} {suffix}" for name in names for suffix in ("", *suffixes))


def _per_unit(names: Sequence[str], low: float, high: float, meaning: str) -> Quantity:
    return Quantity(_spellings(names, ("pu", "factor", "multiplier", "profile")), "%", low, high, meaning)


def _load(*names: str) -> Quantity:
    return _per_unit(names, 0, 5, "a multiplier of the network's stated load (1 = as stated), not percent, kW or MW")


_TEMPERATURE_NAMES = ("outdoor", "outdoor temp", "outdoor temperature", "temp", "temperature", "ambient", "t out")

QUANTITIES = {
    "load": _load("load", "loads", "demand", "system load"),
    "residential": _load("residential", "residential load", "load residential", "res", "household"),
    "commercial": _load("commercial", "commercial load", "load commercial", "com"),
    "industrial": _load("industrial", "industrial load", "load industrial", "ind"),
    # Measured output dips below 0 at night and passes the rating at the edge of a cloud.
    "pv": _per_unit(("pv", "solar", "sun"), -0.02, 1.2, "a share of the rating (0 to 1), not percent, kW or W/m²"),
    "outdoor_c": Quantity(
        _spellings(_TEMPERATURE_NAMES, ("c", "deg c", "celsius")), "C", -60, 60, "in °C, not °F or kelvin"
    ),
}


def range_warnings(name: str, values: np.ndarray) -> list[str]:
    """Notes on values of a quantity that are accepted, but unusual."""
    if name in ("load", *LOAD_CLASSES):
        peak = np.nanmax(values)
        if peak > HIGH_LOAD:
            return [f"{name} reaches {peak:g} times the stated load; check that it is not in MW"]
    if name == "pv" and not 0 <= np.nanmin(values) <= np.nanmax(values) <= 1:
        return ["pv values just outside 0 to 1 were clipped to that range"]
    return []
