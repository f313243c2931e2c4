"""One window's linear model of a feeder, as a flexibility problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import aslinearoperator

from flexcore.devices.fleet_rows import FleetRows, NetworkPeriod
from flexcore.errors import TdflexError
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import LOAD_CLASSES, unit
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.feeders.grid.network import Flows

LOPSIDED = 0.003  # tracking error, as a share of the peak load, from which levelling is worth another solve


@dataclass(frozen=True, eq=False)
class Period:
    """The rows are each node's voltage and, if loading is limited, each branch's real current, less `constant`.

    A branch's real current may reach `capacity_pu`: what its limit leaves beside the reactive current.
    """

    rows: NetworkPeriod
    constant: np.ndarray
    loading_pu: np.ndarray
    capacity_pu: np.ndarray
    about_mw: np.ndarray

    def values(self, flows: Flows) -> np.ndarray:
        """The rows (S, m) in AC. Each is within its limits exactly when the voltage or the loading is."""
        current = flows.current_pu[:, : len(self.capacity_pu)]
        used = np.abs(current.real) + self.capacity_pu - _capacity(self.loading_pu, current)
        return np.hstack([flows.v_pu, np.copysign(np.maximum(used, 0), current.real)]) - self.constant


def linearise(
    model: FeederModel, step: int, p_mw: np.ndarray, zeta: np.ndarray | None = None, magnitudes: bool = False
) -> Period:
    """One period's Taylor model at these set-points and this load error.

    With `magnitudes`, a branch's row is the size of its current: exact nearby, but wrong once the flow turns round.
    """
    K, limits, currents = len(LOAD_CLASSES), model.limits(step), model.max_loading_percent is not None
    zeta = np.zeros(K) if zeta is None else zeta
    directions = (model.delta * np.diag(model.profiles.load[step]))[model.load_class]
    point = model.load_scale(step, zeta), p_mw * model.injects
    linear = model.grid.linearise(*point, directions, currents=currents, magnitudes=magnitudes)
    W: Any = linear.per_mw
    W = W * model.injects if isinstance(W, np.ndarray) else W @ aslinearoperator(diags_array(model.injects))
    monitored = slice(None if currents else 0)
    current, loading_pu = linear.at.current_pu[0, monitored], limits.loading_pu[monitored]
    current = np.abs(current) if magnitudes else current
    capacity_pu = np.maximum(_capacity(loading_pu, current), 0)
    constant = np.append(linear.at.v_pu[0], current.real) - W @ p_mw - linear.per_direction @ zeta
    lower, upper = np.append(limits.v_low_pu, -capacity_pu), np.append(limits.v_high_pu, capacity_pu)
    D, B = linear.p0_per_mw * model.injects, linear.p0_per_direction
    b = float(linear.at.p0_mw[0] - D @ p_mw - B @ zeta)
    rows = NetworkPeriod(W, linear.per_direction, lower - constant, upper - constant, D, B, b)
    return Period(rows, constant, loading_pu, capacity_pu, p_mw)


def _linearise_near(model: FeederModel, step: int, p_mw: np.ndarray, magnitudes: bool = False) -> Period:
    """At these set-points, or with the devices off where AC has no solution there."""
    try:
        return linearise(model, step, p_mw, None, magnitudes)
    except TdflexError:
        return linearise(model, step, 0 * p_mw, None, magnitudes)


def _capacity(loading_pu: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Negative where the reactive current alone is too much."""
    square = loading_pu**2 - current.imag**2
    return np.sign(square) * np.sqrt(np.abs(square))


