"""PV availability and outdoor temperature from a weather file, through pvlib."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.keys import WeatherKeys
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.layouts.base import Layout, Plane, Site
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import TimeKeys
from tdflex.feeders.series.reading import Series, checked_timeline, series_of
from tdflex.feeders.series.zones import instants

TILT_DEG = 30.0  # a common roof, and near the best tilt at middle latitudes
ALBEDO = 0.2  # grass
POWER_PER_C = -0.0037  # the temperature coefficient of crystalline silicon
SYSTEM_LOSS = 0.14  # PVGIS's default for cables, inverter, dirt and age
CALM_M_S = 1.0  # for a file that gives no wind
NIGHT_ZENITH_DEG = 98  # even an hour that holds a sunrise has next to no light with its middle this dark
NIGHT_SHARE = 0.002  # more of the light than this at night shows a wrong clock or place

_POA_PARTS = ("poa_direct", "poa_sky_diffuse", "poa_ground_diffuse")  # poa is pvlib's "plane of array"


@dataclass(frozen=True)
class _SunPosition:
    """The sun's position for each row."""

    zenith_deg: np.ndarray
    azimuth_deg: np.ndarray
    day_of_year: np.ndarray


@dataclass(frozen=True)
class _PvOutput:
    pv_pu: np.ndarray  # the available share of the rating, for each row
    model: str  # in words
    notes: tuple[str, ...]


def read_weather(
    keys: WeatherKeys, wanted: Sequence[str], stamps: Sequence[datetime], step_minutes: int, required: int
) -> dict[str, Series]:
    """Read those of "pv" (a share of the rating) and "outdoor_c" that are `wanted`. See `read_series` for the rest."""
    layout = read_layout(keys.file)
    site = layout.site
    if site is None:
        raise InputError(
            f"{keys.file}: not a TMY3, EPW, NSRDB or PVGIS file with its lines of metadata; use the file as it was "
            "downloaded, or choose its columns with the keys pv and outdoor_c"
        )
    if "temp_air" not in site.columns:
        raise InputError(f"{keys.file}: has no air temperature; download it again with that")
    periods = Periods.of(stamps, step_minutes, required)

    def as_series(name: str, row_values: np.ndarray) -> Series:
        timeline = checked_timeline(layout, row_values[:, None], periods, TimeKeys(year=keys.year))
        return series_of(Column.of(timeline, name, row_values))

    found = {}
    if "pv" in wanted:
        output = _pv_output(layout, _choose_plane(keys, site))
        pv = as_series("pv", output.pv_pu).with_notes(keys.file, [output.model, *output.notes])
        found["pv"] = replace(pv, description=pv.description | {"model": output.model})
    if "outdoor_c" in wanted:
        column = site.columns["temp_air"]
        found["outdoor_c"] = as_series(layout.sheet.headers[column], layout.values(column))
    return found


def _choose_plane(keys: WeatherKeys, site: Site) -> Plane | None:
    """The panels' plane. None if the file's irradiance is on a plane that it does not state, such as a tracker's."""
    if "ghi" in site.columns:
        towards_equator_deg = 180.0 if site.location.latitude >= 0 else 0.0
        return Plane(
            tilt_deg=TILT_DEG if keys.tilt_deg is None else keys.tilt_deg,
            azimuth_deg=towards_equator_deg if keys.azimuth_deg is None else keys.azimuth_deg,
        )
    if "poa_global" not in site.columns and not all(part in site.columns for part in _POA_PARTS):
        raise InputError(f"{keys.file}: has no irradiance; download it again with GHI, DNI and DHI")
    own_tilt_deg, own_azimuth_deg = site.plane or (None, None)
    if keys.tilt_deg not in (None, own_tilt_deg) or keys.azimuth_deg not in (None, own_azimuth_deg):
        angles = f" (tilt {own_tilt_deg:g}°, azimuth {own_azimuth_deg:g}°)" if site.plane else ""
        raise InputError(
            f"{keys.file}: gives irradiance on a plane of its own{angles}; remove tilt_deg and azimuth_deg, or "
            "download it for the plane that you want"
        )
    return site.plane


