"""Reads a feeder's series, and builds its uncertainty model from them.

Functions that take `notes` append to it what they assumed, for the user to see.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from flexcore.errors import InputError
from tdflex.agents.model.learning import LEAST_DAYS, learn
from tdflex.agents.model.network_profiles import PV_COLUMN, SOURCE, NetworkProfiles
from tdflex.agents.model.uncertainty import PV, SOURCE_V, UncertaintyModel
from tdflex.federation.scenario.error_collector import ErrorCollector
from tdflex.federation.scenario.keys import MINUTES_PER_DAY, Feeder, Scenario, Uncertainty
from tdflex.federation.scenario.periods import check_persistence_lag, periods_of
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.network import Network
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.profiles import BUILT_IN, Profiles, feeder_profiles
from tdflex.feeders.series.reading import Series, read_series

OUTDOOR_C = "outdoor_c"
SOURCE_RANGE_PU = (0.5, 1.5)  # a series outside it is in another unit
MIN_LOAD_FORECAST = 1e-6  # as a share of the stated load: load errors are divided by the forecast


def read_profiles(scenario: Scenario, keys: Feeder) -> Profiles:
    """A feeder's load, PV availability and outdoor temperature, with the load multiplied by its `load_scale`."""
    source = None if keys.profiles == "network" else keys.profiles
    profiles = feeder_profiles(source, *periods_of(scenario), _history_periods(scenario))

    errors = ErrorCollector()
    for name, series in profiles.measured.items():
        with errors.catch(f"profiles.{name}: "):
            check_persistence_lag(series, scenario.time.horizon)
    errors.raise_if_any()

    if keys.profiles == "network":
        profiles = replace(profiles, notes=(f"outdoor temperature follows {BUILT_IN}",))
    return replace(profiles, load=keys.load_scale * profiles.load)


def _history_periods(scenario: Scenario) -> int:
    """How many periods before the start a learned uncertainty set reads.

    That is twice `history_days`, so that the set's radius has adapted by the time that the run starts.
    """
    if not scenario.uncertainty.coverage:
        return 0
    periods_per_day = math.ceil(24 / scenario.time.hours)
    return 2 * scenario.uncertainty.history_days * periods_per_day + scenario.time.horizon


def read_uncertainty(
    scenario: Scenario,
    keys: Feeder,
    network: Network,
    profiles: Profiles,
    controlled_generators: Collection[int],
    notes: list[str],
    bus_v_pu: np.ndarray | None = None,
) -> tuple[UncertaintyModel, dict[str, np.ndarray]]:
    """A feeder's forecasts with their uncertainty set, and the measurements that the forecasts are of.

    Parameters
    ----------
    controlled_generators : collection of int
        The positions in `network.generators` of those that have become devices.
    bus_v_pu : (periods,) array, optional
        With an AC transmission flow, the voltage that is expected at the feeder's bus.

    Returns
    -------
    UncertaintyModel
        What is known beforehand.
    dict of str to (periods,) array
        What really happens, for each series that has a forecast.
    """
    if keys.source_ratio != 1 and not scenario.in_ac:
        raise InputError("source_ratio: needs transmission.power_flow: ac; set that, or give source_v_pu instead")

    # The columns are the three load classes, PV availability, and the source's voltage over its stated voltage.
    forecast = np.column_stack([profiles.load, profiles.pv_pu, np.ones(len(profiles.pv_pu))])
    measured = dict(profiles.measured)
    if bus_v_pu is not None:
        source_pu = keys.source_ratio * bus_v_pu[: len(forecast)]
        forecast[:, SOURCE] = source_pu / network.source_pu
        notes.append(
            f"its source is expected at {source_pu.min():.4f} to {source_pu.max():.4f} p.u., which is source_ratio "
            f"times the voltage of transmission bus {keys.bus}, in place of its file's {network.source_pu:g}"
        )
    elif isinstance(keys.source_v_pu, SeriesKeys):
        source = _read_source_voltage(scenario, keys.source_v_pu)
        notes += source.notes
        forecast = forecast[: len(source.planned)]
        forecast[:, SOURCE] = source.planned[: len(forecast)] / network.source_pu
        if source.forecast is not None:
            measured[SOURCE_V] = source
    elif keys.source_v_pu is not None:
        forecast[:, SOURCE] = keys.source_v_pu / network.source_pu

    shapes = _network_shapes(scenario, keys, network, forecast, notes) if keys.profiles == "network" else None
    network_profiles = NetworkProfiles.of(network, forecast, keys.own_pv, controlled_generators, shapes)

    settings = scenario.uncertainty
    learned = _learned_sets(scenario, measured, notes) if settings.coverage else {}
    notes += _notes_on_errors_outside_the_set(settings, measured)
    uncertainty = UncertaintyModel(
        network_profiles,
        delta=settings.delta,
        pv_delta=settings.pv_delta,
        source=settings.source_pu / network.source_pu,
        measured_axes=tuple(measured),
        learned=learned,
    )
    # The measurements are scaled as their forecasts are. Every series that is not named here is a load.
    scale = {PV: 1.0, OUTDOOR_C: 1.0, SOURCE_V: 1 / network.source_pu}
    actual = {name: scale.get(name, keys.load_scale) * series.actual for name, series in measured.items()}
    return uncertainty, actual


def _notes_on_errors_outside_the_set(settings: Uncertainty, measured: Collection[str]) -> list[str]:
    notes = []
    if PV in measured and not (settings.pv_delta or settings.coverage):
        notes.append("pv has a forecast, but the set allows it no error; set uncertainty.pv_delta or coverage")
    if SOURCE_V in measured and not settings.source_pu:
        notes.append("source_v_pu has a forecast, but the set allows it no error; set uncertainty.source_pu")
    if OUTDOOR_C in measured:
        notes.append("outdoor_c has a forecast, and the set allows it no error, so a step where they differ is outside")
    return notes


