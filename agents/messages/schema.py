"""What the agents tell each other. Each message is plain data, checked as it is built or read."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, model_validator

from flexcore.devices.kinds import KINDS
from flexcore.errors import TdflexError
from flexcore.offers.regions import Region
from flexcore.offers.sets import FlexibilitySet
from flexcore.offers.shapes import SHAPES
from flexcore.offers.terms import PricedRegion, Terms
from flexcore.problems.uncertainty import LOAD_CLASSES


def _array(ndim: int, value: Any) -> np.ndarray:
    array = np.asarray(value)
    is_numeric = array.dtype.kind in "iuf"
    if not is_numeric or array.ndim != ndim:
        raise ValueError("must be a list of numbers" if ndim == 1 else "must be equally long lists of numbers")
    if not np.isfinite(array).all():
        raise ValueError("holds a value that is not finite")
    return np.array(array, dtype=float, order="C")  # one layout, so that sums round alike however it travelled


_AS_LIST = PlainSerializer(np.ndarray.tolist, when_used="json")
Vector = Annotated[np.ndarray, PlainValidator(partial(_array, 1)), _AS_LIST]
Matrix = Annotated[np.ndarray, PlainValidator(partial(_array, 2)), _AS_LIST]


class Record(BaseModel):
    """Fields that a reader does not know are ignored, so that later versions can add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)


class Message(Record):
    version: Literal[1] = 1
    step: int = Field(ge=0, strict=True)


class MessageError(TdflexError):
    """A message that its receiver cannot use. Whoever delivered it adds the sender's name."""

    def __init__(self, message: Message, fault: str) -> None:
        super().__init__(fault)
        self.culprit = message


def expect_shape(message: Message, field: str, shape: tuple[int, ...]) -> None:
    """Raise MessageError unless the array in this field has the shape that its receiver needs."""
    found = getattr(message, field).shape
    if found != shape:
        raise MessageError(message, f"{field} has shape {found}, not {shape}")


@contextmanager
def blaming(message: Message) -> Iterator[None]:
    """Turn any TdflexError into a MessageError about this message."""
    try:
        yield
    except TdflexError as error:
        raise MessageError(message, str(error)) from None


class Inventory(Message):
    """Feeder to recorder, once: what its reports refer to."""

    devices: list[dict[str, Any]]
    initial_states: Vector
    nodes: list[str]
    distance_km: Vector
    peak_load_mw: float
    engine: str
    network_fingerprint: str = ""
    axes: list[str] = list(LOAD_CLASSES)  # of zeta
    columns: list[int] | None = None  # for each entry of the network's scale, which of a report's `levels` it follows
    controls: list[str] = []
    controls_act: bool = False
    no_worse: bool | None = None
    source_nodes: list[int] = []
    v_limits_pu: tuple[float, float] | None = None  # the widest of the nodes' own

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if len(self.devices) != len(self.initial_states) or len(self.nodes) != len(self.distance_km):
            raise ValueError("each device needs an initial state, and each node a distance")
        if not all(isinstance(each.get("name"), str) and str(each.get("kind")) in KINDS for each in self.devices):
            raise ValueError(f"each device needs a name, and a kind that is one of {', '.join(KINDS)}")
        return self


class States(Message):
    """Feeder to aggregator: MWh or °C for each device at the window's start; 0 for one without a state."""

    states: Vector


class Prices(Message):
    """Operator to aggregator, before a hull offer: the prices if the feeder drew `assumed_mw`."""

    price_per_mwh: Vector
    assumed_mw: Vector
    moved: bool = True  # by what the feeder draws
    final: bool = False  # whether the dispatch will be at exactly these prices
    stored_value: float | None = None  # of a MWh that is left in storage; by default, the mean price


