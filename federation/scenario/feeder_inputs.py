"""Reads one feeder's files into its model, and says what becomes of everything in them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from flexcore.devices.base import Clock, Device
from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from flexcore.solvers.solve import check_quadratic_size
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.outcomes import stream
from tdflex.agents.model.feeder_model import FeederModel, connections
from tdflex.agents.model.idle import Idle
from tdflex.agents.model.limits import Limits
from tdflex.agents.model.network_profiles import IDLE, PV_COLUMN, STEADY, NetworkProfiles
from tdflex.agents.model.uncertainty import UncertaintyModel
from tdflex.federation.scenario.bus_voltages import read_coupled_system
from tdflex.federation.scenario.feeder_series import error_model, read_profiles
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.gathering import Problems, calendar
from tdflex.federation.scenario.keys import DEFAULT_LIMITS_PU, Feeder, Scenario
from tdflex.feeders.engines import read_network
from tdflex.feeders.files.error_text import causes, explain, listed, refuse
from tdflex.feeders.fleet.device_table import read_devices
from tdflex.feeders.fleet.generated import generate_fleet
from tdflex.feeders.grid.network import Network
from tdflex.feeders.grid.power_flows import Grid
from tdflex.feeders.series.profiles import Profiles

MAX_SAMPLED_VALUES = 50_000_000  # samples times devices, or times nodes, in one step
MAX_POLICY_COEFFICIENTS = 100_000_000
A_LITTLE_PU = 0.1  # an idle feeder that is further outside its limits is more likely misread than weak


@dataclass(frozen=True, eq=False)
class FeederInputs:
    """`measured` is what really happens, which only the feeder's federate may be given."""

    model: FeederModel
    measured: dict[str, np.ndarray]
    idle: Idle


def read_feeder(
    scenario: Scenario,
    keys: Feeder,
    networks: Callable[..., Network] = read_network,
    bus_v_pu: np.ndarray | None = None,
) -> FeederInputs:
    """With an AC transmission flow it plans on `bus_v_pu`, to find which takes the whole scenario's files."""
    if scenario.in_ac and bus_v_pu is None:
        networks = cache(networks)
        bus_v_pu = read_coupled_system(scenario, networks)[1][keys.name]
    problems, place, given, notes = Problems(), f"feeder {keys.name}: ", keys.devices, list[str]()
    network = problems.attempt(place, networks, keys.network, keys.phases)
    if not network and keys.network.lower().endswith(".dss") and not Path(keys.network).exists():
        problems[-1] += (
            f". Point to it with --set feeders.{scenario.feeders.index(keys)}.network=PATH; "
            "docs/networks.md says where to get the IEEE feeders"
        )
    profiles = problems.attempt(place, read_profiles, scenario, keys)
    notes += [*(network.notes if network else ()), *(profiles.notes if profiles else ())]
    sound = list[Device]()  # a table's good rows, whose buses are checked whatever is wrong with the others
    devices = problems.attempt(place, read_devices, given, sound) if isinstance(given, str) else given
    taken, grid, errors = list[int](), None, None
    if network and profiles and isinstance(devices, FleetCounts):
        taken = [k for k, each in enumerate(network.generators) if each.device and devices.network]
        devices = problems.attempt(place, _fleet, scenario, keys, devices, network, profiles, taken, notes)
    if network and (placed := devices if isinstance(devices, tuple) else sound):
        grid = problems.attempt(
            f"{place}{given}: " if isinstance(given, str) else place, network.connect, connections(placed)
        )
    if network and profiles:
        errors = problems.attempt(place, error_model, scenario, keys, network, profiles, taken, notes, bus_v_pu)
    problems.refuse(*(place + note for note in notes))
    assert network and grid and profiles and errors and isinstance(devices, tuple)

    notes += _own_elements(keys, network, grid, errors[0].network_profiles, taken)
    parts = (
        keys.name,
        network,
        grid,
        devices,
        profiles,
        errors[0],
        Clock.of(calendar(scenario)[0], scenario.time.hours),
        _limits(keys, network, grid, notes),
    )
    acting = keys.controls == "active" and bool(len(grid.bank))
    model = FeederModel(*parts, acting=acting, horizon=scenario.time.horizon)
    problems.attempt(place, _check_devices, model, scenario, notes)
    problems.refuse(*(place + note for note in notes))
    problems.attempt(place, _check_size, scenario, model)
    idle = problems.attempt(f"{place}{keys.network}: ", Idle.of, model)
    no_worse = idle and problems.attempt(f"{place}{keys.network}: ", _widens, keys, model, idle, notes)
    problems.refuse(*(place + note for note in notes))
    assert idle
    return FeederInputs(replace(model, no_worse=bool(no_worse), notes=tuple(notes)), errors[1], idle)


