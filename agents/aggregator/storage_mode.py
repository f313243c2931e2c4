"""Whether each lossy battery is expected to charge or to discharge in each period.

A lossy battery's upper energy limit is not convex in its set-point. The problem keeps one linear piece of it for each
period, which is exact in one mode and on the safe side in the other. So it pays to choose the mode that will be used.
"""

from dataclasses import replace

import numpy as np

from flexcore.devices.battery import Battery
from flexcore.devices.fleet_constraints import FleetConstraints
from flexcore.solvers.anchors import PriceScenario, best_responses
from tdflex.agents.aggregator.price_forecast import PriceForecast
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.stopwatch import Stopwatch

ROUNDS = 2  # the first schedule counts no losses towards the upper limit, and the second nearly always stands
IDLE_SHARE = 1e-3  # of the power that it can keep up for a period, below which a battery counts as idle


def with_storage_modes(
    window: Window, forecast: PriceForecast, stopwatch: Stopwatch, within_network_limits: bool = False
) -> Window:
    """The window, with each lossy battery's modes taken from the cheapest schedule at the expected prices.

    A battery that is idle in that schedule is taken to discharge where the price is above its mean. The
    schedule ignores the network's limits, which is quicker, unless it is to be `within_network_limits`.
    """
    model = window.model
    lossy = {d: each for d, each in enumerate(model.devices) if isinstance(each, Battery) and each.two_way_losses}
    if not lossy:
        return window
    mode_by_price = np.sign(forecast.prices - forecast.prices.mean())
    with stopwatch.on("linearising"):
        for _ in range(ROUNDS):
            p_mw = _cheapest_setpoints_mw(window, forecast, within_network_limits)
            if p_mw is None:
                break
            modes = {}
            for d, battery in lossy.items():
                usable_mw = min(battery.p_max_kw / 1e3, battery.capacity_mwh / model.hours)
                running = np.abs(p_mw[:, d]) > IDLE_SHARE * usable_mw
                modes[battery.name] = np.where(running, np.sign(p_mw[:, d]), mode_by_price)
            device_forecast = replace(model.forecast(window.step, window.T), storage_mode=modes)
            window = replace(window, fleet=FleetConstraints.of(model.devices, window.states, device_forecast))
    return window


def _cheapest_setpoints_mw(window: Window, forecast: PriceForecast, within_network_limits: bool) -> np.ndarray | None:
    """(T, devices), with no forecast errors. None if there is no schedule."""
    problem = window.problem() if within_network_limits else window.problem_without_network_limits()
    problem = problem.scale_errors(0)
    costs = window.fleet.costs(window.model.hours, forecast.stored_value, None)
    [cheapest] = best_responses(problem, costs, None, [PriceScenario(forecast.prices)])
    if cheapest is None:
        return None
    return window.model.fleet.p_mw(window.by_period(cheapest.policy.gamma))
