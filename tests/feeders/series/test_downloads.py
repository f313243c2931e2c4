"""Public files as they were downloaded, against their own rows."""

import csv

import numpy as np
import pytest

from tdflex.feeders.series.description import describe
from tdflex.feeders.series.reading import read_columns

BERLIN = "Europe/Berlin"


def rows(path, delimiter=","):
    with path.open(encoding="utf-8") as file:
        return list(csv.reader(file, delimiter=delimiter))[1:]


def own(table, column, day=""):
    cells = [row[column] for row in table if row[0].startswith(day)]
    return [float(cell.replace(",", ".").replace("N/A", "nan")) for cell in cells if cell]


@pytest.mark.parametrize(
    ("name", "column", "index", "minutes", "year", "days"),
    [
        ("entsoe_load", "Actual Total Load", 2, 60, 2019, {"2019-03-31": "31.03.2019", "2019-10-27": "27.10.2019"}),
        ("smard", "Gesamtverbrauch (Netzlast) [MWh]", 9, 15, 2024, {day: day for day in ("2024-03-31", "2024-10-27")}),
        ("prices_de", "price", 6, 60, 2024, {day: day for day in ("2024-03-31", "2024-10-27")}),
    ],
)
def test_a_local_clock_through_the_year(shared, read, name, column, index, minutes, year, days):
    path = shared / "data/downloads" / name / "data.csv"
    table = rows(path, ";" if name == "smard" else ",")
    for (day, written), hours in zip(days.items(), (23, 25), strict=True):
        series = read(path, day, hours * 60 // minutes, BERLIN, minutes, column=column)
        assert series.actual.tolist() == own(table, index, written)
    # The file's own statement places it, whatever the scenario's zone.
    whole = read(path, f"{year - 1}-12-31 23:00", len(own(table, index)), "UTC", minutes, column=column)
    assert whole.actual.tolist() == own(table, index)
    assert BERLIN in describe(whole.description) and "no gaps" in describe(whole.description)


def test_entsoe_forecast_with_a_gap(shared, read):
    path = shared / "data/downloads/entsoe_load/data.csv"
    series = read(path, "2019-10-27", 25, BERLIN, column="Actual Total Load", forecast="Day-ahead Total Load Forecast")
    expected = own(rows(path), 1, "27.10.2019")
    expected[23] = expected[22]
    assert series.forecast.tolist() == expected
    assert "2019-10-27 22:00+01:00" in series.notes[0]


def test_smard_energy_as_a_share_of_its_peak(shared, read):
    path = shared / "data/downloads/smard/data.csv"
    table = rows(path, ";")
    series = read(path, "2024-06-10", 24, BERLIN, column="Photovoltaik", forecast="persistence", scale="peak")
    for values, day in ((series.actual, "2024-06-10"), (series.forecast, "2024-06-09")):
        assert values == pytest.approx(np.reshape(own(table, 7, day), (24, 4)).mean(axis=1) / max(own(table, 7)))


def test_a_year_of_nevada_runs_through_its_missing_forecasts(shared, read):
    path = shared / "data/series/nevp_2019.csv"
    table = rows(path)
    keys = {"column": "load_mw", "forecast": "load_forecast_mw", "timezone": "Etc/GMT+8"}
    series = read(path, "2019-01-01", 8736, "America/Los_Angeles", **keys)
    assert series.actual.tolist() == own(table, 1)
    assert series.forecast.tolist() == [float(row[2] or table[i - 24][2]) for i, row in enumerate(table)]
    assert series.description["forecast_gap_hours"] == 33


@pytest.mark.parametrize("name", ["wind", "pv", "regional_Load"])
def test_rts_gmlc(shared, periods, name):
    path = shared / f"data/rts_gmlc/DAY_AHEAD_{name}.csv"
    columns, notes = read_columns(str(path), periods("2020-01-01", 8784), 60, 8784)
    assert list(columns) == path.read_text().partition("\n")[0].split(",")[4:]
    assert np.array_equal(np.column_stack(list(columns.values())), np.array(rows(path), float)[:, 4:])
    assert not notes
