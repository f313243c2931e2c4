"""A feeder's series as its error model: the forecasts, the network's own profiles, and sets learned from history."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from flexcore.errors import InputError
from tdflex.agents.model.learning import LEAST_DAYS, learn
from tdflex.agents.model.network_profiles import NetworkProfiles
from tdflex.agents.model.uncertainty import PV, SOURCE_V, UncertaintyModel
from tdflex.federation.scenario.gathering import Problems, calendar
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.network import Network
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.profiles import BUILT_IN, Profiles, feeder_profiles
from tdflex.feeders.series.reading import Series, read_series

SOURCE_RANGE_PU = (0.5, 1.5)
LEAST_FORECAST = 1e-6  # of the stated load: an error is a share of the forecast, which must not be nothing


def read_profiles(scenario: Scenario, keys: Feeder) -> Profiles:
    """The scenario's series, with the source's voltage among the measured or described ones if it has a file."""
    problems, history = Problems(), 0
    if scenario.uncertainty.coverage:
        # Twice over: the radius has then found its size by the time that the run starts.
        history = 2 * scenario.uncertainty.history_days * math.ceil(24 / scenario.time.hours) + scenario.time.horizon
    source = None if keys.profiles == "network" else keys.profiles
    profiles = feeder_profiles(source, *calendar(scenario), history)
    for name, series in profiles.measured.items():
        problems.check_lag(f"profiles.{name}: ", series, scenario.time.horizon)
    problems.refuse()
    if keys.profiles == "network":
        profiles = replace(profiles, notes=(f"outdoor temperature follows {BUILT_IN}",))
    return replace(profiles, load=keys.load_scale * profiles.load)


def error_model(
    scenario: Scenario,
    keys: Feeder,
    network: Network,
    profiles: Profiles,
    taken: Collection[int],
    notes: list[str],
    bus_v_pu: np.ndarray | None = None,
) -> tuple[UncertaintyModel, dict[str, np.ndarray]]:
    """What is known beforehand, and by name what really happens. `taken` generators have become devices.

    `bus_v_pu` is what is expected at its transmission bus, with an AC flow there.
    """
    if keys.source_ratio != 1 and not scenario.in_ac:
        raise InputError("source_ratio: needs transmission.power_flow: ac; set that, or give source_v_pu instead")
    measured = {
        name: (series, 1.0 if name in (PV, "outdoor_c") else keys.load_scale)
        for name, series in profiles.measured.items()
    }
    table = np.column_stack([profiles.load, profiles.pv_pu, np.ones(len(profiles.pv_pu))])
    if bus_v_pu is not None:
        source_pu = keys.source_ratio * bus_v_pu[: len(table)]
        table[:, -1] = source_pu / network.source_pu
        notes.append(
            f"its source is expected at {source_pu.min():.4f} to {source_pu.max():.4f} p.u., which is source_ratio "
            f"times the voltage of transmission bus {keys.bus}, in place of its file's {network.source_pu:g}"
        )
    elif isinstance(keys.source_v_pu, SeriesKeys):
        source = _source(scenario, keys.source_v_pu, notes)
        table = table[: len(source.planned)]
        table[:, -1] = source.planned[: len(table)] / network.source_pu
        measured |= {} if source.forecast is None else {SOURCE_V: (source, 1 / network.source_pu)}
    elif keys.source_v_pu is not None:
        table[:, -1] = keys.source_v_pu / network.source_pu
    shapes = _own_shapes(scenario, keys, network, table, notes) if keys.profiles == "network" else None
    network_profiles, given = NetworkProfiles.of(network, table, keys.own_pv, taken, shapes), scenario.uncertainty
    learned = (
        _learned(scenario, {name: series for name, (series, _) in measured.items()}, notes) if given.coverage else {}
    )
    if PV in measured and not (given.pv_delta or learned):
        notes.append("pv has a forecast, but the set allows it no error; set uncertainty.pv_delta or coverage")
    if SOURCE_V in measured and not given.source_pu:
        notes.append("source_v_pu has a forecast, but the set allows it no error; set uncertainty.source_pu")
    if "outdoor_c" in measured:
        notes.append("outdoor_c has a forecast, and the set allows it no error, so a step where they differ is outside")
    errors = UncertaintyModel(
        network_profiles, given.delta, given.pv_delta, given.source_pu / network.source_pu, tuple(measured), learned
    )
    return errors, {name: factor * series.actual for name, (series, factor) in measured.items()}


def _source(scenario: Scenario, chosen: SeriesKeys, notes: list[str]) -> Series:
    problems, (low, high) = Problems(), SOURCE_RANGE_PU
    series = read_series(chosen, *calendar(scenario))
    problems.check_lag("source_v_pu: ", series, scenario.time.horizon)
    values = np.append(series.actual, series.planned)
    if len(odd := values[(values < low) | (values > high)]):
        problems.append(f"source_v_pu: {chosen.file} gives {odd[0]:g}, which is not {low} to {high} p.u.; set scale")
    problems.refuse()
    notes += series.notes
    return series


def _own_shapes(
    scenario: Scenario, keys: Feeder, network: Network, table: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, dict[int, int]]:
    """The network's profiles, and which one each entry follows. `table` gets what stands in where there is none."""
    from tdflex.feeders.grid.shapes import period_means  # it imports pandas, which most federates never need

    shapes, told = network.shapes()
    if not shapes:
        raise InputError(f"profiles: {keys.network} has no load shapes or profiles of its own; remove the key")
    stamps, minutes, _ = calendar(scenario)
    values, follows = period_means(shapes, stamps, minutes)
    loads, table[:, :3] = len(network.load_mw), keys.load_scale
    notes += told
    if bare := [entry for entry in range(loads) if entry not in follows]:
        notes.append(f"{len(bare):,} loads ({network.load_mw[bare].sum():.4g} MW) have no profile, and stay as stated")
    pv = {entry: each.p_mw for entry, each in enumerate(network.generators, loads) if each.kind == "pv"}
    if sum(shaped := [p_mw for entry, p_mw in pv.items() if entry in follows]) > 0:
        means = values.real[: len(table), [follows[entry] for entry in pv if entry in follows]] @ shaped / sum(shaped)
        table[:, 3] = means.clip(0, 1)
        notes.append("PV with no profile of its own follows the mean of those that have one")
    else:
        notes.append(f"the network has no profile for PV, which therefore follows {BUILT_IN}'s sun")
    count = values.shape[1]  # loads get shapes of their own, since load_scale is for them alone
    follows = {entry: shape + count * (entry < loads) for entry, shape in follows.items()}
    return np.hstack([values, keys.load_scale * values]), follows