def _fleet(
    scenario: Scenario,
    keys: Feeder,
    wanted: FleetCounts,
    network: Network,
    profiles: Profiles,
    taken: list[int],
    notes: list[str],
) -> tuple[Device, ...]:
    own = [dict(network.generators[k].device or {}) for k in taken]
    made: tuple[Device, ...] = ()
    if sum(wanted.counts.values()):
        # Sized to the network's stated load, so that the fleet is the same whichever hours are simulated.
        sizing = wanted.counts, wanted.size, network.sites, keys.load_scale * network.load_mw.sum(), profiles.outdoor_c
        rng = stream(scenario.seed if wanted.seed is None else wanted.seed, keys.name, "fleet")
        made = generate_fleet(*sizing, rng, network, notes=notes, given=wanted.given)
    elif not own:
        raise InputError(f"devices.network: {keys.network} has no PV or storage to control; generate or list devices")
    if repeated := {each["name"] for each in own} & {device.name for device in made}:
        raise InputError(
            f"devices: {listed(sorted(map(str, repeated)))} is in the network and generated too; rename it there"
        )
    problems, devices = [], []
    for each in own:
        try:
            devices.append(KINDS[str(each["kind"])].model_validate(each | wanted.given.get(str(each["kind"]), {})))
        except ValidationError as error:
            problems += [
                f"device {each['name']}: {'.'.join(map(str, one['loc']))}: {explain(one)}" for one in causes(error)
            ]
    refuse(problems)
    return (*devices, *made)


def _own_elements(
    keys: Feeder, network: Network, grid: Grid, network_profiles: NetworkProfiles, taken: list[int]
) -> list[str]:
    """Notes on the network's controls, generators and profiles."""
    notes, columns = [], network_profiles.column[len(network.load_mw) : -1]
    if keys.controls == "frozen" and len(grid.bank):
        names = listed(control.name for control in grid.bank.controls)
        notes.append(f"{names}: controls is frozen, so taps and capacitors stay as in the base flow, whatever happens")
    fates = {
        PV_COLUMN: "following the sun, with the stated power as full sun",
        IDLE: "storage that stays idle, unless devices.network controls it",
        STEADY: "kept at the stated power in every period, with no limit on energy; own_pv says which follow the sun",
    }
    groups: dict[str, list[int]] = {}
    for k, column in enumerate(columns):
        fate = "are controlled devices" if k in taken else fates.get(column, "follow their own profiles")
        groups.setdefault(fate, []).append(k)
    for fate, members in groups.items():
        total_mw, names = (
            sum(network.generators[k].p_mw for k in members),
            listed((network.generators[k].name for k in members), 3),
        )
        if total_mw or fate == fates[IDLE]:
            notes.append(f"{len(members):,} of its own generators, stated at {total_mw:.4g} MW ({names}): {fate}")
    if network.has_shapes and keys.profiles != "network":
        notes.append("it has load shapes or profiles of its own, which are not used; profiles: network uses them")
    return notes


