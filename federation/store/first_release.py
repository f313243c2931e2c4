"""Resuming runs that an earlier release started.

The first release froze the taps and kept a network's own generators at their stated power. It also fingerprinted fewer
keys, so a change to a later key would go unnoticed unless it is looked for here. Both it and release a9e0908 generated
other fleets from the same counts.
"""

import logging
from collections.abc import Sequence
from typing import Any

from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.agents.messages.schema import Inventory
from tdflex.federation.scenario.feeder_inputs import FleetSizedOnRun
from tdflex.federation.scenario.fingerprinting import FLEET_SIZING
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.store.run_folder import FIRST_RELEASE_KEYS, RunFolder, with_first_release_defaults
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.series.keys import ProfileKeys

log = logging.getLogger("tdflex")

KEY_OF_LATER_RELEASES = "uncertainty.pv_delta"  # every later release has a fingerprint for it


def as_started(scenario: Scenario, folder: RunFolder) -> Scenario:
    """The scenario as the run in this folder understood it, so that the run can be continued or reused.

    Unless an earlier release started the run, that is `scenario` itself.

    Raises
    ------
    InputError
        If the first release started the run, and the scenario sets a key that it did not have.
    """
    fingerprints = folder.fingerprints()
    if not fingerprints or FLEET_SIZING in fingerprints:
        return scenario
    if KEY_OF_LATER_RELEASES in fingerprints:
        sized_on_run = tuple(_with_buildings_sized_on_run(keys, folder) for keys in scenario.feeders)
        return scenario.model_copy(update={"feeders": sized_on_run})

    stored_feeders = folder.scenario().feeders
    inventories = folder.inventories()
    feeders = [_feeder_as_started(keys, stored_feeders, inventories.get(keys.name)) for keys in scenario.feeders]

    keys_in_use = _section_keys_in_use(scenario)
    for index, keys in enumerate(feeders):
        keys_in_use += [f"feeders.{index}.{key}" for key in _feeder_keys_in_use(keys)]
    new_keys = [key for key in keys_in_use if key not in fingerprints]
    if new_keys:
        raise InputError(
            f"{folder.path}: cannot resume, because it was started without {listed(new_keys)}; "
            "remove that, or start a new run in another folder"
        )
    if feeders:
        log.warning("%s: started by the first release, so it keeps controls: frozen and own_pv: stated", folder.path)
    return scenario.model_copy(update={"feeders": tuple(feeders)})


def _with_buildings_sized_on_run(keys: Feeder, folder: RunFolder) -> Feeder:
    """A feeder whose counts generate the fleet that release a9e0908 did."""
    fleet = keys.devices
    if not isinstance(fleet, FleetCounts) or not (fleet.counts["hvac"] or fleet.counts["heat_pump"]):
        return keys
    log.warning(
        "%s: started by release a9e0908, so feeder %s keeps its buildings, which are sized on the whole run's weather",
        folder.path,
        keys.name,
    )
    return keys.model_copy(update={"devices": FleetSizedOnRun.model_construct(**dict(fleet))})


def _feeder_as_started(keys: Feeder, stored_feeders: Sequence[Feeder], inventory: Inventory | None) -> Feeder:
    """The same counts would generate another fleet today, so the devices are taken from the run's inventory."""
    keys = with_first_release_defaults(keys)
    same_fleet = any(keys.name == stored.name and keys.devices == stored.devices for stored in stored_feeders)
    if same_fleet and isinstance(keys.devices, FleetCounts) and inventory is not None:
        devices = tuple(KINDS[device["kind"]].model_validate(device) for device in inventory.devices)
        return keys.model_copy(update={"devices": devices})
    return keys


def _section_keys_in_use(scenario: Scenario) -> list[str]:
    """The keys outside `feeders` that are not at their defaults."""
    given = scenario.model_dump(exclude_defaults=True)
    keys = []
    for section in ("time", "transmission", "uncertainty", "offer"):
        keys += [f"{section}.{key}" for key in given.get(section, ())]
    return keys


def _feeder_keys_in_use(keys: Feeder) -> list[str]:
    """The keys of a feeder that are not at the first release's defaults."""
    values: dict[str, Any] = keys.model_dump(exclude_defaults=True)
    for key in FIRST_RELEASE_KEYS:
        values[key] = getattr(keys, key)
    in_use = [key for key, value in values.items() if value != FIRST_RELEASE_KEYS.get(key)]

    # Only the planned series were fingerprinted, and these two settings can leave those unchanged.
    if keys.profiles == "network":
        in_use.append("profiles: network")
    elif isinstance(keys.profiles, ProfileKeys):
        in_use += [f"profiles.{name}.forecast" for name, series in keys.profiles.series.items() if series.forecast]
    return in_use
