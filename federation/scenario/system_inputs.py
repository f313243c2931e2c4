"""Reads what the operator needs, and builds it: a transmission case and its load, or a market's prices."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexcore.errors import InputError
from tdflex.agents.operator.grid_operator import GridOperator
from tdflex.agents.operator.price_taker import PriceTaker
from tdflex.agents.operator.protocol import Operator, hold_last
from tdflex.agents.operator.screening import screen_feasibility
from tdflex.agents.operator.voltage_forecast import forecast_voltages
from tdflex.federation.scenario.error_collector import ErrorCollector
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.magnitudes import check_prices
from tdflex.federation.scenario.names import TRANSMISSION
from tdflex.federation.scenario.periods import check_persistence_lag, periods_of
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.profiles import system_series
from tdflex.feeders.series.reading import Series, read_columns, read_series
from tdflex.feeders.transmission.ac_flow import ac_findings
from tdflex.feeders.transmission.case import Case, CaseOptions
from tdflex.feeders.transmission.series import area_levels, availability, is_by_area
from tdflex.feeders.transmission.sources import read_case

AC_PREFIX = "transmission.power_flow: ac: "


@dataclass(frozen=True, eq=False)
class System:
    """The transmission case, and the forecasts that it is dispatched for.

    Attributes
    ----------
    levels : (periods,) or (periods, areas) array
        The multiplier of the case's loads.
    notes : tuple of str
        What was assumed or converted in reading.
    series : dict
        A description of each series that was read from a file, by scenario key.
    available_mw : (periods, generators) array
        The most that each of `case.following` can give.
    """

    case: Case
    levels: np.ndarray
    notes: tuple[str, ...]
    series: dict[str, dict[str, Any]]
    available_mw: np.ndarray
    in_ac: bool

    @property
    def contents(self) -> dict[str, Any]:
        """What stands for each key's file in a run's fingerprints: a digest, or a tuple of values to make one of."""
        case = self.case
        contents: dict[str, Any] = {"network": case.fingerprint, "load_profile": (self.levels,)}
        if self.levels.ndim > 1:
            contents["load_profile"] = (table_digest(self.levels), case.area)
        if case.following:
            contents["available"] = (table_digest(self.available_mw), list(case.following.values()))
        if case.stores:
            contents["storage"] = case.stores
        if self.in_ac:
            contents["power_flow"] = case.ac.fingerprint
        return contents

    def describe(self) -> dict[str, Any]:
        """What `tdflex check` prints of it."""
        case = self.case
        return {
            "buses": len(case.load_mw),
            "branches": len(case.from_bus),
            "generators": len(case.gen_bus) - len(case.terminals),
            "peak_load_mw": float(case.demand_mw(self.levels).max()),
            "series": self.series,
        }


@dataclass(frozen=True, eq=False)
class Market:
    """The prices that a price taker is given, in place of a System. It has the same methods."""

    prices: Series
    notes: tuple[str, ...]

    @property
    def contents(self) -> dict[str, Any]:
        return {"network": "", "load_profile": "", "prices": (self.prices.actual, self.prices.planned)}

    def describe(self) -> dict[str, Any]:
        series = {"prices": self.prices.description}
        return {"buses": 0, "branches": 0, "generators": 0, "peak_load_mw": 0, "series": series}


@dataclass(frozen=True, eq=False)
class _SystemLoad:
    """`levels`, `notes` and `series` as in System, for the load alone and before `load_scale`."""

    levels: np.ndarray
    notes: list[str]
    series: dict[str, dict[str, Any]]


def table_digest(values: np.ndarray) -> str:
    """A hash of a long table. It is rounded first, because machines differ in the last digits."""
    return hashlib.sha256(np.round(values, 9).tobytes()).hexdigest()


def read_system(scenario: Scenario) -> System | Market:
    """Read and check the files under `transmission`. With `transmission.prices`, the result is a Market."""
    errors = ErrorCollector()
    if scenario.in_ac:
        for conflict in _conflicts_with_ac(scenario):
            errors.add(AC_PREFIX + conflict)
    prices = scenario.transmission.prices
    if prices is None:
        return _read_grid(scenario, errors)
    errors.raise_if_any()
    return _read_market(scenario, SeriesKeys(file=prices) if isinstance(prices, str) else prices)


def _conflicts_with_ac(scenario: Scenario) -> list[str]:
    conflicts = []
    if scenario.transmission.prices:
        conflicts.append("transmission.prices leaves no network to solve; remove one of the two keys")
    if scenario.external:
        conflicts.append(
            f"only tdflex's own federates take part in it; remove {listed(scenario.external)} from external, or use dc"
        )
    for k, keys in enumerate(scenario.feeders):
        if keys.source_v_pu is not None:
            conflicts.append(
                f"that flow sets the source's voltage; replace feeders.{k}.source_v_pu with source_ratio, or use dc"
            )
    return conflicts


def _read_grid(scenario: Scenario, errors: ErrorCollector) -> System:
    """After an error, each part is still read if the parts that it needs were."""
    keys = scenario.transmission
    columns_by_file, file_notes = _read_availability_files(scenario, errors)
    named_generators = [name for columns in columns_by_file.values() for name in columns]

    assert keys.network is not None
    case = None
    with errors.catch("transmission.network: "):
        case = read_case(keys.network, CaseOptions(named_generators, keys.minimum_output == "relax"))
    load = None
    with errors.catch("transmission.load_profile: "):
        load = _read_load(scenario, case)
    if case:
        ac_notes = _check_case(scenario, case, errors)
    if case and load:
        with errors.catch("transmission.available: "):
            available_mw, availability_notes = availability(case, columns_by_file, len(load.levels))
    errors.raise_if_any()
    assert case and load

    levels = keys.load_scale * load.levels
    dispatch_notes = _dispatch_notes(scenario, case, levels, available_mw)
    notes = (*case.notes, *load.notes, *file_notes, *availability_notes, *ac_notes, *dispatch_notes)
    return System(case, levels, notes, load.series, available_mw, scenario.in_ac)


def _read_availability_files(
    scenario: Scenario, errors: ErrorCollector
) -> tuple[dict[str, dict[str, np.ndarray]], list[str]]:
    """The columns of each file in `transmission.available` that can be read, and notes."""
    columns_by_file = {}
    notes: list[str] = []
    for file in scenario.transmission.available:
        with errors.catch("transmission.available: "):
            columns, file_notes = read_columns(file, *periods_of(scenario))
            columns_by_file[file] = columns
            notes += file_notes
    return columns_by_file, notes


def _check_case(scenario: Scenario, case: Case, errors: ErrorCollector) -> list[str]:
    """Check that the case has the feeders' buses and, if need be, the data for an AC flow. Return notes on that."""
    network = scenario.transmission.network
    for k, feeder in enumerate(scenario.feeders):
        if feeder.bus not in case.bus_index:
            errors.add(f"feeders.{k}.bus: {network} has no live bus {feeder.bus}; use one of {listed(case.bus_index)}")
    if not scenario.in_ac:
        return []
    ac_errors, ac_notes = ac_findings(case)
    for message in ac_errors:
        errors.add(f"{AC_PREFIX}{network}: {message}")
    return [AC_PREFIX + note for note in ac_notes]


