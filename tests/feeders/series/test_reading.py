import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from flexcore.errors import InputError
from tdflex.feeders.series.description import describe
from tdflex.feeders.series.keys import ProfileKeys, SeriesKeys
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.profiles import feeder_profiles, system_series
from tdflex.feeders.series.reading import read_columns

BERLIN = "Europe/Berlin"


@pytest.fixture(scope="module")
def hourly(write, periods):
    def hourly(*columns, header="time,x,f", start="2026-07-01", zone=None):
        rows = zip(periods(start, len(columns[0]), zone), *columns, strict=True)
        lines = [",".join([f"{time:%Y-%m-%d %H:%M}", *map(str, values)]) for time, *values in rows]
        return write(",".join(header.split(",")[: len(columns) + 1]), *lines)

    return hourly


def test_forecast_scale_and_history(hourly, read):
    path = hourly([2, "", 4, 8, -6], [1, 2, 3, 16, 5])
    series = read(path, "2026-07-01 02:00", 5, required=2, history=3, column="x", forecast="f", scale="peak")
    assert (series.actual.tolist(), series.forecast.tolist()) == ([0.5, 1, -0.75], [0.375, 2, 0.625])
    np.testing.assert_equal([series.past_actual, series.past_forecast], [[np.nan, 0.25, np.nan], [np.nan, 0.125, 0.25]])
    assert series.lag is None
    assert describe(json.loads(json.dumps(series.description))).endswith(
        "column x times 0.125; clock no zone (from the scenario); 60-minute rows; 2026-07-01 00:00 to "
        "2026-07-01 05:00; values -0.75 to 1; 1 gap (1 h); forecast f with no gaps"
    )


def test_persistence(hourly, read):
    path = hourly(range(60))
    series = read(path, "2026-07-02 02:00", 3, minutes=120, history=2, forecast="persistence")
    assert (series.actual.tolist(), series.forecast.tolist(), series.lag) == ([26.5, 28.5, 30.5], [2.5, 4.5, 6.5], 12)
    np.testing.assert_equal(series.past_forecast, [np.nan, 0.5])
    with pytest.raises(InputError, match=r"set time\.start to 2026-07-02 00:00 or later"):
        read(path, "2026-07-01 23:00", 3, forecast="persistence")