@functools.lru_cache(maxsize=4)
def _pv_output(layout: Layout, plane: Plane | None) -> _PvOutput:
    """The output of PV as a share of its rating, by the PVWatts DC model with Faiman's cell temperature:

        G_absorbed = G - G_direct (1 - IAM),
        T_cell     = T_air + G / (u0 + u1 wind_speed),
        pv_pu      = G_absorbed / 1000 (1 + POWER_PER_C (T_cell - 25)) (1 - SYSTEM_LOSS),  clipped to [0, 1].

    G is the irradiance on the plane in W/m², and temperatures are in °C. IAM is the share of the direct light that
    passes the glass at its angle of incidence, relative to normal incidence. It is 1 if the file gives no direct part
    or no plane. u0 and u1 are pvlib's defaults.
    """
    import pvlib

    assert layout.site is not None
    weather = {name: layout.values(column) for name, column in layout.site.columns.items()}
    sun = _sun_position(layout)
    steps: list[str] = []
    notes = []

    if "ghi" in weather:
        assert plane is not None
        weather |= _irradiance_on_plane(weather, sun, plane, steps)
    if "poa_global" in weather:
        on_plane_w_m2 = weather["poa_global"]
    else:
        on_plane_w_m2 = np.sum([weather[part] for part in _POA_PARTS], axis=0)

    absorbed_w_m2 = on_plane_w_m2
    if plane and "poa_direct" in weather:
        incidence_deg = pvlib.irradiance.aoi(plane.tilt_deg, plane.azimuth_deg, sun.zenith_deg, sun.azimuth_deg)
        absorbed_w_m2 = on_plane_w_m2 - weather["poa_direct"] * (1 - pvlib.iam.physical(incidence_deg))
        steps.append("reflection at the glass")

    if "wind_speed" not in weather:
        notes.append(f"has no wind speed, so the panels are cooled by {CALM_M_S:g} m/s")
    cell_c = pvlib.temperature.faiman(on_plane_w_m2, weather["temp_air"], weather.get("wind_speed", CALM_M_S))
    pv_pu = pvlib.pvsystem.pvwatts_dc(absorbed_w_m2, cell_c, 1.0, POWER_PER_C) * (1 - SYSTEM_LOSS)
    pv_pu = np.where(on_plane_w_m2 == 0, 0, np.clip(pv_pu, 0, 1))  # in the dark, a missing temperature is no gap
    steps += ["Faiman's cell temperature", f"{SYSTEM_LOSS:.0%} losses"]

    light_w_m2 = np.nan_to_num(weather.get("ghi", on_plane_w_m2))
    if light_w_m2[sun.zenith_deg > NIGHT_ZENITH_DEG].sum() > NIGHT_SHARE * light_w_m2.sum():
        notes.append("has light while the sun is down, so the zone or the place that it states may be wrong")
    where = f"at tilt {plane.tilt_deg:g}° and azimuth {plane.azimuth_deg:g}°" if plane else "on the file's own plane"
    return _PvOutput(pv_pu, f"pv by pvlib's PVWatts model {where}, with {', '.join(steps)}", tuple(notes))


def _sun_position(layout: Layout) -> _SunPosition:
    import pandas as pd
    import pvlib

    assert layout.site is not None and layout.clock is not None
    location = layout.site.location
    stamp_s, _ = instants(layout.times.wall_s, layout.clock.zone)
    moments = pd.to_datetime(stamp_s + layout.site.sun_offset_s, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(moments, location.latitude, location.longitude, location.altitude_m)
    return _SunPosition(sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy(), moments.dayofyear.to_numpy())


def _irradiance_on_plane(
    weather: dict[str, np.ndarray], sun: _SunPosition, plane: Plane, steps: list[str]
) -> dict[str, Any]:
    """pvlib's poa_global and its parts, from the irradiance on the ground. The models used are added to `steps`."""
    import pvlib

    components = weather
    if "dni" not in weather or "dhi" not in weather:
        components = pvlib.irradiance.erbs(weather["ghi"], sun.zenith_deg, sun.day_of_year)
        steps.append("Erbs's split of GHI")
    steps.append("the Hay-Davies sky")
    return pvlib.irradiance.get_total_irradiance(
        plane.tilt_deg,
        plane.azimuth_deg,
        sun.zenith_deg,
        sun.azimuth_deg,
        dni=components["dni"],
        ghi=weather["ghi"],
        dhi=components["dhi"],
        dni_extra=pvlib.irradiance.get_extra_radiation(sun.day_of_year),
        albedo=ALBEDO,
        model="haydavies",
    )
