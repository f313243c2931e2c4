"""An operator who dispatches a transmission case's generators together with the feeders."""

import logging
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from flexcore.errors import TdflexError
from flexcore.offers.box import Box
from flexcore.offers.cones import ConicSet
from tdflex.agents.messages.schema import Prices, SystemPeriod
from tdflex.agents.operator.agent import Operator, fixed, held
from tdflex.agents.operator.opf import BINDING, Opf, OpfSolution, Supply
from tdflex.feeders.transmission.ac_flow import AcFlow, AcResult
from tdflex.feeders.transmission.case import Case

log = logging.getLogger("tdflex")

RETURNED = 1e-4  # of a store's capacity: how near to its starting energy counts as back


class GridOperator(Operator):
    """`levels` multiplies the case's loads in each period, as a whole or by area. `buses` are the feeders'.

    `available_mw` has a column for each generator that follows a series. After `steps`, stores are as they began.
    """

    def __init__(
        self,
        case: Case,
        levels: np.ndarray,
        buses: Mapping[str, int],
        horizon: int,
        ramp_per_period: float | None,
        hours: float = 1.0,
        reserve_price: float | None = None,
        available_mw: np.ndarray | None = None,
        steps: int | None = None,
    ) -> None:
        super().__init__({name: case.bus_index[bus] for name, bus in buses.items()}, horizon, hours, reserve_price)
        self.case, self._levels = case, levels
        self._opf = Opf(case, ramp_per_period, hours)
        self._available_mw, self._steps = available_mw, len(levels) if steps is None else steps
        self._stored_mwh = np.array([store.start_mwh for store in case.stores])
        self._committed_mw: dict[int, np.ndarray] = {}
        self._last_gen_mw: np.ndarray | None = None

    def indicative_prices(self, step: int) -> dict[str, Prices]:
        """The prices if each feeder kept to its last dispatch or, before the first, drew nothing."""
        try:
            assumed_mw = self._expected_mw
            prices = self.clear(step, dict(zip(self.position, map(fixed, assumed_mw), strict=True))).price_per_mwh
        except TdflexError:  # the feeders will have to move, so let each draw anything up to that
            boxes = [Box(np.diag(np.abs(p0) / 2), p0 / 2).conic() for p0 in assumed_mw]
            clearing = self.clear(step, dict(zip(self.position, boxes, strict=True)))
            assumed_mw = np.array([box.G @ z + box.g for box, z in zip(boxes, clearing.z, strict=True)])
            prices = clearing.price_per_mwh
        return {
            name: Prices(step=step, price_per_mwh=prices[:, bus], assumed_mw=p0_mw)
            for (name, bus), p0_mw in zip(self.position.items(), assumed_mw, strict=True)
        }

    def clear(self, step: int, sets: Mapping[str, ConicSet]) -> OpfSolution:
        """The optimal power flow for a window, with nothing committed yet."""
        T = max((len(each.g) for each in sets.values()), default=min(self._horizon, len(self._levels) - step))
        feeders = [(self.position[name], each) for name, each in sets.items()]
        periods = held(np.arange(len(self._levels)), step, T)
        available_mw = None if self._available_mw is None else self._available_mw[periods]
        supply = Supply(available_mw, self._stored_mwh, max(self._steps - 1 - step, -1))
        try:
            return self._opf.clear(self._levels[periods], feeders, self._last_gen_mw, supply)
        except TdflexError as error:
            raise type(error)(f"step {step}: {error}") from None

    def commit(self, step: int, clearing: OpfSolution, periods: int) -> list[SystemPeriod]:
        """Carry out the first periods, from whose last the next window must ramp."""
        case, loading = self.case, np.abs(clearing.flow_mw) / self.case.limit_mw
        self._last_gen_mw = clearing.gen_mw[periods - 1].copy()
        self._committed_mw = dict(enumerate(clearing.gen_mw[:periods], step))
        self._draw_on_stores(clearing.gen_mw[:periods], step + periods == self._steps)
        load_mw = case.demand_mw(self._levels[step : step + periods])
        return [
            SystemPeriod(
                cost_per_hour=clearing.cost_per_hour[t],
                load_mw=load_mw[t],
                price_min_per_mwh=clearing.price_per_mwh[t].min(),
                price_max_per_mwh=clearing.price_per_mwh[t].max(),
                loading_max_percent=100 * loading[t].max(initial=0),
                congested=[case.branch_names[i] for i in np.flatnonzero(loading[t] > BINDING)],
            )
            for t in range(periods)
        ]

    def _draw_on_stores(self, gen_mw: np.ndarray, run_ends: bool) -> None:
        stored_mwh = []
        for store, before_mwh in zip(self.case.stores, self._stored_mwh, strict=True):
            now_mwh = np.clip(before_mwh - self.hours * gen_mw[:, store.gen].sum(), store.min_mwh, store.max_mwh)
            stored_mwh.append(now_mwh)
            if run_ends and abs(now_mwh - store.start_mwh) > RETURNED * store.max_mwh:
                log.warning(
                    "transmission: %s began with %.4g MWh and ends with %.4g, as the system could not do without the "
                    "difference, whose worth is not in the cost",
                    *(self.case.gen_names[store.gen], store.start_mwh, now_mwh),
                )
        self._stored_mwh = np.array(stored_mwh)

    def ac_flow(self, step: int, drawn_mva: Mapping[str, complex]) -> AcResult:
        """The AC flow of a step of the last commit, with each feeder drawing P + jQ at its bus."""
        if step not in self._committed_mw:
            raise ValueError(f"step {step} is not among those that were committed last")
        injected_mva = self._ac.injections_mva(self._levels[[step]], self._committed_mw[step][None])[:, 0]
        for name, bus in self.position.items():
            injected_mva[bus] -= drawn_mva[name]
        return self._ac.result(self._ac.solve(injected_mva), dict(self.position))

    @cached_property
    def _ac(self) -> AcFlow:
        return AcFlow(self.case)

    def state_dict(self) -> dict[str, np.ndarray]:
        own = {"last_gen_mw": self._last_gen_mw, "stored_mwh": self._stored_mwh if self.case.stores else None}
        return super().state_dict() | {name: values for name, values in own.items() if values is not None}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        super().load_state_dict(saved)
        self._last_gen_mw = saved.get("last_gen_mw")
        self._stored_mwh = saved.get("stored_mwh", np.array([store.start_mwh for store in self.case.stores]))
