"""One period's linear model of a feeder, and the same rows in AC."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import aslinearoperator

from flexcore.devices.fleet_constraints import NetworkPeriod
from flexcore.errors import TdflexError
from tdflex.agents.model.control_equilibrium import control_rows
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.feeders.grid.power_flows import Flows, Grid, Linear

LOCAL_SAFETY = 1.03  # on the dead bands' effect where a period is linearised, which counts if it is more than when idle
WINDOW_ENTRIES = 32_000_000  # 256 MB


@dataclass(frozen=True, eq=False)
class Period:
    """The rows are each node's voltage and, if loading is limited, two for each branch, less `constant`.

    A loading limit is a circle for the branch's current. Its rows are the current along `facing` (2, branches): one
    tangent for each way that real power can flow. If controls act, their rows follow, in `units`.
    """

    rows: NetworkPeriod
    constant: np.ndarray
    facing: np.ndarray
    about_mw: np.ndarray
    units: np.ndarray | None = None

    def values(self, grid: Grid, flows: Flows) -> np.ndarray:
        """The rows (S, m) in AC. A branch's two are within their limits exactly when its loading is."""
        ways, loadings = (1, -1)[: len(self.facing)], []
        for way, facing in zip(ways, self.facing, strict=True):
            along = way * flows.current_pu.real
            loadings.append(
                np.hypot(np.maximum(along, 0), flows.current_pu.imag) + abs(facing.real) * np.minimum(along, 0)
            )
        controls = [] if self.units is None else [self.units * control_rows(grid, flows)]
        return np.hstack([flows.v_pu, *loadings, *controls]) - self.constant


def row_names(model: FeederModel) -> list[str]:
    loadings = [f"the loading of {branch}" for branch in model.grid.branches] if model.limits_loading else []
    bank, controls = model.grid.bank, []
    if model.acting:
        read_by = {trigger.sensor: each.name for each in bank.capacitors.values() for trigger in each.triggers}
        controls = [f"the tap range of {each.name}" for each in bank.regulators.values()]
        controls += [f"the switching of {read_by[sensor]}" for sensor in bank.sensors[len(controls) :]]
    return [*(f"the voltage at {node}" for node in model.grid.nodes), *loadings, *loadings, *controls]


def linearise(model: FeederModel, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Period:
    """The Taylor model at these controls and this error."""
    errors, limits, to_injections = model.uncertainty, model.limits(step), model.fleet.to_injections
    zeta = np.zeros(errors.K) if zeta is None else zeta
    facing = partial(_tangents, limits.loading_pu) if model.limits_loading else None
    point = errors.scale(step, zeta), to_injections @ controls, errors.directions(step)
    positions = model.control_equilibrium(step).positions if model.acting else None
    linear = model.grid.linearise(*point, facing=facing, positions=positions, ideal=model.acting)
    there = np.append(linear.at.v_pu[0], (linear.facing.conj() * linear.at.current_pu).real)
    lower = np.append(limits.v_low_pu, np.full(linear.facing.size, -np.inf))
    upper = np.append(limits.v_high_pu, np.tile(limits.loading_pu, len(linear.facing)))
    W: Any = linear.per_mw
    dense, Theta, units = isinstance(W, np.ndarray), linear.per_direction, None
    if model.acting:
        units = model.control_equilibrium(step).units
        in_units = np.append(np.ones(len(there)), units)
        there = np.append(there, units * control_rows(model.grid, linear.at)[0])
        lower, upper = in_units * _allowing_for_controls(model, step, linear, np.array([lower, upper]))
        W = in_units[:, None] * W if dense else aslinearoperator(diags_array(in_units)) @ W
        Theta = in_units[:, None] * Theta
    W = W @ (to_injections if dense else aslinearoperator(to_injections))
    constant = there - W @ controls - Theta @ zeta
    D, B = linear.p0_per_mw @ to_injections, linear.p0_per_direction
    b = float(linear.at.p0_mw[0] - D @ controls - B @ zeta)
    return Period(
        NetworkPeriod(W, Theta, lower - constant, upper - constant, D, B, b), constant, linear.facing, controls, units
    )


def _allowing_for_controls(model: FeederModel, step: int, linear: Linear, limits: np.ndarray) -> np.ndarray:
    """These limits (2, m) and then the controls' own, each drawn in by where real controls can rest."""
    resting, nodes, branches = model.control_equilibrium(step), len(model.grid.nodes), linear.facing.size // 2
    own = resting.limits.copy()
    own[:, np.flatnonzero(~linear.free)] = [[-np.inf], [np.inf]]  # a tap at its stop is modelled as staying there
    each_row = np.r_[: nodes + branches, nodes : resting.allowance.shape[1]]
    allowance = resting.allowance[:, each_row]
    local = LOCAL_SAFETY * linear.band[:nodes] + resting.switching[:, :nodes]
    allowance[:, :nodes] = np.maximum(allowance[:, :nodes], local)
    return np.hstack([limits, own]) + np.array([[1], [-1]]) * allowance


def linearise_near(model: FeederModel, step: int, controls: np.ndarray) -> Period:
    """For a window: at these controls, or with the devices off where AC has no solution there.

    Its rows will be multiplied many times, so they are written out if the window has room for that.
    """
    try:
        period = linearise(model, step, controls)
    except TdflexError:
        period = linearise(model, step, 0 * controls)
    W: Any = period.rows.W
    if isinstance(W, np.ndarray) or len(period.constant) * len(controls) * model.horizon > WINDOW_ENTRIES:
        return period
    return replace(period, rows=replace(period.rows, W=W @ np.eye(len(controls))))


def _tangents(limit_pu: np.ndarray, current_pu: np.ndarray) -> np.ndarray:
    """Where real power alone would take each current to its limit; for one beyond it, straight back."""
    real = np.sqrt(np.maximum(limit_pu**2 - current_pu.imag**2, current_pu.real**2))
    return np.exp(1j * np.angle(np.array([real, -real]) + 1j * current_pu.imag))
