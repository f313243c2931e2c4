"""One period's linear model of a feeder, and the same rows in AC."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from flexcore.devices.fleet_rows import NetworkPeriod
from flexcore.errors import TdflexError
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.feeders.grid.power_flows import Flows


@dataclass(frozen=True, eq=False)
class Period:
    """The rows are each node's voltage and, if loading is limited, two for each branch, less `constant`.

    A loading limit is a circle for the branch's current. Its rows are the current along `facing` (2, branches): one
    tangent for each way that real power can flow.
    """

    rows: NetworkPeriod
    constant: np.ndarray
    facing: np.ndarray
    about_mw: np.ndarray

    def values(self, flows: Flows) -> np.ndarray:
        """The rows (S, m) in AC. They are within their limits exactly when the voltages and the loadings are."""
        ways, loadings = (1, -1)[: len(self.facing)], []
        for way, facing in zip(ways, self.facing, strict=True):
            along = way * flows.current_pu.real
            loadings.append(
                np.hypot(np.maximum(along, 0), flows.current_pu.imag) + abs(facing.real) * np.minimum(along, 0)
            )
        return np.hstack([flows.v_pu, *loadings]) - self.constant


def row_names(model: FeederModel) -> list[str]:
    loadings = [f"the loading of {branch}" for branch in model.grid.branches] if model.max_loading_percent else []
    return [*(f"the voltage at {node}" for node in model.grid.nodes), *loadings, *loadings]


def linearise(model: FeederModel, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Period:
    """The Taylor model at these controls and this error."""
    errors, limits, to_injections = model.errors, model.limits(step), model.fleet.to_injections
    zeta = np.zeros(errors.K) if zeta is None else zeta
    facing = partial(_tangents, limits.loading_pu) if model.max_loading_percent else None
    linear = model.grid.linearise(
        errors.scale(step, zeta), to_injections @ controls, errors.directions(step), facing=facing
    )
    W: Any = linear.per_mw
    W = W @ (to_injections if isinstance(W, np.ndarray) else aslinearoperator(to_injections))
    there = np.append(linear.at.v_pu[0], (linear.facing.conj() * linear.at.current_pu).real)
    constant = there - W @ controls - linear.per_direction @ zeta
    lower = np.append(limits.v_low_pu, np.full(linear.facing.size, -np.inf))
    upper = np.append(limits.v_high_pu, np.tile(limits.loading_pu, len(linear.facing)))
    D, B = linear.p0_per_mw @ to_injections, linear.p0_per_direction
    b = float(linear.at.p0_mw[0] - D @ controls - B @ zeta)
    rows = NetworkPeriod(W, linear.per_direction, lower - constant, upper - constant, D, B, b)
    return Period(rows, constant, linear.facing, controls)


def linearise_near(model: FeederModel, step: int, controls: np.ndarray) -> Period:
    """At these controls, or with the devices off where AC has no solution there."""
    try:
        return linearise(model, step, controls)
    except TdflexError:
        return linearise(model, step, 0 * controls)


def _tangents(limit_pu: np.ndarray, current_pu: np.ndarray) -> np.ndarray:
    """Where real power alone would take each current to its limit; for one beyond it, straight back."""
    real = np.sqrt(np.maximum(limit_pu**2 - current_pu.imag**2, current_pu.real**2))
    return np.exp(1j * np.angle(np.array([real, -real]) + 1j * current_pu.imag))
