"""Sweeps' numbers and figure, and a real Dask cluster on loopback."""

import json
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats

import tdflex
from flexcore import InputError
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.wire.addresses import reserved
from tdflex.feeders.engines import network_files
from tdflex.report.sweep_figure import draw_sweep
from tdflex.studies.in_memory import InputCopies
from tdflex.studies.sweeps import lines
from tdflex.studies.sweeps.axes import read_axes, seed_axis
from tdflex.studies.sweeps.bundles import content_of, pack, run_bundle
from tdflex.studies.sweeps.measures import MEASURES, means, measures
from tests.studies import FEEDER, finish, living, sets, start, tables, wait_until, write_study


def axes(vary):
    return read_axes(vary, InputCopies(Path))


def test_ranges_and_python_values_name_the_same_cases():
    spelled = ["seed=1..3,7", "baselines=true", "x=../a.csv,[1, 2]", "y=0.1"]
    given = {
        "seed": [*range(1, 4), np.int64(7)],
        "baselines": [True],
        "x": [Path("../a.csv"), (1, 2)],
        "y": np.array([0.1]),
    }
    assert axes(spelled) == axes(given) and axes(spelled)["seed"] == ["1", "2", "3", "7"]
    assert seed_axis(["feeders.0.devices.seed", "seed"]) == "seed"


@pytest.mark.parametrize(
    "vary", ["seed=3..1", "seed=1..", "x=0.1..0.3", "seed=1..99999999999", "seed", {"seed": 1}, {}]
)
def test_bad_axes_are_refused(vary):
    with pytest.raises(InputError, match="vary"):
        axes(vary)


def test_means_have_students_intervals_and_violations_are_marked(tmp_path):
    values = np.random.default_rng(1).normal(size=6)
    table = pd.DataFrame(
        {"shape": [*"aaaabb"], "status": ["complete"] * 5 + ["failed"], **dict.fromkeys(MEASURES, values)}
    )
    table = table.assign(violations=[0, 3, 0, 2, 0, None], fallback_steps=[0, 0, 0, 0, 1, None])
    found = means(table, ["shape"])
    expected = stats.ttest_1samp(values[:4], 0).confidence_interval(0.95)
    assert (found["saving_low"][0], found["saving_high"][0]) == pytest.approx(expected)
    assert found[["seeds", "failed", "violations"]].to_numpy().tolist() == [[4, 0, 5], [1, 1, 0]]
    _, _, several, one = lines.mean_lines(found, ["shape"], ["saving"], "seed")
    assert "±" in several and "±" not in one
    figure = draw_sweep(table, found, ["shape"], {"saving": "Saving"}, tmp_path / "sweep")
    marked = {line.get_label(): list(line.get_ydata()) for line in figure.axes[0].lines}
    assert marked["case with violations"] == [values[1], values[3]] and marked["case with fallbacks"] == [values[4]]


def test_a_sweep_prints_its_violations_and_compares_expected_costs(study, tmp_path, cli):
    keys = sets("time.steps=1", "time.horizon=2", "time.start=2026-07-15 15:00", "baselines=true", "offer.anchors=2")
    keys += sets("feeders.0.devices={pv: 1, storage: 1, size: 0.05}", "feeders.0.outside_limits=enforce")
    keys += sets("feeders.0.voltage_limits_pu=[1.015, 1.05]")  # which nothing can keep
    out, _ = cli("sweep", study, "--out", tmp_path, "--vary=offer.shape=box,hull", "--vary=seed=4..4", *keys)
    table, (header, first, *_) = pd.read_csv(tmp_path / "sweep.csv"), map(str.split, out.splitlines())
    assert dict(zip(header, first, strict=True)).items() >= {"violations": "10", "fallback_steps": "1"}.items()
    assert "20 of 20 samples broke a voltage limit" in out and "set feeders.0.devices.seed" in out
    assert "log_det_mean" not in header and "log det is not shown" in out
    expected = tdflex.load(tmp_path / table["folder"][0]).summary["saving"]["expected"]
    assert table["saving"][0] == pytest.approx(expected["uncoordinated"] - expected["coordinated"])


