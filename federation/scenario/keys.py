"""What a study is: every scenario key, with its default and its limits."""

import math
import os
import re
import unicodedata
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    TypeAdapter,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from flexcore.devices.base import Device
from flexcore.devices.kinds import KINDS
from tdflex.feeders.files.complaints import quoted, suggestion
from tdflex.feeders.files.dates import ANY_DAY, parse_time
from tdflex.feeders.fleet.device_table import MAX_DEVICES

MAX_STEPS = 100_000
MAX_HORIZON = 672  # a week of quarter-hours
MAX_SAMPLES = 100_000
MAX_FEEDERS = 200


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}")
    return value


def _whole(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.000", value):
        raise ValueError(f"{quoted(value)} is ambiguous: the point could mark decimals or thousands; leave it out")
    return float(value) if isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d+", value) else _number(value)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _or_none(value: Any) -> Any:
    return None if isinstance(value, str) and _lower(value) == "none" else value


def _text(value: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(value, str):
        if not value.strip():
            raise ValueError("is empty; give a value")
        if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in value):
            raise ValueError(f"{quoted(value)} holds a control character; put text with backslashes in single quotes")
    return value


Whole = Annotated[int, BeforeValidator(_whole)]
Number = Annotated[float, BeforeValidator(_number)]
Text = Annotated[str, BeforeValidator(_text)]
_AnyCase = BeforeValidator(_lower)
_OrNone = BeforeValidator(_or_none)


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class Time(_Section):
    start: datetime = datetime(2026, 7, 15, 8)
    timezone: Annotated[Text | None, _OrNone] = None
    step_minutes: Whole = Field(default=60, ge=1, le=1440)
    steps: Whole = Field(default=12, ge=1, le=MAX_STEPS)
    horizon: Whole = Field(default=4, ge=1, le=MAX_HORIZON)
    commit: Whole = Field(default=1, ge=1)

    @field_validator("start", mode="before")
    @classmethod
    def _is_a_date(cls, value: Any) -> datetime:
        start = parse_time(value)
        if not ANY_DAY.year < start.year < 9000:
            raise ValueError(f"{quoted(value)} needs a date after 1900, as in 2026-07-15 08:00")
        # A fixed offset survives being written to a file, which a zone object does not.
        return datetime.fromisoformat(value.isoformat() if isinstance(value, datetime) and value.fold else str(start))

    @field_validator("timezone")
    @classmethod
    def _places_the_start(cls, name: str | None, info: ValidationInfo) -> str | None:
        if name is None:
            return None
        try:
            zone = ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            places = sorted(place for place in available_timezones() if "/" in place)  # EST is no guess for CEST
            remedy = suggestion(name, places) or "use a name such as Europe/Berlin or UTC"
            raise ValueError(f"{quoted(name)} is not an IANA time zone; {remedy}") from None
        start = info.data.get("start")
        if start and not start.tzinfo and zone.utcoffset(start) != zone.utcoffset(start.replace(fold=1)):
            raise ValueError(f"the clocks in {name} skip or repeat {start}; add a UTC offset to time.start")
        return name

    @field_validator("commit")
    @classmethod
    def _within_the_horizon(cls, commit: int, info: ValidationInfo) -> int:
        if commit > info.data.get("horizon", commit):
            raise ValueError(f"{commit} is more than time.horizon ({info.data['horizon']}); lower it, or raise that")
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
        start = self.start.replace(tzinfo=self.start.tzinfo or zone).astimezone(UTC)
        return [(start + k * step).astimezone(zone) for k in range(count)]


class Transmission(_Section):
    network: Text
    load_profile: Text = "builtin"
    load_scale: Number = Field(default=1.0, ge=0)
    ramp_per_hour: Annotated[Annotated[Number, Field(gt=0)] | None, _OrNone] = None


class FleetCounts(_Section):
    pv: Whole = Field(default=0, ge=0)
    storage: Whole = Field(default=0, ge=0)
    hvac: Whole = Field(default=0, ge=0)
    size: Number = Field(default=1.0, gt=0)

    @property
    def counts(self) -> dict[str, int]:
        return self.model_dump(exclude={"size"})

    @model_validator(mode="after")
    def _is_a_fleet(self) -> Self:
        _check_device_count(sum(self.counts.values()))
        return self


def _check_device_count(count: int) -> None:
    if not 1 <= count <= MAX_DEVICES:
        raise ValueError(f"has {count:,} devices; give a feeder from 1 to {MAX_DEVICES:,}")


def _check_unique(names: list[str], what: str) -> None:
    first: dict[str, int] = {}
    repeats = [f"{first[name]} and {i}" for i, name in enumerate(names) if first.setdefault(name, i) != i]
    if repeats:
        example = next(name for i, name in enumerate(names) if first[name] != i)
        raise ValueError(f"{what} {', '.join(repeats[:10])} have the same name ({quoted(example)}); give each its own")


def _empty_cell(item: Any) -> bool:
    """As in the records of a pandas table."""
    return isinstance(item, float) and math.isnan(item)


def _device(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    filled = {key: item for key, item in value.items() if not _empty_cell(item)}
    given = {key: _lower(item) if key in ("kind", "phase") else item for key, item in filled.items()}
    if not isinstance(given.get("kind"), str) or given["kind"] not in KINDS:
        raise ValueError(f"needs a kind that is one of {', '.join(KINDS)}")
    return KINDS[given["kind"]].model_validate(given)


_DEVICE_LIST = TypeAdapter(tuple[Annotated[Device, BeforeValidator(_device)], ...])


def _devices(value: Any, _union: Any) -> Any:
    """Chooses by the value's form, so that errors speak of that form alone and not of all three."""
    if isinstance(value, str | os.PathLike):
        return _text(value)
    if isinstance(value, Mapping | FleetCounts):
        return FleetCounts.model_validate(value)
    if not isinstance(value, list | tuple):
        raise ValueError("should be counts such as {pv: 3, storage: 2}, a list of devices, or the path of a table")
    _check_device_count(len(value))
    devices = _DEVICE_LIST.validate_python(value)
    _check_unique([device.name for device in devices], "devices")
    return devices


def _dump_devices(value: FleetCounts | tuple[Device, ...] | str) -> Any:
    if isinstance(value, tuple):
        return [device.model_dump() for device in value]
    return value if isinstance(value, str) else value.model_dump()


class Feeder(_Section):
    name: Annotated[Text, AfterValidator(lambda name: unicodedata.normalize("NFC", name).replace("\xa0", " "))]
    bus: Whole = Field(ge=0)
    network: Text
    phases: Annotated[Literal["balanced", "unbalanced"], _AnyCase] = "balanced"
    voltage_limits_pu: tuple[Number, Number] = (0.95, 1.05)
    outside_limits: Annotated[Literal["error", "no_worse", "enforce"], _AnyCase] = "error"
    max_loading_percent: Annotated[Annotated[Number, Field(gt=0)] | None, _OrNone] = None
    load_scale: Number = Field(default=1.0, gt=0)
    devices: Annotated[FleetCounts | tuple[Device, ...] | str, WrapValidator(_devices), PlainSerializer(_dump_devices)]
    profiles: Annotated[Text | None, _OrNone] = None

    @field_validator("voltage_limits_pu")
    @classmethod
    def _is_a_band(cls, limits: tuple[float, float]) -> tuple[float, float]:
        if not 0 <= limits[0] < limits[1] <= 2:
            raise ValueError("should be the lower limit and then the upper, from 0 to 2 per unit, as in [0.95, 1.05]")
        return limits


class Uncertainty(_Section):
    delta: Number = Field(default=0.1, ge=0, le=1)
    samples: Whole = Field(default=200, ge=0, le=MAX_SAMPLES)


class OfferSettings(_Section):
    shape: Annotated[Literal["ellipsoid", "box", "hull"], _AnyCase] = "ellipsoid"
    policy: Annotated[Literal["affine", "quadratic"], _AnyCase] = "affine"
    solver: Annotated[Literal["auto", "splitting", "clarabel", "scs", "mosek"], _AnyCase] = "auto"
    tolerance_mw: Number = Field(default=0.0, ge=0)
    gap: Number = Field(default=0.005, ge=1e-5, le=0.5)
    anchors: Whole = Field(default=16, ge=1, le=100)
    ac_correction: bool = True

    @field_validator("policy")
    @classmethod
    def _suits_the_shape(cls, policy: str, info: ValidationInfo) -> str:
        if policy == "quadratic" and info.data.get("shape", "ellipsoid") != "ellipsoid":
            raise ValueError(f"quadratic is only for the ellipsoid; use affine with the {info.data['shape']}")
        return policy


class Scenario(_Section):
    seed: Whole = Field(default=1, ge=0)
    time: Time = Time()
    transmission: Transmission
    feeders: tuple[Feeder, ...] = ()
    uncertainty: Uncertainty = Uncertainty()
    offer: OfferSettings = OfferSettings()
    baselines: bool = False
    external: tuple[Text, ...] = ()
    observers: Whole = Field(default=0, ge=0, le=MAX_FEEDERS)

    @field_validator("feeders", mode="before")
    @classmethod
    def _not_too_many(cls, feeders: Any) -> Any:
        if isinstance(feeders, list | tuple) and len(feeders) > MAX_FEEDERS:
            raise ValueError(f"has {len(feeders):,} feeders; the limit is {MAX_FEEDERS}")
        return feeders

    @field_validator("feeders")
    @classmethod
    def _named_apart(cls, feeders: tuple[Feeder, ...]) -> tuple[Feeder, ...]:
        # Names become file names, and some file systems ignore case.
        _check_unique([feeder.name.casefold() for feeder in feeders], "ignoring case, feeders")
        return feeders
