"""Reads one feeder's files into its model.

Functions that take `notes` append to it what they assumed, for the user to see.
"""

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from pydantic import ValidationError

from flexcore.devices.base import Device
from flexcore.devices.clock import Clock
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from flexcore.solvers.solve import check_quadratic_size
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.conditions import stream
from tdflex.agents.model.feeder_model import FeederModel, connections
from tdflex.agents.model.idle import Idle
from tdflex.agents.model.network_profiles import IDLE, PV_COLUMN, STEADY, NetworkProfiles
from tdflex.federation.scenario.bus_voltages import read_coupled_system
from tdflex.federation.scenario.error_collector import ErrorCollector
from tdflex.federation.scenario.feeder_limits import stated_limits, with_widening
from tdflex.federation.scenario.feeder_series import OUTDOOR_C, read_profiles, read_uncertainty
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.scenario.offer_warnings import no_offer_warnings
from tdflex.federation.scenario.periods import periods_of
from tdflex.feeders.engines import read_network
from tdflex.feeders.files.error_text import causes, explain, listed, refuse
from tdflex.feeders.fleet.design_weather import design_temperatures_c
from tdflex.feeders.fleet.device_table import read_devices
from tdflex.feeders.fleet.generated import generate_fleet
from tdflex.feeders.grid.network import Network
from tdflex.feeders.grid.power_flows import Grid
from tdflex.feeders.series.profiles import Profiles
from tdflex.feeders.series.synthetic_day import OUTDOOR_RANGE_C

# These two limits refuse a study that would run out of memory.
MAX_SAMPLED_VALUES = 50_000_000  # samples times devices, or times nodes, in one step
MAX_POLICY_COEFFICIENTS = 100_000_000

# How a network's own generator is modelled, by the column of the forecast that it follows.
GENERATOR_TREATMENTS = {
    PV_COLUMN: "following PV availability, with the stated power at full availability",
    IDLE: "storage that stays idle, unless devices.network controls it",
    STEADY: "kept at the stated power in every period, with no limit on energy; own_pv says which are PV",
}


class FleetSizedOnRun(FleetCounts):
    """Counts whose buildings are sized on all of the run's temperatures, as release a9e0908 sized them.

    That looks ahead, so no scenario can ask for it. It gives a run of that release its own fleet when it is resumed.
    """


@dataclass(frozen=True, eq=False)
class FeederInputs:
    """All that was read for one feeder.

    Attributes
    ----------
    model : FeederModel
        What is known beforehand.
    measured : dict of str to (periods,) array
        What really happens, for each series that has a forecast. Only the simulated feeder may be given this.
    idle : Idle
        The feeder's voltages and loadings with all devices off.
    """

    model: FeederModel
    measured: dict[str, np.ndarray]
    idle: Idle


def read_feeder(
    scenario: Scenario,
    keys: Feeder,
    networks: Callable[..., Network] = read_network,
    bus_v_pu: np.ndarray | None = None,
) -> FeederInputs:
    """Read and check one feeder's network, devices and series.

    Parameters
    ----------
    scenario : Scenario
    keys : Feeder
        One of `scenario.feeders`.
    networks : callable
        It reads a network, as `read_network` does. Pass a cached one to read each file only once.
    bus_v_pu : (periods,) array, optional
        With an AC transmission flow, the voltage that is expected at the feeder's bus. If it is not given, it is
        computed, which takes the files of the whole scenario.

    Raises
    ------
    InputError
        With as many of the feeder's errors as can be found at once.
    """
    if scenario.in_ac and bus_v_pu is None:
        networks = cache(networks)
        _, v_pu_by_feeder = read_coupled_system(scenario, networks)
        bus_v_pu = v_pu_by_feeder[keys.name]

    prefix = f"feeder {keys.name}: "
    notes: list[str] = []
    model, measured = _read_model(scenario, keys, networks, bus_v_pu, notes)

    errors = ErrorCollector()
    with errors.catch(prefix):
        _check_devices(scenario, model, notes)
    errors.raise_if_any(prefix + note for note in notes)

    with errors.catch(prefix):
        _check_size(scenario, model)
    with errors.catch(f"{prefix}{keys.network}: "):
        idle = Idle.of(model)
        in_force = with_widening(keys, model, idle, notes)
        notes += no_offer_warnings(scenario, model, in_force.widening)
    errors.raise_if_any(prefix + note for note in notes)
    return FeederInputs(replace(in_force, notes=tuple(notes)), measured, idle)