class OfferMessage(Message):
    """Aggregator to operator: a region, in MW. A fallback is a single trajectory, for which E is zero.

    `reserve_mw` and `cost` are for each anchor and last for the ellipsoid, on which xi adds `cost_slope` to the cost.
    Costs are in money for the whole window.
    """

    shape: Literal["ellipsoid", "box", "hull"]
    E: Matrix
    e: Vector
    anchors: Matrix | None = None
    reserve_mw: Matrix | None = None
    cost: Vector | None = None
    cost_slope: Vector | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        T = self.T
        if not T or self.E.shape != (T, T):
            raise ValueError(f"E has shape {self.E.shape}, but e has {T} periods")
        anchor_length = None if self.anchors is None else self.anchors.shape[1]
        expected_length = T if SHAPES[self.shape].has_anchors else None
        if anchor_length != expected_length:
            raise ValueError("a hull, and no other shape, has anchors, each as long as e")
        expected_shapes = {"reserve_mw": (self._parts, T), "cost": (self._parts,), "cost_slope": (T,)}
        for name, shape in expected_shapes.items():
            given = getattr(self, name)
            if given is not None and given.shape != shape:
                raise ValueError(f"{name} has shape {given.shape}, not {shape}")
        return self

    @classmethod
    def of(cls, step: int, region: Region, terms: Terms | None = None, hours: float = 1.0) -> Self:
        """The message for a region and its terms, with periods of `hours`."""
        fields = {"step": step, "shape": region.shape, **region.arrays()}
        if terms:
            fields |= {"reserve_mw": terms.reserve_mw, "cost": hours * terms.cost, "cost_slope": hours * terms.slope}
        return cls.model_validate(fields)

    @property
    def T(self) -> int:
        return len(self.e)

    @property
    def _parts(self) -> int:
        """The number of anchors, and one for the ellipsoid or box."""
        return 1 if self.anchors is None else len(self.anchors) + 1

    @property
    def region(self) -> Region:
        arrays = {"E": self.E, "e": self.e}
        if self.anchors is not None:
            arrays["anchors"] = self.anchors
        return SHAPES[self.shape](**arrays)

    def flexibility_set(self, hours: float, reserve_price: float | None) -> FlexibilitySet:
        """What an operator clears, for periods of `hours`. A reserve or a cost that is not stated is zero."""
        reserve_mw = np.zeros((self._parts, self.T)) if self.reserve_mw is None else self.reserve_mw
        cost = np.zeros(self._parts) if self.cost is None else self.cost
        slope = np.zeros(self.T) if self.cost_slope is None else self.cost_slope
        return PricedRegion(self.region, Terms(reserve_mw, cost / hours, slope / hours, reserve_price))


class OfferLog(Message):
    """Aggregator to recorder: how the offer came about. It may name devices, so the operator does not get it."""

    fallback: Literal["last_plan", "least_harm"] | None = None
    reason: str = ""
    solver: str = ""
    gap: float | None = None
    iterations: int = 0
    seconds: dict[str, float] = {}


class Dispatch(Message):
    """Operator to aggregator: a trajectory inside the offer, and the prices at the feeder's bus.

    Many mixes of a hull's points can give one trajectory. `coordinates` says which was bought: xi, then the weights.
    """

    p0_mw: Vector
    price_per_mwh: Vector
    coordinates: Vector | None = None


class WatchedBranch(Record):
    """A branch's dispatched flow. It rises by `sensitivity`, by feeder's name, for each MW more that a feeder draws."""

    name: str
    flow_mw: float
    rating_mw: float = Field(gt=0)
    sensitivity: dict[str, float] = {}


class SystemPeriod(Record):
    cost_per_hour: float
    load_mw: float | None = None
    price_min_per_mwh: float | None = None
    price_max_per_mwh: float | None = None
    loading_max_percent: float | None = None
    congested: list[str] = []
    watched: list[WatchedBranch] = []  # those that the feeders' deviations could overload first
    unwatched_margin_mw: float | None = None  # no other is overloaded while no feeder deviates by more


