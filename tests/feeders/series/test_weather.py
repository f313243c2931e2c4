"""Weather files, against pvlib's own readers, the files' rows, and hand calculations."""

import numpy as np
import pvlib
import pytest

from flexcore.errors import InputError
from tdflex.feeders.series.keys import ProfileKeys
from tdflex.feeders.series.profiles import feeder_profiles


@pytest.fixture(scope="module")
def weather(periods):
    def weather(file, start, count, zone=None, minutes=60, **keys):
        stamps = periods(start, count, zone, minutes)
        return feeder_profiles(ProfileKeys(weather={"file": file, **keys}), stamps, minutes, count)

    return weather


@pytest.fixture(scope="module")
def downloads(shared):
    return lambda name: shared / "data/downloads" / name / "data.csv"


YEARS = {
    "tmy3": (pvlib.iotools.read_tmy3, "America/New_York", 60, "2026-01-01"),
    "nsrdb_psm4": (pvlib.iotools.read_nsrdb_psm4, "America/Denver", 30, "2023-01-01"),
    "pvgis_tmy": (pvlib.iotools.read_pvgis_tmy, "Europe/Rome", 60, "2026-01-01 01:00"),
}


@pytest.mark.parametrize("name", YEARS)
def test_a_whole_year_on_a_clock_that_changes(downloads, weather, name):
    reader, zone, minutes, start = YEARS[name]
    theirs, _ = reader(downloads(name))
    tilted, flat, east, west = (
        weather(downloads(name), start, len(theirs), zone, minutes, **keys)
        for keys in ({}, {"tilt_deg": 0}, {"azimuth_deg": 90}, {"azimuth_deg": 270})
    )
    assert tilted.outdoor_c == pytest.approx(theirs["temp_air"].to_numpy(), abs=1e-5)
    # A flat panel sees the file's own GHI again only if the sun is placed at the right time.
    ghi = theirs["ghi"].to_numpy()
    assert np.corrcoef(flat.pv_pu, ghi)[0, 1] > 0.997
    assert 0.76 < flat.pv_pu.sum() / (ghi.sum() / 1000) < 0.86
    assert 1.08 < tilted.pv_pu.sum() / flat.pv_pu.sum() < 1.25
    east_day, west_day = (each.pv_pu.reshape(365, -1).mean(axis=0) for each in (east, west))
    assert (west_day.argmax() - east_day.argmax()) * minutes >= 120
    assert not any("sun is down" in note for note in tilted.notes)


def test_a_typical_year_has_every_day_and_no_end(downloads, weather, read):
    path = downloads("tmy3")
    theirs = pvlib.iotools.read_tmy3(path)[0]["temp_air"].tolist()
    assert weather(path, "2026-12-31 22:00", 4).outdoor_c.tolist() == theirs[-2:] + theirs[:2]
    leap = weather(path, "2024-02-28", 72)
    assert leap.outdoor_c.tolist() == theirs[58 * 24 : 59 * 24] + theirs[58 * 24 : 60 * 24]
    assert any("no 29 February" in note for note in leap.notes)
    assert read(path, "2026-01-02", 24, column="Dry-bulb", forecast="persistence").forecast.tolist() == theirs[:24]


def test_pvgis_hourly_is_on_its_own_plane(downloads, weather):
    path = downloads("pvgis_hourly")
    profiles = weather(path, "2016-01-01 09:00", 3, "Europe/Rome")
    assert profiles.outdoor_c.tolist() == [3.87, 4.67, 5.73]
    # 3.16 W/m² on a cell at 5.8 °C, of which the glass reflects under 1%.
    assert profiles.pv_pu[2] == pytest.approx(3.16e-3 * (1 + 0.0037 * 19.2) * 0.86, rel=0.01)
    with pytest.raises(InputError, match="tilt 30°, azimuth 180°"):
        weather(path, "2016-01-01 09:00", 3, tilt_deg=10)


def epw(zone_h=0, comment="", noon_c=25):
    """The equator at an equinox, with diffuse light from 11:00 to 13:00 and no wind."""
    lines = [f"LOCATION,Nowhere,-,-,synthetic,0,0.0,0.0,{zone_h},0", "DESIGN CONDITIONS,0", "TYPICAL/EXTREME PERIODS,0"]
    lines += ["GROUND TEMPERATURES,0", "HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0", "COMMENTS 1,", f"COMMENTS 2,{comment}"]
    lines += ["DATA PERIODS,1,1,Data,Sunday, 3/21,3/21"]
    for hour in range(1, 25):
        light, air_c = (500, noon_c) if hour in (12, 13) else (0, hour)
        lines.append(f"1999,3,21,{hour},60,?9?9,{air_c},0,50,101325,0,0,0,{light},0,{light}" + ",0" * 19)
    return lines


def test_epw(write, weather):
    path = write(*epw())
    profiles = weather(path, "2026-03-21", 24, "UTC", tilt_deg=0)
    assert profiles.outdoor_c.tolist() == pvlib.iotools.read_epw(path)[0]["temp_air"].tolist()
    # The cell is 500 / 25 = 20 °C above the air.
    assert profiles.pv_pu == pytest.approx([0] * 11 + [0.5 * (1 - 0.0037 * 20) * 0.86] * 2 + [0] * 11)
    assert weather(write(*epw(noon_c=99.9)), "2026-03-21 11:00", 2).outdoor_c.tolist() == [11, 11]
    assert any("sun is down" in note for note in weather(write(*epw(12)), "2026-03-21", 2).notes)
    of_pvgis = write(*epw(1, "Irradiance Time Offset (h):-0.8"))
    assert weather(of_pvgis, "2026-03-21 02:00", 1, "UTC").outdoor_c.tolist() == [3]


def test_psm3_typical_year_stamped_at_half_past(write, weather):
    top = ["Source,Latitude,Longitude,Time Zone,Elevation,Local Time Zone", "NSRDB,40,-105,0,1600,-7"]
    months = zip((2005, 2011, 1999), (1, 2, 3), strict=True)
    rows = [f"{year},{month},1,{hour},30,{100 * (hour > 15)},{hour}" for year, month in months for hour in range(20)]
    path = write(*top, "Year,Month,Day,Hour,Minute,GHI,Temperature", *rows)
    profiles = weather(path, "2026-02-01 08:00", 2, "America/Denver")
    assert profiles.outdoor_c.tolist() == [15, 16] and profiles.pv_pu[0] == 0 < profiles.pv_pu[1]
    assert "Erbs" in profiles.descriptions["pv"]["model"]


def test_another_table_is_not_weather(write, weather):
    with pytest.raises(InputError, match="keys pv and outdoor_c"):
        weather(write("time,ghi", "2026-03-21 00:00,0"), "2026-03-21", 1)
