"""Fingerprints of a run's inputs, by which a resumed run knows that they have not changed.

Stored runs hold these values. A change to what is hashed here, even to its order or its type, keeps them from resuming.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from flexcore.devices.base import Device
from tdflex.agents.model.network_profiles import IDLE, SOURCE
from tdflex.federation.scenario.feeder_inputs import FeederInputs
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.system_inputs import Market, System, table_digest

FLEET_SIZING = "fleet_sizing"  # a run with no fingerprint of this name sized its buildings on all of its temperatures

FIRST_RELEASE_DEVICE_KEYS = (
    "name",
    "kind",
    "bus",
    "phase",
    "p_max_kw",
    "power_factor",
    "energy_kwh",
    "charge_max_kw",
    "kappa",
    "soc_min",
    "soc_initial",
    "soc_end_min",
    "alpha",
    "beta_c_per_kwh",
    "temp_min_c",
    "temp_max_c",
    "temp_initial_c",
    "thermostat_c",
)


def fingerprint_inputs(
    scenario: Scenario, system: System | Market, feeders: Mapping[str, FeederInputs]
) -> dict[str, str]:
    """The scenario's values as text, by dotted key, with each path replaced by a digest of what was read from it."""
    data = scenario.model_dump(mode="json")
    for key, content in system.contents.items():
        data["transmission"][key] = _digest(*content) if isinstance(content, tuple) else content
    for keys in data["feeders"]:
        keys.update(_feeder_digests(feeders[keys["name"]], keys["source_v_pu"]))
    data["feeders"] = dict(enumerate(data["feeders"]))
    data[FLEET_SIZING] = "at the start"
    return _flattened(data)


def _feeder_digests(feeder: FeederInputs, source_v_pu: Any) -> dict[str, Any]:
    model = feeder.model
    forecast = model.network_profiles.forecast
    network_shapes = forecast[:, IDLE + 1 :]
    long_series = [network_shapes, *feeder.measured.values(), *model.uncertainty.learned.values()]
    source_is_series = isinstance(source_v_pu, dict)
    return {
        "network": model.network.fingerprint,
        "devices": _digest(tuple(_StableRepr(device) for device in model.devices)),
        "profiles": _digest(model.profiles.load, model.profiles.pv_pu, model.profiles.outdoor_c),
        "source_v_pu": _digest(forecast[:, SOURCE]) if source_is_series else source_v_pu,
        "series": _digest(*(table_digest(series) for series in long_series)),
        "settings": model.network.settings_digest,
    }


def _digest(*parts: Any) -> str:
    plain = [part.tolist() if isinstance(part, np.ndarray) else part for part in parts]
    return hashlib.sha256(repr(plain).encode()).hexdigest()


def _flattened(data: Mapping[Any, Any], prefix: str = "") -> dict[str, str]:
    """Nested dicts as one, such as {"time.steps": "12"} for {"time": {"steps": 12}}."""
    flat = {}
    for key, value in data.items():
        if isinstance(value, dict):
            flat.update(_flattened(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = str(value)
    return flat


class _StableRepr:
    """Gives a device the repr that it had in the first release, plus any later keys that are not at their defaults.

    So a new key on a kind of device changes no stored fingerprint.
    """

    def __init__(self, device: Device) -> None:
        self._device = device

    def __repr__(self) -> str:
        kind = type(self._device)
        values = dict(self._device)
        first_keys = [key for key in FIRST_RELEASE_DEVICE_KEYS if key in values]
        keys_in_use = [key for key, value in values.items() if value != kind.model_fields[key].default]
        arguments = [f"{key}={values[key]!r}" for key in dict.fromkeys(first_keys + keys_in_use)]
        return f"{kind.__name__}({', '.join(arguments)})"
