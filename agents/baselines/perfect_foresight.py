"""Perfect foresight: central control over the whole run at once, knowing every load, PV availability and price.

It is the program of `centralized.py` with a window as long as the run, and with what really happens in place of the
forecast. So it has no forecast errors, and needs no recourse and no reserve. Whatever another scheme does within the
limits is feasible in it, which makes its saving a bound on theirs.

Its limits are those of the linear model, with back-offs and storage modes. Its cost also has the curvature of the
losses, since the AC simulation charges that to every scheme. So the bound is as good as those two approximations. A run
that is too long for one program is solved in overlapping blocks.

On a transmission network, it is dispatched for the realized load. The other schemes pay for their forecast errors at
the price of their dispatch, which is too little where the errors would raise that price.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from flexcore.devices.base import Device
from flexcore.devices.storage import Storage
from flexcore.offers.cones import ConicSet
from tdflex.agents.aggregator.price_forecast import PriceForecast
from tdflex.agents.aggregator.storage_mode import with_storage_modes
from tdflex.agents.aggregator.window import Window
from tdflex.agents.baselines.centralized import CentralAgent, Centralized, ExactSet
from tdflex.agents.baselines.loss_curvature import loss_factor, with_loss_costs
from tdflex.agents.feeder.conditions import draw
from tdflex.agents.messages.schema import Prices
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.limits import Limits
from tdflex.agents.model.network_profiles import SOURCE
from tdflex.agents.model.uncertainty import UncertaintyModel

# A device's energy limits tie all of a block's periods together, so the work grows with devices times periods squared.
BLOCK_ENTRIES = 1_000_000
BLOCK_PERIODS = (72, 200)  # the least and the most that a block may have
OVERLAP_SHARE = 1 / 3  # of a block, which is planned again with the next one


@dataclass(frozen=True)
class Blocks:
    """Each program plans `horizon` steps, of which the first `commit` are carried out."""

    horizon: int
    commit: int

    @classmethod
    def of(cls, steps: int, devices: int, rolling_horizon: int) -> "Blocks":
        """For a run of so many steps and devices. A block carries out at least one of the other schemes' windows."""
        longest = int(np.clip(math.sqrt(BLOCK_ENTRIES / max(devices, 1)), *BLOCK_PERIODS))
        longest = max(longest, math.ceil(rolling_horizon / (1 - OVERLAP_SHARE)))
        if steps <= longest:
            return cls(steps, steps)
        return cls(longest, longest - int(OVERLAP_SHARE * longest))


@dataclass(frozen=True, eq=False)
class ForeseenFeeder(FeederModel):
    """A feeder whose forecast is what really happens. Its limits are those that the other schemes have to keep.

    Limits that are held no worse depend on the uncertainty set, so they are taken from the feeder `as_forecast`. In the
    steps `outside_set`, no other scheme guarantees them, and there may be no way to keep them. There they are widened
    to what the idle feeder really reaches.
    """

    as_forecast: FeederModel = field(kw_only=True)
    outside_set: frozenset[int] = field(kw_only=True)

    def limits(self, step: int) -> Limits:
        in_force = self.as_forecast.limits(step)
        if step not in self.outside_set:
            return in_force
        return self.widened(in_force, step)


def foreseen_feeder(
    model: FeederModel,
    measured: Mapping[str, np.ndarray],
    seed: int,
    windows: Sequence[range],
    blocks: Blocks,
    source_is_coupled: bool,
) -> ForeseenFeeder:
    """The feeder's model with the realized loads, PV availability and temperature of each step as its forecast.

    Parameters
    ----------
    measured, seed
        What the simulated feeder of the other schemes draws from.
    windows : sequence of range
        The steps that each of their windows commits.
    source_is_coupled : bool
        Whether an AC transmission flow sets the source's voltage. That depends on the dispatch, so it cannot be known
        beforehand, and the expected voltage stands in.
    """
    steps = windows[-1].stop
    realized = [draw(model, measured, seed, step, samples=1) for step in range(steps)]
    levels = np.array([each.levels[0] for each in realized])
    if source_is_coupled:
        levels[:, SOURCE] = model.network_profiles.forecast[:steps, SOURCE]
    outdoor_c = np.array([each.conditions.outdoor_c[0] for each in realized])

    last_start = windows[-1].start
    periods_after_run = last_start + model.periods(last_start, model.horizon) - steps
    unchanged = {each.name: getattr(model, each.name) for each in fields(FeederModel) if each.init}
    outside_set = frozenset(step for step in range(steps) if not realized[step].inside)
    return replace(
        ForeseenFeeder(**unchanged, as_forecast=model, outside_set=outside_set),
        devices=tuple(_with_final_limit(device, periods_after_run * model.hours) for device in model.devices),
        profiles=replace(model.profiles, outdoor_c=outdoor_c),
        uncertainty=UncertaintyModel(replace(model.network_profiles, forecast=levels), delta=0.0),
        horizon=blocks.horizon,
    )


def _with_final_limit(device: Device, hours_after_run: float) -> Device:
    """The device, with the lowest charge at which another scheme could leave it when the run ends.

    Their last window goes on for `hours_after_run`, in which storage may still charge up to its `soc_end_min`.
    """
    if not isinstance(device, Storage):
        return device
    rechargeable_soc = hours_after_run * device.charge_efficiency * device.charge_max_kw / device.energy_kwh
    return device.model_copy(update={"soc_end_min": max(device.soc_end_min - rechargeable_soc, 0.0)})


class ExactSetWithLosses(ExactSet):
    """Each schedule also costs the losses that the linear model leaves out, at the expected prices."""

    @cached_property
    def _loss_factor(self) -> np.ndarray:
        return loss_factor(self.window)

    def conic(self) -> ConicSet:
        if self._schedules is None:
            return super().conic()
        return with_loss_costs(super().conic(), self._schedules.scaled, self.window, self._loss_factor, self._prices)


class PerfectForesight(Centralized):
    """The feeder's side: an `OfferMethod` for a `ForeseenFeeder`."""

    def _make_exact_set(self, window: Window, forecast: PriceForecast, stopwatch: Stopwatch) -> ExactSet:
        """A rolling scheme measures each battery's state again in every window, and this one does not. So its storage
        modes must also be right where congestion makes a battery charge.
        """
        window = with_storage_modes(window, forecast, stopwatch, within_network_limits=True)
        return ExactSetWithLosses(window, forecast, self.rules)


class PerfectForesightAgent(CentralAgent):
    """The operator's side. It values stored energy at the prices at which the run's costs will value it.

    Attributes
    ----------
    stored_value_per_mwh : mapping
        By feeder. It must be set before the first window.
    """

    stored_value_per_mwh: Mapping[str, float]

    def price_forecasts(self, step: int) -> dict[str, Prices]:
        return {
            name: prices.model_copy(update={"stored_value": self.stored_value_per_mwh[name]})
            for name, prices in super().price_forecasts(step).items()
        }
