"""One period of the simulated feeder: the devices' own simulations, and nonlinear AC power flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexcore.devices.simulation.interface import DeviceConditions
from tdflex.agents.feeder.conditions import RealizedConditions
from tdflex.agents.feeder.fleet_simulation import FleetResponse, simulate_fleet
from tdflex.agents.messages.schema import Tally
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.limits import Limits
from tdflex.feeders.grid.power_flows import Flows

NETWORK_ROUNDING_PU = 1e-9  # a voltage or a loading this little beyond its limit is no violation
MAX_RETRIED = 10  # how many samples without a batched solution the engine tries


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the devices and the network did in one period, for S samples.

    Attributes
    ----------
    limits : Limits
        The period's limits, which `no_worse` may have widened.
    devices : FleetResponse
        What the devices did.
    flows : Flows
        The AC power flows.
    tracking_error_mw : (S,) array
        The substation's power less the dispatch.
    engine_gap_pu : float or None
        The largest difference in voltage between the batched flows and the engine's, where both have a solution.
    positions : (S, controls) array
        Where the regulators and capacitors ended, or where they started if the flow did not converge.
    """

    model: FeederModel
    limits: Limits
    devices: FleetResponse
    flows: Flows
    tracking_error_mw: np.ndarray
    engine_gap_pu: float | None
    positions: np.ndarray

    @cached_property
    def voltage_excess(self) -> np.ndarray:
        """How far each voltage (S, nodes) is beyond its limits, in p.u. It is -inf where the flow did not converge."""
        return _nan_as_lowest(self.limits.voltage_excess(self.flows.v_pu))

    @cached_property
    def loading_pu(self) -> np.ndarray:
        """Each branch's current (S, branches) as a share of its rating."""
        return np.abs(self.flows.current_pu)

    @cached_property
    def violations(self) -> dict[str, np.ndarray]:
        """Which samples (S,) have each kind of violation, by the name of its count in a `Tally`."""
        return {
            "voltage_violations": (self.voltage_excess > NETWORK_ROUNDING_PU).any(axis=1),
            "device_violations": self.devices.violated.any(axis=1),
            "loading_violations": (self.loading_pu > self.limits.loading_pu + NETWORK_ROUNDING_PU).any(axis=1),
            "not_converged": ~self.flows.converged,
        }

    @property
    def pv_shortfalls(self) -> np.ndarray:
        """In which samples (S,), all outside the uncertainty set, some PV had less than its set-point."""
        return np.asarray(self.devices.pv_shortfall_mw.any(axis=1))

    @property
    def outside_stated(self) -> np.ndarray:
        """Which samples (S,) break the network's limits as the scenario states them, before any widening."""
        stated = self.model.stated_limits
        if self.limits is stated:
            return self.violations["voltage_violations"] | self.violations["loading_violations"]
        excess_pu = np.hstack([stated.voltage_excess(self.flows.v_pu), self.loading_pu - stated.loading_pu])
        return np.asarray((excess_pu > NETWORK_ROUNDING_PU).any(axis=1))

    @property
    def tally(self) -> Tally:
        """The counts of violations, and the extremes over the samples that converged."""
        converged = self.flows.converged
        v_pu = self.flows.v_pu[converged]
        loading_pu = self.loading_pu[converged]
        tracking_error_mw = np.abs(self.tracking_error_mw[converged])
        counts = {name: int(samples.sum()) for name, samples in self.violations.items()}
        return Tally(
            samples=len(converged),
            **counts,
            pv_shortfalls=int(self.pv_shortfalls.sum()),
            hunting=int(self.flows.hunting.sum()),
            outside_stated_limits=int(self.outside_stated.sum()),
            v_min_pu=v_pu.min() if v_pu.size else None,
            v_max_pu=v_pu.max() if v_pu.size else None,
            loading_max_percent=100 * loading_pu.max() if loading_pu.size else None,
            tracking_error_max_mw=tracking_error_mw.max() if tracking_error_mw.size else None,
            engine_gap_max_pu=self.engine_gap_pu,
        )

    def findings(self) -> list[str]:
        """A sentence on the worst case of each kind of violation that occurred."""
        return [
            f"{self._worst_case(kind)} ({samples.sum()} of {len(samples)} samples)"
            for kind, samples in self.violations.items()
            if samples.any()
        ]

    def _worst_case(self, kind: str) -> str:
        grid = self.model.grid
        if kind == "voltage_violations":
            sample, node = np.unravel_index(self.voltage_excess.argmax(), self.voltage_excess.shape)
            return f"node {grid.nodes[node]} is at {self.flows.v_pu[sample, node]:.4f} p.u."
        if kind == "device_violations":
            device = self.model.devices[self.devices.violated.sum(axis=0).argmax()]
            return f"{device.name} cannot both follow its set-point and keep its limits"
        if kind == "loading_violations":
            excess_pu = _nan_as_lowest(self.loading_pu - self.limits.loading_pu)
            sample, branch = np.unravel_index(excess_pu.argmax(), excess_pu.shape)
            return f"{grid.branches[branch]} is loaded to {self.loading_pu[sample, branch]:.1%}"
        return "the power flow does not converge"


