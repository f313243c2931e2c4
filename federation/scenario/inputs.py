"""Reads the files that a scenario names, and builds each agent from its own part of them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from flexcore.devices.base import Device
from flexcore.errors import InputError
from flexcore.solvers.solve import check_quadratic_size
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.agent import Feeder, stream
from tdflex.agents.model.feeder_model import FeederModel, connections
from tdflex.agents.operator.agent import Operator
from tdflex.federation.scenario.keys import Feeder as FeederKeys
from tdflex.federation.scenario.keys import FleetCounts, Scenario
from tdflex.federation.scenario.names import check_external
from tdflex.feeders.engines import read_network
from tdflex.feeders.files.complaints import listed, quoted, refuse, suggestion
from tdflex.feeders.fleet.device_table import read_devices
from tdflex.feeders.fleet.generated import generate_fleet
from tdflex.feeders.grid.network import Network
from tdflex.feeders.series.profiles import feeder_profiles, system_load
from tdflex.feeders.transmission.case import Case
from tdflex.feeders.transmission.sources import read_case

MAX_SAMPLED_VALUES = 50_000_000  # samples times devices, or times nodes, in one step
MAX_POLICY_COEFFICIENTS = 100_000_000

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class System:
    """The transmission case, and the multiplier of its loads in each period."""

    case: Case
    levels: np.ndarray
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Inputs:
    scenario: Scenario
    system: System
    models: dict[str, FeederModel]

    @property
    def notes(self) -> list[str]:
        """What was assumed or converted on the way."""
        own = [(name, (*m.network.notes, *m.profiles.notes)) for name, m in self.models.items()]
        return [*self.system.notes, *(f"feeder {name}: {note}" for name, notes in own for note in notes)]


class _Problems(list[str]):
    """Gathers input errors, so that all of them are reported at once."""

    def attempt(self, place: str, read: Callable[..., Result], *arguments: Any) -> Result | None:
        try:
            return read(*arguments)
        except InputError as error:
            self.extend(f"{place}{problem}" for problem in error.problems)
            return None


def read_inputs(scenario: Scenario, networks: Callable[..., Network] | None = None) -> Inputs:
    problems, networks = _Problems(), networks or cache(read_network)
    problems.attempt("external: ", check_external, scenario)
    system = problems.attempt("", read_system, scenario)
    models = {keys.name: problems.attempt("", read_model, scenario, keys, networks) for keys in scenario.feeders}
    refuse(problems)
    assert system is not None
    return Inputs(scenario, system, {name: model for name, model in models.items() if model})


def _calendar(scenario: Scenario) -> tuple[Any, int, int]:
    time = scenario.time
    return time.stamps(time.steps + time.horizon - 1), time.step_minutes, time.steps


def read_system(scenario: Scenario) -> System:
    keys, problems = scenario.transmission, _Problems()
    case = problems.attempt("transmission.network: ", read_case, keys.network)
    profile = problems.attempt("transmission.load_profile: ", system_load, keys.load_profile, *_calendar(scenario))
    problems += [
        f"feeders.{k}.bus: {keys.network} has no live bus {feeder.bus}; use one of {listed(case.bus_index)}"
        for k, feeder in enumerate(scenario.feeders)
        if case and feeder.bus not in case.bus_index
    ]
    refuse(problems)
    assert case and profile
    return System(case, keys.load_scale * profile[0], (*case.notes, *profile[1]))


def read_model(scenario: Scenario, keys: FeederKeys, networks: Callable[..., Network] = read_network) -> FeederModel:
    problems, place, given = _Problems(), f"feeder {keys.name}: ", keys.devices
    network = problems.attempt(place, networks, keys.network, keys.phases)
    if not network and keys.network.lower().endswith(".dss") and not Path(keys.network).exists():
        problems[-1] += (
            f". Point to it with --set feeders.{scenario.feeders.index(keys)}.network=PATH; "
            "docs/networks.md says where to get the IEEE feeders"
        )
    profiles = problems.attempt(place, feeder_profiles, keys.profiles, *_calendar(scenario))
    sound = list[Device]()  # a table's good rows, whose buses are checked whatever is wrong with the others
    devices = problems.attempt(place, read_devices, given, sound) if isinstance(given, str) else given
    if network and profiles:
        profiles = replace(profiles, load=keys.load_scale * profiles.load)
    if network and profiles and isinstance(devices, FleetCounts):
        # Sized to the network's stated load, so that the fleet is the same whichever hours are simulated.
        peak_mw = keys.load_scale * network.load_mw.sum()
        sizing = devices.counts, devices.size, network.sites, peak_mw, profiles.outdoor_c
        devices = problems.attempt(
            place,
            generate_fleet,
            *sizing,
            stream(scenario.seed, keys.name, "fleet"),
            network,
        )
    grid = None
    if network and (placed := devices if isinstance(devices, tuple) else sound):
        source = f"{place}{given}: " if isinstance(given, str) else place
        grid = problems.attempt(source, network.connect, connections(placed))
    refuse(problems)
    assert network and grid and profiles and isinstance(devices, tuple)
    limits = keys.voltage_limits_pu, keys.outside_limits, keys.max_loading_percent
    hours, delta = scenario.time.hours, scenario.uncertainty.delta
    model = FeederModel(keys.name, network, grid, devices, profiles, hours, delta, *limits)
    problems.attempt(place, _check_size, scenario, model)
    problems.attempt(f"{place}{keys.network}: ", model.check_idle)
    refuse(problems)
    return model


def _check_size(scenario: Scenario, model: FeederModel) -> None:
    T, count, faults = scenario.time.horizon, len(model.devices), []
    if (size := count * T * 4 * T) > MAX_POLICY_COEFFICIENTS:
        faults.append(
            f"{count:,} devices over {T} periods make a policy of {size:,} coefficients, and the limit is "
            f"{MAX_POLICY_COEFFICIENTS:,}; lower time.horizon, or merge devices"
        )
    if scenario.uncertainty.samples > (most := MAX_SAMPLED_VALUES // max(count, len(model.grid.nodes), 4 * T)):
        faults.append(f"uncertainty.samples is too large for a feeder of this size; use at most {most:,}")
    refuse(faults)
    if scenario.offer.policy == "quadratic":
        check_quadratic_size(Window.of(model, 0, model.initial_states, T).problem(), causal=True)


def feeder_keys(scenario: Scenario, name: str | None) -> FeederKeys:
    """The feeder of this name, or the first."""
    names = [keys.name for keys in scenario.feeders]
    if not names:
        raise InputError("the scenario has no feeder; add one under feeders")
    if name is not None and name not in names:
        raise InputError(f"no feeder is named {quoted(name)}; {suggestion(name, names) or 'use ' + listed(names)}")
    return scenario.feeders[0 if name is None else names.index(name)]


def make_operator(scenario: Scenario, system: System) -> Operator:
    ramp, buses = scenario.transmission.ramp_per_hour, {keys.name: keys.bus for keys in scenario.feeders}
    return Operator(system.case, system.levels, buses, scenario.time.horizon, ramp and ramp * scenario.time.hours)


def make_feeder(scenario: Scenario, model: FeederModel) -> Feeder:
    return Feeder(model, scenario.seed, scenario.uncertainty.samples)


def offer_rules(scenario: Scenario, causal: bool = True) -> OfferRules:
    return OfferRules(scenario.time.horizon, **scenario.offer.model_dump(), causal=causal)


def fingerprints(inputs: Inputs) -> dict[str, str]:
    """Everything that a run's results depend on, by scenario key. A file stands for its content, wherever it lies."""

    def digest(*parts: Any) -> str:
        return hashlib.sha256(
            repr([p.tolist() if isinstance(p, np.ndarray) else p for p in parts]).encode()
        ).hexdigest()

    def flat(value: Any, key: str) -> dict[str, str]:
        if not isinstance(value, dict):
            return {key[1:]: str(value)}
        return {found: text for name, item in value.items() for found, text in flat(item, f"{key}.{name}").items()}

    data = inputs.scenario.model_dump(mode="json")
    data["transmission"] |= {"network": inputs.system.case.fingerprint, "load_profile": digest(inputs.system.levels)}
    data["feeders"] = dict(enumerate(data["feeders"]))
    for keys in data["feeders"].values():
        model = inputs.models[keys["name"]]
        keys["network"], keys["devices"] = model.network.fingerprint, digest(model.devices)
        keys["profiles"] = digest(model.profiles.load, model.profiles.pv_pu, model.profiles.outdoor_c)
    return flat(data, "")
