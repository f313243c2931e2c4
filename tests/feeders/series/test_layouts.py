"""Small synthetic files in each layout. Their values count up in order of time."""

import pytest

from flexcore.errors import InputError

BERLIN, CHICAGO = "Europe/Berlin", "America/Chicago"


def counting(header, times, row="{},{}"):
    return [header, *(row.format(time, k + 1) for k, time in enumerate(times))]


def on(day, labels, between=" "):
    return [f"{day}{between}{label}" for label in labels.split("|")]


US = {
    "end, spring": ("2025-03-09", "Hour Ending,x", on("03/09/2025", "01:00|02:00|04:00|05:00")),
    "end by the new clock": ("2025-03-09", "Hour Ending,x", on("03/09/2025", "01:00|03:00|04:00|05:00")),
    "marked": ("2025-11-02", "Hour Ending,x", on("11/02/2025", "01:00|02:00|02:00 DST|03:00")),
    "end by the clock, autumn": ("2025-11-02", "Interval End,x", on("11/02/2025", "01:00|01:00|02:00|03:00")),
    "flag": ("2025-11-02", "Date,HourEnding,DSTFlag,x", on("11/02/2025", "01:00,N|02:00,N|02:00,Y|03:00,N", ",")),
    "X": ("2025-11-02", "Date,Hr_End,x", on("2025-11-02", "01|02|02X|03", ",")),
    "25 in place": ("2025-11-02", "OPR_DT,OPR_HR,x", on("2025-11-02", "1|2|25|3", ",")),
    "1 to 25": ("2025-11-02", "Date,Hour,x", [f"2025-11-02,{hour}" for hour in range(1, 26)]),
    "1 to 23": ("2025-03-09", "Date,HE,x", [f"3/9/2025 12:00:00 AM,{hour}" for hour in range(1, 24)]),
    "24:00": ("2025-07-15", "time,x", [f"2025-07-15 {hour}:00" for hour in range(1, 25)]),
    "zone column": (
        "2025-11-02",
        "Time Stamp,Time Zone,x",
        on("11/02/2025", "00:00,CDT|01:00,CDT|01:00,CST|02:00,CST"),
    ),
    "UTC beside local": (
        "2025-07-15",
        "local_time,time_utc,x",
        [f"2025-07-15 {h}:00,2025-07-15 {h + 5}:00" for h in range(4)],
    ),
    "hours from 0": ("2025-07-15", "Year,Month,Day,Hour,x", [f"2025,7,15,{hour}" for hour in range(4)]),
    "bare intervals": ("2025-07-15", "date,time,x", [f"2025-07-15,0{hour}:00-0{hour + 1}:00" for hour in range(5)]),
}


@pytest.mark.parametrize("name", US)
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_us_operators(write, read, name, order):
    start, header, times = US[name]
    header, *lines = counting(header, times)
    if name == "25 in place":
        order = 1  # its place is all that tells it from a count
    series = read(write(header, *lines[::order]), start, len(times), CHICAGO, column="x", dates="month_first")
    assert series.actual.tolist() == list(range(1, len(times) + 1))


def test_a_mark_outranks_the_order(write, read):
    path = write("Hour Ending,x", *on("2025-11-02", "01:00,1|02:00*,3|02:00,2|03:00,4"))
    assert read(path, "2025-11-02", 4, CHICAGO).actual.tolist() == [1, 2, 3, 4]


def test_quarters_within_an_hour_ending(write, read):
    times = [f"07/15/2025,{hour},{quarter}" for hour in (23, 24) for quarter in (1, 2, 3, 4)]
    path = write(*counting("DeliveryDate,DeliveryHour,DeliveryInterval,x", times))
    assert read(path, "2025-07-15 22:00", 2).actual.tolist() == [2.5, 6.5]


def test_five_minute_periods(write, read):
    path = write(*counting("Year,Month,Day,Period,x", [f"2020,1,1,{period}" for period in range(1, 289)]))
    assert read(path, "2020-01-01 01:00", 1).actual == pytest.approx([18.5])


@pytest.mark.parametrize(
    ("day", "clocks"),
    [("30.03.2025", "01:30|01:45|03:00|03:15|03:30"), ("26.10.2025", "01:45|02:00|02:15|02:30|02:45|02:00|02:15")],
)
@pytest.mark.parametrize("row", ["{};{};1.00{}", "{};{};1.00{},00"])
def test_smard_with_starts_and_ends(write, read, day, clocks, row):
    times = on(day, clocks)
    lines = [row.format(start, times[k + 1], k) for k, start in enumerate(times[:-1])]
    path = write("\ufeffDatum von;Datum bis;Netzlast [MWh] Originalauflösungen", *lines)
    start = f"2025-{day[3:5]}-{day[:2]} {clocks[:5]}"
    series = read(path, start, len(lines), BERLIN, 15, column="Netzlast")
    assert series.actual.tolist() == [1000 + k for k in range(len(lines))]
    assert "the mean power in MW is 4 times that" in series.notes[0]


