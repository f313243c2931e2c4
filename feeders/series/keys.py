"""The scenario keys that choose a series from a file."""

import math
import os
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.feeders.files.error_text import quoted, suggestion

PERSISTENCE = "persistence"  # the forecast that repeats the values of a day earlier
MAX_SCALE = 1e15

_CONTROL_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")  # Unicode's controls, surrogates, and line and paragraph separators


def plain_text(value: Any) -> Any:
    """A validator that turns a path into text, and refuses text that is empty or holds a control character."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str):
        if not value.strip():
            raise ValueError("is empty; give a value")
        if any(unicodedata.category(character) in _CONTROL_CATEGORIES for character in value):
            raise ValueError(f"{quoted(value)} holds a control character; put text with backslashes in single quotes")
    return value


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _or_none(value: Any) -> Any:
    """Read the word none as None. YAML turns words such as no and off into booleans, which are refused."""
    if isinstance(value, bool):
        raise ValueError(f"cannot be {value}; give a value, or remove the key")
    return None if _lower_case(value) == "none" else value


def _zone_remedy(name: str) -> str:
    general = "use a name such as Europe/Berlin, UTC, or Etc/GMT+8 for 8 hours behind UTC all year"
    if any(map(str.isdigit, name)):  # the sign in Etc/GMT+8 is the opposite of that in UTC+8, so a near name misleads
        return general
    places = sorted(zone for zone in available_timezones() if "/" in zone)
    return suggestion(name, places) or general


_Text = Annotated[str, BeforeValidator(plain_text)]
_AnyCase = BeforeValidator(_lower_case)
_OrNone = BeforeValidator(_or_none)
_Year = Annotated[Annotated[int, Field(gt=1900, lt=9000)] | None, _OrNone]


class _Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class SeriesKeys(_Keys):
    """One column of a file. `column` may be left out where the file has only one column of numbers."""

    file: _Text
    column: _Text | None = None
    forecast: Annotated[_Text | None, _OrNone] = None
    scale: float | Literal["peak"] = 1.0
    timezone: Annotated[_Text | None, _OrNone] = None
    stamps: Annotated[Literal["start", "end"] | None, _AnyCase, _OrNone] = None
    year: _Year = None
    dates: Annotated[Literal["day_first", "month_first"] | None, _AnyCase, _OrNone] = None
    decimal: Annotated[Literal["point", "comma"] | None, _AnyCase, _OrNone] = None

    @field_validator("forecast")
    @classmethod
    def _persistence_in_any_case(cls, name: str | None) -> str | None:
        return PERSISTENCE if _lower_case(name) == PERSISTENCE else name

    @field_validator("scale", mode="before")
    @classmethod
    def _is_a_factor(cls, value: Any) -> Any:
        if _lower_case(value) == "peak":
            return "peak"
        try:
            factor = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            factor = math.nan
        if not math.isfinite(factor) or factor == 0:
            raise ValueError(f"{quoted(value)} should be peak, or a factor other than 0, such as 0.001")
        if abs(factor) > MAX_SCALE:
            raise ValueError(f"{factor:g} is outside {-MAX_SCALE:g} to {MAX_SCALE:g}; give a factor between two units")
        return factor

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                ZoneInfo(name)
            except (KeyError, ValueError, OSError):
                raise ValueError(f"{quoted(name)} is not an IANA time zone; {_zone_remedy(name)}") from None
        return name


class WeatherKeys(_Keys):
    """A weather file, and the plane of the panels. Azimuth runs clockwise from north: 180 faces south."""

    file: _Text
    tilt_deg: Annotated[Annotated[float, Field(ge=0, le=90)] | None, _OrNone] = None
    azimuth_deg: Annotated[Annotated[float, Field(ge=0, le=360)] | None, _OrNone] = None
    year: _Year = None

    @model_validator(mode="before")
    @classmethod
    def _may_be_a_path(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str | os.PathLike) else value


class ProfileKeys(_Keys):
    """A feeder's series, which may each come from a different file."""

    load: SeriesKeys | None = None
    residential: SeriesKeys | None = None
    commercial: SeriesKeys | None = None
    industrial: SeriesKeys | None = None
    pv: SeriesKeys | None = None
    outdoor_c: SeriesKeys | None = None
    weather: WeatherKeys | None = None

    @property
    def series(self) -> Mapping[str, SeriesKeys]:
        """The series that are given, by key, without the weather file."""
        return {name: keys for name, keys in self if isinstance(keys, SeriesKeys)}

    @model_validator(mode="after")
    def _is_one_choice(self) -> Self:
        if not self.series and not self.weather:
            raise ValueError("names no series; give load, pv, outdoor_c or weather")
        if self.load and self.series.keys() & LOAD_CLASSES:
            raise ValueError("has load, which is for all classes, and a class too; keep one or the other")
        return self
