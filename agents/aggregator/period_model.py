"""One period's network constraints: their linear model, and their values in AC.

The m constraints of a period are, in this order:

1. the voltage at each node, in p.u.;
2. if loading is limited, one for each branch with real power flowing forwards, and then one for each with it flowing
   backwards. A loading limit is a circle for the branch's current, and these two are tangents to it;
3. if controls act, each regulator's tap and each capacitor's sensor, scaled to be comparable with voltages.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import aslinearoperator

from flexcore.devices.fleet_constraints import NetworkPeriod
from flexcore.errors import TdflexError
from tdflex.agents.aggregator.regime_mix import kink_allowance, tangent_shares
from tdflex.agents.model.control_equilibrium import control_outputs_of
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.tap_stops import regimes_of
from tdflex.feeders.grid.power_flows import Flows, Grid, LinearModel

LOCAL_SAFETY = (
    1.03  # on the dead bands' effect at the point of linearisation, which counts if it is more than when idle
)
INWARDS = np.array([[1], [-1]])  # the directions in which a lower and an upper limit are drawn in
WINDOW_ENTRIES = 32_000_000  # of a window's sensitivities that are kept as dense matrices: 256 MB


@dataclass(frozen=True, eq=False)
class PeriodModel:
    """The first-order model c = W p + Theta zeta + `constant` of the constrained quantities c (m,).

    Attributes
    ----------
    linear : NetworkPeriod
        W, Theta, the limits less `constant`, and the substation's power p0 = D p + B zeta + b.
    constant : (m,) array
    current_directions : (2, branches) complex array
        The unit normals of each branch's two tangents. It has no rows if loading is not limited.
    operating_point : (controls,) array
        The controls p at which it was linearised.
    control_scales : array or None
        What multiplies the taps and the sensors' readings, if controls act.
    regime : (regulators,) array or None
        Which regulators are at a stop at the operating point, as in `tap_stops.py`, if controls act.
    tangents : tuple of PeriodModel
        If the model is a mix for several regimes, as in `regime_mix.py`, the tangent in each. The first is the one at
        the operating point.
    kink_allowance : (2, m) array or None
        By how much the lower and the upper limits of such a mix are drawn in.
    """

    linear: NetworkPeriod
    constant: np.ndarray
    current_directions: np.ndarray
    operating_point: np.ndarray
    control_scales: np.ndarray | None = None
    regime: np.ndarray | None = None
    tangents: tuple["PeriodModel", ...] = ()
    kink_allowance: np.ndarray | None = None

    @property
    def own_tangent(self) -> "PeriodModel":
        """The model that is exact at the operating point."""
        return self.tangents[0] if self.tangents else self

    def ac_values(self, grid: Grid, flows: Flows) -> np.ndarray:
        """What W p + Theta zeta stands for, (S, m), in these AC flows.

        A branch's constraint is the size of its current while real power flows its way. For the other way it falls off
        along its tangent. So the two are within their limits exactly when the loading is.
        """
        quantities = [flows.v_pu]
        for sign, direction in zip((1, -1), self.current_directions, strict=False):
            active_pu = sign * flows.current_pu.real
            size_pu = np.hypot(np.maximum(active_pu, 0), flows.current_pu.imag)
            quantities.append(size_pu + abs(direction.real) * np.minimum(active_pu, 0))
        if self.control_scales is not None:
            quantities.append(self.control_scales * control_outputs_of(grid, flows))
        return np.hstack(quantities) - self.constant


def constraint_names(model: FeederModel) -> list[str]:
    """What each of a period's network constraints limits, for messages."""
    grid = model.grid
    names = [f"the voltage at {node}" for node in grid.nodes]
    if model.limits_loading:
        names += 2 * [f"the loading of {branch}" for branch in grid.branches]
    if model.acting:
        bank = grid.bank
        names += [f"the tap range of {regulator.name}" for regulator in bank.regulators.values()]
        read_by = {trigger.sensor: each.name for each in bank.capacitors.values() for trigger in each.triggers}
        names += [f"the switching of {read_by[sensor]}" for sensor in bank.sensors[len(bank.regulators) :]]
    return names