@given(st.sets(st.integers(1, 38)), st.sampled_from([15, 60, 100]), st.integers(0, 20), st.booleans())
def test_no_forecast_changes_with_the_future(hourly, read, gaps, minutes, now, persistent):
    values = np.random.default_rng(1).uniform(size=(3, 120)).round(4)
    now_h, found = 24 + now * minutes / 60, []
    for future in (values[0], values[1]):
        actual = [values[0, i] if i < now_h else future[i] for i in range(120)]
        actual = ["" if i % 3 == 1 and i // 3 in gaps else value for i, value in enumerate(actual)]
        path = hourly(actual, ["" if i - 24 in gaps else value for i, value in enumerate(values[2])])
        keys = {"column": "x", "forecast": "persistence" if persistent else "f"}
        found.append(read(path, "2026-07-02", 4800 // minutes, minutes=minutes, **keys))
    known = now + found[0].lag if persistent else None
    assert np.array_equal(found[0].forecast[:known], found[1].forecast[:known])
    assert np.array_equal(found[0].actual[:now], found[1].actual[:now])
    assert not np.array_equal(found[0].actual, found[1].actual)


def test_gaps(hourly, read):
    path = hourly([1, "N/A", "-", 4, 5, "", "", "", 9])
    series = read(path, "2026-07-01", 9, required=4)
    assert series.actual.tolist() == [1, 1, 1, 4, 5]
    assert "gap after 2026-07-01 05:00" in series.notes[0] and "01:00 to 2026-07-01 03:00, filled" in series.notes[1]
    with pytest.raises(InputError, match="line 7, column x: a gap from 2026-07-01 05:00 to 2026-07-01 08:00"):
        read(path, "2026-07-01", 6)
    with pytest.raises(InputError, match=r"column f: a gap.*7 days"):
        read(hourly([1] * 200, [1] * 24 + [""] * 176), "2026-07-01", 200, column="x", forecast="f")


def test_overlapping_downloads_around_the_repeated_hour(write, read):
    lines = [f"2025-10-26 0{hour}:00,{k}" for k, hour in enumerate([1, 2, 2, 3])]
    series = read(write("time,x", *lines, "time,x", *lines), "2025-10-26 01:00", 4, BERLIN)
    assert series.actual.tolist() == [0, 1, 2, 3] and "dropped (4, from line 7)" in series.notes[0]


def test_another_year_keeps_the_date_and_the_clock(hourly, read, periods):
    times = periods("2019-02-01", 7000, BERLIN)
    path = hourly([f"{time:%m%d%H}" for time in times], start="2019-02-01", zone=BERLIN)
    stamps = periods("2024-02-20", 6300, BERLIN)
    expected = [int(f"{time:%m%d%H}".replace("0229", "0228")) for time in stamps]
    series = read(path, "2024-02-20", 6300, BERLIN, year=2019)
    assert series.actual.tolist() == expected  # both years change on 31 March and 27 October
    assert read(path, "2026-03-31 01:00", 3, BERLIN, year=2019).actual.tolist() == [33101, 33101, 33103]
    assert read(path, "2026-10-25 01:00", 4, BERLIN, year=2019).actual.tolist() == [102501, 102502, 102502, 102503]


def test_daily_rows_through_a_clock_change(write, read):
    path = write("date,x", *(f"2025-03-{day},{day}" for day in range(27, 32)))
    assert read(path, "2025-03-30", 25, BERLIN).actual.tolist() == [30] * 23 + [31] * 2


@pytest.mark.parametrize(("unit", "scale"), [("price [ct/kWh]", "scale: 10"), ("EUR/kWh", "scale: 1000")])
def test_prices_for_each_kwh(hourly, read, unit, scale):
    series = read(hourly([-3, 4], header=f"time,{unit}"), "2026-07-01", 2)
    assert series.actual.tolist() == [-3, 4] and series.notes[0].endswith(scale)


def test_wide_tables_give_mean_power(write, periods):
    path = write("time,a [MWh],b,area", "2026-07-01 00:00,1,1,north", "2026-07-01 00:30,2,2,north")
    columns, notes = read_columns(path, periods("2026-07-01", 1), 60, 1)
    assert {name: values.tolist() for name, values in columns.items()} == {"a [MWh]": [3], "b": [1.5]}
    assert any("ignored: area" in note for note in notes) and any("mean power: a [MWh]" in note for note in notes)


def test_a_file_is_parsed_once_until_it_changes(hourly, read):
    path = hourly([1, 2])
    assert read_layout(path) is read_layout(path)
    before = Path(path).stat()
    os.utime(hourly([3, 4]), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert read(path, "2026-07-01", 2).actual.tolist() == [3, 4]


def test_keys_arrive_as_text_and_survive_json():
    load = {"file": Path("a.csv"), "column": 1, "scale": "1e-3", "year": "2019", "stamps": "End", "forecast": "none"}
    keys = ProfileKeys(load=load, pv={"file": "b.csv", "scale": "Peak"}, weather="c.epw")
    assert (keys.load.column, keys.load.scale, keys.load.forecast, keys.weather.file) == ("1", 0.001, None, "c.epw")
    assert ProfileKeys(**json.loads(json.dumps(keys.model_dump(mode="json")))) == keys
    wrong = [{"scale": "0"}, {"scale": "nan"}, {"timezone": "UTC-8"}, {"colum": "x"}]
    for given_keys in ({}, {"load": load, "industrial": load}, *({"load": load | each} for each in wrong)):
        with pytest.raises(ValidationError):
            ProfileKeys(**given_keys)


def test_profiles_hold_forecasts_and_keep_the_outcome_apart(hourly, write, periods):
    load = {"file": hourly([800, 900, 1000], [700, 750, 800]), "column": "x", "forecast": "f"}
    sun = write("time,pv,f", "2026-07-01 00:00,1.1,0.5", "2026-07-01 01:00,-0.01,1.05", name="sun.csv")
    pv, stamps = {"file": sun, "column": "pv", "forecast": "f"}, periods("2026-07-01", 3)
    with pytest.raises(InputError, match=r"gives 800.*set scale to peak"):
        feeder_profiles(ProfileKeys(load=load), stamps, 60, 2)
    load["scale"] = "peak"
    profiles = feeder_profiles(ProfileKeys(load=load, pv=pv), stamps, 60, 2)
    assert (profiles.load.tolist(), profiles.pv_pu.tolist()) == ([[0.7] * 3, [0.75] * 3], [0.5, 1])
    assert {name: each.actual.tolist() for name, each in profiles.measured.items()} == {
        "load": [0.8, 0.9],
        "pv": [1, 0],
    }
    assert list(profiles.descriptions) == ["load", "pv"]
    assert system_series(SeriesKeys(**load), stamps, 60, 2).planned.tolist() == [0.7, 0.75, 0.8]
    assert system_series(SeriesKeys(**load), stamps, 60, 2).actual.tolist() == [0.8, 0.9, 1]


def test_files_on_two_clocks_need_the_scenario_s(hourly, periods):
    path = hourly([0.5] * 3)
    keys = ProfileKeys(load={"file": path, "timezone": "UTC"}, pv={"file": path, "timezone": BERLIN})
    with pytest.raises(InputError, match=r"set time\.timezone"):
        feeder_profiles(keys, periods("2026-07-01", 1), 60, 1)


def test_a_plain_table_follows_its_comment_unless_that_would_stop_the_run(write, periods):
    path = write(
        "# a test", "# time in UTC and load in per unit", "time,load", *(f"2026-01-15 0{h}:00,0.{h}" for h in (7, 8, 9))
    )
    assert system_series(path, periods("2026-01-15 08:00", 2, BERLIN), 60, 2).planned.tolist() == [0.7, 0.8]
    load = system_series(path, periods("2026-01-15 07:00", 2, BERLIN), 60, 2)
    assert load.planned.tolist() == [0.7, 0.8] and "read on the scenario's clock" in load.notes[0]


@pytest.mark.parametrize(
    "times",
    [
        ["20260329:0000", "20260329:0100"],
        ["29.03.2026 01:00 - 29.03.2026 02:00", "29.03.2026 03:00 - 29.03.2026 04:00"],
    ],
)
def test_a_plain_table_takes_the_downloads_times(write, periods, times):
    skipped = ["29.03.2026 02:00 - 29.03.2026 03:00,"] * ("-" in times[0])
    path = write("time,load", f"{times[0]},0.1", *skipped, f"{times[1]},0.2")
    assert system_series(path, periods("2026-03-29 01:00", 2, BERLIN), 60, 2).planned.tolist() == [0.1, 0.2]


def test_a_plain_table_with_other_columns_says_how_to_choose(write, periods):
    path = write('"Hour Ending","North Load [MW]"', '"01/15/2026 08:00","1,208.50"')
    with pytest.raises(InputError, match=r"load: \{file: .*column: 'North Load \[MW\]', scale: peak\}"):
        feeder_profiles(path, periods("2026-01-15 07:00", 1), 60, 1)
