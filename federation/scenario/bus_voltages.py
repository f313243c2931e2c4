"""The bus voltages that feeders plan on with an AC transmission flow. They follow from the forecasts alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tdflex.federation.scenario.error_collector import ErrorCollector
from tdflex.federation.scenario.feeder_series import read_profiles, read_uncertainty
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.scenario.system_inputs import System, expected_voltages, read_system
from tdflex.feeders.grid.network import Network


def read_coupled_system(scenario: Scenario, networks: Callable[..., Network]) -> tuple[System, dict[str, np.ndarray]]:
    """The transmission system, and by feeder's name the voltage (periods,) in p.u. that is expected at its bus.

    Each voltage depends on what all feeders draw, so this reads every feeder's network, with `networks`.
    """
    errors = ErrorCollector()
    system = None
    with errors.catch():
        system = read_system(scenario)
    drawn_mva = {}
    for keys in scenario.feeders:
        with errors.catch(f"feeder {keys.name}: "):
            drawn_mva[keys.name] = _idle_draw_mva(scenario, keys, networks(keys.network, keys.phases))
    errors.raise_if_any(system.notes if system else ())
    assert isinstance(system, System)
    if not drawn_mva:
        return system, {}

    v_pu, notes = expected_voltages(scenario, system, drawn_mva)
    if not scenario.uncertainty.source_pu:
        notes.append(
            "transmission.power_flow: ac: the set allows a source's voltage no error, so a step in which it is not "
            "as expected is outside; set uncertainty.source_pu, such as to 0.005"
        )
    return replace(system, notes=(*system.notes, *notes)), v_pu


def _idle_draw_mva(scenario: Scenario, keys: Feeder, network: Network) -> np.ndarray:
    """(periods,): the P + jQ that a feeder is forecast to draw with its devices off.

        S_t = N_t + (S_ac - N_0),

    where N_t is the sum of its loads and generators, each at its stated power times its forecast, and S_ac is from an
    AC power flow of the first period. So losses, capacitors and line charging stay as they are in that period.
    """
    profiles = read_profiles(scenario, keys)
    uncertainty, _ = read_uncertainty(scenario, keys, network, profiles, controlled_generators=(), notes=[])
    forecast = uncertainty.network_profiles.forecast
    column = uncertainty.network_profiles.column

    stated_mva = np.zeros(forecast.shape[1], complex)  # the total that follows each column of the forecast
    for port in network.circuit.ports:
        if port.owner >= 0:
            stated_mva[column[port.owner]] += port.s_mva
    # A complex forecast scales P by its real part and Q by its imaginary part.
    reactive_forecast = forecast.imag if np.iscomplexobj(forecast) else forecast
    net_load_mva = forecast.real @ stated_mva.real + 1j * (reactive_forecast @ stated_mva.imag)

    no_setpoints = np.zeros((1, 0))
    first_flow = network.connect([]).flows(forecast[:1, column], no_setpoints)
    if not first_flow.converged[0]:
        return net_load_mva
    first_draw_mva = complex(first_flow.p0_mw[0], first_flow.q0_mvar[0])
    return net_load_mva + (first_draw_mva - net_load_mva[0])