class SystemReport(Message):
    """Operator to recorder: the periods of the window, at least those that are committed."""

    periods: list[SystemPeriod]
    seconds: dict[str, float] = {}


class LoadErrors(Message):
    """Feeder to aggregator: samples of this period's forecast error zeta (S, K). The first is the realized one."""

    zeta: Matrix


class SetPoints(Message):
    """Aggregator to feeder: set-points (S, devices) for each error, and the power that they should give."""

    p_mw: Matrix
    q_mvar: Matrix | None = None  # to inject, where some device's reactive power is controlled
    dispatch_mw: float
    reserve_mw: float = 0.0  # the error that may be passed on
    seconds: dict[str, float] = {}


class Tally(Record):
    """Counts of samples, and extremes over those that converged."""

    samples: int = 0
    voltage_violations: int = 0
    device_violations: int = 0
    loading_violations: int = 0
    not_converged: int = 0
    pv_shortfalls: int = 0  # outside the uncertainty set, PV had less than its set-point; that is no violation
    hunting: int = 0  # some control found no equilibrium, and was taken where it stopped
    outside_stated_limits: int = 0  # as opposed to those that no_worse has widened
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    loading_max_percent: float | None = None
    tracking_error_max_mw: float | None = None
    engine_gap_max_pu: float | None = None

    def __add__(self, other: "Tally") -> "Tally":
        merged: dict[str, float | None] = {}
        for name, field in Tally.model_fields.items():
            values = [value for value in (getattr(self, name), getattr(other, name)) if value is not None]
            if field.annotation is int:
                merged[name] = sum(values)
            elif "_min_" in name:
                merged[name] = min(values, default=None)
            else:
                merged[name] = max(values, default=None)
        return Tally.model_validate(merged)


class SeriesRow(Record):
    """The feeder's load over its stated load, and PV availability as a share of its rating."""

    load: float
    load_forecast: float
    pv: float
    pv_forecast: float
    outdoor_c: float


class Account(Record):
    """A step's totals: energy gained by batteries and EVs, the costs of wear and discomfort, and the powers.

    `grid_equivalent_mwh` is the step's rise in what stored energy is worth, in MWh at the grid. With x a device's net
    gain since the run began, a stationary battery's is worth min(eta_d x, x / eta_c), and an EV's x / eta_c.
    """

    gained_mwh: float
    grid_equivalent_mwh: float | None = None
    wear: float
    comfort: float
    p0_mw: float
    buildings_mw: float


class Accounts(Record):
    """`expected` is over the errors, with its standard `error`. `spread` is the standard deviation of one draw."""

    realized: Account
    expected: Account
    error: Account
    spread: Account
    indoor_c: float | None = None  # the buildings' mean


class StepReport(Message):
    """Feeder to recorder. `realized_mw` and `v_pu` are absent if the realized flow did not converge.

    `v_low_pu` and `v_high_pu` are each node's extremes over the samples.
    """

    zeta: Vector
    load_levels: Vector
    p_mw: Vector
    states: Vector
    realized_mw: float | None
    v_pu: Vector | None
    loading_percent: float | None
    v_low_pu: Vector | None
    v_high_pu: Vector | None
    tally: Tally
    findings: list[str] = []
    seconds: dict[str, float] = {}
    q_mvar: Vector | None = None
    realized_mvar: float | None = None
    source_v_pu: float | None = None
    levels: Vector | None = None
    reactive_levels: Vector | None = None
    series: SeriesRow | None = None
    positions: Vector | None = None
    tap_operations: int = 0
    inside_set: bool = True
    reserve_mw: float = 0.0
    pv_available_mw: float | None = None  # what the PV devices could have given
    pv_shortfall_mw: float = 0.0  # what they lacked of their set-points, outside the uncertainty set
    accounts: Accounts | None = None
    realized_faults: list[str] = []  # the tally's counts to which the realized sample adds


class Saved(Message):
    """Recorder to feeders and operator: this step is on disk, so the next may begin."""
