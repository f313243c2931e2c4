"""Reads what the operator needs, and builds it: a transmission case and its load, or a market's prices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdflex.agents.operator.agent import Operator
from tdflex.agents.operator.grid_operator import GridOperator
from tdflex.agents.operator.price_taker import PriceTaker
from tdflex.federation.scenario.gathering import Problems, calendar
from tdflex.federation.scenario.keys import Scenario
from tdflex.feeders.files.complaints import listed
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.profiles import system_series
from tdflex.feeders.series.reading import Series, read_series
from tdflex.feeders.transmission.case import Case
from tdflex.feeders.transmission.sources import read_case


@dataclass(frozen=True, eq=False)
class System:
    """The transmission case, and the multiplier of its loads that is planned on in each period."""

    case: Case
    levels: np.ndarray
    notes: tuple[str, ...]
    series: dict[str, dict[str, Any]]  # what was read from each file, by key

    @property
    def contents(self) -> dict[str, Any]:
        """What stands for each key's file in a run's fingerprints: a digest, or values to make one of."""
        return {"network": self.case.fingerprint, "load_profile": (self.levels,)}

    def describe(self) -> dict[str, Any]:
        case = self.case
        peak_mw = float(self.levels.max() * case.load_mw.sum() + case.fixed_mw.sum())
        counts = {"buses": len(case.load_mw), "branches": len(case.from_bus), "generators": len(case.gen_bus)}
        return {**counts, "peak_load_mw": peak_mw, "series": self.series}


@dataclass(frozen=True, eq=False)
class Market:
    prices: Series
    notes: tuple[str, ...]

    @property
    def contents(self) -> dict[str, Any]:
        return {"network": "", "load_profile": "", "prices": (self.prices.actual, self.prices.planned)}

    def describe(self) -> dict[str, Any]:
        nothing = dict.fromkeys(("buses", "branches", "generators", "peak_load_mw"), 0)
        return {**nothing, "series": {"prices": self.prices.description}}


def read_system(scenario: Scenario) -> System | Market:
    keys, problems = scenario.transmission, Problems()
    if keys.prices is not None:
        return _read_market(scenario, SeriesKeys(file=keys.prices) if isinstance(keys.prices, str) else keys.prices)
    case = problems.attempt("transmission.network: ", read_case, keys.network)
    load = problems.attempt("transmission.load_profile: ", system_series, keys.load_profile, *calendar(scenario))
    for k, feeder in enumerate(scenario.feeders):
        if case and feeder.bus not in case.bus_index:
            problems.append(
                f"feeders.{k}.bus: {keys.network} has no live bus {feeder.bus}; use one of {listed(case.bus_index)}"
            )
    if load:
        problems.check_lag("transmission.load_profile: ", load, scenario.time.horizon)
    problems.refuse()
    assert case and load
    notes = [*case.notes, *load.notes]
    if load.forecast is not None:
        notes.append("transmission.load_profile: generation is dispatched and costed for the forecast, not the outcome")
    return System(
        case,
        keys.load_scale * load.planned,
        tuple(notes),
        {"load_profile": load.description} if load.description else {},
    )


def _read_market(scenario: Scenario, chosen: SeriesKeys) -> Market:
    problems, keys = Problems(), scenario.transmission
    if prices := problems.attempt("transmission.prices: ", read_series, chosen, *calendar(scenario)):
        problems.check_lag("transmission.prices: ", prices, scenario.time.horizon)
    problems.refuse()
    assert prices
    unused = [key for key in keys.model_dump(exclude_defaults=True) if key not in ("prices", "reserve_price")]
    return Market(prices, (*prices.notes, *[f"transmission: with prices, {listed(unused)} is not used"] * bool(unused)))


def make_operator(scenario: Scenario, system: System | Market) -> Operator:
    keys, time = scenario.transmission, scenario.time
    terms = time.hours, keys.reserve_price
    if isinstance(system, Market):
        names = [feeder.name for feeder in scenario.feeders]
        return PriceTaker(system.prices.actual, system.prices.forecast, names, time.horizon, *terms)
    buses = {feeder.name: feeder.bus or 0 for feeder in scenario.feeders}
    ramp = keys.ramp_per_hour and keys.ramp_per_hour * time.hours
    return GridOperator(system.case, system.levels, buses, time.horizon, ramp, *terms)