def _learned(scenario: Scenario, measured: Mapping[str, Series], notes: list[str]) -> dict[str, np.ndarray]:
    given, time = scenario.uncertainty, scenario.time
    series = {name: each for name, each in measured.items() if name not in ("outdoor_c", SOURCE_V)}
    if not series:
        raise InputError("uncertainty.coverage: there are no forecast errors to learn from; give load or pv a forecast")
    if 1440 % time.step_minutes:
        raise InputError("uncertainty.coverage: needs periods that divide a day; change time.step_minutes")
    errors, room = [], []
    for name, each in series.items():
        actual, forecast = np.append(each.past_actual, each.actual), np.append(each.past_forecast, each.planned)
        errors.append(actual - forecast if name == PV else actual / np.maximum(forecast, LEAST_FORECAST) - 1)
        room.append([-forecast, 1 - forecast] if name == PV else np.outer([-1, np.inf], np.ones(len(forecast))))
    assert given.coverage
    per_day = 1440 // time.step_minutes
    sets = learn(np.column_stack(errors), np.dstack(room), given.coverage, per_day, given.history_days, time.horizon)
    sets = sets[:, len(next(iter(series.values())).past_actual) :]
    if unknown := int(np.isnan(sets[1, : time.steps, 0]).sum()):
        notes.append(
            f"in {unknown:,} steps, {listed(series)} has under {min(LEAST_DAYS, given.history_days)} days of past "
            "errors to learn from, so delta and pv_delta apply there"
        )
    return {name: sets[:, :, k] for k, name in enumerate(series)}
