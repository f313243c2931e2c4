"""One window's linear model of a feeder, as a flexibility problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexcore.devices.fleet_constraints import FleetConstraints, NetworkPeriod
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.period_model import Period, linearise_near, row_names
from tdflex.agents.model.feeder_model import FeederModel

LOPSIDED = 0.003  # tracking error, as a share of the peak load, from which levelling is worth another solve
FIRM = 1e-3  # a schedule that passes on less of the substation's error has no worst error of its own
BATCH_ENTRIES = 500_000  # periods are solved together while their flows have fewer voltages


@dataclass(frozen=True, eq=False)
class Window:
    """The periods from `step` on, for devices that start in given states. Each one's B is `tilt_mw` (T,) longer."""

    model: FeederModel
    step: int
    fleet: FleetConstraints
    periods: tuple[Period, ...]
    tilt_mw: np.ndarray

    @classmethod
    def of(
        cls, model: FeederModel, step: int, states: np.ndarray, horizon: int, known: Mapping[int, Period] | None = None
    ) -> "Window":
        """Linearised with each device in the middle of its range, where offers tend to be centred."""
        middle = model.control_range(step, model.periods(step, horizon)).mean(axis=0)
        return cls.at(model, step, states, middle, known or {})

    @classmethod
    def at(
        cls, model: FeederModel, step: int, states: np.ndarray, p_mw: np.ndarray, known: Mapping[int, Period]
    ) -> "Window":
        """Linearised at these controls (T, controls). `known` gives, by step, periods that may be so already."""
        periods = tuple(
            known[at] if at in known and np.array_equal(known[at].about_mw, p) else linearise_near(model, at, p)
            for at, p in enumerate(p_mw, step)
        )
        fleet = FleetConstraints.of(model.devices, states, model.forecast(step, len(periods)))
        return cls(model, step, fleet, periods, np.zeros(len(periods)))

    def about(self, p_mw: np.ndarray) -> "Window":
        """Linearised anew, at these controls (T, controls)."""
        periods = tuple(linearise_near(self.model, step, p) for step, p in enumerate(p_mw, self.step))
        return replace(self, periods=periods, tilt_mw=np.zeros(self.T))

    def levelling(self, offer: Offer) -> np.ndarray:
        """The tilt (T,) that moves B towards the middle of its range over the offer, where that range matters.

        What a load error does to the substation's power depends on the dispatch, through losses and through loads
        that follow their voltage. A policy can answer only one value of it; the rest is tracking error.
        """
        T, K, G = self.T, offer.problem.K, offer.region.G
        D, B = self._substation
        now, controls = np.multiply.outer([1, 1, -1, -1], unit(B)).swapaxes(0, 1), []
        for t, block in enumerate(offer.problem.blocks):
            z, zeta = offer.region.extreme(np.outer([1, -1, 1, -1], G[t])), np.zeros((4, T, K))
            zeta[:, t] = now[t]
            controls.append(offer.policy.setpoints(z, zeta.reshape(4, -1), block.controls))
        missed = self.p0_mw(np.array(controls), now) - (controls @ D[:, :, None] + now @ B[:, :, None])[:, :, 0]
        ends = (missed[:, :2] - missed[:, 2:]) / 2
        excess = np.abs(ends).max(axis=1) - LOPSIDED * self.size_mw
        return np.where(excess > 0, np.clip(ends.mean(axis=1), -excess, excess), 0.0)

    @property
    def _substation(self) -> tuple[np.ndarray, np.ndarray]:
        """Each period's D and B, with no tilt."""
        return np.array([each.rows.D for each in self.periods]), np.array([each.rows.B for each in self.periods])

    def p0_mw(self, controls: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """AC substation power (T, S) for controls (T, S, controls) and errors (T, S, K); NaN where there is none."""
        at_once = max(1, BATCH_ENTRIES // (controls.shape[1] * len(self.periods[0].constant)))
        spans = (slice(t, t + at_once) for t in range(0, self.T, at_once))
        flows = (
            self.model.window_flows(self.step + t.start, controls[t], None if zeta is None else zeta[t]) for t in spans
        )
        return np.concatenate([each.p0_mw for each in flows]).reshape(controls.shape[:2])

    def rows(self, t: int) -> NetworkPeriod:
        """Period t's linear model, with its tilt."""
        rows = self.periods[t].rows
        return replace(rows, B=rows.B + self.tilt_mw[t] * unit(rows.B))

    @property
    def T(self) -> int:
        return len(self.periods)

    @property
    def size_mw(self) -> float:
        return self.model.size_mw(self.step, self.T)

    def problem(self, margins: np.ndarray | None = None) -> Problem:
        """With each network row's lower and upper limit drawn in by `margins` (T, 2, m)."""
        rows = [self.rows(t) for t in range(self.T)]
        if margins is not None:
            rows = [replace(r, lower=r.lower + m[0], upper=r.upper - m[1]) for r, m in zip(rows, margins, strict=True)]
        return self.fleet.problem(rows, row_names(self.model), self.model.uncertainty.pv_axis)

    def by_period(self, controls: np.ndarray) -> np.ndarray:
        """Controls (..., N) by period (..., T, controls), without the substation's tolerance."""
        count = self.model.fleet.width
        return controls[..., : count * self.T].reshape(*controls.shape[:-1], count, self.T).swapaxes(-1, -2)

    def reserve_mw(self, controls: np.ndarray, answers: np.ndarray, in_ac: bool) -> np.ndarray:
        """The most error (A, T) that schedules (A, N) pass on, if they answer errors by (A, N, KT).

        In AC it is measured at the linear model's worst error and its opposite.
        """
        count, K, T = len(controls), self.model.uncertainty.K, self.T
        L = np.einsum("atktc->takc", self.by_period(np.moveaxis(answers, 2, 1)).reshape(count, T, K, T, -1))
        D, B = self._substation
        left = np.einsum("takc,tc->tak", L, D) + B[:, None]
        found = np.linalg.norm(left, axis=2)
        if in_ac and B.any():
            passes_on = found > FIRM * np.linalg.norm(B, axis=1, keepdims=True)
            zeta = np.einsum("s,tak->tsak", [0, 1, -1], unit(np.where(passes_on[:, :, None], left, B[:, None])))
            moved = self.by_period(controls).swapaxes(0, 1)[:, None] + np.einsum("tsak,takc->tsac", zeta, L)
            p0_mw = self.p0_mw(moved.reshape(T, 3 * count, -1), zeta.reshape(T, -1, K)).reshape(T, 3, count)
            measured = np.abs(p0_mw[:, 1:] - p0_mw[:, :1]).max(axis=1)
            found = np.where(np.isfinite(measured) & B.any(axis=1, keepdims=True), measured, found)
        return found.T

    def usual(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The uncoordinated controls (N,), and how they answer errors (N, KT): PV follows the sun."""
        model, T = self.model, self.T
        weather, L = model.forecast(self.step, T), np.zeros((model.fleet.width, T, T, model.uncertainty.K))
        controls = model.fleet.uncoordinated(states, weather)
        if (axis := model.uncertainty.pv_axis) is not None:
            # Where more sun would pass a rating, the schedule follows the same line from lower down.
            ends = [model.fleet.uncoordinated(states, weather.with_pv_error(way)) for way in (1, -1)]
            controls, L[:, np.arange(T), np.arange(T), axis] = (ends[0] + ends[1]) / 2, (ends[0] - ends[1]).T / 2
        return controls.T.ravel(), L.reshape(controls.size, -1)

    def losses(self, controls: np.ndarray) -> np.ndarray:
        """By how much (T, S) AC substation power exceeds the linear model's, for controls (T, S, controls)."""
        linear = [own @ period.rows.D + period.rows.b for own, period in zip(controls, self.periods, strict=True)]
        return np.nan_to_num(self.p0_mw(controls) - linear)