def _read_load(scenario: Scenario, case: Case | None) -> _SystemLoad | None:
    """The load's profile. `case` is None if it could not be read, and then neither can a profile by area."""
    profile = scenario.transmission.load_profile
    if is_by_area(case, profile):
        if case is None:
            return None
        levels, notes = area_levels(case, profile, *periods_of(scenario))
        return _SystemLoad(levels, notes, series={})

    load = system_series(profile, *periods_of(scenario))
    check_persistence_lag(load, scenario.time.horizon)
    notes = list(load.notes)
    if load.forecast is not None:
        notes.append("transmission.load_profile: generation is dispatched and costed for the forecast, not the outcome")
    series = {"load_profile": load.description} if load.description else {}
    return _SystemLoad(load.planned, notes, series)


def _ramp_per_period(scenario: Scenario) -> float | None:
    per_hour = scenario.transmission.ramp_per_hour
    return None if per_hour is None else per_hour * scenario.time.hours


def _dispatch_notes(scenario: Scenario, case: Case, levels: np.ndarray, available_mw: np.ndarray) -> list[str]:
    """Warnings of periods that have no feasible dispatch, and a note on how the system's storage is run."""
    if TRANSMISSION in scenario.external:
        return []
    stamps = periods_of(scenario).stamps

    def period_label(period: int) -> str:
        return f"{stamps[period]:%Y-%m-%d %H:%M}"

    infeasibilities = screen_feasibility(case, levels, available_mw, _ramp_per_period(scenario), period_label)
    unless = ", unless the feeders make up for it" if scenario.feeders else ""
    notes = [f"transmission: warning: the run will stop{unless}: {cause}" for cause in infeasibilities]
    if case.stores:
        names = listed(case.gen_names[store.gen] for store in case.stores)
        idle = ", so with a time.horizon of 1 it stays idle" if scenario.time.horizon == 1 else ""
        notes.append(f"transmission: {names} ends each window, and the run, with its starting energy{idle}")
    return notes


