"""Reads what the operator needs, and builds it: a transmission case and its load, or a market's prices."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexcore.errors import InputError
from tdflex.agents.operator.agent import Operator, held
from tdflex.agents.operator.grid_operator import GridOperator
from tdflex.agents.operator.price_taker import PriceTaker
from tdflex.agents.operator.screening import screen_feasibility
from tdflex.agents.operator.voltage_forecast import forecast_voltages
from tdflex.federation.scenario.gathering import Problems, calendar
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import TRANSMISSION
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.profiles import system_series
from tdflex.feeders.series.reading import Series, read_columns, read_series
from tdflex.feeders.transmission.ac_flow import ac_findings
from tdflex.feeders.transmission.case import Case, Choices
from tdflex.feeders.transmission.series import area_levels, availability, is_by_area
from tdflex.feeders.transmission.sources import read_case


@dataclass(frozen=True, eq=False)
class System:
    """The transmission case, and what is planned on in each period.

    `levels` multiplies its loads, as a whole or by area. `available_mw` has a column for each of `case.following`.
    """

    case: Case
    levels: np.ndarray
    notes: tuple[str, ...]
    series: dict[str, dict[str, Any]]  # what was read from each file, by key
    available_mw: np.ndarray
    in_ac: bool

    @property
    def contents(self) -> dict[str, Any]:
        """What stands for each key's file in a run's fingerprints: a digest, or values to make one of."""
        case = self.case
        contents: dict[str, Any] = {"network": case.fingerprint, "load_profile": (self.levels,)}
        if self.levels.ndim > 1:
            contents["load_profile"] = (_digest(self.levels), case.area)
        if case.following:
            contents["available"] = (_digest(self.available_mw), list(case.following.values()))
        if case.stores:
            contents["storage"] = case.stores
        if self.in_ac:
            contents["power_flow"] = case.ac.fingerprint
        return contents

    def describe(self) -> dict[str, Any]:
        case = self.case
        generators = len(case.gen_bus) - len(case.terminals)
        counts = {"buses": len(case.load_mw), "branches": len(case.from_bus), "generators": generators}
        return {**counts, "peak_load_mw": float(case.demand_mw(self.levels).max()), "series": self.series}


def _digest(values: np.ndarray) -> str:
    """Of a long table, to fewer digits than machines differ in."""
    return hashlib.sha256(np.round(values, 9).tobytes()).hexdigest()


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
    keys, problems, periods = scenario.transmission, Problems(), calendar(scenario)
    if keys.power_flow == "ac":
        problems += _against_ac(scenario)
    if keys.prices is not None:
        problems.refuse()
        return _read_market(scenario, SeriesKeys(file=keys.prices) if isinstance(keys.prices, str) else keys.prices)
    read = [problems.attempt("transmission.available: ", read_columns, file, *periods) for file in keys.available]
    files = {file: each[0] for file, each in zip(keys.available, read, strict=True) if each}
    choices = Choices([name for columns in files.values() for name in columns], keys.minimum_output == "relax")
    case = problems.attempt("transmission.network: ", read_case, keys.network, choices)
    load = problems.attempt("transmission.load_profile: ", _read_load, scenario, case)
    for k, feeder in enumerate(scenario.feeders):
        if case and feeder.bus not in case.bus_index:
            problems.append(
                f"feeders.{k}.bus: {keys.network} has no live bus {feeder.bus}; use one of {listed(case.bus_index)}"
            )
    ac_problems, ac_notes = ac_findings(case) if case and keys.power_flow == "ac" else ([], [])
    problems += [f"transmission.power_flow: ac: {keys.network}: {problem}" for problem in ac_problems]
    supply = case and load and problems.attempt("transmission.available: ", availability, case, files, len(load[0]))
    problems.refuse()
    assert case and load and supply
    (levels, load_notes, series), (available_mw, supply_notes) = load, supply
    levels = keys.load_scale * levels
    notes = [*case.notes, *load_notes, *(note for each in read if each for note in each[1]), *supply_notes]
    notes += [f"transmission.power_flow: ac: {note}" for note in ac_notes]
    notes += _dispatch_notes(scenario, case, levels, available_mw)
    return System(case, levels, tuple(notes), series, available_mw, keys.power_flow == "ac")


def _against_ac(scenario: Scenario) -> list[str]:
    reasons = {
        "transmission.prices leaves no network to solve; remove one of the two keys": scenario.transmission.prices,
        f"only tdflex's own federates take part in it; remove {listed(scenario.external)} from external, or use dc": (
            scenario.external
        ),
        **{
            f"that flow sets the source's voltage; replace feeders.{k}.source_v_pu with source_ratio, or use dc": (
                keys.source_v_pu is not None
            )
            for k, keys in enumerate(scenario.feeders)
        },
    }
    return [f"transmission.power_flow: ac: {reason}" for reason, applies in reasons.items() if applies]


def _read_load(scenario: Scenario, case: Case | None) -> tuple[np.ndarray, list[str], dict[str, dict[str, Any]]] | None:
    """The levels, notes, and what was read."""
    profile, problems = scenario.transmission.load_profile, Problems()
    if is_by_area(case, profile):
        return (*area_levels(case, profile, *calendar(scenario)), {}) if case else None
    load = system_series(profile, *calendar(scenario))
    problems.check_lag("", load, scenario.time.horizon)
    problems.refuse()
    notes = list(load.notes)
    if load.forecast is not None:
        notes.append("transmission.load_profile: generation is dispatched and costed for the forecast, not the outcome")
    return load.planned, notes, {"load_profile": load.description} if load.description else {}


def _ramp_per_period(scenario: Scenario) -> float | None:
    per_hour = scenario.transmission.ramp_per_hour
    return per_hour and per_hour * scenario.time.hours


def _dispatch_notes(scenario: Scenario, case: Case, levels: np.ndarray, available_mw: np.ndarray) -> list[str]:
    if TRANSMISSION in scenario.external:
        return []
    stamps = calendar(scenario)[0]
    found = screen_feasibility(
        case, levels, available_mw, _ramp_per_period(scenario), lambda t: f"{stamps[t]:%Y-%m-%d %H:%M}"
    )
    unless = ", unless the feeders make up for it" * bool(scenario.feeders)
    notes = [f"transmission: warning: the run will stop{unless}: {each}" for each in found]
    if stores := [case.gen_names[store.gen] for store in case.stores]:
        idle = ", so with a time.horizon of 1 it rests" * (scenario.time.horizon == 1)
        notes.append(f"transmission: {listed(stores)} ends each window, and the run, with its starting energy{idle}")
    return notes


def expected_voltages(
    scenario: Scenario, system: System, drawn_mva: Mapping[str, complex | np.ndarray]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The p.u. expected at each feeder's transmission bus in every period of the calendar, and notes.

    `drawn_mva` is each feeder's nominal P + jQ: one value, or a forecast for each period.
    """
    count, stamps = len(system.levels), calendar(scenario)[0]
    buses = {keys.name: system.case.bus_index[keys.bus or 0] for keys in scenario.feeders}
    draws = {bus: np.zeros(count, complex) for bus in buses.values()}
    for name, bus in buses.items():
        draws[bus] += held(np.atleast_1d(drawn_mva[name]), 0, count)
    v_pu = forecast_voltages(system.case, system.levels, system.available_mw, draws)
    unsolved = np.isnan(sum(v_pu.values(), np.zeros(count)))
    fault = f"transmission.power_flow: ac: the flow has no solution at {stamps[unsolved.argmax()]:%Y-%m-%d %H:%M}"
    if unsolved[0]:
        raise InputError(
            f"{fault}, with the feeders at their nominal draw; lower transmission.load_scale or a feeder's "
            "load_scale, check the case's reactive data, or use dc"
        )
    last = held(np.maximum.accumulate(np.where(unsolved, 0, np.arange(count))), 0, len(stamps))
    notes = [f"{fault}, the first of {unsolved.sum()} such periods, in which the last solved voltage is expected"]
    return {name: v_pu[bus][last] for name, bus in buses.items()}, notes * bool(unsolved.any())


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
    return GridOperator(
        system.case,
        system.levels,
        buses,
        time.horizon,
        _ramp_per_period(scenario),
        *terms,
        system.available_mw,
        time.steps,
    )