def linearise(model: FeederModel, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> PeriodModel:
    """The Taylor model of one period, at the AC solution for these `controls` and the forecast error `zeta` (K,).

    With c* and p0* the values there, and W, Theta, D and B their derivatives by the controls and the error,

        c = W p + Theta zeta + (c* - W p* - Theta zeta*),
        p0 = D p + B zeta + (p0* - D p* - B zeta*).

    This takes the place of the paper's fixed-point linearisation. Regulators are ideal: they hold their targets.
    """
    if zeta is None:
        zeta = np.zeros(model.uncertainty.K)
    taylor = _taylor_model(model, step, controls, zeta)
    currents_pu = (taylor.current_axes.conj() * taylor.at.current_pu).real
    values = np.append(taylor.at.v_pu[0], currents_pu)
    limits = model.limits(step)
    lower = np.append(limits.v_low_pu, np.full(taylor.current_axes.size, -np.inf))
    upper = np.append(limits.v_high_pu, np.tile(limits.loading_pu, len(taylor.current_axes)))
    per_injection: Any = taylor.per_mw
    Theta = taylor.per_direction

    control_scales = None
    regime = None
    if model.acting:
        regime = regimes_of(model.grid, taylor.at)[0]
        control_scales = model.control_equilibrium(step).output_scales
        scales = np.append(np.ones(len(values)), control_scales)
        values = np.append(values, control_scales * control_outputs_of(model.grid, taylor.at)[0])
        lower, upper = scales * _limits_allowing_for_controls(model, step, taylor, np.array([lower, upper]))
        per_injection = _scale_rows(scales, per_injection)
        Theta = _scale_rows(scales, Theta)

    to_injections = model.fleet.to_injections
    if isinstance(per_injection, np.ndarray):
        W = per_injection @ to_injections
    else:
        W = per_injection @ aslinearoperator(to_injections)
    constant = values - W @ controls - Theta @ zeta
    D = taylor.p0_per_mw @ to_injections
    B = taylor.p0_per_direction
    b = float(taylor.at.p0_mw[0] - D @ controls - B @ zeta)
    linear = NetworkPeriod(W, Theta, lower - constant, upper - constant, D, B, b)
    return PeriodModel(linear, constant, taylor.current_axes, controls, control_scales, regime)


def linearise_across_stops(model: FeederModel, step: int, controls: np.ndarray) -> PeriodModel:
    """`linearise` at these controls, mixed with the tangent of each other regime that the idle feeder can be in.

    The substation's power keeps its tangent at these controls.
    """
    own = linearise(model, step, controls)
    if own.regime is None:
        return own
    equilibrium = model.control_equilibrium(step)
    in_other_regimes = equilibrium.regime_errors[(equilibrium.regimes != own.regime).any(axis=1)]
    if not len(in_other_regimes):
        return own
    tangents = (own, *(linearise(model, step, 0 * controls, zeta) for zeta in in_other_regimes))

    # A tap that is at a stop in any of the regimes has no limits there, and needs none in the mix.
    limits = np.array([own.linear.lower, own.linear.upper]) + own.constant
    for tangent in tangents:
        its_limits = np.array([tangent.linear.lower, tangent.linear.upper])
        limits = np.where(np.isinf(its_limits), its_limits, limits)

    constants = np.array([tangent.constant for tangent in tangents])
    Thetas = np.array([tangent.linear.Theta for tangent in tangents])
    ac_idle = own.ac_values(model.grid, equilibrium.idle_flows) + own.constant
    shares = tangent_shares(constants, Thetas, ac_idle, limits)

    W = reduce(add, (_scale_rows(share, tangent.linear.W) for share, tangent in zip(shares, tangents, strict=True)))
    Theta = (shares[:, :, None] * Thetas).sum(axis=0)
    constant = (shares * constants).sum(axis=0)
    allowance = kink_allowance(constant, Theta, ac_idle)
    lower, upper = limits + INWARDS * allowance - constant
    linear = replace(own.linear, W=W, Theta=Theta, lower=lower, upper=upper)
    return replace(own, linear=linear, constant=constant, tangents=tangents, kink_allowance=allowance)


def linearise_for_window(model: FeederModel, step: int, controls: np.ndarray) -> PeriodModel:
    """`linearise_across_stops` at these controls, or with the devices off where AC has no solution there.

    A window's W is multiplied many times. So a large feeder's, which is an operator, is written out if there is room.
    """
    try:
        period = linearise_across_stops(model, step, controls)
    except TdflexError:
        period = linearise_across_stops(model, step, 0 * controls)
    W: Any = period.linear.W
    window_entries = len(period.constant) * len(controls) * model.horizon
    if isinstance(W, np.ndarray) or window_entries > WINDOW_ENTRIES:
        return period
    return replace(period, linear=replace(period.linear, W=W @ np.eye(len(controls))))


def _taylor_model(model: FeederModel, step: int, controls: np.ndarray, zeta: np.ndarray) -> LinearModel:
    """The grid's sensitivities to the devices' injections and to the axes of the error."""
    choose_directions = None
    if model.limits_loading:
        choose_directions = partial(_current_directions, model.limits(step).loading_pu)
    positions = model.control_equilibrium(step).positions if model.acting else None
    return model.grid.linearise(
        model.uncertainty.scale(step, zeta),
        model.fleet.to_injections @ controls,
        model.uncertainty.directions(step),
        current_axes=choose_directions,
        positions=positions,
        ideal=model.acting,
    )


def _current_directions(limit_pu: np.ndarray, current_pu: np.ndarray) -> np.ndarray:
    """Unit phasors (2, branches) towards where real power alone, each way, would take each current to its limit.

    For a current that is beyond its limit already, one of them points along it.
    """
    active_pu = np.sqrt(np.maximum(limit_pu**2 - current_pu.imag**2, current_pu.real**2))
    at_limit_pu = np.array([active_pu, -active_pu]) + 1j * current_pu.imag
    return np.exp(1j * np.angle(at_limit_pu))


def _limits_allowing_for_controls(model: FeederModel, step: int, taylor: LinearModel, limits: np.ndarray) -> np.ndarray:
    """The `limits` (2, n) of voltages and loadings, followed by the controls' own: (2, m) in all.

    Each is drawn in by an allowance for where real controls can rest, given their dead bands.
    """
    equilibrium = model.control_equilibrium(step)
    nodes = len(model.grid.nodes)
    branches = taylor.current_axes.size // 2

    control_limits = equilibrium.limits.copy()
    at_stop = np.flatnonzero(~taylor.free)
    control_limits[:, at_stop] = [[-np.inf], [np.inf]]  # a tap at its stop is modelled as staying there

    # The equilibrium has one allowance for each branch, which serves both of its constraints.
    quantities = equilibrium.allowance.shape[1]
    quantity_of_constraint = np.concatenate([np.arange(nodes + branches), np.arange(nodes, quantities)])
    allowance = equilibrium.allowance[:, quantity_of_constraint]
    at_operating_point = LOCAL_SAFETY * taylor.dead_band_bound[:nodes] + equilibrium.switching[:, :nodes]
    allowance[:, :nodes] = np.maximum(allowance[:, :nodes], at_operating_point)

    return np.hstack([limits, control_limits]) + INWARDS * allowance


def _scale_rows(scales: np.ndarray, matrix: Any) -> Any:
    """diag(scales) times an array or a linear operator."""
    if isinstance(matrix, np.ndarray):
        return scales[:, None] * matrix
    return aslinearoperator(diags_array(scales)) @ matrix
