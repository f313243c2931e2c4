"""The truth: devices that follow their own equations, and nonlinear power flow. No linear model is used here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdflex.agents.messages.schema import Tally
from tdflex.agents.model.feeder_model import FeederModel, Limits
from tdflex.feeders.grid.network import Flows

DEVICE_ROUNDING = 1e-6  # share of a device's rating, or of its state's band, that is put down to floating point
NETWORK_ROUNDING_PU = 1e-9
MAX_RETRIED = 10  # samples without a batched solution that the engine gets to try


@dataclass(frozen=True, eq=False)
class Outcome:
    """One period for S samples: what the devices did, and what the network did."""

    model: FeederModel
    limits: Limits
    p_mw: np.ndarray  # (S, devices), after saturation
    states: np.ndarray
    device_faults: np.ndarray  # (S, devices)
    flows: Flows
    tracking_error_mw: np.ndarray
    engine_gap_pu: float | None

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
            "device_violations": self.device_faults.any(axis=1),
            "loading_violations": (self.loading_pu > self.limits.loading_pu + NETWORK_ROUNDING_PU).any(axis=1),
            "not_converged": ~self.flows.converged,
        }

    @property
    def tally(self) -> Tally:
        solved = self.flows.converged
        v_pu, loading_pu = self.flows.v_pu[solved], self.loading_pu[solved]
        return Tally(
            samples=len(solved),
            **{name: int(marked.sum()) for name, marked in self.faults.items()},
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
            device = self.model.devices[self.device_faults.sum(axis=0).argmax()]
            found["device_violations"] = f"{device.name} cannot both follow its set-point and keep its limits"
        if self.faults["loading_violations"].any():
            excess = _known(self.loading_pu - self.limits.loading_pu)
            sample, branch = np.unravel_index(excess.argmax(), excess.shape)
            found["loading_violations"] = f"{grid.branches[branch]} is loaded to {self.loading_pu[sample, branch]:.1%}"
        if self.faults["not_converged"].any():
            found["not_converged"] = "the power flow does not converge"
        return [f"{text} ({self.faults[kind].sum()} of {len(self.p_mw)} samples)" for kind, text in found.items()]


def advance(model: FeederModel, step: int, states: np.ndarray, wanted_mw: np.ndarray) -> tuple[np.ndarray, ...]:
    """The power that devices give for set-points (S, devices), their states after it, and which broke a limit."""
    weather, states = model.weather(step, 1), np.array(np.broadcast_to(states, wanted_mw.shape))
    p_mw, faults = np.empty_like(wanted_mw), np.zeros(wanted_mw.shape, dtype=bool)
    for d, device in enumerate(model.devices):
        p, dynamics = wanted_mw[:, d], device.dynamics(weather)
        if dynamics and device.state_saturates:
            ends = (np.array([[dynamics.low], [dynamics.high]]) - dynamics.advance(states[:, d], 0, 0)) / dynamics.gain
            p = np.clip(p, *np.sort(ends, axis=0))
        p_mw[:, d] = np.clip(p, *device.power_range(weather))
        faults[:, d] = np.abs(p_mw[:, d] - wanted_mw[:, d]) > DEVICE_ROUNDING * device.p_max_kw / 1e3
        if dynamics:
            states[:, d] = state = dynamics.advance(states[:, d], p_mw[:, d], 0)
            outside = np.maximum(dynamics.low - state, state - dynamics.high)
            faults[:, d] |= outside > DEVICE_ROUNDING * (dynamics.high - dynamics.low)
    return p_mw, states, faults


def judge(
    model: FeederModel,
    step: int,
    states: np.ndarray,
    wanted_mw: np.ndarray,
    load_scale: np.ndarray,
    dispatch_mw: np.ndarray | float,
) -> Outcome:
    """Carry out set-points (S, devices) under loads (S, loads).

    All are solved in a batch. The first sample and the worst are solved again by the engine, whose result stands.
    """
    p_mw, states, device_faults = advance(model, step, states, wanted_mw)
    injection_mw, limits = p_mw * model.injects, model.limits(step)
    flows = model.grid.flows(load_scale, injection_mw)
    badness = [limits.v_low_pu - flows.v_pu, flows.v_pu - limits.v_high_pu, np.abs(flows.p0_mw - dispatch_mw)[:, None]]
    if model.max_loading_percent and limits.loading_pu.size:
        badness.append(np.abs(flows.current_pu) - limits.loading_pu)
    again = {0, *(_known(each).max(axis=1).argmax() for each in badness)}
    gaps = []
    for sample in sorted({*again, *np.flatnonzero(~flows.converged)[:MAX_RETRIED]}):
        exact = model.grid.engine_flow(load_scale[sample], injection_mw[sample])
        if exact.converged[0] and flows.converged[sample]:
            gaps.append(float(np.abs(exact.v_pu[0] - flows.v_pu[sample]).max()))
        for name in ("converged", "v_pu", "current_pu", "p0_mw"):
            getattr(flows, name)[sample] = getattr(exact, name)[0]
    return Outcome(
        model, limits, p_mw, states, device_faults, flows, flows.p0_mw - dispatch_mw, max(gaps, default=None)
    )


def _known(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), -np.inf, values)
