from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.reading import read_series


@pytest.fixture(scope="session")
def periods():
    def periods(start, count, zone=None, minutes=60):
        first, steps = datetime.fromisoformat(start), [timedelta(minutes=minutes * k) for k in range(count)]
        if zone is None:
            return [first + step for step in steps]
        first = first.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
        return [(first + step).astimezone(ZoneInfo(zone)) for step in steps]

    return periods


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")

    def write(*lines, name="series.csv"):
        (folder / name).write_text("\n".join(lines), encoding="utf-8")
        return str(folder / name)

    return write


@pytest.fixture(scope="session")
def read(periods):
    def read(file, start, count, zone=None, minutes=60, required=None, history=0, **keys):
        stamps = periods(start, count, zone, minutes)
        return read_series(SeriesKeys(file=file, **keys), stamps, minutes, required or count, history)

    return read
