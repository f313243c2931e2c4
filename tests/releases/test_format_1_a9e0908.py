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


def resume(cli, old, folder):
    assert tdflex.load(folder).summary["steps"] == 2
    keys = INTERRUPTED[STORED.name][folder].split()
    cli("run", "inputs/study.yaml", f"--out={folder}", "--resume", "--in-process", *keys)
    for name in ("steps/000000.json", "steps/000001.json"):  # it went on, and did not start again
        assert (old / folder / name).read_bytes() == (STORED / folder / name).read_bytes()
    return tdflex.load(folder)


def storage_cost_by_hand(run):
    """That release valued stored energy without its losses. Its recorded steps must be valued with them too."""
    gained_mwh = run.devices.query("device == 'big'")["state"].iloc[-1] - 1.2
    charged_mwh = run.devices.query("device == 'car'")["state"].iloc[-1] - 0.12
    worth_mwh = min(0.92 * gained_mwh, gained_mwh / 0.94) + charged_mwh / 0.9
    return -worth_mwh * run.steps["price_per_mwh"].mean()


@pytest.mark.parametrize("name", ["lossless", "ac"])
def test_an_interrupted_hull_resumes_to_the_tables_of_an_unbroken_one(old, cli, name):
    run = resume(cli, old, f"interrupted_{name}")
    assert_is_the_run(run.path, STORED / f"unbroken_{name}")


def test_an_interrupted_ellipsoid_of_lossy_devices_resumes_to_the_tables_of_an_unbroken_one(old, cli):
    run = resume(cli, old, "interrupted")
    assert_is_the_run(run.path, STORED / "unbroken", storage_cost_by_hand(run))


def test_an_interrupted_hull_of_lossy_devices_resumes_and_values_all_its_steps_alike(old, cli):
    """Its later anchors count the losses of stored energy, so they are not that release's."""
    run = resume(cli, old, "interrupted_priced")
    assert (run.summary["status"], run.summary["fallback_steps"]) == ("complete", 0)
    assert not run.steps.filter(like="violations").any(axis=None)
    assert run.summary["cost_parts"]["coordinated"]["storage"] == pytest.approx(storage_cost_by_hand(run), ROUNDING)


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