def _limits(keys: Feeder, network: Network, grid: Grid, notes: list[str]) -> Limits:
    """A source's own bus has none: nothing in the feeder moves it."""
    buses = dict.fromkeys(bus for bus, limited in zip(grid.node_bus, grid.limited, strict=True) if limited)
    own = {bus: band for bus, band in network.v_limits_pu.items() if bus in buses}
    usual = DEFAULT_LIMITS_PU if keys.voltage_limits_pu == "network" else keys.voltage_limits_pu
    if keys.voltage_limits_pu == "network":
        if bare := [bus for bus in buses if bus not in own]:
            notes.append(f"bus {listed(bare)}: states no voltage limits, so {usual[0]} to {usual[1]} p.u.")
    else:
        if others := {bus: band for bus, band in own.items() if band != usual}:
            bands = listed(dict.fromkeys(f"{low:g} to {high:g}" for low, high in others.values()))
            notes.append(
                f"{len(others):,} buses state voltage limits of their own ({bands} p.u.), but {usual[0]} to {usual[1]} "
                "is in force; voltage_limits_pu: network uses theirs"
            )
        own = {}
    low, high = np.where(
        grid.limited, np.array([own.get(bus, usual) for bus in grid.node_bus]).T, [[-np.inf], [np.inf]]
    )
    return Limits(low, high, np.full(len(grid.branches), (keys.max_loading_percent or np.inf) / 100))


def _widens(keys: Feeder, model: FeederModel, idle: Idle, notes: list[str]) -> bool:
    """Whether limits are widened to the idle worst. A feeder outside them is refused, unless told what to do."""
    worst_pu, where, limit_keys = idle.breaches(model)
    if keys.outside_limits in ("no_worse", "enforce") or not where:
        return keys.outside_limits == "no_worse"
    where = f"with all devices off, {where}"
    if len(model.grid.bank):
        banded = "That is with its controls anywhere in their dead bands."
        where += f" {banded if model.acting else 'Its taps are frozen, and controls: active would move them.'}"
    if doubts := model.network.doubts:
        where = f"{'; '.join(doubts)}. That is the likely reason that, {where}"
    if (keys.outside_limits == "auto" and worst_pu <= A_LITTLE_PU and not doubts) or _within_as_stated(keys, model):
        notes.append(f"{where} The run goes on, and holds them no worse than they are (outside_limits: no_worse)")
        return True
    raise InputError(
        f"{where} Choose one: widen {limit_keys}; set outside_limits: no_worse, to make them no worse than they are; "
        "or set outside_limits: enforce, to have the devices mend them"
    )


def _within_as_stated(keys: Feeder, model: FeederModel) -> bool:
    """Whether it keeps its limits with controls frozen and generators as stated. Such scenarios have always run."""
    if keys.profiles == "network" or keys.source_v_pu is not None or keys.voltage_limits_pu == "network":
        return False
    network_profiles = NetworkProfiles.of(model.network, model.network_profiles.forecast[:, :STEADY], "stated")
    frozen = replace(model, uncertainty=UncertaintyModel(network_profiles, 0.0), acting=False)
    try:
        return not Idle.of(frozen).breaches(frozen)[1]
    except InputError:
        return False


def _check_devices(model: FeederModel, scenario: Scenario, notes: list[str]) -> None:
    weather, troubled = (
        model.forecast(0, min(scenario.time.steps, len(model.network_profiles.forecast))),
        dict[str, list[str]](),
    )
    refuse([f"device {each.name} {why}" for each in model.devices if (why := each.unusable(weather))])
    for device in model.devices:
        for trouble in device.warnings(weather):
            troubled.setdefault(trouble, []).append(device.name)
    notes += [f"device {listed(names, 50)} {trouble}" for trouble, names in troubled.items()]


def _check_size(scenario: Scenario, model: FeederModel) -> None:
    T, count, faults, columns = scenario.time.horizon, len(model.devices), [], 1 + model.uncertainty.K
    if (size := model.fleet.width * T * columns * T) > MAX_POLICY_COEFFICIENTS:
        faults.append(
            f"{count:,} devices over {T} periods make a policy of {size:,} coefficients, and the limit is "
            f"{MAX_POLICY_COEFFICIENTS:,}; lower time.horizon, or merge devices"
        )
    if scenario.uncertainty.samples > (most := MAX_SAMPLED_VALUES // max(count, len(model.grid.nodes), columns * T)):
        faults.append(f"uncertainty.samples is too large for a feeder of this size; use at most {most:,}")
    refuse(faults)
    if scenario.offer.policy == "quadratic":
        check_quadratic_size(Window.of(model, 0, model.initial_states, T).problem(), causal=True)