def test_entsoe_with_marked_zones_and_a_change_of_resolution(write, read):
    clocks = ["01:00:00", "02:00:00 (CEST)", "02:00:00 (CET)", "02:30:00 (CET)", "03:00:00"]
    times = [f"26/10/2025 {start} - 26/10/2025 {clocks[k + 1]}" for k, start in enumerate(clocks[:-1])]
    path = write(*counting('"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)"', times, '"{}","BZN|XX","-{}"'))
    series = read(path, "2025-10-25 23:00", 3, "UTC")
    assert series.actual.tolist() == [-1, -2, -3.5]
    assert not any("energy" in note or "scale" in note for note in series.notes)


@pytest.mark.parametrize(
    ("top", "first"),
    [
        (["# Renewables.ninja", "# Units: time in UTC, local_time in Europe/Berlin, electricity in kW", "time,x"], 10),
        (["Output from renewables.ninja", "time,x"], 10),
        (["# Clock: UTC", "time,x"], 10),
        (["Time zone,UTC+03:00", "time,x"], 13),
        (["Time (EET),x"], 13),
        (["timestamp_est,x"], 5),
        (["# converted from UTC", "time,x"], 12),
    ],
)
def test_where_a_file_states_its_zone(write, read, top, first):
    path = write(*top, *(f"2026-07-15 {hour}:00,{hour}" for hour in range(24)))
    series = read(path, "2026-07-15 12:00", 1, BERLIN)
    assert series.actual.tolist() == [first] and series.notes
    assert read(path, "2026-07-15 12:00", 1).actual.tolist() == [12]
    assert read(path, "2026-07-15 12:00", 1, BERLIN, timezone="Asia/Tokyo").actual.tolist() == [19]


def test_cet_all_year_is_told_by_the_hour_that_it_keeps(write, read):
    path = write(*counting("Time (CET),x", on("2025-03-30", "01:00|02:00|03:00|04:00")))
    assert read(path, "2025-03-30", 4, "UTC").actual.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("lines", "message", "keys"),
    [
        (["time,x", "01/02/2026 01:00,1", "01/02/2026 02:00,2"], "key dates", {"dates": "day_first"}),
        (["date,hour,x", "2026-02-01,2,1", "2026-02-01,3,2"], "key stamps", {"stamps": "end"}),
        (["time;x", "2026-02-01 01:00;1,000", "2026-02-01 02:00;2,000"], "key decimal", {"decimal": "comma"}),
        (["time,x,y", "2026-02-01 01:00,1,5", "2026-02-01 02:00,2,5"], "column to one of 'x', 'y'", {"column": "X"}),
        (["time,x", "2019-02-01 01:00,1", "2019-02-01 02:00,2"], "key year", {"year": 2019}),
    ],
)
def test_an_ambiguity_names_the_key_that_settles_it(write, read, lines, message, keys):
    with pytest.raises(InputError, match=message):
        read(write(*lines), "2026-02-01 01:00", 2)
    assert read(write(*lines), "2026-02-01 01:00", 2, **keys).actual.tolist() == [1, 2]


def test_a_scenario_needs_a_zone_to_cross_the_file_s_clock_change(write, read):
    path = write(*counting("Time (CET),x", on("2025-03-30", "00:00|01:00|03:00|04:00")))
    assert read(path, "2025-03-30 03:00", 2).actual.tolist() == [3, 4]
    with pytest.raises(InputError, match=r"change on 2025-03-30.*time\.timezone"):
        read(path, "2025-03-30", 4)


def test_other_times_in_a_row_are_not_its_own(write, read):
    path = write("date,x,sunrise,notes", "2026-07-15,1,05:10,2026-01-01 10:00", "2026-07-16,2,05:11,")
    assert read(path, "2026-07-15 23:00", 2).actual.tolist() == [1, 2]


def test_dates_that_cannot_be_read_are_not_dropped(write, read):
    with pytest.raises(InputError, match="46218 00:00"):
        read(write("date,time,x", "46218,00:00,1", "46218,01:00,2"), "2026-07-15", 2, column="x")
