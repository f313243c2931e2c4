"""Runs that the first release started. Their taps were frozen and their own generators stayed as stated."""

import logging
from typing import Any

from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.run_folder import FIRST_RELEASE_KEYS, RunFolder
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.series.keys import ProfileKeys

log = logging.getLogger("tdflex")


def as_started(scenario: Scenario, folder: RunFolder) -> Scenario:
    """The scenario as the run in this folder understood it, so that the run can be continued or reused."""
    before = folder.fingerprints()
    if not before or "uncertainty.pv_delta" in before:
        return scenario
    feeders, started, inventories = [], folder.scenario().feeders, folder.inventories()
    for keys in scenario.feeders:
        pinned: dict[str, Any] = {
            key: value for key, value in FIRST_RELEASE_KEYS.items() if key not in keys.model_fields_set
        }
        same = any(keys.name == each.name and keys.devices == each.devices for each in started)
        if same and isinstance(keys.devices, FleetCounts) and keys.name in inventories:  # fleets are now placed better
            pinned["devices"] = tuple(
                KINDS[each["kind"]].model_validate(each) for each in inventories[keys.name].devices
            )
        feeders.append(keys.model_copy(update=pinned))
    given = scenario.model_dump(exclude_defaults=True)
    later = [
        f"{part}.{key}" for part in ("time", "transmission", "uncertainty", "offer") for key in given.get(part, ())
    ]
    for k, keys in enumerate(feeders):
        own = keys.model_dump(exclude_defaults=True) | {key: getattr(keys, key) for key in FIRST_RELEASE_KEYS}
        later += [f"feeders.{k}.{key}" for key, value in own.items() if value != FIRST_RELEASE_KEYS.get(key)]
        # These leave the planned series, which are all that was fingerprinted, as they were.
        if keys.profiles == "network":
            later.append(f"feeders.{k}.profiles: network")
        elif isinstance(keys.profiles, ProfileKeys):
            later += [
                f"feeders.{k}.profiles.{name}.forecast" for name, each in keys.profiles.series.items() if each.forecast
            ]
    if changed := [key for key in later if key not in before]:
        raise InputError(
            f"{folder.path}: cannot resume, because it was started without {listed(changed)}; "
            "remove that, or start a new run in another folder"
        )
    if feeders:
        log.warning("%s: started by the first release, so it keeps controls: frozen and own_pv: stated", folder.path)
    return scenario.model_copy(update={"feeders": tuple(feeders)})