def _read_source_voltage(scenario: Scenario, keys: SeriesKeys) -> Series:
    series = read_series(keys, *periods_of(scenario))
    errors = ErrorCollector()
    with errors.catch("source_v_pu: "):
        check_persistence_lag(series, scenario.time.horizon)
    low, high = SOURCE_RANGE_PU
    values = np.append(series.actual, series.planned)
    outside = values[(values < low) | (values > high)]
    if len(outside):
        errors.add(f"source_v_pu: {keys.file} gives {outside[0]:g}, which is not {low} to {high} p.u.; set scale")
    errors.raise_if_any()
    return series


def _network_shapes(
    scenario: Scenario, keys: Feeder, network: Network, forecast: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, dict[int, int]]:
    """The network's own load shapes (periods, shapes), and the shape that each element follows.

    Elements are numbered with the loads first and then the generators. Those without a shape follow `forecast`, whose
    load and PV columns are overwritten to suit them.
    """
    from tdflex.feeders.grid.shapes import period_means  # it imports pandas, which most federates never need

    shapes, shape_notes = network.shapes()
    if not shapes:
        raise InputError(f"profiles: {keys.network} has no load shapes or profiles of its own; remove the key")
    periods = periods_of(scenario)
    values, shape_of = period_means(shapes, periods.stamps, periods.step_minutes)
    notes += shape_notes

    load_count = len(network.load_mw)
    forecast[:, :PV_COLUMN] = keys.load_scale
    unshaped = [load for load in range(load_count) if load not in shape_of]
    if unshaped:
        unshaped_mw = network.load_mw[unshaped].sum()
        notes.append(f"{len(unshaped):,} loads ({unshaped_mw:.4g} MW) have no profile, and stay as stated")

    mean_pv = _mean_pv_shape(network, values.real[: len(forecast)], shape_of)
    if mean_pv is None:
        notes.append(f"the network has no profile for PV, which therefore follows {BUILT_IN}'s PV availability")
    else:
        forecast[:, PV_COLUMN] = mean_pv.clip(0, 1)
        notes.append("PV with no profile of its own follows the mean of those that have one")

    # load_scale is for loads alone, so they follow a second, scaled copy of the shapes.
    shape_count = values.shape[1]
    column_of = {}
    for element, shape in shape_of.items():
        column_of[element] = shape + shape_count if element < load_count else shape
    return np.hstack([values, keys.load_scale * values]), column_of


def _mean_pv_shape(network: Network, values: np.ndarray, shape_of: Mapping[int, int]) -> np.ndarray | None:
    """The mean of the PV generators' shapes, weighted by their stated power, or None if they have none."""
    shapes = []
    stated_mw = []
    for element, generator in enumerate(network.generators, start=len(network.load_mw)):
        if generator.kind == "pv" and element in shape_of:
            shapes.append(shape_of[element])
            stated_mw.append(generator.p_mw)
    if sum(stated_mw) > 0:
        return values[:, shapes] @ stated_mw / sum(stated_mw)
    return None


def _learned_sets(scenario: Scenario, measured: Mapping[str, Series], notes: list[str]) -> dict[str, np.ndarray]:
    """By series, the centre and the half-width (2, periods) of the uncertainty set learned from its past errors."""
    settings = scenario.uncertainty
    time = scenario.time
    learnable = {name: series for name, series in measured.items() if name not in (OUTDOOR_C, SOURCE_V)}
    if not learnable:
        raise InputError("uncertainty.coverage: there are no forecast errors to learn from; give load or pv a forecast")
    if MINUTES_PER_DAY % time.step_minutes:
        raise InputError("uncertainty.coverage: needs periods that divide a day; change time.step_minutes")

    errors = []
    bounds = []
    for name, series in learnable.items():
        error, bound = _forecast_errors(series, is_pv=name == PV)
        errors.append(error)
        bounds.append(bound)
    assert settings.coverage
    per_day = MINUTES_PER_DAY // time.step_minutes
    with_history = learn(
        np.column_stack(errors), np.dstack(bounds), settings.coverage, per_day, settings.history_days, time.horizon
    )
    history_periods = len(next(iter(learnable.values())).past_actual)
    sets = with_history[:, history_periods:]

    half_width = sets[1]
    steps_without_set = int(np.isnan(half_width[: time.steps, 0]).sum())
    if steps_without_set:
        days = min(LEAST_DAYS, settings.history_days)
        notes.append(
            f"in {steps_without_set:,} steps, {listed(learnable)} has under {days} days of past "
            "errors to learn from, so delta and pv_delta apply there"
        )
    return {name: sets[:, :, axis] for axis, name in enumerate(learnable)}


def _forecast_errors(series: Series, is_pv: bool) -> tuple[np.ndarray, np.ndarray]:
    """A series' errors (n,) from the start of its history, and the least and greatest (2, n) that are possible.

    PV:    actual - forecast,      from -forecast to 1 - forecast, as a share of the rating
    load:  actual / forecast - 1,  from -1 upwards
    """
    actual = np.append(series.past_actual, series.actual)
    forecast = np.append(series.past_forecast, series.planned)
    if is_pv:
        return actual - forecast, np.array([-forecast, 1 - forecast])
    relative_error = actual / np.maximum(forecast, MIN_LOAD_FORECAST) - 1
    return relative_error, np.outer([-1, np.inf], np.ones(len(forecast)))
