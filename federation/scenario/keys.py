"""The scenario's keys, with their defaults and limits. docs/scenarios.md says what each one means."""

import unicodedata
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    field_validator,
)

from tdflex.federation.scenario.fleet_keys import Devices
from tdflex.federation.scenario.key_types import (
    MAX_LOAD_SCALE,
    AnyCase,
    Number,
    OrNone,
    Section,
    Text,
    Whole,
    at_most,
    check_unique,
    lower_case,
    or_mapping,
)
from tdflex.federation.scenario.transmission_keys import Transmission
from tdflex.feeders.files.dates import ANY_DAY, parse_time
from tdflex.feeders.files.error_text import quoted, suggestion
from tdflex.feeders.series.keys import ProfileKeys, SeriesKeys

MAX_STEPS = 100_000
MAX_HORIZON = 672  # a week of quarter-hours
MAX_SAMPLES = 100_000
MAX_FEEDERS = 200
MAX_TOLERANCE_MW = 1e4
MINUTES_PER_DAY = 1440
DEFAULT_LIMITS_PU = (0.95, 1.05)


class Time(Section):
    """A run simulates `steps` periods. Each window plans `horizon` periods, and carries out the first `commit`."""

    start: datetime = datetime(2026, 7, 15, 8)
    timezone: Annotated[Text | None, OrNone] = None
    step_minutes: Whole = Field(default=60, ge=1, le=MINUTES_PER_DAY)
    steps: Whole = Field(default=12, ge=1, le=MAX_STEPS)
    horizon: Whole = Field(default=4, ge=1, le=MAX_HORIZON)
    commit: Whole = Field(default=1, ge=1)

    @field_validator("start", mode="before")
    @classmethod
    def _parse_start(cls, value: Any) -> datetime:
        start = parse_time(value)
        if not ANY_DAY.year < start.year < 9000:
            raise ValueError(f"{quoted(value)} needs a date after 1900, as in 2026-07-15 08:00")
        # Going through text turns a time zone into a fixed offset, which survives being written to a file.
        in_repeated_hour = isinstance(value, datetime) and value.fold
        text = value.isoformat() if in_repeated_hour else str(start)
        return datetime.fromisoformat(text)

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None, info: ValidationInfo) -> str | None:
        if name is None:
            return None
        try:
            zone = ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            # Only places are suggested: EST is spelled much like CEST, but is another zone.
            places = sorted(place for place in available_timezones() if "/" in place)
            remedy = suggestion(name, places) or "use a name such as Europe/Berlin or UTC"
            raise ValueError(f"{quoted(name)} is not an IANA time zone; {remedy}") from None
        start = info.data.get("start")
        if not start or start.tzinfo:
            return name
        is_ambiguous = zone.utcoffset(start) != zone.utcoffset(start.replace(fold=1))
        if is_ambiguous:
            raise ValueError(f"the clocks in {name} skip or repeat {start}; add a UTC offset to time.start")
        return name

    @field_validator("commit")
    @classmethod
    def _check_commit(cls, commit: int, info: ValidationInfo) -> int:
        horizon = info.data.get("horizon")  # absent if it is invalid itself
        if horizon is not None and commit > horizon:
            raise ValueError(f"{commit} is more than time.horizon ({horizon}); lower it, or raise that")
        return commit

    @property
    def hours(self) -> float:
        """The length of a period."""
        return self.step_minutes / 60

    def windows(self, first: int = 0) -> list[range]:
        """The steps that each window commits, from step `first` on."""
        return [range(step, min(step + self.commit, self.steps)) for step in range(first, self.steps, self.commit)]

    def stamps(self, count: int) -> list[datetime]:
        """When each of the first `count` periods starts, by the local clock."""
        step = timedelta(minutes=self.step_minutes)
        if self.timezone is None:
            return [self.start + k * step for k in range(count)]
        zone = ZoneInfo(self.timezone)
        # Counting in UTC keeps the periods equally long across a change of the clocks.
        start_utc = self.start.replace(tzinfo=self.start.tzinfo or zone).astimezone(UTC)
        return [(start_utc + k * step).astimezone(zone) for k in range(count)]


def _band_or_network(value: Any, _default_validator: Any) -> Any:
    if lower_case(value) == "network":
        return "network"
    low, high = _BAND.validate_python(value)
    if not 0 <= low < high <= 2:
        raise ValueError("should be the lower limit and then the upper, from 0 to 2 per unit, as in [0.95, 1.05]")
    return low, high


def _normalized_name(name: str) -> str:
    """Names that look the same should be the same, however their accents and spaces were typed."""
    return unicodedata.normalize("NFC", name).replace("\xa0", " ")


_BAND = TypeAdapter(tuple[Number, Number])
_Voltage = Annotated[Annotated[Number, Field(ge=0.5, le=1.5)] | None, OrNone]
_VoltageLimits = Annotated[tuple[float, float] | Literal["network"], WrapValidator(_band_or_network)]