def _read_model(
    scenario: Scenario, keys: Feeder, networks: Callable[..., Network], bus_v_pu: np.ndarray | None, notes: list[str]
) -> tuple[FeederModel, dict[str, np.ndarray]]:
    """The model and the measurements. After an error, each part is still read if the parts that it needs were."""
    prefix = f"feeder {keys.name}: "
    errors = ErrorCollector()

    network = None
    with errors.catch(prefix, suffix=_missing_script_hint(scenario, keys)):
        network = networks(keys.network, keys.phases)
        notes += network.notes
    profiles = None
    with errors.catch(prefix):
        profiles = read_profiles(scenario, keys)
        notes += profiles.notes

    devices: tuple[Device, ...] = ()
    controlled_generators: list[int] = []
    if isinstance(keys.devices, str):
        devices = _read_device_table(keys.devices, errors, prefix)
    elif isinstance(keys.devices, tuple):
        devices = keys.devices
    elif network and profiles:
        if keys.devices.network:
            controlled_generators = [k for k, generator in enumerate(network.generators) if generator.device]
        with errors.catch(prefix):
            devices = _make_fleet(scenario, keys, network, profiles, controlled_generators, notes)

    if network and devices:
        with errors.catch(f"{prefix}{keys.devices}: " if isinstance(keys.devices, str) else prefix):
            grid = network.connect(connections(devices))
    if network and profiles:
        with errors.catch(prefix):
            uncertainty, measured = read_uncertainty(
                scenario, keys, network, profiles, controlled_generators, notes, bus_v_pu
            )
    errors.raise_if_any(prefix + note for note in notes)
    assert network and profiles and devices

    notes += _notes_on_network(keys, network, grid, uncertainty.network_profiles, controlled_generators)
    model = FeederModel(
        name=keys.name,
        network=network,
        grid=grid,
        devices=devices,
        profiles=profiles,
        uncertainty=uncertainty,
        clock=Clock.of(periods_of(scenario).stamps, scenario.time.hours),
        stated_limits=stated_limits(keys, network, grid, notes),
        acting=keys.controls == "active" and len(grid.bank) > 0,
        horizon=scenario.time.horizon,
    )
    return model, measured


def _missing_script_hint(scenario: Scenario, keys: Feeder) -> str:
    """What to add to the error for an OpenDSS script that is not there. The IEEE feeders are not bundled."""
    if not keys.network.lower().endswith(".dss") or os.path.exists(keys.network):  # noqa: PTH110 (Path's can raise)
        return ""
    return (
        f". Point to it with --set feeders.{scenario.feeders.index(keys)}.network=PATH; "
        "docs/networks.md says where to get the IEEE feeders"
    )


def _read_device_table(path: str, errors: ErrorCollector, prefix: str) -> tuple[Device, ...]:
    """A table's devices. If it has errors, these are the valid rows, so that their buses can be checked too."""
    valid_rows: list[Device] = []
    with errors.catch(prefix):
        return read_devices(path, valid_rows)
    return tuple(valid_rows)


def _make_fleet(
    scenario: Scenario,
    keys: Feeder,
    network: Network,
    profiles: Profiles,
    controlled_generators: list[int],
    notes: list[str],
) -> tuple[Device, ...]:
    """The devices that counts ask for: the network's own controlled generators, and then the generated ones."""
    fleet = keys.devices
    assert isinstance(fleet, FleetCounts)
    network_devices = [dict(network.generators[k].device or {}) for k in controlled_generators]

    generated: tuple[Device, ...] = ()
    if sum(fleet.counts.values()):
        # It is sized to the network's stated load, so that the fleet is the same whichever hours are simulated.
        peak_mw = keys.load_scale * network.load_mw.sum()
        seed = scenario.seed if fleet.seed is None else fleet.seed
        generated = generate_fleet(
            fleet.counts,
            fleet.size,
            network.sites,
            peak_mw,
            _sizing_temperatures_c(fleet, profiles, notes),
            stream(seed, keys.name, "fleet"),
            network,
            notes=notes,
            given=fleet.shared_keys,
        )
    elif not network_devices:
        raise InputError(f"devices.network: {keys.network} has no PV or storage to control; generate or list devices")

    repeated = {str(device["name"]) for device in network_devices} & {device.name for device in generated}
    if repeated:
        raise InputError(f"devices: {listed(sorted(repeated))} is in the network and generated too; rename it there")
    return (*_validated_devices(network_devices, fleet), *generated)


