"""Reads the files that a scenario names, and builds each agent from its own part of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from flexcore.errors import InputError
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.operator.agent import TransmissionAgent
from tdflex.federation.scenario.bus_voltages import read_coupled_system
from tdflex.federation.scenario.error_collector import ErrorCollector
from tdflex.federation.scenario.feeder_inputs import FeederInputs, read_feeder
from tdflex.federation.scenario.fingerprinting import fingerprint_inputs
from tdflex.federation.scenario.keys import Feeder as FeederKeys
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.magnitudes import check_system_load, reserve_price_notes
from tdflex.federation.scenario.names import TRANSMISSION, check_external
from tdflex.federation.scenario.system_inputs import Market, System, make_operator, read_system
from tdflex.feeders.engines import read_network
from tdflex.feeders.files.error_text import listed, quoted, suggestion
from tdflex.feeders.grid.network import Network


@dataclass(frozen=True, eq=False)
class Inputs:
    """A scenario with all that was read from its files. `feeders` are by name."""

    scenario: Scenario
    system: System | Market
    feeders: dict[str, FeederInputs]

    @property
    def models(self) -> dict[str, FeederModel]:
        return {name: feeder.model for name, feeder in self.feeders.items()}

    @property
    def notes(self) -> list[str]:
        """What was assumed or converted on the way."""
        notes = list(self.system.notes)
        for model in self.models.values():
            notes += feeder_notes(model)
        return notes + _external_baseline_notes(self.scenario)


def _external_baseline_notes(scenario: Scenario) -> list[str]:
    """A warning if the baselines would not meet the run's operator or feeders. An aggregator is what they replace."""
    replaced = [name for name in scenario.external if name == TRANSMISSION or name.startswith("feeder-")]
    if not (scenario.baseline_names and replaced):
        return []
    return [
        f"baselines: they run with tdflex's own federates in place of the external {listed(replaced)}, so "
        "their costs cannot be compared with this run's, and no saving will be given; set baselines: false to skip them"
    ]


def feeder_notes(model: FeederModel) -> list[str]:
    """A feeder's notes, each headed by its name."""
    return [f"feeder {model.name}: {note}" for note in model.notes]


def read_inputs(scenario: Scenario, networks: Callable[..., Network] | None = None) -> Inputs:
    """Read and check every file that a scenario names.

    Parameters
    ----------
    scenario : Scenario
    networks : callable, optional
        It reads a feeder's network, as `read_network` does. Pass a cached one to share networks between scenarios.

    Raises
    ------
    InputError
        With as many of the errors as can be found at once.
    """
    networks = networks or cache(read_network)
    errors = ErrorCollector()
    with errors.catch("external: "):
        check_external(scenario)

    system: System | Market | None = None
    bus_v_pu: dict[str, np.ndarray] = {}
    if scenario.in_ac:  # no feeder can be read without its bus voltage, so an error here ends the reading
        system, bus_v_pu = read_coupled_system(scenario, networks)
    else:
        with errors.catch():
            system = read_system(scenario)
    if system:
        with errors.catch():
            system = _with_checked_magnitudes(scenario, system)
    notes = list(system.notes) if system else []

    feeders = {}
    for keys in scenario.feeders:
        with errors.catch():
            feeders[keys.name] = read_feeder(scenario, keys, networks, bus_v_pu.get(keys.name))
            notes += feeder_notes(feeders[keys.name].model)
    errors.raise_if_any(notes)
    assert system is not None
    return Inputs(scenario, system, feeders)


def _with_checked_magnitudes(scenario: Scenario, system: System | Market) -> System | Market:
    """The system, with any warning that its load and prices call for."""
    if isinstance(system, Market):
        energy_price = float(abs(system.prices.planned).max())
    else:
        check_system_load(system.case.demand_mw(system.levels))
        energy_price = system.case.dearest_price_per_mwh
    notes = reserve_price_notes(scenario.transmission.reserve_price, energy_price)
    return replace(system, notes=(*system.notes, *notes))


def feeder_keys(scenario: Scenario, name: str | None) -> FeederKeys:
    """The keys of the feeder with this name, or of the first feeder if the name is None."""
    names = [keys.name for keys in scenario.feeders]
    if not names:
        raise InputError("the scenario has no feeder; add one under feeders")
    if name is None:
        return scenario.feeders[0]
    if name not in names:
        remedy = suggestion(name, names) or f"use {listed(names)}"
        raise InputError(f"no feeder is named {quoted(name)}; {remedy}")
    return scenario.feeders[names.index(name)]


def make_transmission_agent(
    scenario: Scenario, system: System | Market, kind: type[TransmissionAgent] = TransmissionAgent
) -> TransmissionAgent:
    names = [feeder.name for feeder in scenario.feeders]
    return kind(make_operator(scenario, system), names, offer_rules(scenario), scenario.time.hours)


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
    return fingerprint_inputs(inputs.scenario, inputs.system, inputs.feeders)
