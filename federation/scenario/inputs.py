"""Reads the files that a scenario names, and builds each agent from its own part of them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from flexcore.devices.base import Device
from flexcore.errors import InputError
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import IDLE, SOURCE
from tdflex.federation.scenario.bus_voltages import read_coupled_system
from tdflex.federation.scenario.feeder_inputs import FeederInputs, read_feeder
from tdflex.federation.scenario.gathering import Problems
from tdflex.federation.scenario.keys import Feeder as FeederKeys
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import check_external
from tdflex.federation.scenario.system_inputs import Market, System, read_system
from tdflex.feeders.engines import read_network
from tdflex.feeders.files.error_text import listed, quoted, suggestion
from tdflex.feeders.grid.network import Network


@dataclass(frozen=True, eq=False)
class Inputs:
    scenario: Scenario
    system: System | Market
    feeders: dict[str, FeederInputs]

    @property
    def models(self) -> dict[str, FeederModel]:
        return {name: each.model for name, each in self.feeders.items()}

    @property
    def notes(self) -> list[str]:
        """What was assumed or converted on the way."""
        return [*self.system.notes, *(note for model in self.models.values() for note in feeder_notes(model))]


def feeder_notes(model: FeederModel) -> list[str]:
    return [f"feeder {model.name}: {note}" for note in model.notes]


def read_inputs(scenario: Scenario, networks: Callable[..., Network] | None = None) -> Inputs:
    problems, networks = Problems(), networks or cache(read_network)
    problems.attempt("external: ", check_external, scenario)
    system: System | Market | None
    if scenario.in_ac:
        system, bus_v_pu = read_coupled_system(scenario, networks)
    else:
        system, bus_v_pu = problems.attempt("", read_system, scenario), {}
    read = {
        keys.name: problems.attempt("", read_feeder, scenario, keys, networks, bus_v_pu.get(keys.name))
        for keys in scenario.feeders
    }
    feeders = {name: each for name, each in read.items() if each}
    problems.refuse(
        *(system.notes if system else ()), *(note for each in feeders.values() for note in feeder_notes(each.model))
    )
    assert system is not None
    return Inputs(scenario, system, feeders)


def feeder_keys(scenario: Scenario, name: str | None) -> FeederKeys:
    """The feeder of this name, or the first."""
    names = [keys.name for keys in scenario.feeders]
    if not names:
        raise InputError("the scenario has no feeder; add one under feeders")
    if name is not None and name not in names:
        raise InputError(f"no feeder is named {quoted(name)}; {suggestion(name, names) or 'use ' + listed(names)}")
    return scenario.feeders[0 if name is None else names.index(name)]


def make_feeder(scenario: Scenario, read: FeederInputs, pv_uncontrolled: bool = False) -> Feeder:
    ratio = feeder_keys(scenario, read.model.name).source_ratio
    return Feeder(read.model, scenario.seed, scenario.uncertainty.samples, read.measured, ratio, pv_uncontrolled)


def offer_rules(scenario: Scenario, causal: bool = True) -> OfferRules:
    return OfferRules(
        scenario.time.horizon,
        **scenario.offer.model_dump(),
        causal=causal,
        reserve_price=scenario.transmission.reserve_price,
    )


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
    for key, content in inputs.system.contents.items():
        data["transmission"][key] = digest(*content) if isinstance(content, tuple) else content
    data["feeders"] = dict(enumerate(data["feeders"]))
    for keys in data["feeders"].values():
        model, measured = (read := inputs.feeders[keys["name"]]).model, read.measured
        forecast, learned = model.network_profiles.forecast, model.uncertainty.learned
        keys["network"], keys["devices"] = model.network.fingerprint, digest(tuple(map(_Spelled, model.devices)))
        keys["profiles"] = digest(model.profiles.load, model.profiles.pv_pu, model.profiles.outdoor_c)
        keys["source_v_pu"] = (
            digest(forecast[:, SOURCE]) if isinstance(keys["source_v_pu"], dict) else keys["source_v_pu"]
        )
        # Long, so they are hashed as bytes, to fewer digits than machines differ in.
        more = [forecast[:, IDLE + 1 :], *measured.values(), *learned.values()]
        keys["series"] = digest(*(hashlib.sha256(np.round(each, 9).tobytes()).hexdigest() for each in more))
        keys["settings"] = model.network.settings_digest
    return flat(data, "")


class _Spelled:
    """A device as the first release spelled it, with later keys only where they are used, so that its runs resume."""

    FIRST_KEYS = (
        *("name", "kind", "bus", "phase", "p_max_kw", "power_factor"),
        *("energy_kwh", "charge_max_kw", "kappa", "soc_min", "soc_initial", "soc_end_min"),
        *("alpha", "beta_c_per_kwh", "temp_min_c", "temp_max_c", "temp_initial_c", "thermostat_c"),
    )

    def __init__(self, device: Device) -> None:
        self._device = device

    def __repr__(self) -> str:
        kind, values = type(self._device), dict(self._device)
        used = [key for key, value in values.items() if value != kind.model_fields[key].default]
        keys = dict.fromkeys([*(key for key in self.FIRST_KEYS if key in values), *used])
        return f"{kind.__name__}({', '.join(f'{key}={values[key]!r}' for key in keys)})"