def expected_voltages(
    scenario: Scenario, system: System, drawn_mva: Mapping[str, complex | np.ndarray]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The voltage that is expected at each feeder's transmission bus.

    Parameters
    ----------
    drawn_mva : mapping of str to complex or (periods,) array
        By name, each feeder's nominal P + jQ: one value, or a forecast for each period.

    Returns
    -------
    dict of str to (periods,) array
        By feeder's name, in p.u., for every period that some window covers. A period whose power flow has no solution
        takes the voltage of the last one that has.
    list of str
        Notes for the user.
    """
    count = len(system.levels)
    stamps = periods_of(scenario).stamps
    bus_of = {keys.name: system.case.bus_index[keys.bus or 0] for keys in scenario.feeders}
    mva_by_bus = {bus: np.zeros(count, complex) for bus in bus_of.values()}
    for name, bus in bus_of.items():
        mva_by_bus[bus] += hold_last(np.atleast_1d(drawn_mva[name]), 0, count)
    v_pu_by_bus = forecast_voltages(system.case, system.levels, system.available_mw, mva_by_bus)

    unsolved = np.zeros(count, dtype=bool)
    for v_pu in v_pu_by_bus.values():
        unsolved |= np.isnan(v_pu)
    notes = []
    if unsolved.any():
        fault = f"{AC_PREFIX}the flow has no solution at {stamps[unsolved.argmax()]:%Y-%m-%d %H:%M}"
        if unsolved[0]:
            raise InputError(
                f"{fault}, with the feeders at their nominal draw; lower transmission.load_scale or a feeder's "
                "load_scale, check the case's reactive data, or use dc"
            )
        notes.append(
            f"{fault}, the first of {unsolved.sum()} such periods, in which the last solved voltage is expected"
        )

    last_solved = np.maximum.accumulate(np.where(unsolved, 0, np.arange(count)))
    last_solved = hold_last(last_solved, 0, len(stamps))
    return {name: v_pu_by_bus[bus][last_solved] for name, bus in bus_of.items()}, notes


def _read_market(scenario: Scenario, price_keys: SeriesKeys) -> Market:
    errors = ErrorCollector()
    with errors.catch("transmission.prices: "):
        prices = read_series(price_keys, *periods_of(scenario))
        check_persistence_lag(prices, scenario.time.horizon)
        check_prices(prices)
    errors.raise_if_any()

    notes = list(prices.notes)
    given = scenario.transmission.model_dump(exclude_defaults=True)
    unused = [key for key in given if key not in ("prices", "reserve_price")]
    if unused:
        notes.append(f"transmission: with prices, {listed(unused)} is not used")
    return Market(prices, tuple(notes))


def make_operator(scenario: Scenario, system: System | Market) -> Operator:
    time = scenario.time
    if isinstance(system, Market):
        return PriceTaker(system.prices.actual, system.prices.forecast, time.horizon, time.commit, time.steps)
    return GridOperator(
        system.case,
        system.levels,
        buses={feeder.name: feeder.bus or 0 for feeder in scenario.feeders},
        horizon=time.horizon,
        ramp_per_period=_ramp_per_period(scenario),
        hours=time.hours,
        available_mw=system.available_mw,
        steps=time.steps,
    )
