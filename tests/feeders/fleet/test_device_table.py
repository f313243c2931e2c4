import csv
import io
from datetime import date

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexcore.devices.hvac import HVAC
from flexcore.devices.pv import PV
from flexcore.devices.storage import Storage
from flexcore.errors import InputError
from tdflex.feeders.files.text import read_bytes
from tdflex.feeders.fleet.device_table import MAX_DEVICES, read_devices

TABLE = """name,kind,bus,phase,p_max_kw,energy_kwh,soc_initial,temp_min_c
Dach Süd,pv,7,a,12.5,,,
b1,storage,1013,,1250.5,4000,0.6,
café,hvac,n8,bc,3.125,,,19.5
"""
DEVICES = (
    PV(name="Dach Süd", bus="7", phase="a", p_max_kw=12.5),
    Storage(name="b1", bus="1013", p_max_kw=1250.5, energy_kwh=4000, soc_initial=0.6),
    HVAC(name="café", bus="n8", phase="bc", p_max_kw=3.125, temp_min_c=19.5),
)
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")
HEADER, *ROWS = TABLE.splitlines()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("devices") / "devices.csv"

    def read(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return read_devices(path)

    return read


def workbook(rows, edit=lambda book: None):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    edit(book)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, line_end, caplog):
    assert read(TABLE.replace("\n", line_end), encoding) == DEVICES
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


SAME = {
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250,5", "1.250,5").replace("4000", "4.000"),
    "thousands commas": TABLE.replace("1250.5", '"1,250.5"').replace("4000", '"4,000"'),
    "thousands spaces": EUROPEAN.replace("1250,5", "1\xa0250,5").replace("1013", "1\xa0013"),
    "separator line": "sep=;\n" + EUROPEAN,
    "tabs": TABLE.replace(",", "\t"),
    "padding": TABLE.replace(",", " , "),
    "title and empty rows": "Devices, by name\n\n" + TABLE.replace("\n", "\n,,,\n\n"),
    "comments": TABLE + "# checked, twice\n",
    "headers": TABLE.replace("p_max_kw", "P max (kW)").replace("kind", " TYPE").replace("temp_min_c", "Temp Min °C"),
    "letter case": TABLE.replace("pv", "PV").replace("bc", "BC"),
    "bus with decimals": TABLE.replace(",7,", ",7.0,"),
    "units in cells": TABLE.replace("12.5", "12.5 kW").replace("0.6", "60%"),
    "absent values": TABLE.replace("12.5,,,", "12.5,NA,-,nan"),
    "short rows": TABLE.replace("12.5,,,", "12.5"),
    "row numbers": "\n".join([f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "remarks": "\n".join([f"{HEADER},Notes", *(f'{row},"new,\nor not"' for row in ROWS)]),
    "no-break space": TABLE.replace(" ", "\xa0"),
    "one line in another encoding": TABLE.encode() + "# café\n".encode("cp1252"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_ways_of_saving(read, content):
    assert read(content) == DEVICES


REFUSED = {
    "line 3, column energy_kwh: '4.000' is ambiguous": EUROPEAN.replace("4000", "4.000"),
    "'4,000' is ambiguous": TABLE.replace("4000", '"4,000"'),
    "'1.250' is ambiguous": "name;kind;bus;p_max_kw\na;pv;1;1.250",
    "line 4: '5' is under no header": TABLE.replace("19.5", "19,5"),
    "not in this column's unit": TABLE.replace("12.5", "12.5 MW"),
    "unknown column 'p_max_mw'; did you mean p_max_kw": TABLE.replace("p_max_kw", "p_max_mw"),
    "gives kind a second time": TABLE.replace("phase", "type"),
    "line 1: values above the header": "\n".join([ROWS[0], HEADER, *ROWS[1:]]),
    "line 2: a quote is not closed": f'{HEADER},notes\n{ROWS[0]},"new\n{ROWS[1]},\n',
    "line 2: 'MW' looks like units": f"{HEADER}\n,,,,MW\n{ROWS[0]}",
    "could be a device or a comment": TABLE.replace("b1", "# b1"),
    "soc_initial .* is below soc_min": TABLE.replace("0.6", "0.05"),
    "no rows below the header": HEADER,
    "no header row": "",
    "not a text file": b"\x89PNG\0\0\0\r",
    "not a readable workbook": b"PK\x03\x04 cut short",
    "limit of 10,000 rows": HEADER + "\nx,pv,1,a,1" * (MAX_DEVICES + 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


def test_every_problem_at_once(read):
    with pytest.raises(InputError) as caught:
        read(f"{HEADER}\na,pv,1,,5,10\na,storage,1,x,five\nc,wind,1,,5\n")
    places = [problem.split(": ")[0].split(", ", 1)[1] for problem in caught.value.problems]
    assert places == [
        "line 2, column energy_kwh",
        "line 3, column name",
        "line 3, column p_max_kw",
        "line 3, column phase",
        "line 3, column energy_kwh",
        "line 4, column kind",
    ]


def test_missing_and_oversized_files(tmp_path):
    (tmp_path / "Devices.csv").write_bytes(b" " * (2**20 + 1))
    with pytest.raises(InputError, match=r"did you mean Devices\.csv"):
        read_devices(tmp_path / "device.csv")
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_bytes(tmp_path / "Devices.csv", max_mb=1)


def test_workbook_with_a_title_and_merged_cells(read):
    rows = [
        ["Fleet"],
        [],
        ["name", "kind", "bus", "phase", "p_max_kw"],
        [1, "pv", 7.0, "b", 1.234],
        [2, "pv", 8, None, 2],
    ]
    devices = read(workbook(rows, lambda book: (book.active.merge_cells("D4:D5"), book.create_sheet("Notes"))))
    assert devices == (PV(name="1", bus="7", phase="b", p_max_kw=1.234), PV(name="2", bus="8", phase="b", p_max_kw=2))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda book: book.active.cell(2, 5, "=0.9"), "E2: the formula has no saved result"),
        (
            lambda book: book.active.cell(2, 3, date(2026, 3, 1)),
            "column bus: the spreadsheet turned this into the date",
        ),
        (lambda book: book.copy_worksheet(book.active), "could each be the table"),
    ],
)
def test_workbook_refusals(read, edit, message):
    with pytest.raises(InputError, match=message):
        read(workbook([["name", "kind", "bus", "p_max_kw", "power_factor"], ["a", "pv", 1, 5]], edit))


@given(st.lists(st.floats(1e-6, 1e7), min_size=1, max_size=5), st.sampled_from(",;\t"), st.sampled_from(".,"))
def test_ratings_survive_any_dialect(read, ratings_kw, delimiter, mark):
    ratings_kw, text = [0.5, *ratings_kw], io.StringIO()
    rows = [[f'a;b,"{i}"', "pv", i, repr(kw).replace(".", mark)] for i, kw in enumerate(ratings_kw)]
    csv.writer(text, delimiter=delimiter).writerows([["name", "kind", "bus", "p_max_kw"], *rows])
    assert [device.p_max_kw for device in read(text.getvalue())] == ratings_kw


@given(st.integers(0, len(TABLE)), st.binary(max_size=8))
def test_damage_never_crashes(read, at, junk):
    try:
        read(TABLE.encode()[:at] + junk + TABLE.encode()[at + 3 :])
    except InputError as error:
        assert "devices.csv" in str(error)
