"""The truth: devices that follow their own equations, and nonlinear power flow. No linear model is used here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdflex.agents.feeder.outcomes import Conditions
from tdflex.agents.feeder.plants import RealizedConditions, Response, respond
from tdflex.agents.messages.schema import Tally
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.limits import Limits
from tdflex.feeders.grid.power_flows import Flows

NETWORK_ROUNDING_PU = 1e-9
MAX_RETRIED = 10  # samples without a batched solution that the engine gets to try


@dataclass(frozen=True, eq=False)
class Outcome:
    """One period for S samples: what the devices did, and what the network did."""

    model: FeederModel
    limits: Limits
    done: Response  # by the devices (S, devices)
    flows: Flows
    tracking_error_mw: np.ndarray
    engine_gap_pu: float | None
    positions: np.ndarray  # (S, controls); where they were, if the flow did not converge

    @cached_property
    def voltage_excess(self) -> np.ndarray:
        """(S, nodes), and -inf where the flow did not converge."""
        return _known(self.limits.voltage_excess(self.flows.v_pu))

    @cached_property
    def loading_pu(self) -> np.ndarray:
        return np.abs(self.flows.current_pu)

    @cached_property
    def faults(self) -> dict[str, np.ndarray]:
        """Which samples count towards each of a tally's counts."""
        return {
            "voltage_violations": (self.voltage_excess > NETWORK_ROUNDING_PU).any(axis=1),
            "device_violations": self.done.outside.any(axis=1),
            "loading_violations": (self.loading_pu > self.limits.loading_pu + NETWORK_ROUNDING_PU).any(axis=1),
            "not_converged": ~self.flows.converged,
        }

    @property
    def outside_stated(self) -> np.ndarray:
        """Which samples break the limits as the scenario states them, whether or not they are widened."""
        stated = self.model.stated_limits
        if self.limits is stated:
            return self.faults["voltage_violations"] | self.faults["loading_violations"]
        excess = np.hstack([stated.voltage_excess(self.flows.v_pu), self.loading_pu - stated.loading_pu])
        return np.asarray((excess > NETWORK_ROUNDING_PU).any(axis=1))

    @property
    def tally(self) -> Tally:
        solved = self.flows.converged
        v_pu, loading_pu = self.flows.v_pu[solved], self.loading_pu[solved]
        return Tally(
            samples=len(solved),
            **{name: int(marked.sum()) for name, marked in self.faults.items()},
            hunting=int(self.flows.hunting.sum()),
            outside_stated_limits=int(self.outside_stated.sum()),
            v_min_pu=v_pu.min() if v_pu.size else None,
            v_max_pu=v_pu.max() if v_pu.size else None,
            loading_max_percent=100 * loading_pu.max() if loading_pu.size else None,
            tracking_error_max_mw=np.abs(self.tracking_error_mw[solved]).max() if v_pu.size else None,
            engine_gap_max_pu=self.engine_gap_pu,
        )

    def findings(self) -> list[str]:
        """The worst case of each kind of fault, in words."""
        grid, found = self.model.grid, {}
        if self.faults["voltage_violations"].any():
            sample, node = np.unravel_index(self.voltage_excess.argmax(), self.voltage_excess.shape)
            found["voltage_violations"] = f"node {grid.nodes[node]} is at {self.flows.v_pu[sample, node]:.4f} p.u."
        if self.faults["device_violations"].any():
            device = self.model.devices[self.done.outside.sum(axis=0).argmax()]
            found["device_violations"] = f"{device.name} cannot both follow its set-point and keep its limits"
        if self.faults["loading_violations"].any():
            excess = _known(self.loading_pu - self.limits.loading_pu)
            sample, branch = np.unravel_index(excess.argmax(), excess.shape)
            found["loading_violations"] = f"{grid.branches[branch]} is loaded to {self.loading_pu[sample, branch]:.1%}"
        if self.faults["not_converged"].any():
            found["not_converged"] = "the power flow does not converge"
        return [f"{text} ({self.faults[kind].sum()} of {len(self.done.p_mw)} samples)" for kind, text in found.items()]


def simulate_period(
    model: FeederModel,
    step: int,
    states: np.ndarray,
    positions: np.ndarray,
    orders: tuple[np.ndarray, np.ndarray | None],
    conditions: Conditions,
    dispatch_mw: np.ndarray | float,
) -> Outcome:
    """Carry out `orders` of real and reactive power (S, devices), with the controls starting from `positions`.

    All are solved in a batch. The first sample and the worst are solved again by the engine, with its own controls,
    and its result stands.
    """
    wanted_mw, wanted_mvar = orders[0], np.zeros_like(orders[0]) if orders[1] is None else orders[1]
    now = RealizedConditions(
        model.clock[step : step + 1], conditions.pv_pu, conditions.outdoor_c, model.profiles.outdoor_c[step]
    )
    done = respond(model.devices, Response(wanted_mw, wanted_mvar, np.broadcast_to(states, wanted_mw.shape)), now)
    injection_mw, limits = model.fleet.injections(done.p_mw, done.q_mvar), model.limits(step)
    starts = np.broadcast_to(positions, (len(wanted_mw), len(model.grid.bank)))
    flows = model.grid.flows(conditions.scale, injection_mw, starts, "acting" if model.acting else "held")
    badness = [limits.v_low_pu - flows.v_pu, flows.v_pu - limits.v_high_pu, np.abs(flows.p0_mw - dispatch_mw)[:, None]]
    if model.limits_loading:
        badness.append(np.abs(flows.current_pu) - limits.loading_pu)
    again = {
        0,
        *(_known(each).max(axis=1).argmax() for each in badness),
        *np.flatnonzero(~flows.converged)[:MAX_RETRIED],
    }
    gaps = [_ask_engine(model, flows, k, conditions.scale[k], injection_mw[k], starts[k]) for k in sorted(again)]
    gap_pu, ended = (
        max((gap for gap in gaps if gap is not None), default=None),
        np.where(flows.converged[:, None], flows.positions, starts),
    )
    return Outcome(model, limits, done, flows, flows.p0_mw - dispatch_mw, gap_pu, ended)


def _ask_engine(
    model: FeederModel, flows: Flows, sample: int, scale: np.ndarray, injection_mw: np.ndarray, start: np.ndarray
) -> float | None:
    """Put the engine's flow in the place of this sample's, and return by how much their voltages differ.

    The realized sample's controls take the engine's own path. A worst one's start where they rested, to stay the worst.
    """
    solved = flows.converged[sample]
    hunts = sample and flows.hunting[sample]  # the engine would hunt too, and for long
    start = flows.positions[sample] if sample and solved else start
    exact = model.grid.engine_flow(scale, injection_mw, start, model.acting and not hunts)
    if not exact.converged[0] and solved and (model.grid.jumps or flows.hunting[sample]):
        return None  # a load at its jump, or a hunting control, leaves the engine no solution to find
    ours = flows.v_pu[sample].copy()
    if exact.converged[0] and not np.array_equal(exact.positions[0], flows.positions[sample]):
        ours = model.grid.flows(scale[None], injection_mw[None], exact.positions[0]).v_pu[0]
    exact.hunting[0] = hunts
    flows.put([sample], exact)
    return float(gap) if np.isfinite(gap := np.abs(exact.v_pu[0] - ours).max()) else None


def _known(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), -np.inf, values)
