from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexcore.errors import InputError
from tdflex.feeders.series.profiles import feeder_profiles, system_series

BERLIN = ZoneInfo("Europe/Berlin")
NOON = datetime(2026, 7, 15, 12)


def stamps(start, count, minutes=60, zone=None):
    moments = [start + timedelta(minutes=minutes * k) for k in range(count)]
    return [moment.replace(tzinfo=UTC).astimezone(zone) for moment in moments] if zone else moments


def table(times, values=None, header="time,load"):
    values = values or [(k + 1) / 10 for k in range(len(times))]
    return "\n".join([header, *(f'"{time}",{value}' for time, value in zip(times, values, strict=True))])


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("profiles") / "profile.csv"

    def save(text):
        path.write_text(text, encoding="utf-8")
        return str(path)

    return save


def test_built_in_day():
    day = stamps(datetime(2026, 7, 15), 96, 15)
    profiles = feeder_profiles(None, day, 15, 96)
    built_in = system_series("builtin", day, 15, 96)
    system = built_in.planned
    assert "synthetic" in profiles.notes[0] and "synthetic" in built_in.notes[0]
    assert profiles.load.max(axis=0).tolist() == [1, 1, 1]
    assert np.all((profiles.load.min(axis=0) >= 0.45) & (profiles.load.min(axis=0) <= 0.55))
    assert np.flatnonzero(profiles.pv_pu).tolist() == list(range(22, 80))
    extremes = [profiles.pv_pu.max(), profiles.outdoor_c.min(), profiles.outdoor_c.max(), system.min(), system[73]]
    assert extremes == pytest.approx([0.9, 22, 34, 0.6, 1], abs=0.01)
    assert system_series("flat", day, 15, 96).planned.tolist() == [1] * 96


@pytest.mark.parametrize("minutes", [7, 60, 1440])
def test_built_in_energy_does_not_depend_on_the_step(minutes):
    week = feeder_profiles(None, stamps(NOON, 7 * 1440 // minutes, minutes), minutes, 1)
    assert week.pv_pu.mean() == pytest.approx(feeder_profiles(None, stamps(NOON, 1440, 1), 1, 1).pv_pu.mean())


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.000", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M", "%d.%m.%Y %H:%M"),
        *("%d/%m/%y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M:%S", "%a, %B %d, %Y %I %p", "%H:%M"),
    ],
)
def test_date_spellings(save, spelling):
    times = [stamp.strftime(spelling) for stamp in stamps(NOON - timedelta(hours=1), 4)]
    assert system_series(save(table(times)), stamps(NOON, 3), 60, 3).planned.tolist() == [0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    "text",
    [
        "Date;Time;Load (p.u.)\n15.07.2026;12:00;0,5\n15.07.2026;13:00;1,125",
        ",demand\n2026-07-15 12:00:00,0.5\n2026-07-15 13:00:00,1.125",
        "time,load\n2026-07-15 13:00,112.5%\n2026-07-15 12:00,50%",
        "time,load\n2026-07-15 09:00,\n2026-07-15 12:00,0.5\n2026-07-15 13:00,1.125\n2026-07-15 14:00,1",
    ],
    ids=["date and time apart", "pandas index", "percent and newest first", "faults outside the run"],
)
def test_layouts(save, text):
    assert system_series(save(text), stamps(NOON, 2), 60, 2).planned.tolist() == [0.5, 1.125]


def test_workbook_times_are_rounded(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "pv"], [NOON - timedelta(milliseconds=3), 0.25], [NOON + timedelta(hours=1), 0.75]):
        book.active.append(row)
    book.save(tmp_path / "profile.xlsx")
    assert feeder_profiles(str(tmp_path / "profile.xlsx"), stamps(NOON, 2), 60, 2).pv_pu.tolist() == [0.25, 0.75]


def test_absent_columns_and_a_short_look_ahead(save):
    profiles = feeder_profiles(save(table(stamps(NOON, 3), header="time,commercial")), stamps(NOON, 5), 60, 2)
    built_in = feeder_profiles(None, stamps(NOON, 3), 60, 2)
    assert profiles.load[:, 1].tolist() == [0.1, 0.2, 0.3]
    assert np.array_equal(profiles.load[:, ::2], built_in.load[:, ::2])
    assert np.array_equal(profiles.pv_pu, built_in.pv_pu)
    assert "ends at 2026-07-15 15:00" in profiles.notes[0]
    assert "residential, industrial, pv, outdoor_c" in profiles.notes[1]


