"""Available PV and outdoor temperature from a weather file, through pvlib."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.keys import WeatherKeys
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.layouts.base import Layout, Site
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import Reading
from tdflex.feeders.series.reading import Series, about, aligned, series_of
from tdflex.feeders.series.zones import instants

TILT_DEG = 30.0  # a common roof, and near the best tilt at middle latitudes
ALBEDO = 0.2  # grass
POWER_PER_C = -0.0037  # of crystalline silicon
SYSTEM_LOSS = 0.14  # PVGIS's default for cables, inverter, dirt and age
CALM_M_S = 1.0  # for a file that gives no wind
NIGHT_ZENITH_DEG = 98  # even an hour that holds a sunrise has next to no light with its middle this dark
NIGHT_SHARE = 0.002  # more of the light than this at night shows a wrong clock or place

_PARTS = ("poa_direct", "poa_sky_diffuse", "poa_ground_diffuse")


def read_weather(
    keys: WeatherKeys, wanted: Sequence[str], stamps: Sequence[datetime], step_minutes: int, required: int
) -> dict[str, Series]:
    """Those of "pv" (a share of the rating) and "outdoor_c" that are wanted."""
    layout = read_layout(keys.file)
    site = layout.site
    if site is None:
        raise InputError(
            f"{keys.file}: not a TMY3, EPW, NSRDB or PVGIS file with its lines of metadata; use the file as it was "
            "downloaded, or choose its columns with the keys pv and outdoor_c"
        )
    if "temp_air" not in site.columns:
        raise InputError(f"{keys.file}: has no air temperature; download it again with that")
    periods, found = Periods.of(stamps, step_minutes, required), {}

    def series(name: str, values: np.ndarray) -> Series:
        return series_of(Column.of(aligned(layout, values[:, None], periods, Reading(year=keys.year)), name, values))

    if "pv" in wanted:
        pv_pu, model, notes = _pv(layout, _plane(keys, site))
        pv = series("pv", pv_pu)
        notes = about(keys.file, [model, *notes])
        found["pv"] = replace(pv, notes=(*pv.notes, *notes), description=pv.description | {"model": model})
    if "outdoor_c" in wanted:
        column = site.columns["temp_air"]
        found["outdoor_c"] = series(layout.sheet.headers[column], layout.values(column))
    return found


def _plane(keys: WeatherKeys, site: Site) -> tuple[float, float] | None:
    """Tilt and azimuth. None where the file gives irradiance on a plane that it does not state, such as a tracker's."""
    asked = (keys.tilt_deg, keys.azimuth_deg)
    if "ghi" in site.columns:
        tilt_deg = TILT_DEG if keys.tilt_deg is None else keys.tilt_deg
        return tilt_deg, (180.0 if site.latitude >= 0 else 0.0) if keys.azimuth_deg is None else keys.azimuth_deg
    if "poa_global" not in site.columns and not site.columns.keys() >= set(_PARTS):
        raise InputError(f"{keys.file}: has no irradiance; download it again with GHI, DNI and DHI")
    if any(mine not in (None, its) for mine, its in zip(asked, site.plane or (None, None), strict=True)):
        plane = " (tilt {:g}°, azimuth {:g}°)".format(*site.plane) if site.plane else ""
        raise InputError(
            f"{keys.file}: gives irradiance on a plane of its own{plane}; remove tilt_deg and azimuth_deg, or "
            "download it for the plane that you want"
        )
    return site.plane


@functools.lru_cache(maxsize=4)
def _pv(layout: Layout, plane: tuple[float, float] | None) -> tuple[np.ndarray, str, tuple[str, ...]]:
    """A share of the rating for each row, the model in words, and notes."""
    import pandas as pd
    import pvlib

    site = layout.site
    assert site is not None and layout.clock is not None
    given = {name: layout.values(column) for name, column in site.columns.items()}
    moments = pd.to_datetime(instants(layout.times.wall_s, layout.clock.zone)[0] + site.sun_s, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(moments, site.latitude, site.longitude, site.altitude_m)
    zenith, azimuth, day = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy(), moments.dayofyear.to_numpy()
    steps, notes = [], []

    if "ghi" in given:
        assert plane is not None
        if not given.keys() >= {"dni", "dhi"}:
            given |= {name: pvlib.irradiance.erbs(given["ghi"], zenith, day)[name] for name in ("dni", "dhi")}
            steps.append("Erbs's split of GHI")
        light = (given[name] for name in ("dni", "ghi", "dhi"))
        above_air = pvlib.irradiance.get_extra_radiation(day)
        given |= pvlib.irradiance.get_total_irradiance(
            *plane, zenith, azimuth, *light, dni_extra=above_air, albedo=ALBEDO, model="haydavies"
        )
        steps.append("the Hay-Davies sky")
    on_plane = given["poa_global"] if "poa_global" in given else np.sum([given[name] for name in _PARTS], axis=0)
    absorbed = on_plane
    if plane and "poa_direct" in given:
        passed = pvlib.iam.physical(pvlib.irradiance.aoi(*plane, zenith, azimuth))
        absorbed = on_plane - given["poa_direct"] * (1 - passed)
        steps.append("reflection at the glass")
    if "wind_speed" not in given:
        notes.append(f"has no wind speed, so the panels are cooled by {CALM_M_S:g} m/s")
    cell_c = pvlib.temperature.faiman(on_plane, given["temp_air"], given.get("wind_speed", CALM_M_S))
    pv_pu = pvlib.pvsystem.pvwatts_dc(absorbed, cell_c, 1.0, POWER_PER_C) * (1 - SYSTEM_LOSS)

    light_w_m2 = np.nan_to_num(given.get("ghi", on_plane))
    if light_w_m2[zenith > NIGHT_ZENITH_DEG].sum() > NIGHT_SHARE * light_w_m2.sum():
        notes.append("has light while the sun is down, so the zone or the place that it states may be wrong")
    where = "at tilt {:g}° and azimuth {:g}°".format(*plane) if plane else "on the file's own plane"
    steps += ["Faiman's cell temperature", f"{SYSTEM_LOSS:.0%} losses"]
    model = f"pv by pvlib's PVWatts model {where}, with {', '.join(steps)}"
    return np.where(on_plane == 0, 0, np.clip(pv_pu, 0, 1)), model, tuple(notes)
