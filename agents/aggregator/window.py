"""One window's linear model of a feeder, as a flexibility problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexcore.devices.fleet_rows import FleetRows, NetworkPeriod
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.period_model import Period, linearise_near, row_names
from tdflex.agents.model.feeder_model import FeederModel

LOPSIDED = 0.003  # tracking error, as a share of the peak load, from which levelling is worth another solve
FIRM = 1e-3  # a schedule that passes on less of the substation's error has no worst error of its own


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
        fleet = FleetRows.of(model.devices, states, model.weather(step, len(periods)))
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
        tilt_mw, K, allowed_mw = np.zeros(self.T), offer.problem.K, LOPSIDED * self.size_mw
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

    @property
    def size_mw(self) -> float:
        return self.model.size_mw(self.step, self.T)

    def problem(self, margins: np.ndarray | None = None) -> Problem:
        """With each network row's lower and upper limit drawn in by `margins` (T, 2, m)."""
        rows = [self.rows(t) for t in range(self.T)]
        if margins is not None:
            rows = [replace(r, lower=r.lower + m[0], upper=r.upper - m[1]) for r, m in zip(rows, margins, strict=True)]
        return self.fleet.problem(rows, row_names(self.model), self.model.errors.sun_axis)

    def by_period(self, controls: np.ndarray) -> np.ndarray:
        """Controls (..., N) by period (..., T, controls), without the substation's tolerance."""
        count = self.model.fleet.width
        return controls[..., : count * self.T].reshape(*controls.shape[:-1], count, self.T).swapaxes(-1, -2)

    def reserve_mw(self, controls: np.ndarray, answers: np.ndarray, in_ac: bool) -> np.ndarray:
        """The most error (A, T) that schedules (A, N) pass on, if they answer errors by (A, N, KT).

        In AC it is measured at the linear model's worst error and its opposite.
        """
        count, K, found = len(controls), self.model.errors.K, []
        own = self.by_period(np.moveaxis(answers, 2, 1)).reshape(count, self.T, K, self.T, -1)
        for t, centre in enumerate(self.by_period(controls).swapaxes(0, 1)):
            rows, L = self.periods[t].rows, own[:, t, :, t]
            left = L @ rows.D + rows.B
            found.append(np.linalg.norm(left, axis=1))
            if in_ac and rows.B.any():
                zeta = np.multiply.outer(
                    [0, 1, -1], unit(np.where(found[t][:, None] > FIRM * np.linalg.norm(rows.B), left, rows.B))
                )
                moved = centre + np.einsum("sak,akc->sac", zeta, L)
                p0_mw = self.model.flows(
                    self.step + t, moved.reshape(3 * count, -1), zeta.reshape(-1, K)
                ).p0_mw.reshape(3, count)
                measured = np.abs(p0_mw[1:] - p0_mw[0]).max(axis=0)
                found[t] = np.where(np.isfinite(measured), measured, found[t])
        return np.transpose(found)

    def usual(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The uncoordinated controls (N,), and how they answer errors (N, KT): PV follows the sun."""
        model, T = self.model, self.T
        weather, L = model.weather(self.step, T), np.zeros((model.fleet.width, T, T, model.errors.K))
        controls = model.fleet.uncoordinated(states, weather)
        if (axis := model.errors.sun_axis) is not None:
            # Where more sun would pass a rating, the schedule follows the same line from lower down.
            ends = [model.fleet.uncoordinated(states, weather.with_sun_error(way)) for way in (1, -1)]
            controls, L[:, np.arange(T), np.arange(T), axis] = (ends[0] + ends[1]) / 2, (ends[0] - ends[1]).T / 2
        return controls.T.ravel(), L.reshape(controls.size, -1)

    def losses(self, t: int, p_mw: np.ndarray) -> np.ndarray:
        """By how much AC substation power exceeds the linear model's, for controls (S, controls) in period t."""
        rows = self.periods[t].rows
        return np.nan_to_num(self.model.flows(self.step + t, p_mw).p0_mw - p_mw @ rows.D - rows.b)
