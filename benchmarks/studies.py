"""Whole studies, as ratios from one run: python -m benchmarks.studies [release] [tutorial] [year] [fleet] [substation]

`release` takes commit 6404f09 from this clone's history, and `year` needs Chromium.
"""

import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import tdflex
from benchmarks.guarantee import opendss
from benchmarks.runs import DOWNLOADS, TDFLEX, measure
from benchmarks.solver import Line, run_parts
from benchmarks.substation import NODES_PER_FEEDER, write_substation
from tdflex.report.verdict import faults

RELEASE = "6404f09"
TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


def installed_commit(commit: str, folder: Path) -> Path:
    """Where the package of a commit in this clone is installed, alone, so that both run on the same libraries."""
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "source", filter="data")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder / "package"]
    subprocess.run([*pip, folder / "source"], check=True)
    return folder / "package"


def release() -> Iterator[Line]:
    """The quicker of two runs of each, in turn."""
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), {"old": list[float](), "new": list[float]()}
        old = "env", f"PYTHONPATH={installed_commit(RELEASE, folder)}"
        for which, prefix in [("old", old), ("new", ())] * 2:
            out = "--out", str(folder / which), "--overwrite"
            seconds[which].append(measure(*prefix, *TDFLEX, "run", "rolling_day", "--set=time.steps=72", *out)[0])
        summaries = [json.loads((folder / which / "summary.json").read_text()) for which in seconds]
        assert not (folder / "old" / "series.csv").exists(), "the release has no such table, so it was not what ran"
    theirs, ours = (min(each) for each in seconds.values())
    yield (
        "rolling_day, 72 steps",
        f"{theirs / ours:.1f}x faster ({ours:.0f} s, {theirs:.0f} s)",
        "3x",
        theirs >= 3 * ours,
    )
    samples = [each["validation"]["samples"] for each in summaries]
    yield "its AC samples", "{:,} and {:,}".format(*samples), "the same", samples[0] == samples[1]
    print("seconds:", {task: round(each, 1) for task, each in summaries[1]["seconds"].items()})


def _tutorial_study(folder: Path) -> Path:
    for name, source in {"smard.csv": "smard", "prices.csv": "prices_de"}.items():
        shutil.copy(DOWNLOADS / source / "data.csv", folder / name)
    page = TUTORIAL.read_text(encoding="utf-8")
    (folder / "study.yaml").write_text(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[0])
    return folder / "study.yaml"


def tutorial() -> Iterator[Line]:
    """Its commands and its Python, word for word."""
    with tempfile.TemporaryDirectory() as name:
        folder = _tutorial_study(Path(name)).parent
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.DOTALL):
            commands = [[sys.executable, "-c", code]]
            if language == "sh":
                commands = [[*TDFLEX, *shlex.split(line)[1:]] for line in code.splitlines()]
            for command in commands:
                subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        missing = [each for each in ("noon.json", "day.pdf", "prices/sweep.pdf") if not (folder / each).exists()]
        yield "the tutorial's files", f"{len(missing)} missing", "none", not missing
        means = pd.read_csv(folder / "prices" / "means.csv")
        yield "its means", f"{len(means)} rows", "one for each of two prices", len(means) == 2


def year() -> Iterator[Line]:
    """The tutorial's study with the rolling baselines. It starts on 2 January, as its forecasts need a day before."""
    with tempfile.TemporaryDirectory() as folder:
        spent, scenario = [], str(_tutorial_study(Path(folder)))
        for days in (36, 365):
            keys = "--set=time.start=2024-01-02 00:00", f"--set=time.steps={24 * days}", "--set=baselines=true"
            spent.append(measure(*TDFLEX, "run", scenario, *keys, "--out", out := f"{folder}/{days}"))
        (short_s, short_mb), (long_s, long_mb) = spent
        figure = f"{long_s / short_s:.1f}x ({long_s:.0f} s, {short_s:.0f} s)"
        yield "a year against 36 days: time", figure, "12x", long_s <= 12 * short_s
        yield "and memory", f"{long_mb / short_mb:.2f}x ({long_mb:.0f} MB)", "1.5x", long_mb <= 1.5 * short_mb
        mb = (page := Path(out, "report.html")).stat().st_size / 1e6
        browser = ["chromium", "--headless", "--disable-background-networking", "--virtual-time-budget=20000"]
        browser += ["--no-sandbox"] * (os.geteuid() == 0) + ["--dump-dom", page.as_uri()]
        plots = subprocess.run(browser, capture_output=True, text=True, check=True).stdout.count(
            'class="plot-container'
        )
        yield "its report", f"{mb:.1f} MB, {plots} plots drawn in Chromium", "20 MB", mb < 20 and plots > 0
        started, run = time.perf_counter(), tdflex.load(out)
        rows = len(run.steps) + len(run.devices) + sum(len(each["steps"]) for each in run.references.values())
        seconds, found = time.perf_counter() - started, run.summary["validation"]
        yield "its tables", f"{rows:,} rows loaded in {seconds:.1f} s", "every step", len(run.steps) == 24 * 365
        print(f"covered {found['coverage']:.1%}; {faults(found) or 'no violation'}; saving {run.summary['saving']}")


def _offer_seconds(master: str, **keys: object) -> float:
    """Of the whole command, which reads the feeder too."""
    scenario, overrides = opendss(master, controls="active", **keys)
    return measure(*TDFLEX, "offer", scenario, *(f"--set={key}={value}" for key, value in overrides.items()))[0]


def fleet() -> Iterator[Line]:
    few, many = (
        _offer_seconds("ieee8500/Master-unbal.dss", devices={"pv": 25 * k, "storage": 21 * k, "hvac": 4 * k})
        for k in (1, 10)
    )
    yield "IEEE 8500, 500 devices against 50", f"{many / few:.1f}x ({many:.0f} s, {few:.0f} s)", "15x", many <= 15 * few


def substation() -> Iterator[Line]:
    """Its first offer, with the default fleet, and with one so large that voltage and loading limits bind."""
    with tempfile.TemporaryDirectory() as folder:
        scripts = [str(write_substation(Path(folder, f"{feeders}.dss"), feeders)) for feeders in (1, 6)]
        for name, keys in {"free": {}, "binding": {"devices.size": 6, "max_loading_percent": 100}}.items():
            small, large = (_offer_seconds(script, **keys) for script in scripts)
            figure = f"{large / small:.1f}x ({large:.0f} s, {small:.0f} s)"
            yield f"{6 * NODES_PER_FEEDER:,} nodes against a sixth, {name}", figure, "6x", large <= 6 * small


if __name__ == "__main__":
    run_parts(__doc__, release, tutorial, year, fleet, substation)
