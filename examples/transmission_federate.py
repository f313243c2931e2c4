"""A transmission federate that imports nothing from tdflex: only HELICS, cvxpy and pandapower.

It dispatches ellipsoid and box offers on a case bundled with pandapower, at flat load. See docs/helics.md.

    python transmission_federate.py --broker 127.0.0.1:23404 --case case30 --feeder west=3 --steps 12
"""

import argparse
import json
import time
from dataclasses import dataclass

import cvxpy as cp
import helics as h
import numpy as np
import pandapower as pp
import pandapower.networks
from pandapower.pypower.idx_brch import RATE_A
from pandapower.pypower.idx_bus import PD
from pandapower.pypower.idx_cost import COST
from pandapower.pypower.idx_gen import GEN_BUS, PMAX, PMIN
from pandapower.pypower.makePTDF import makePTDF

DISPATCH_SECONDS = 3  # after a step's start: the offers have arrived
NORMS = {"ellipsoid": 2, "box": "inf"}  # an offer is E xi + e, with this norm of xi at most 1
ERROR_CODE = -29  # the one with which tdflex's own federates stop a run
ERROR_DELIVERY_SECONDS = 0.3  # for an error to reach the broker before this process ends


@dataclass
class Clearing:
    """For T periods: each feeder's dispatch (T,) and prices (T,), by its name, and the cost (T,)."""

    p0_mw: dict[str, np.ndarray]
    price_per_mwh: dict[str, np.ndarray]
    cost_per_hour: np.ndarray


class System:
    """A DC network by its power transfer distribution factors, with quadratic costs and feeders at some buses."""

    def __init__(self, case_name: str, feeder_buses: dict[str, int]) -> None:
        net = getattr(pandapower.networks, case_name)()
        pp.rundcopp(net)  # which leaves the case in MATPOWER's form
        case = net._ppc_opf
        self.feeder_rows = {name: net._pd2ppc_lookups["bus"][bus] for name, bus in feeder_buses.items()}
        self.generators = case["gen"]
        self.load_mw = case["bus"][:, PD]
        self.limit_mw = case["branch"][:, RATE_A].real
        self.ptdf = makePTDF(case["baseMVA"], case["bus"], case["branch"])
        # Each generator's coefficients of g^2, g and 1. A linear cost lacks the first.
        coefficients = case["gencost"][:, COST:]
        self.cost = np.pad(coefficients, ((0, 0), (3 - coefficients.shape[1], 0)))

    def clear(self, offers: dict[str, dict]) -> Clearing:
        """Solve the DC optimal power flow over the offers' periods.

            minimise    the cost of generation g,
            subject to  sum(injection) = 0,  |PTDF injection| <= limit,  g_min <= g <= g_max,  |xi| <= 1,

        where a bus injects its generation, less its load and what its feeders draw, which is E xi + e for each.
        """
        T = max(len(offer["e"]) for offer in offers.values())
        every_period = np.ones((1, T))
        at_bus = np.eye(len(self.load_mw))
        generator_rows = self.generators[:, GEN_BUS].astype(int)

        generation_mw = cp.Variable((len(self.generators), T))
        injection_mw = at_bus[:, generator_rows] @ generation_mw - self.load_mw[:, None] @ every_period
        constraints = []
        p0_mw = {}
        for name, offer in offers.items():
            periods = len(offer["e"])
            xi = cp.Variable(periods)
            constraints.append(cp.norm(xi, NORMS[offer["shape"]]) <= 1)
            p0_mw[name] = np.array(offer["E"]) @ xi + np.array(offer["e"])
            after_its_end_mw = [offer["e"][-1]] * (T - periods)  # a fallback may be shorter than the other offers
            drawn_mw = cp.hstack([p0_mw[name], *after_its_end_mw])
            injection_mw -= cp.outer(at_bus[self.feeder_rows[name]], drawn_mw)

        limit_mw = self.limit_mw[:, None] @ every_period
        flow_mw = self.ptdf @ injection_mw
        balance = cp.sum(injection_mw, axis=0) == 0
        forward_limit = flow_mw <= limit_mw
        backward_limit = -flow_mw <= limit_mw
        constraints += [balance, forward_limit, backward_limit]
        constraints.append(self.generators[None, :, PMAX] >= generation_mw.T)
        constraints.append(self.generators[None, :, PMIN] <= generation_mw.T)

        quadratic, linear, constant = self.cost.T
        cost_per_hour = quadratic @ cp.square(generation_mw) + linear @ generation_mw + constant.sum()
        problem = cp.Problem(cp.Minimize(cp.sum(cost_per_hour)), constraints)
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"the dispatch is {problem.status}")

        # A locational price is the price of energy, and that of the congestion which a load there adds to.
        prices = -balance.dual_value - self.ptdf.T @ (forward_limit.dual_value - backward_limit.dual_value)
        return Clearing(
            p0_mw={name: power.value for name, power in p0_mw.items()},
            price_per_mwh={name: prices[self.feeder_rows[name], : power.size] for name, power in p0_mw.items()},
            cost_per_hour=cost_per_hour.value,
        )