def _sizing_temperatures_c(fleet: FleetCounts, profiles: Profiles, notes: list[str]) -> np.ndarray:
    """The outdoor temperatures for which buildings are generated. Of a file's, only the first period's is used."""
    if isinstance(fleet, FleetSizedOnRun):
        return profiles.outdoor_c
    if OUTDOOR_C not in profiles.descriptions:  # the built-in day, all of which is known in advance
        return np.array(OUTDOOR_RANGE_C)

    first_c = float(profiles.outdoor_c[0])
    design_c = design_temperatures_c(first_c)
    if fleet.counts["hvac"] or fleet.counts["heat_pump"]:
        notes.append(
            f"generated buildings are sized for {design_c[0]:.3g} to {design_c[1]:.3g} °C outdoors, "
            f"since the run starts at {first_c:.3g} °C"
        )
    return design_c


def _validated_devices(network_devices: list[dict[str, Any]], fleet: FleetCounts) -> list[Device]:
    """Devices from the keys that a network states for them. The fleet's shared keys override those."""
    devices = []
    messages = []
    for stated in network_devices:
        kind = str(stated["kind"])
        try:
            devices.append(KINDS[kind].model_validate(stated | fleet.shared_keys.get(kind, {})))
        except ValidationError as error:
            for cause in causes(error):
                key = ".".join(map(str, cause["loc"]))
                messages.append(f"device {stated['name']}: {key}: {explain(cause)}")
    refuse(messages)
    return devices


def _notes_on_network(
    keys: Feeder, network: Network, grid: Grid, network_profiles: NetworkProfiles, controlled_generators: list[int]
) -> list[str]:
    """Notes on how the network's own controls, generators and profiles are modelled."""
    notes = []
    if keys.controls == "frozen" and len(grid.bank):
        names = listed(control.name for control in grid.bank.controls)
        notes.append(f"{names}: controls is frozen, so taps and capacitors stay as in the base flow, whatever happens")

    generator_columns = network_profiles.column[len(network.load_mw) : -1]  # between the loads' and the source's
    by_treatment = defaultdict(list)
    for k, column in enumerate(generator_columns):
        if k in controlled_generators:
            treatment = "are controlled devices"
        else:
            treatment = GENERATOR_TREATMENTS.get(column, "follow their own profiles")
        by_treatment[treatment].append(network.generators[k])
    for treatment, generators in by_treatment.items():
        total_mw = sum(generator.p_mw for generator in generators)
        if total_mw or treatment == GENERATOR_TREATMENTS[IDLE]:
            names = listed((generator.name for generator in generators), 3)
            notes.append(
                f"{len(generators):,} of its own generators, stated at {total_mw:.4g} MW ({names}): {treatment}"
            )

    if network.has_shapes and keys.profiles != "network":
        notes.append("it has load shapes or profiles of its own, which are not used; profiles: network uses them")
    return notes


def _check_devices(scenario: Scenario, model: FeederModel, notes: list[str]) -> None:
    """Refuse devices that cannot run under the forecast, and note the warnings about the others."""
    periods = min(scenario.time.steps, len(model.network_profiles.forecast))
    forecast = model.forecast(0, periods)

    messages = []
    for device in model.devices:
        reason = device.input_error(forecast)
        if reason:
            messages.append(f"device {device.name} {reason}")
    refuse(messages)

    names_by_warning = defaultdict(list)
    for device in model.devices:
        for warning in device.warnings(forecast):
            names_by_warning[warning].append(device.name)
    notes += [f"device {listed(names, 50)} {warning}" for warning, names in names_by_warning.items()]


def _check_size(scenario: Scenario, model: FeederModel) -> None:
    """Refuse a policy, or a step's samples, that would not fit in memory."""
    T = scenario.time.horizon
    device_count = len(model.devices)
    messages = []

    # The affine policy has a row for each control in each period. Each period gives it a column for the offer's
    # coordinate, and K for the forecast errors.
    policy_columns = (1 + model.uncertainty.K) * T
    coefficients = model.fleet.width * T * policy_columns
    if coefficients > MAX_POLICY_COEFFICIENTS:
        messages.append(
            f"{device_count:,} devices over {T} periods make a policy of {coefficients:,} coefficients, and the limit "
            f"is {MAX_POLICY_COEFFICIENTS:,}; lower time.horizon, or merge devices"
        )
    max_samples = MAX_SAMPLED_VALUES // max(device_count, len(model.grid.nodes), policy_columns)
    if scenario.uncertainty.samples > max_samples:
        messages.append(f"uncertainty.samples is too large for a feeder of this size; use at most {max_samples:,}")
    refuse(messages)

    if scenario.offer.policy == "quadratic":
        check_quadratic_size(Window.of(model, 0, model.initial_states, T).problem(), causal=True)
