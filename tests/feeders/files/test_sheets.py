import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexcore.errors import InputError
from tdflex.feeders.files import sheets
from tdflex.feeders.files.number_columns import read_numbers
from tdflex.feeders.files.numerals import Numerals
from tdflex.feeders.files.sheets import parse_sheet


def sheet(text):
    return parse_sheet(text.encode(), "a.csv")


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("When,Total load\n2026-07-15 08:00,1.5\n2026-07-15 09:00,2", [2, 3]),
        ('"When (CET)","Total load"\r\n"2026-07-15 08:00","1.5"\r\n\r\n"2026-07-15 09:00","2"\r\n', [2, 4]),
        (
            "Export, by day\nMade;2026-08-01\nWhen;Total load\n;MW\n15.07.2026;1,5\n# checked\n16.07.2026;2\nTotal;3,5",
            [5, 7],
        ),
        ("# time, load\nWhen\tTotal load\t\n08:00\t1.5\t\n09:00\t2\n\nSource: a meter (c) 2001-2021", [3, 4]),
        ('When,"Total\nload",note\n08:00,1.5,"two\nlines"\n09:00,2,', [3, 5]),
        ("time Total_load\n08:00 1,5\n09:00 2", [2, 3]),
    ],
)
def test_the_table_is_found_among_titles_and_remarks(text, lines):
    found = sheet(text)
    assert read_numbers(found, found.choose("total load", "column")).tolist() == [1.5, 2]
    assert found.lines.tolist() == lines


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x\n08:00,1\n09:00,0,5", "line 3: '5' is under no header"),
        ("time,x,\n08:00,1,\n09:00,0,5", "line 3: '5' is under no header"),
        ('time,x\n08:00,1\n09:00,"1\n10:00,2\n11:00,3', "line 3: a quote is not closed"),
        ("time,x\n08:00,1\n09:00,inf", "line 3, column x: 'inf' is not a number"),
        ("time,x [MW],x [kW]\n08:00,1,2", "could be any of"),
        ("time,x", "no rows below the header"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        found = sheet(text)
        read_numbers(found, found.choose("x", "column"))


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS"])
def test_size_limits(monkeypatch, limit):
    monkeypatch.setattr(sheets, limit, 3)
    with pytest.raises(InputError, match="limit of 3"):
        sheet("time,x" + "\n08:00,1" * 4)


@given(
    st.lists(st.none() | st.floats(-1e7, 1e7), max_size=6),
    st.sampled_from([".2f", ",.2f", ",.3f", ".4e"]),
    st.booleans(),
)
def test_numbers_read_as_they_were_written(values, form, german):
    values = [1234.5, *values]
    cells = ["-" if value is None else format(value, form) for value in values]
    expected = [np.nan if cell == "-" else float(cell.replace(",", "")) for cell in cells]
    cells = [cell.translate(str.maketrans(",.", ".,")) if german else cell for cell in cells]
    np.testing.assert_equal(read_numbers(sheet("time;x" + "".join(f"\n08:00;{cell}" for cell in cells)), 1), expected)
    np.testing.assert_equal(np.array([Numerals.among(cells, ";").read(cell) for cell in cells], float), expected)