def simulate_period(
    model: FeederModel,
    step: int,
    states: np.ndarray,
    positions: np.ndarray,
    orders: tuple[np.ndarray, np.ndarray | None],
    conditions: RealizedConditions,
    dispatch_mw: np.ndarray | float,
) -> Outcome:
    """Simulate one period for S samples.

    The devices respond to their set-points, and the power flows of all samples are solved in one batch. The engine,
    pandapower or OpenDSS, then solves the first sample and the worst ones again, and its results replace the batch's.

    Parameters
    ----------
    states : (devices,) or (S, devices) array
        The devices' states at the start of the period.
    positions : (controls,) or (S, controls) array
        Where the regulators and capacitors start.
    orders : two (S, devices) arrays
        The real set-points in MW, and the reactive ones in Mvar or None.
    conditions : RealizedConditions
        Each sample's loads, PV availability and temperature.
    dispatch_mw : float or (S,) array
        The power that the substation should draw.
    """
    p_mw, q_mvar = orders
    if q_mvar is None:
        q_mvar = np.zeros_like(p_mw)
    by_device = _device_conditions(model, step, conditions)
    response = simulate_fleet(model.devices, states, p_mw, q_mvar, by_device, conditions.pv_outside_set)

    limits = model.limits(step)
    injection_mw = model.fleet.injections(response.p_mw, response.q_mvar)
    starts = np.broadcast_to(positions, (len(p_mw), len(model.grid.bank)))
    flows = model.grid.flows(conditions.scale, injection_mw, starts, "acting" if model.acting else "held")

    gaps_pu = []
    for sample in _samples_for_engine(model, limits, flows, dispatch_mw):
        gap_pu = _solve_in_engine(model, flows, sample, conditions.scale[sample], injection_mw[sample], starts[sample])
        if gap_pu is not None:
            gaps_pu.append(gap_pu)
    return Outcome(
        model=model,
        limits=limits,
        devices=response,
        flows=flows,
        tracking_error_mw=flows.p0_mw - dispatch_mw,
        engine_gap_pu=max(gaps_pu, default=None),
        positions=np.where(flows.converged[:, None], flows.positions, starts),
    )


def _device_conditions(model: FeederModel, step: int, conditions: RealizedConditions) -> list[DeviceConditions]:
    clock = model.clock[step : step + 1]
    forecast_c = model.profiles.outdoor_c[step]
    return [DeviceConditions(clock, pv_pu, conditions.outdoor_c, forecast_c) for pv_pu in conditions.pv_pu.T]


def _samples_for_engine(model: FeederModel, limits: Limits, flows: Flows, dispatch_mw: np.ndarray | float) -> list[int]:
    """The first sample, the worst for each kind of limit and for tracking, and some that did not converge."""
    undervoltage_pu = limits.v_low_pu - flows.v_pu
    overvoltage_pu = flows.v_pu - limits.v_high_pu
    tracking_error_mw = np.abs(flows.p0_mw - dispatch_mw)[:, None]
    measures = [undervoltage_pu, overvoltage_pu, tracking_error_mw]
    if model.limits_loading:
        measures.append(np.abs(flows.current_pu) - limits.loading_pu)
    worst = [_nan_as_lowest(measure).max(axis=1).argmax() for measure in measures]
    not_converged = np.flatnonzero(~flows.converged)[:MAX_RETRIED]
    return sorted({0, *worst, *not_converged})


def _solve_in_engine(
    model: FeederModel, flows: Flows, sample: int, scale: np.ndarray, injection_mw: np.ndarray, start: np.ndarray
) -> float | None:
    """Replace one sample of `flows` by the engine's solution, and return their largest difference in voltage.

    In the first sample, the realized one, the engine moves the regulators and capacitors from `start` by its own
    logic. In the others they start where the batch left them, so that a worst case stays the worst.
    """
    grid = model.grid
    is_realized = sample == 0
    batch_converged = flows.converged[sample]
    batch_hunting = flows.hunting[sample]
    if batch_converged and not is_realized:
        start = flows.positions[sample]
    hold_controls = batch_hunting and not is_realized  # the engine would hunt too, and for a long time

    engine = grid.engine_flow(scale, injection_mw, start, model.acting and not hold_controls)
    engine_converged = engine.converged[0]
    if batch_converged and not engine_converged and (grid.jumps or batch_hunting):
        # A load at a discontinuity of its voltage law, or a hunting control, leaves the engine no solution to find.
        return None

    batch_v_pu = flows.v_pu[sample].copy()
    if engine_converged and not np.array_equal(engine.positions[0], flows.positions[sample]):
        # The controls came to rest elsewhere in their dead bands. Compare the two solvers at the same positions.
        batch_v_pu = grid.flows(scale[None], injection_mw[None], engine.positions[0]).v_pu[0]
    engine.hunting[0] = hold_controls
    flows.put([sample], engine)
    gap_pu = np.abs(engine.v_pu[0] - batch_v_pu).max()
    return float(gap_pu) if np.isfinite(gap_pu) else None


def _nan_as_lowest(values: np.ndarray) -> np.ndarray:
    """The values with -inf for NaN, so that a flow that did not converge is never the maximum."""
    return np.where(np.isnan(values), -np.inf, values)
