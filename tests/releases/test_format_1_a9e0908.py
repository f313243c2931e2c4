"""What release a9e0908 wrote still opens and resumes: measured series, lossy devices, priced hulls and AC coupling."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import tdflex
from tests.releases.stored import ROUNDING, TABLES, assert_holds, assert_is_the_run, copy_as_if_written_here
from tests.releases.write_fixtures import INTERRUPTED

STORED = Path(__file__).with_name("format_1_a9e0908")


@pytest.fixture
def old(tmp_path, monkeypatch):
    copy_as_if_written_here(STORED, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_run_with_baselines_loads_and_is_reported(old, cli):
    run = tdflex.load("unbroken_priced")
    stored = json.loads((STORED / "unbroken_priced/summary.json").read_text())
    assert run.summary["cost"] == stored["cost"]
    for name in TABLES:
        assert_holds(getattr(run, name), STORED / f"unbroken_priced/{name}.csv", 1e-12)
        for baseline in ("uncoordinated", "centralized"):
            stored_csv = STORED / f"unbroken_priced/references/{baseline}/{name}.csv"
            assert_holds(run.references[baseline][name], stored_csv, 1e-12)
    cli("report", "unbroken_priced")
    assert "west" in (old / "unbroken_priced/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("folder", "keys"), INTERRUPTED[STORED.name].items(), ids=list(INTERRUPTED[STORED.name]))
def test_an_interrupted_run_resumes_to_the_tables_of_an_unbroken_one(old, cli, folder, keys):
    assert tdflex.load(folder).summary["steps"] == 2
    cli("run", "inputs/study.yaml", f"--out={folder}", "--resume", "--in-process", *keys.split())
    assert_is_the_run(old / folder, STORED / folder.replace("interrupted", "unbroken"))
    for name in ("steps/000000.json", "steps/000001.json"):  # it went on, and did not start again
        assert (old / folder / name).read_bytes() == (STORED / folder / name).read_bytes()


def test_a_sweep_reuses_its_cases(old, cli):
    out, _ = cli("sweep", "inputs/study.yaml", "--out=sweep", "--vary=seed=1,2", "--set=time.steps=1", "--json")
    assert (json.loads(out)["ran"], json.loads(out)["failed"]) == (0, 0)
    assert_holds(pd.read_csv("sweep/sweep.csv"), STORED / "sweep/sweep.csv", 1e-12)


@pytest.mark.parametrize(
    ("stored_file", "command"),
    [
        ("offer.mat", "offer inputs/study.yaml"),
        ("hull.mat", "offer problem.mat --shape=hull --prices=20,60,30 --set=transmission.reserve_price=5"),
    ],
)
def test_an_offer_file_is_what_is_written_today(old, cli, stored_file, command):
    cli(*command.split(), "--out=today.mat")
    today = scipy.io.loadmat("today.mat")
    stored = {name: value for name, value in scipy.io.loadmat(stored_file).items() if not name.startswith("__")}
    for name, value in stored.items():
        assert (today[name].shape, today[name].dtype) == (value.shape, value.dtype), name
    for name in ("E", "e"):
        np.testing.assert_allclose(today[name], stored[name], atol=ROUNDING)
