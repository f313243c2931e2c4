"""An operator who dispatches a transmission case's generators together with the feeders."""

from collections.abc import Mapping

import numpy as np

from flexcore.errors import TdflexError
from flexcore.offers.cones import ConicSet
from flexcore.offers.regions import Box
from tdflex.agents.messages.schema import Prices, SystemPeriod
from tdflex.agents.operator.agent import Operator, fixed, held
from tdflex.agents.operator.opf import BINDING, Clearing, Opf
from tdflex.feeders.transmission.case import Case


class GridOperator(Operator):
    """`levels` multiplies the case's loads in each period, and `buses` gives each feeder's bus number."""

    def __init__(
        self,
        case: Case,
        levels: np.ndarray,
        buses: Mapping[str, int],
        horizon: int,
        ramp_per_period: float | None,
        hours: float = 1.0,
        reserve_price: float | None = None,
    ) -> None:
        super().__init__({name: case.bus_index[bus] for name, bus in buses.items()}, horizon, hours, reserve_price)
        self.case, self._levels = case, levels
        self._opf = Opf(case, ramp_per_period)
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

    def clear(self, step: int, sets: Mapping[str, ConicSet]) -> Clearing:
        """The optimal power flow for a window, with nothing committed yet."""
        T = max((len(each.g) for each in sets.values()), default=min(self._horizon, len(self._levels) - step))
        feeders = [(self.position[name], each) for name, each in sets.items()]
        try:
            return self._opf.clear(held(self._levels, step, T), feeders, self._last_gen_mw)
        except TdflexError as error:
            raise type(error)(f"step {step}: {error}") from None

    def commit(self, step: int, clearing: Clearing, periods: int) -> list[SystemPeriod]:
        """Carry out the first periods, from whose last the next window must ramp."""
        case, loading = self.case, np.abs(clearing.flow_mw) / self.case.limit_mw
        self._last_gen_mw = clearing.gen_mw[periods - 1].copy()
        return [
            SystemPeriod(
                cost_per_hour=clearing.cost_per_hour[t],
                load_mw=self._levels[step + t] * case.load_mw.sum() + case.fixed_mw.sum(),
                price_min_per_mwh=clearing.price_per_mwh[t].min(),
                price_max_per_mwh=clearing.price_per_mwh[t].max(),
                loading_max_percent=100 * loading[t].max(initial=0),
                congested=[case.branch_names[i] for i in np.flatnonzero(loading[t] > BINDING)],
            )
            for t in range(periods)
        ]

    def memory(self) -> dict[str, np.ndarray]:
        return super().memory() | ({} if self._last_gen_mw is None else {"last_gen_mw": self._last_gen_mw})

    def recall(self, saved: dict[str, np.ndarray]) -> None:
        super().recall(saved)
        self._last_gen_mw = saved.get("last_gen_mw")