class Feeder(Section):
    """One feeder: its network, its devices and its series, and the transmission bus that supplies it."""

    name: Annotated[Text, AfterValidator(_normalized_name)]
    bus: Annotated[Whole, Field(ge=0)] | None = None
    network: Text
    phases: Annotated[Literal["balanced", "unbalanced"], AnyCase] = "balanced"
    voltage_limits_pu: _VoltageLimits = DEFAULT_LIMITS_PU
    outside_limits: Annotated[Literal["auto", "error", "no_worse", "enforce"], AnyCase] = "auto"
    max_loading_percent: Annotated[Annotated[Number, Field(gt=0)] | None, OrNone] = None
    load_scale: Annotated[Number, at_most(MAX_LOAD_SCALE)] = Field(default=1.0, gt=0)
    devices: Devices
    profiles: Annotated[str | ProfileKeys | None, *or_mapping(ProfileKeys, Annotated[Text | None, OrNone])] = None
    controls: Annotated[Literal["active", "frozen"], AnyCase] = "active"
    own_pv: Annotated[Literal["marked", "all", "stated"], AnyCase] = "marked"
    source_v_pu: Annotated[float | SeriesKeys | None, *or_mapping(SeriesKeys, _Voltage)] = None
    source_ratio: Number = Field(default=1.0, ge=0.5, le=1.5)


class Uncertainty(Section):
    """The uncertainty set, and how many forecast errors are sampled from it to validate each step."""

    delta: Number = Field(default=0.1, ge=0, le=1)
    samples: Whole = Field(default=200, ge=0, le=MAX_SAMPLES)
    pv_delta: Number = Field(default=0.0, ge=0, le=1)
    source_pu: Number = Field(default=0.0, ge=0, le=0.2)
    coverage: Annotated[Annotated[Number, Field(ge=0.5, lt=1)] | None, OrNone] = None
    history_days: Whole = Field(default=56, ge=2, le=730)


class OfferSettings(Section):
    """How the aggregators compute their offers."""

    shape: Annotated[Literal["ellipsoid", "box", "hull"], AnyCase] = "ellipsoid"
    policy: Annotated[Literal["affine", "quadratic"], AnyCase] = "affine"
    solver: Annotated[Literal["auto", "splitting", "clarabel", "scs", "mosek"], AnyCase] = "auto"
    tolerance_mw: Annotated[Number, at_most(MAX_TOLERANCE_MW, "MW")] = Field(default=0.0, ge=0)
    gap: Number = Field(default=0.005, ge=1e-5, le=0.5)
    anchors: Whole = Field(default=16, ge=1, le=100)
    ac_correction: bool = True

    @field_validator("policy")
    @classmethod
    def _check_policy_suits_shape(cls, policy: str, info: ValidationInfo) -> str:
        if policy == "quadratic" and info.data.get("shape", "ellipsoid") != "ellipsoid":
            raise ValueError(f"quadratic is only for the ellipsoid; use affine with the {info.data['shape']}")
        return policy


BaselineName = Literal["uncoordinated", "centralized", "perfect_foresight"]
BASELINE_NAMES: tuple[str, ...] = get_args(BaselineName)
ROLLING_BASELINES = BASELINE_NAMES[:2]  # what `baselines: true` stands for


def _baselines(value: Any, _default_validator: Any) -> bool | tuple[str, ...]:
    """True, false, or the names of some baselines, which are put in their usual order."""
    if isinstance(value, str) and lower_case(value) in BASELINE_NAMES:
        value = [value]
    if not isinstance(value, list | tuple):
        try:
            return TypeAdapter(bool).validate_python(value)
        except ValidationError:
            raise ValueError(f"should be true, false, or a list from {', '.join(BASELINE_NAMES)}") from None
    names = TypeAdapter(tuple[Annotated[BaselineName, AnyCase], ...]).validate_python(value)
    return tuple(name for name in BASELINE_NAMES if name in names)


class Scenario(Section):
    """A whole study. `load_scenario` makes one from a file or a mapping."""

    seed: Whole = Field(default=1, ge=0)
    time: Time = Time()
    transmission: Transmission
    feeders: tuple[Feeder, ...] = ()
    uncertainty: Uncertainty = Uncertainty()
    offer: OfferSettings = OfferSettings()
    baselines: Annotated[bool | tuple[str, ...], WrapValidator(_baselines)] = False
    external: tuple[Text, ...] = ()
    observers: Whole = Field(default=0, ge=0, le=MAX_FEEDERS)

    @property
    def baseline_names(self) -> tuple[str, ...]:
        """The baselines that are asked for."""
        if isinstance(self.baselines, tuple):
            return self.baselines
        return ROLLING_BASELINES if self.baselines else ()

    @property
    def in_ac(self) -> bool:
        """Whether an AC transmission flow sets the feeders' source voltages."""
        return self.transmission.power_flow == "ac"

    @field_validator("feeders", mode="before")
    @classmethod
    def _check_feeder_count(cls, feeders: Any) -> Any:
        if isinstance(feeders, list | tuple) and len(feeders) > MAX_FEEDERS:
            raise ValueError(f"has {len(feeders):,} feeders; the limit is {MAX_FEEDERS}")
        return feeders

    @field_validator("feeders")
    @classmethod
    def _check_feeder_names(cls, feeders: tuple[Feeder, ...]) -> tuple[Feeder, ...]:
        # Names become file names, and some file systems ignore case.
        check_unique([feeder.name.casefold() for feeder in feeders], "ignoring case, feeders")
        return feeders
