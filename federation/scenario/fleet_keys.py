"""A feeder's `devices`: counts to generate, a list, or the path of a table."""

import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    TypeAdapter,
    WrapValidator,
    model_validator,
)

from flexcore.devices.base import Device
from flexcore.devices.kinds import KINDS
from tdflex.federation.scenario.key_types import (
    Number,
    OrNone,
    Section,
    Whole,
    check_unique,
    lower_case,
    or_mapping,
    plain_text,
)
from tdflex.feeders.files.error_text import quoted, suggestion
from tdflex.feeders.fleet.device_table import MAX_DEVICES


class KindCount(Section):
    """How many of a kind to generate, and any keys that they all get."""

    model_config = ConfigDict(extra="allow")

    count: Whole = Field(ge=0)


Count = Annotated[int | KindCount, *or_mapping(KindCount, Annotated[Whole, Field(ge=0)])]


class FleetCounts(Section):
    pv: Count = 0
    storage: Count = 0
    hvac: Count = 0
    ev: Count = 0
    heat_pump: Count = 0
    size: Number = Field(default=1.0, gt=0)
    network: bool = False
    seed: Annotated[Annotated[Whole, Field(ge=0)] | None, OrNone] = None

    @property
    def counts(self) -> dict[str, int]:
        return {kind: value.count if isinstance(value, KindCount) else value for kind, value in self if kind in KINDS}

    @property
    def given(self) -> dict[str, dict[str, Any]]:
        """By kind, the keys that its devices all get."""
        return {kind: dict(value.model_extra or {}) for kind, value in self if isinstance(value, KindCount)}

    @model_validator(mode="after")
    def _is_a_fleet(self) -> Self:
        _check_device_count(sum(self.counts.values()) or self.network)
        for kind, given in self.given.items():
            known = [key for key in KINDS[kind].model_fields if key not in ("name", "kind")]
            for key in given.keys() - known:
                remedy = suggestion(key, known) or f"use count, {', '.join(known)}"
                raise ValueError(f"{kind} has no key {quoted(key)} to share; {remedy}")
        return self


def _check_device_count(count: int) -> None:
    if not 1 <= count <= MAX_DEVICES:
        raise ValueError(f"has {count:,} devices; give a feeder from 1 to {MAX_DEVICES:,}")


def _empty_cell(item: Any) -> bool:
    """As in the records of a pandas table."""
    return isinstance(item, float) and math.isnan(item)


def _device(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    filled = {key: item for key, item in value.items() if not _empty_cell(item)}
    given = {key: lower_case(item) if key in ("kind", "phase") else item for key, item in filled.items()}
    if not isinstance(given.get("kind"), str) or given["kind"] not in KINDS:
        raise ValueError(f"needs a kind that is one of {', '.join(KINDS)}")
    return KINDS[given["kind"]].model_validate(given)


_DEVICE_LIST = TypeAdapter(tuple[Annotated[Device, BeforeValidator(_device)], ...])


def _devices(value: Any, _union: Any) -> Any:
    """Chooses by the value's form, so that errors speak of that form alone and not of all three."""
    if isinstance(value, str | os.PathLike):
        return plain_text(value)
    if isinstance(value, Mapping | FleetCounts):
        return FleetCounts.model_validate(value)
    if not isinstance(value, list | tuple):
        raise ValueError("should be counts such as {pv: 3, storage: 2}, a list of devices, or the path of a table")
    _check_device_count(len(value))
    devices = _DEVICE_LIST.validate_python(value)
    check_unique([device.name for device in devices], "devices")
    return devices


def _dump_devices(value: FleetCounts | tuple[Device, ...] | str) -> Any:
    if isinstance(value, tuple):
        return [device.model_dump() for device in value]
    return value if isinstance(value, str) else value.model_dump()


Devices = Annotated[FleetCounts | tuple[Device, ...] | str, WrapValidator(_devices), PlainSerializer(_dump_devices)]
