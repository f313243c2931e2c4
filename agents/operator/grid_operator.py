"""An operator who dispatches a transmission case's generators together with the feeders."""

import logging
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from flexcore.errors import TdflexError
from flexcore.offers.box import Box
from flexcore.offers.sets import FixedTrajectory, FlexibilitySet
from tdflex.agents.messages.schema import Prices, SystemPeriod
from tdflex.agents.operator.branch_watch import BranchWatch
from tdflex.agents.operator.opf import CONGESTED_LOADING, Opf, OpfSolution, Supply
from tdflex.agents.operator.protocol import Clearing, hold_last
from tdflex.feeders.transmission.ac_flow import AcFlow, AcResult
from tdflex.feeders.transmission.case import Case

log = logging.getLogger("tdflex")

RETURNED_SHARE = 1e-4  # of a store's capacity: how near to its starting energy counts as back


class GridOperator:
    """An `Operator` that solves the multi-period DC optimal power flow of `Opf`. It is an `AcOperator` too.

    Parameters
    ----------
    levels : (steps,) or (steps, areas) array
        What multiplies the case's loads in each period.
    buses : mapping
        Each feeder's bus, by its name.
    horizon : int
        The most periods in a window.
    ramp_per_period : float or None
        The ramp limit, as a share of each generator's rating.
    hours : float
        The length of a period.
    available_mw : (steps, generators) array, optional
        For each generator that follows a series.
    steps : int, optional
        The length of the run, after which the case's stores are to be as they began. By default, that of `levels`.
    """

    def __init__(
        self,
        case: Case,
        levels: np.ndarray,
        buses: Mapping[str, int],
        horizon: int,
        ramp_per_period: float | None,
        hours: float = 1.0,
        available_mw: np.ndarray | None = None,
        steps: int | None = None,
    ) -> None:
        self.case = case
        self._levels = levels
        self._bus_index = {name: case.bus_index[bus] for name, bus in buses.items()}
        self._horizon = horizon
        self._hours = hours
        self._available_mw = available_mw
        self._steps = len(levels) if steps is None else steps
        self._opf = Opf(case, ramp_per_period, hours)

        # What the last commit left:
        self._stored_mwh = self._initial_stored_mwh()
        self._last_gen_mw: np.ndarray | None = None
        self._committed_gen_mw: dict[int, np.ndarray] = {}  # by step

    def clear(self, step: int, sets: Mapping[str, FlexibilitySet]) -> Clearing:
        without_feeders = min(self._horizon, len(self._levels) - step)
        T = max((each.T for each in sets.values()), default=without_feeders)
        periods = hold_last(np.arange(len(self._levels)), step, T)
        available_mw = None if self._available_mw is None else self._available_mw[periods]
        supply = Supply(available_mw, self._stored_mwh, last_of_run=self._steps - 1 - step)
        feeders = [(self._bus_index[name], each.conic()) for name, each in sets.items()]
        try:
            solution = self._opf.clear(self._levels[periods], feeders, self._last_gen_mw, supply)
        except TdflexError as error:
            raise type(error)(f"step {step}: {error}") from None
        return Clearing(
            points={name: sets[name].point(z) for name, z in zip(sets, solution.z, strict=True)},
            price_per_mwh={name: solution.price_per_mwh[:, self._bus_index[name]] for name in sets},
            cost_per_hour=solution.cost_per_hour,
            details=solution,
        )

    def commit(self, step: int, clearing: Clearing, periods: int) -> list[SystemPeriod]:
        """Carry out the first periods. The next window must ramp from the last of them."""
        solution: OpfSolution = clearing.details
        gen_mw = solution.gen_mw[:periods]
        self._last_gen_mw = gen_mw[-1].copy()
        self._committed_gen_mw = dict(enumerate(gen_mw, step))
        self._update_stores(gen_mw)
        if step + periods == self._steps:
            self._warn_of_unreturned_stores()

        load_mw = self.case.demand_mw(self._levels[step : step + periods])
        return [self._period_report(solution, t, load_mw[t]) for t in range(periods)]

    def _period_report(self, solution: OpfSolution, t: int, load_mw: float) -> SystemPeriod:
        loading = np.abs(solution.flow_mw[t]) / self.case.limit_mw
        watched, unwatched_margin_mw = self._branch_watch.choose(solution.flow_mw[t])
        return SystemPeriod(
            cost_per_hour=solution.cost_per_hour[t],
            load_mw=load_mw,
            price_min_per_mwh=solution.price_per_mwh[t].min(),
            price_max_per_mwh=solution.price_per_mwh[t].max(),
            loading_max_percent=100 * loading.max(initial=0),
            congested=[self.case.branch_names[k] for k in np.flatnonzero(loading > CONGESTED_LOADING)],
            watched=watched,
            unwatched_margin_mw=unwatched_margin_mw,
        )

    def indicative_prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        """The prices if each feeder drew what is expected or, if the system cannot take that, any part of it."""
        try:
            clearing = self.clear(step, {name: FixedTrajectory(p0_mw) for name, p0_mw in expected_mw.items()})
        except TdflexError:
            from_zero = {name: Box(np.diag(np.abs(p0_mw) / 2), p0_mw / 2) for name, p0_mw in expected_mw.items()}
            clearing = self.clear(step, from_zero)
        return {
            name: Prices(step=step, price_per_mwh=clearing.price_per_mwh[name], assumed_mw=point.p0_mw)
            for name, point in clearing.points.items()
        }

    def known_prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        return self.indicative_prices(step, expected_mw)

    def ac_flow(self, step: int, drawn_mva: Mapping[str, complex]) -> AcResult:
        if step not in self._committed_gen_mw:
            raise ValueError(f"step {step} is not among those that were committed last")
        injected_mva = self._ac.injections_mva(self._levels[[step]], self._committed_gen_mw[step][None])[:, 0]
        for name, bus in self._bus_index.items():
            injected_mva[bus] -= drawn_mva[name]
        return self._ac.result(self._ac.solve(injected_mva), self._bus_index)

    def state_dict(self) -> dict[str, np.ndarray]:
        """Its keys are stored in run folders, so they never change."""
        saved = {}
        if self._last_gen_mw is not None:
            saved["last_gen_mw"] = self._last_gen_mw
        if self.case.stores:
            saved["stored_mwh"] = self._stored_mwh
        return saved

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        self._last_gen_mw = saved.get("last_gen_mw")
        self._stored_mwh = saved.get("stored_mwh", self._initial_stored_mwh())

    @cached_property
    def _ac(self) -> AcFlow:
        return AcFlow(self.case)

    @cached_property
    def _branch_watch(self) -> BranchWatch:
        return BranchWatch(self.case, self._bus_index)

    def _initial_stored_mwh(self) -> np.ndarray:
        return np.array([store.start_mwh for store in self.case.stores])

    def _update_stores(self, gen_mw: np.ndarray) -> None:
        """Take what the stores gave in the committed periods, `gen_mw` (periods, generators), from their energy."""
        stored_mwh = []
        for store, before_mwh in zip(self.case.stores, self._stored_mwh, strict=True):
            given_mwh = self._hours * gen_mw[:, store.gen].sum()
            stored_mwh.append(np.clip(before_mwh - given_mwh, store.min_mwh, store.max_mwh))
        self._stored_mwh = np.array(stored_mwh)

    def _warn_of_unreturned_stores(self) -> None:
        for store, end_mwh in zip(self.case.stores, self._stored_mwh, strict=True):
            if abs(end_mwh - store.start_mwh) > RETURNED_SHARE * store.max_mwh:
                log.warning(
                    "transmission: %s began with %.4g MWh and ends with %.4g, as the system could not do without the "
                    "difference, whose worth is not in the cost",
                    self.case.gen_names[store.gen],
                    store.start_mwh,
                    end_mwh,
                )
