"""The voltages that feeders plan on with an AC transmission flow. They follow from the scenario's forecasts alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tdflex.federation.scenario.feeder_series import error_model, read_profiles
from tdflex.federation.scenario.gathering import Problems
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.scenario.system_inputs import System, expected_voltages, read_system
from tdflex.feeders.grid.network import Network


def read_coupled_system(scenario: Scenario, networks: Callable[..., Network]) -> tuple[System, dict[str, np.ndarray]]:
    """The system, and the p.u. expected at each feeder's bus in each period. Every feeder's draw has a say in each."""
    problems = Problems()
    system = problems.attempt("", read_system, scenario)
    drawn_mva = {
        keys.name: draw
        for keys in scenario.feeders
        if (draw := problems.attempt(f"feeder {keys.name}: ", _idle_draw_mva, scenario, keys, networks)) is not None
    }
    problems.refuse(*(system.notes if system else ()))
    assert isinstance(system, System)
    v_pu, notes = expected_voltages(scenario, system, drawn_mva) if drawn_mva else ({}, [])
    if drawn_mva and not scenario.uncertainty.source_pu:
        notes.append(
            "transmission.power_flow: ac: the set allows a source's voltage no error, so a step in which it is not "
            "as expected is outside; set uncertainty.source_pu, such as to 0.005"
        )
    return replace(system, notes=(*system.notes, *notes)), v_pu


def _idle_draw_mva(scenario: Scenario, keys: Feeder, networks: Callable[..., Network]) -> np.ndarray:
    """P + jQ in each period with the devices off. Losses, capacitors and line charging are those of the first."""
    network = networks(keys.network, keys.phases)
    network_profiles = error_model(scenario, keys, network, read_profiles(scenario, keys), (), [])[0].network_profiles
    forecast, stated_mva = network_profiles.forecast, np.zeros(len(network_profiles.role), complex)
    for port in network.circuit.ports:
        if port.owner >= 0:
            stated_mva[network_profiles.column[port.owner]] += port.s_mva
    reactive = forecast.imag if np.iscomplexobj(forecast) else forecast
    drawn_mva = forecast.real @ stated_mva.real + 1j * (reactive @ stated_mva.imag)
    first = network.connect([]).flows(forecast[:1, network_profiles.column], np.zeros((1, 0)))
    return drawn_mva + (complex(first.p0_mw[0], first.q0_mvar[0]) - drawn_mva[0] if first.converged[0] else 0)
