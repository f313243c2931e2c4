"""Messages for a scenario's invalid keys: where each one stands, and what was probably meant."""

from collections.abc import Mapping
from typing import Any

from flexcore.devices.kinds import KINDS
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.scenario.plain_yaml import Document, Key
from tdflex.feeders.files.error_text import explain, suggestion
from tdflex.feeders.series.keys import ProfileKeys, SeriesKeys, WeatherKeys


def place_of(key: Key, name: str, document: Document, overridden: list[Key]) -> str:
    """Where a key was given: in an override, or on a line of the file that is called `name`.

    A key that is missing from the file is placed at the nearest section that would hold it.
    """
    for override in overridden:
        set_by_override = _starts_with(key, override)
        created_by_override = _starts_with(override, key) and key not in document.lines
        if set_by_override or created_by_override:
            return "override"
    for length in range(len(key), 0, -1):
        if key[:length] in document.lines:
            return f"{name}, line {document.lines[key[:length]]}"
    return name


def _starts_with(key: Key, prefix: Key) -> bool:
    return key[: len(prefix)] == prefix


def missing_bus_keys(data: Mapping[str, Any]) -> list[Key]:
    """The `bus` keys that feeders lack. Only a price taker's feeders need none.

    This looks at the unvalidated data, so that it can be reported together with any other errors.
    """
    transmission = data.get("transmission")
    feeders = data.get("feeders")
    if not isinstance(transmission, Mapping) or not isinstance(feeders, list):
        return []
    if transmission.get("prices") not in (None, "none"):
        return []
    missing: list[Key] = []
    for index, feeder in enumerate(feeders):
        if isinstance(feeder, Mapping) and feeder.get("bus") is None:
            missing.append(("feeders", index, "bus"))
    return missing


def explain_key_error(cause: Mapping[str, Any], data: Mapping[str, Any]) -> str:
    """One of pydantic's errors for the scenario's `data`, in words and with a remedy."""
    if cause["type"] != "extra_forbidden":
        return explain(cause)
    word = str(cause["loc"][-1])
    model = _model_at(cause["loc"][:-1], data)

    # A known key in the wrong section is usually a slip of indentation.
    if model not in (SeriesKeys, WeatherKeys):
        for section, field in Scenario.model_fields.items():
            section_model = Feeder if section == "feeders" else field.annotation
            if word in getattr(section_model, "model_fields", ()):
                return f"unknown key here; it belongs under {section}"
    if word in Scenario.model_fields:
        return "unknown key here; it belongs at the top level, not indented"
    remedy = suggestion(word, model.model_fields) or f"use {', '.join(model.model_fields)}"
    return f"unknown key; {remedy}"


def _model_at(section: Key, data: Mapping[str, Any]) -> Any:
    """The pydantic model that declares the keys of a section."""
    match section:
        case ("feeders", int(feeder), "devices", int(device)):
            kind = data["feeders"][feeder]["devices"][device]["kind"]
            return KINDS[kind.strip().lower()]
        case ("feeders", _, "devices"):
            return FleetCounts
        case ("feeders", _, "profiles"):
            return ProfileKeys
        case ("feeders", _, "profiles", "weather"):
            return WeatherKeys
        case ("feeders", _, _, *_) | ("transmission", _, *_):
            return SeriesKeys
        case ("feeders", _):
            return Feeder
        case (str(name),):
            return Scenario.model_fields[name].annotation
        case _:
            return Scenario