def test_a_single_point_has_no_log_det_to_average(study, run_here):
    pv = "feeders.0.devices=[{name: roof, kind: pv, bus: end, p_max_kw: 400}]"
    keys = pv, "uncertainty.delta=0", "time.horizon=1", "time.start=2026-07-15 04:00"
    dawn, night = run_here(study, *keys, "time.steps=5"), run_here(study, *keys, "time.steps=1")
    sun = dawn.series["pv"]
    assert 0 < (sun > 0).sum() < 5 and not dawn.summary["fallback_steps"]
    assert measures(dawn)["log_det_mean"] == pytest.approx(np.log(0.4 * sun[sun > 0] / 2).mean(), abs=0.05)
    assert measures(night)["log_det_mean"] is None


def scattered_study(folder):
    """Its feeder is in three folders, reached by a relative path in another letter case and by an absolute one."""
    study = write_study(folder)
    head, code, *rest = FEEDER.split("\n", 1)[1].splitlines(keepends=True)
    (folder.parent / "codes").mkdir()
    (folder.parent / "codes" / "Wire.dss").write_text(code)
    (folder.parent / "body.dss").write_text("".join(rest))
    (folder / "feeder.dss").write_text(
        f'Clear\n{head}Redirect ..\\CODES\\wire.dss\nRedirect "{folder.parent}/body.dss"\n'
    )
    (folder / "day.csv").write_text("time,load\n" + "".join(f"{hour:02}:00,{0.5 + hour / 100}\n" for hour in range(24)))
    return study, {"time.steps": 2, "feeders.0.profiles": {"load": {"file": str(folder / "day.csv")}}}


def test_a_bundle_runs_where_none_of_its_files_are(tmp_path):
    (home := tmp_path / "home").mkdir()
    bundle = pack(load_scenario(*scattered_study(home / "study")), network_files, content_of)
    shutil.rmtree(home)
    error, results = run_bundle(bundle)
    assert error == "" and b"steps/000001.json" in results


def test_a_dask_cluster_gives_the_local_table_though_a_worker_is_killed(tmp_path, cli):
    (study, keys), vary = scattered_study(tmp_path / "study"), {"seed": range(1, 4)}
    local = tdflex.sweep(study, vary, tmp_path / "local", overrides=keys)
    assert local["seed"].tolist() == [1, 2, 3] and local["cost_coordinated"].nunique() == 3
    dask, quiet = (
        [sys.executable, "-m", "dask"],
        ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
    )
    with reserved(1) as address:
        cluster = [start("scheduler", f"--port={address.port}", *quiet, program=dask, cwd=tmp_path)]
        for k in range(2):
            own = "--nthreads=1", "--no-nanny", f"--local-directory={tmp_path / f'worker{k}'}"
            cluster.append(start("worker", address, *own, *quiet, program=dask, cwd=tmp_path))
        command = ["sweep", study, "--vary=seed=1..3", "--out", tmp_path / "far", "--json"]
        command += sets(*(f"{key}={json.dumps(value)}" for key, value in keys.items()))
        try:
            sweep = start(*command, "--scheduler", address)
            victim = wait_until(lambda: next((each for each in cluster[1:] if each.children()), None))
            case = victim.children()
            victim.kill()
            assert json.loads(finish(sweep)[0])["ran"] == 3
            assert not living(case)
        finally:
            for each in cluster:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
                each.communicate()
    for name in ("sweep.csv", "means.csv"):
        assert (tmp_path / "far" / name).read_text() == (tmp_path / "local" / name).read_text()
    far, near = (tmp_path / where / local["folder"][0] for where in ("far", "local"))
    assert tables(far) == tables(near) and (far / "report.html").exists()
    assert (far / "scenario.yaml").read_text() == (near / "scenario.yaml").read_text()
    assert "tdflex-case" not in (far / "summary.json").read_text()
    assert json.loads(cli(*command)[0])["ran"] == 0
    cli("snapshot", far, "--step=1", "--out", tmp_path / "step.dss")
