"""Refuses prices and loads, as they come out of their files, that are too large for the solvers."""

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.series.reading import Series
from tdflex.feeders.transmission.case import UNLIMITED_MW
from tdflex.feeders.transmission.costs import MAX_PRICE

# As multiples of the highest price of energy. The solvers keep about eight digits of the largest cost in a problem.
DEAR_RESERVE = 1e6
MAX_RESERVE = 1e9


def check_prices(prices: Series) -> None:
    """Refuse a price, or a forecast of one, that no currency could explain."""
    record = prices.description
    for column, values in ((record["column"], prices.actual), (record["forecast"], prices.planned)):
        outside = values[abs(values) > MAX_PRICE]
        if len(outside):
            raise InputError(
                f"{record['file']}, column {column}: gives {outside[0]:g} for each MWh, which is outside "
                f"{-MAX_PRICE:g} to {MAX_PRICE:g}; correct the file, or transmission.prices.scale"
            )


def check_system_load(demand_mw: np.ndarray) -> None:
    """Refuse a load (periods,) that the solvers would take for infinity, and so leave unserved at no cost."""
    outside = demand_mw[abs(demand_mw) > UNLIMITED_MW]
    if len(outside):
        raise InputError(
            f"transmission: the load reaches {outside[0]:g} MW, which is outside {-UNLIMITED_MW:g} to "
            f"{UNLIMITED_MW:g} MW; correct transmission.load_scale, transmission.load_profile or the case's loads"
        )


def reserve_price_notes(reserve_price: float | None, energy_price: float) -> list[str]:
    """A warning if reserve is so dear that the cost of energy loses digits. It is refused if that would lose all.

    `energy_price` is the highest in size, for each MWh.
    """
    if not reserve_price or not energy_price or reserve_price <= DEAR_RESERVE * energy_price:
        return []
    remedy = "lower it, or remove it for firm offers"
    if reserve_price > MAX_RESERVE * energy_price:
        raise InputError(
            f"transmission.reserve_price: {reserve_price:g} is outside 0 to {MAX_RESERVE * energy_price:g}, which is "
            f"{MAX_RESERVE:g} times the highest price of energy; {remedy}"
        )
    return [
        f"transmission.reserve_price: it is over {DEAR_RESERVE:g} times the highest price of energy, "
        f"{energy_price:g}, so the solvers may miss the cheapest dispatch; {remedy}"
    ]