@pytest.mark.parametrize("start", [datetime(2026, 3, 28, 23), datetime(2026, 10, 24, 23)], ids=["spring", "autumn"])
@pytest.mark.parametrize("form", ["clock", "offset", "utc"])
def test_clock_changes(save, start, form):
    periods = stamps(start, 8, 30, BERLIN)
    write = {
        "clock": "{:%Y-%m-%d %H:%M}".format,
        "offset": str,
        "utc": lambda t: f"{t.astimezone(UTC):%Y-%m-%dT%H:%MZ}",
    }
    load = system_series(save(table([write[form](stamp) for stamp in periods])), periods, 30, 8).planned
    assert load.tolist() == [(k + 1) / 10 for k in range(8)]


@pytest.mark.parametrize("start", [datetime(2026, 3, 28, 20), datetime(2026, 10, 24, 20)], ids=["spring", "autumn"])
def test_a_day_without_dates_follows_the_clock(save, start):
    periods = stamps(start, 30, 60, BERLIN)
    path = save(table([f"{hour}:00" for hour in range(24)], [hour / 100 for hour in range(24)]))
    assert system_series(path, periods, 60, 30).planned.tolist() == [stamp.hour / 100 for stamp in periods]


def hours(*numbers):
    return [NOON + timedelta(hours=number) for number in numbers]


REFUSED = {
    "line 4, column load: a gap from 2026-07-15 14:00 to 2026-07-15 17:00": table(hours(0, 1, 5, 6)),
    "line 4: 2026-07-15 13:00 repeats line 3.*time.timezone": table(hours(0, 1, 1, 2)),
    "space the rows evenly": table(hours(-2, -1, 0, 1, 1.5, 2, 3)),
    "lacks 2026-07-15 14:00 to 2026-07-15 15:00": table(hours(0, 1)),
    "lacks 2026-07-15 12:00 to 2026-07-15 13:00": table(hours(1, 2, 3)),
    "line 3, column load: a gap": table(hours(0, 1, 2, 3, 4), [1, "", "", "", 1]),
    "'01/02/2026 12:00' is ambiguous": table(["01/02/2026 12:00"]),
    "a plain number": table([46218.5]),
    "cannot be lined up": table([f"{time}Z" for time in hours(0, 1, 2)]),
    "only some rows have a UTC offset": table([NOON, "2026-07-15 13:00Z"]),
    "mark the end of each period": table([f"2026-07-15 {hour}:00" for hour in range(12, 25)]),
    "pv must be a share": table(hours(0, 1, 2), [0, 40, 80], "time,pv"),
    "load must be a multiplier": table(hours(0, 1, 2), [310, 400, 380]),
    "must be in °C": table(hours(0, 1, 2), [72, 80, 90], "time,Temperature"),
    "unknown column 'pv_kw'": table(hours(0, 1, 2), header="time,pv_kw"),
    "a class too": table(hours(0, 1, 2), ["1,1"] * 3, "time,load,industrial"),
    "one time column": "load,pv\n1,1",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(save, message):
    with pytest.raises(InputError, match=message):
        feeder_profiles(save(REFUSED[message]), stamps(NOON, 3), 60, 3)


def test_a_skipped_hour_shows_that_the_file_keeps_another_time(save):
    path = save(table(stamps(datetime(2026, 3, 29), 6)))
    with pytest.raises(InputError, match="skip 2026-03-29 02:00"):
        system_series(path, stamps(datetime(2026, 3, 29), 2, 60, BERLIN), 60, 2)


@given(st.lists(st.floats(0, 1), min_size=2, max_size=12), st.integers(5, 90), st.integers(1, 9), st.integers(0, 1))
def test_resampling_gives_time_weighted_means(save, values, row_minutes, step_minutes, late):
    by_minute = np.repeat(values, row_minutes)[late:]
    count = len(by_minute) // step_minutes
    periods = stamps(NOON + timedelta(minutes=late), count + 2, step_minutes)
    load = system_series(
        save(table(stamps(NOON, len(values), row_minutes), values)), periods, step_minutes, count
    ).planned
    assert load == pytest.approx(by_minute[: count * step_minutes].reshape(count, -1).mean(axis=1), abs=1e-12)


@given(st.text("0123456789-/.: +tTzZpam", max_size=24))
def test_any_time_is_read_or_refused(save, time):
    try:
        system_series(save(table([time])), stamps(NOON, 1, zone=BERLIN), 60, 1)
    except InputError as error:
        assert "profile.csv" in str(error)
