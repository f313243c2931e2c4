"""A transmission federate that imports nothing from tdflex: only HELICS, cvxpy and pandapower.

It dispatches ellipsoid and box offers on a case bundled with pandapower, at flat load. See docs/helics.md.

    python transmission_federate.py --broker 127.0.0.1:23404 --case case30 --feeder west=3 --steps 12
"""

import argparse
import json
import time

import cvxpy as cp
import helics as h
import numpy as np
import pandapower as pp
import pandapower.networks
from pandapower.pypower.idx_brch import RATE_A
from pandapower.pypower.idx_bus import PD
from pandapower.pypower.idx_gen import GEN_BUS, PMAX, PMIN
from pandapower.pypower.makePTDF import makePTDF

DISPATCH_SECONDS = 3  # after a step's start: the offers have arrived


class System:
    """A DC network by its distribution factors, with quadratic costs."""

    def __init__(self, name: str) -> None:
        net = getattr(pandapower.networks, name)()
        pp.rundcopp(net)
        case = net._ppc_opf
        self.position, self.gen, self.load_mw = net._pd2ppc_lookups["bus"], case["gen"], case["bus"][:, PD]
        self.limit_mw = case["branch"][:, RATE_A].real
        self.ptdf = makePTDF(case["baseMVA"], case["bus"], case["branch"])
        self.cost = np.pad(case["gencost"][:, 4:], ((0, 0), (7 - case["gencost"].shape[1], 0)))

    def clear(self, offers: list[tuple[int, dict]]) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """For offers at bus positions: each one's power (T,), the prices (buses, T) and the cost (T,)."""
        at_bus, T = np.eye(len(self.load_mw)), max(len(offer["e"]) for _, offer in offers)
        gen, constraints, powers = cp.Variable((len(self.gen), T)), [], []
        injection = at_bus[:, self.gen[:, GEN_BUS].astype(int)] @ gen - self.load_mw[:, None] @ np.ones((1, T))
        for bus, offer in offers:
            xi = cp.Variable(len(offer["e"]))
            constraints.append(cp.norm(xi, {"ellipsoid": 2, "box": "inf"}[offer["shape"]]) <= 1)
            powers.append(np.array(offer["E"]) @ xi + np.array(offer["e"]))
            held = cp.hstack([powers[-1], *[offer["e"][-1]] * (T - len(offer["e"]))])  # a fallback may be shorter
            injection -= cp.outer(at_bus[bus], held)
        limit, flow = self.limit_mw[:, None] @ np.ones((1, T)), self.ptdf @ injection
        balance, forward, backward = cp.sum(injection, axis=0) == 0, flow <= limit, -flow <= limit
        constraints += [balance, forward, backward, self.gen[None, :, PMAX] >= gen.T, self.gen[None, :, PMIN] <= gen.T]
        cost = self.cost[:, 0] @ cp.square(gen) + self.cost[:, 1] @ gen + self.cost[:, 2].sum()
        problem = cp.Problem(cp.Minimize(cp.sum(cost)), constraints)
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"the dispatch is {problem.status}")
        prices = -balance.dual_value - self.ptdf.T @ (forward.dual_value - backward.dual_value)
        return [power.value for power in powers], prices, cost.value


def serve(federate: h.HelicsValueFederate, settings: argparse.Namespace) -> None:
    buses = {name: int(bus) for name, bus in (each.split("=") for each in settings.feeder)}
    inputs = {name: h.helicsFederateRegisterSubscription(federate, f"aggregator-{name}/offer") for name in buses}
    outputs = {
        key: h.helicsFederateRegisterGlobalTypePublication(federate, f"transmission/{key}", "string", "")
        for key in ["system", *(f"dispatch-{name}" for name in buses)]
    }

    def publish(key: str, step: int, **fields: object) -> None:
        h.helicsPublicationPublishString(outputs[key], json.dumps({"version": 1, "step": step, **fields}))

    system = System(settings.case)
    h.helicsFederateEnterExecutingMode(federate)
    for step in range(0, settings.steps, settings.commit):
        h.helicsFederateRequestTime(federate, 60 * settings.step_minutes * step + DISPATCH_SECONDS)
        offers = {name: json.loads(h.helicsInputGetString(source)) for name, source in inputs.items()}
        if stale := [name for name, offer in offers.items() if offer["step"] != step]:
            raise RuntimeError(f"stale offer from {stale[0]} in step {step}")  # HELICS would call it fresh
        powers, prices, cost = system.clear([(system.position[buses[name]], offers[name]) for name in buses])
        for name, p0_mw in zip(buses, powers, strict=True):
            at_feeder = prices[system.position[buses[name]], : len(p0_mw)]
            publish(f"dispatch-{name}", step, p0_mw=p0_mw.tolist(), price_per_mwh=at_feeder.tolist())
        publish("system", step, periods=[{"cost_per_hour": each} for each in cost.tolist()])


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
        h.helicsCoreGlobalError(h.helicsFederateGetCore(federate), -29, f"transmission: {error}".encode())
        time.sleep(0.3)
        raise
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main()