def read_offer(subscription: h.HelicsInput, feeder: str, step: int) -> dict:
    offer = json.loads(h.helicsInputGetString(subscription))
    if offer["step"] != step:  # HELICS passes an old value as fresh
        raise RuntimeError(f"stale offer from {feeder} in step {step}")
    return offer


def publish(publication: h.HelicsPublication, step: int, **fields: object) -> None:
    h.helicsPublicationPublishString(publication, json.dumps({"version": 1, "step": step, **fields}))


def serve(federate: h.HelicsValueFederate, settings: argparse.Namespace) -> None:
    """In each window, read the offers and publish the dispatches and the cost."""
    feeder_buses = {}
    offer_inputs = {}
    dispatch_outputs = {}
    system_output = h.helicsFederateRegisterGlobalTypePublication(federate, "transmission/system", "string", "")
    for argument in settings.feeder:
        name, bus = argument.split("=")
        feeder_buses[name] = int(bus)
        offer_inputs[name] = h.helicsFederateRegisterSubscription(federate, f"aggregator-{name}/offer")
        key = f"transmission/dispatch-{name}"
        dispatch_outputs[name] = h.helicsFederateRegisterGlobalTypePublication(federate, key, "string", "")

    system = System(settings.case, feeder_buses)
    h.helicsFederateEnterExecutingMode(federate)
    for step in range(0, settings.steps, settings.commit):
        h.helicsFederateRequestTime(federate, 60 * settings.step_minutes * step + DISPATCH_SECONDS)
        offers = {name: read_offer(subscription, name, step) for name, subscription in offer_inputs.items()}
        clearing = system.clear(offers)
        for name, output in dispatch_outputs.items():
            p0_mw = clearing.p0_mw[name].tolist()
            publish(output, step, p0_mw=p0_mw, price_per_mwh=clearing.price_per_mwh[name].tolist())
        publish(system_output, step, periods=[{"cost_per_hour": cost} for cost in clearing.cost_per_hour.tolist()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--broker", required=True, help="HOST:PORT; its key goes in HELICS_BROKER_KEY")
    parser.add_argument("--case", default="case30")
    parser.add_argument("--feeder", action="append", required=True, help="NAME=BUS, once for each feeder")
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--commit", type=int, default=1)
    parser.add_argument("--step-minutes", type=int, default=60)
    settings = parser.parse_args()

    host, port = settings.broker.split(":")
    init = f"--broker_address=tcp://{host} --brokerport={port}"
    config = {"name": "transmission", "coreType": "zmq", "coreInitString": init, "uninterruptible": True}
    federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
    try:
        serve(federate, settings)
    except Exception as error:  # without this, the others would go on with frozen values
        h.helicsCoreGlobalError(h.helicsFederateGetCore(federate), ERROR_CODE, f"transmission: {error}".encode())
        time.sleep(ERROR_DELIVERY_SECONDS)
        raise
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main()
