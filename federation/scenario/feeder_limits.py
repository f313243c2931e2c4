"""A feeder's voltage and loading limits, and what to do if it breaks them with all devices off.

Functions that take `notes` append to it what they assumed, for the user to see.
"""

from dataclasses import replace

import numpy as np

from flexcore.errors import InputError
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.idle import Idle, is_outside_in_any_step
from tdflex.agents.model.limits import Limits
from tdflex.agents.model.network_profiles import STEADY, NetworkProfiles
from tdflex.agents.model.uncertainty import UncertaintyModel
from tdflex.federation.scenario.keys import DEFAULT_LIMITS_PU, Feeder
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.network import Network
from tdflex.feeders.grid.power_flows import Grid

MAX_PLAUSIBLE_VIOLATION_PU = 0.1  # an idle feeder that is further outside its limits is more likely misread than weak
HELD_NO_WORSE = (
    "The run goes on, and holds them no worse than they are in each period whose forecast is outside them "
    "(outside_limits: no_worse does so in every period)"
)


def stated_limits(keys: Feeder, network: Network, grid: Grid, notes: list[str]) -> Limits:
    """The limits of each node and branch. The source's bus has none, because nothing in the feeder moves it."""
    limited_buses = dict.fromkeys(bus for bus, limited in zip(grid.node_bus, grid.limited, strict=True) if limited)
    file_bands = {bus: band for bus, band in network.v_limits_pu.items() if bus in limited_buses}

    if keys.voltage_limits_pu == "network":
        low, high = DEFAULT_LIMITS_PU
        node_bands = [file_bands.get(bus, DEFAULT_LIMITS_PU) for bus in grid.node_bus]
        without_band = [bus for bus in limited_buses if bus not in file_bands]
        if without_band:
            notes.append(f"bus {listed(without_band)}: states no voltage limits, so {low} to {high} p.u.")
    else:
        low, high = keys.voltage_limits_pu
        node_bands = [(low, high)] * len(grid.node_bus)
        overruled = [band for band in file_bands.values() if band != (low, high)]
        if overruled:
            bands = listed(dict.fromkeys(f"{lower:g} to {upper:g}" for lower, upper in overruled))
            notes.append(
                f"{len(overruled):,} buses state voltage limits of their own ({bands} p.u.), but {low} to {high} "
                "is in force; voltage_limits_pu: network uses theirs"
            )

    low_pu, high_pu = np.array(node_bands).T
    max_loading_pu = (keys.max_loading_percent or np.inf) / 100
    return Limits(
        np.where(grid.limited, low_pu, -np.inf),
        np.where(grid.limited, high_pu, np.inf),
        np.full(len(grid.branches), max_loading_pu),
    )


def with_widening(keys: Feeder, model: FeederModel, idle: Idle, notes: list[str]) -> FeederModel:
    """The model with the periods whose limits are widened to the idle feeder's worst, as `outside_limits` decides.

    `idle` covers the whole study, and a later forecast can be made from measurements. So it decides only whether to
    warn or to refuse: with `auto`, each period's own forecast decides its limits.

    Raises
    ------
    InputError
        If the idle feeder breaks its limits, and `outside_limits` does not allow for that.
    """
    worst_pu, violations, limit_keys = idle.violations(model)
    if keys.outside_limits == "no_worse":
        return replace(model, widening="always", no_worse=True)
    if keys.outside_limits == "auto" and not violations:
        no_worse = is_outside_in_any_step(model)
        if no_worse:
            notes.append(f"with all devices off, it is outside its limits in some periods. {HELD_NO_WORSE}")
        return replace(model, widening="where_outside", no_worse=no_worse)
    if keys.outside_limits == "enforce" or not violations:
        return model

    message = _explain_violations(model, violations)
    plausible = worst_pu <= MAX_PLAUSIBLE_VIOLATION_PU and not model.network.voltage_warnings
    if (keys.outside_limits == "auto" and plausible) or _within_limits_when_frozen(keys, model):
        notes.append(f"{message} {HELD_NO_WORSE}")
        return replace(model, widening="where_outside", no_worse=True)
    raise InputError(
        f"{message} Choose one: widen {limit_keys}; set outside_limits: no_worse, to make them no worse than they are; "
        "or set outside_limits: enforce, to have the devices mend them"
    )


def _explain_violations(model: FeederModel, violations: str) -> str:
    message = f"with all devices off, {violations}"
    has_controls = len(model.grid.bank) > 0
    if has_controls and model.acting:
        message += " That is with its controls anywhere in their dead bands."
    elif has_controls:
        message += " Its taps are frozen, and controls: active would move them."
    if model.network.voltage_warnings:
        message = f"{'; '.join(model.network.voltage_warnings)}. That is the likely reason that, {message}"
    return message


def _within_limits_when_frozen(keys: Feeder, model: FeederModel) -> bool:
    """Whether the idle feeder keeps its limits with its controls frozen and its generators at their stated power.

    That is how the first release modelled a feeder, and a scenario that it accepted must not be refused.
    """
    uses_later_keys = keys.profiles == "network" or keys.source_v_pu is not None or keys.voltage_limits_pu == "network"
    if uses_later_keys:
        return False
    network_profiles = NetworkProfiles.of(model.network, model.network_profiles.forecast[:, :STEADY], "stated")
    frozen = replace(model, uncertainty=UncertaintyModel(network_profiles, delta=0.0), acting=False)
    try:
        _, violations, _ = Idle.of(frozen).violations(frozen)
    except InputError:
        return False
    return not violations