@dataclass(frozen=True, eq=False)
class Window:
    """The periods from `step` on, for devices that start in given states. Each one's B is `tilt_mw` (T,) longer."""

    model: FeederModel
    step: int
    fleet: FleetRows
    periods: tuple[Period, ...]
    tilt_mw: np.ndarray

    @classmethod
    def of(
        cls, model: FeederModel, step: int, states: np.ndarray, horizon: int, known: Mapping[int, Period] | None = None
    ) -> "Window":
        """Linearised with each device in the middle of its range, where offers tend to be centred."""
        middle = model.power_range(step, model.periods(step, horizon)).mean(axis=0)
        return cls.at(model, step, states, middle, known or {})

    @classmethod
    def at(
        cls, model: FeederModel, step: int, states: np.ndarray, p_mw: np.ndarray, known: Mapping[int, Period]
    ) -> "Window":
        """Linearised at these set-points (T, devices). `known` gives, by step, periods that may be so already."""
        periods = tuple(
            known[at] if at in known and np.array_equal(known[at].about_mw, p) else _linearise_near(model, at, p)
            for at, p in enumerate(p_mw, step)
        )
        fleet = FleetRows.of(model.devices, states, model.weather(step, len(periods)))
        return cls(model, step, fleet, periods, np.zeros(len(periods)))

    def about(self, p_mw: np.ndarray, magnitudes: bool = False) -> "Window":
        """Linearised anew, at these set-points (T, devices)."""
        periods = tuple(_linearise_near(self.model, step, p, magnitudes) for step, p in enumerate(p_mw, self.step))
        return replace(self, periods=periods, tilt_mw=np.zeros(self.T))

    def levelling(self, offer: Offer) -> np.ndarray:
        """The tilt (T,) that moves B towards the middle of its range over the offer, where that range matters.

        What a load error does to the substation's power depends on the dispatch, through losses and through loads
        that follow their voltage. A policy can answer only one value of it; the rest is tracking error.
        """
        tilt_mw, K, allowed_mw = np.zeros(self.T), offer.problem.K, LOPSIDED * self.model.peak_load_mw
        for t, period in enumerate(self.periods):
            rows, G = period.rows, offer.region.G[t]
            z, zeta = offer.region.extreme(np.outer([1, -1, 1, -1], G)), np.zeros((4, self.T, K))
            zeta[:, t] = np.outer([1, 1, -1, -1], unit(rows.B))
            p_mw = offer.policy.setpoints(z, zeta.reshape(4, -1), offer.problem.blocks[t].controls)
            missed = self.model.flows(self.step + t, p_mw, zeta[:, t]).p0_mw - p_mw @ rows.D - zeta[:, t] @ rows.B
            ends = (missed[:2] - missed[2:]) / 2
            if (excess := np.abs(ends).max() - allowed_mw) > 0:
                tilt_mw[t] = np.clip(ends.mean(), -excess, excess)
        return tilt_mw

    def rows(self, t: int) -> NetworkPeriod:
        """Period t's linear model, with its tilt."""
        rows = self.periods[t].rows
        return replace(rows, B=rows.B + self.tilt_mw[t] * unit(rows.B))

    @property
    def T(self) -> int:
        return len(self.periods)

    def problem(self, margins: np.ndarray | None = None) -> Problem:
        """With each network row's lower and upper limit drawn in by `margins` (T, 2, m)."""
        grid, rows = self.model.grid, [self.rows(t) for t in range(self.T)]
        if margins is not None:
            rows = [replace(r, lower=r.lower + m[0], upper=r.upper - m[1]) for r, m in zip(rows, margins, strict=True)]
        names = [*(f"the voltage at {node}" for node in grid.nodes), *(f"the loading of {b}" for b in grid.branches)]
        return self.fleet.problem(rows, names[: len(rows[0].lower)])

    def by_period(self, controls: np.ndarray) -> np.ndarray:
        """Controls (..., N) as set-points (..., T, devices), without the substation's tolerance."""
        count = len(self.model.devices)
        return controls[..., : count * self.T].reshape(*controls.shape[:-1], count, self.T).swapaxes(-1, -2)

    def losses(self, t: int, p_mw: np.ndarray) -> np.ndarray:
        """By how much AC substation power exceeds the linear model's, for set-points (S, devices) in period t."""
        rows = self.periods[t].rows
        return np.nan_to_num(self.model.flows(self.step + t, p_mw).p0_mw - p_mw @ rows.D - rows.b)
