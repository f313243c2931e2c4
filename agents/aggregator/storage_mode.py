"""Which way each lossy battery is expected to run in each period, so that its upper energy limit is exact that way."""

from dataclasses import replace

import numpy as np

from flexcore.devices.battery import Battery
from flexcore.devices.fleet_constraints import FleetConstraints
from flexcore.solvers.anchors import PriceScenario, best_responses
from tdflex.agents.aggregator.window import Window

ROUNDS = 2  # the first schedule counts no losses towards the upper limit, and the second nearly always stands
AT_REST = 1e-3  # share of its rating below which a battery leans by the price instead


def leaning_by(window: Window, states: np.ndarray, prices: np.ndarray, stored_value: float) -> Window:
    """The window, with its batteries leaning as the cheapest schedule for these prices has them run."""
    model = window.model
    lossy = [d for d, device in enumerate(model.devices) if isinstance(device, Battery) and device.two_way_losses]
    for _ in range(ROUNDS if lossy else 0):
        unlimited = np.full((window.T, 2, len(window.periods[0].constant)), -np.inf)
        costs, problem = window.fleet.costs(model.hours, stored_value, None), window.problem(unlimited).scale_errors(0)
        if not (best := best_responses(problem, costs, None, [PriceScenario(prices)])[0]):
            break
        p_mw, by_price, storage_mode = (
            model.fleet.p_mw(window.by_period(best.policy.gamma)),
            np.sign(prices - prices.mean()),
            {},
        )
        for d in lossy:
            running = np.abs(p_mw[:, d]) > AT_REST * model.devices[d].p_max_kw / 1e3
            storage_mode[model.devices[d].name] = np.where(running, np.sign(p_mw[:, d]), by_price)
        weather = replace(model.forecast(window.step, window.T), storage_mode=storage_mode)
        window = replace(window, fleet=FleetConstraints.of(model.devices, states, weather))
    return window
