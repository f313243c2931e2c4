"""Loading a year of quarter-hours, against pandas doing the same: python -m benchmarks.series"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.layouts import clear_cache
from tdflex.feeders.series.reading import read_series

ZONE = "Europe/Berlin"
TARGET_RATIO = 2
GERMAN = "%d.%m.%Y %H:%M"


def write_year(folder: Path) -> dict[str, tuple[Path, dict, str]]:
    """Synthetic files by layout, each with the options and the date format that pandas needs for it."""
    starts = pd.date_range("2024-01-01", "2025-01-01", freq="15min", tz=ZONE, inclusive="left")
    ends = starts + pd.Timedelta(minutes=15)
    values = np.random.default_rng(1).uniform(500, 9000, (len(starts), 8)).round(2)
    wide = pd.DataFrame(values, columns=["load [MW]", *(f"other {i} [MW]" for i in range(7))])
    files = {
        "plain": (folder / "plain.csv", {}, "%Y-%m-%d %H:%M"),
        "SMARD": (folder / "smard.csv", {"sep": ";", "decimal": ",", "thousands": ".", "dtype": {0: str}}, GERMAN),
        "ENTSO-E": (folder / "entsoe.csv", {}, GERMAN),
    }
    wide.iloc[:, :3].set_index(starts.strftime("%Y-%m-%d %H:%M").rename("time")).to_csv(files["plain"][0])
    german = wide.map(lambda value: f"{value:,.2f}".translate(str.maketrans(",.", ".,")))
    times = [starts.strftime(GERMAN).rename("Datum von"), ends.strftime(GERMAN).rename("Datum bis")]
    german.set_index(times).to_csv(files["SMARD"][0], sep=";")
    intervals = (times[0] + " - " + times[1]).rename("Time (CET)")
    wide.iloc[:, :2].set_index(intervals).to_csv(files["ENTSO-E"][0], quoting=1)
    return files


def with_pandas(path: Path, options: dict, form: str) -> np.ndarray:
    table = pd.read_csv(path, **options)
    cells = table.iloc[:, 0]
    starts = pd.to_datetime(cells.str[:16] if len(cells[0]) > 16 else cells, format=form)
    index = pd.DatetimeIndex(starts).tz_localize(ZONE, ambiguous="infer")
    return table["load [MW]"].set_axis(index).resample("h").mean().to_numpy()


def with_tdflex(path: Path, stamps: list, fresh: bool) -> np.ndarray:
    if fresh:
        clear_cache()
    return read_series(SeriesKeys(file=str(path), column="load"), stamps, 60, len(stamps)).actual


def fastest(read: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        values = read()
        seconds.append(time.process_time() - start)
    return min(seconds), values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    stamps = list(pd.date_range("2024-01-01", periods=8784, freq="h", tz=ZoneInfo(ZONE)).to_pydatetime())
    print(f"layout    pandas ms  tdflex ms  ratio (target {TARGET_RATIO})  a further column, ms")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name, (path, options, form) in write_year(Path(folder)).items():
            theirs_s, expected = fastest(partial(with_pandas, path, options, form), repeats)
            ours_s, values = fastest(partial(with_tdflex, path, stamps, True), repeats)
            again_s, _ = fastest(partial(with_tdflex, path, stamps, False), repeats)
            np.testing.assert_allclose(values, expected, rtol=1e-12)
            worst = max(worst, ratio := ours_s / theirs_s)
            print(f"{name:8}  {1e3 * theirs_s:9.0f}  {1e3 * ours_s:9.0f}  {ratio:16.2f}  {1e3 * again_s:20.0f}")
    raise SystemExit(worst > TARGET_RATIO)


if __name__ == "__main__":
    main()
