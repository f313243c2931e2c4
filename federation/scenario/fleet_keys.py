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
    at_most,
    check_unique,
    lower_case,
    or_mapping,
    plain_text,
)
from tdflex.feeders.files.error_text import quoted, suggestion
from tdflex.feeders.fleet.device_table import MAX_DEVICES

MAX_SIZE = 1e4


class KindCount(Section):
    """How many of a kind to generate, and any keys that they all get."""

    model_config = ConfigDict(extra="allow")

    count: Whole = Field(ge=0)


Count = Annotated[int | KindCount, *or_mapping(KindCount, Annotated[Whole, Field(ge=0)])]


class FleetCounts(Section):
    """A fleet to generate. With `network`, the network's own PV and storage become devices too."""

    pv: Count = 0
    storage: Count = 0
    hvac: Count = 0
    ev: Count = 0
    heat_pump: Count = 0
    size: Annotated[Number, at_most(MAX_SIZE)] = Field(default=1.0, gt=0)
    network: bool = False
    seed: Annotated[Annotated[Whole, Field(ge=0)] | None, OrNone] = None

    @property
    def counts(self) -> dict[str, int]:
        """How many devices of each kind to generate."""
        counts = {}
        for key, value in self:
            if key in KINDS:
                counts[key] = value.count if isinstance(value, KindCount) else value
        return counts

    @property
    def shared_keys(self) -> dict[str, dict[str, Any]]:
        """By kind, the keys that its devices all get."""
        return {kind: dict(value.model_extra or {}) for kind, value in self if isinstance(value, KindCount)}

    @model_validator(mode="after")
    def _check_counts_and_shared_keys(self) -> Self:
        generated = sum(self.counts.values())
        if generated or not self.network:  # the network's own devices can be counted only once it is read
            _check_device_count(generated)
        for kind, shared in self.shared_keys.items():
            known = [key for key in KINDS[kind].model_fields if key not in ("name", "kind")]
            for key in shared:
                if key not in known:
                    remedy = suggestion(key, known) or f"use count, {', '.join(known)}"
                    raise ValueError(f"{kind} has no key {quoted(key)} to share; {remedy}")
        return self


def _check_device_count(count: int) -> None:
    if not 1 <= count <= MAX_DEVICES:
        raise ValueError(f"has {count:,} devices; give a feeder from 1 to {MAX_DEVICES:,}")


def _is_empty_cell(item: Any) -> bool:
    """Whether a value is NaN, as an empty cell is in the records of a pandas table."""
    return isinstance(item, float) and math.isnan(item)


def _read_device(value: Any) -> Any:
    """The device that a mapping of keys describes. Any other value is left for pydantic to check."""
    if not isinstance(value, Mapping):
        return value
    keys = {key: item for key, item in value.items() if not _is_empty_cell(item)}
    for key in ("kind", "phase"):
        if key in keys:
            keys[key] = lower_case(keys[key])
    kind = keys.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"needs a kind that is one of {', '.join(KINDS)}")
    return KINDS[kind].model_validate(keys)


_DEVICE_LIST = TypeAdapter(tuple[Annotated[Device, BeforeValidator(_read_device)], ...])


def _read_devices(value: Any, _default_validator: Any) -> Any:
    """Validate the one of the three forms that was given, so that errors speak of that form alone."""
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


Devices = Annotated[
    FleetCounts | tuple[Device, ...] | str, WrapValidator(_read_devices), PlainSerializer(_dump_devices)
]
