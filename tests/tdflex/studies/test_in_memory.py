"""Nets and tables in a mapping, against the same study in files."""

import json

import numpy as np
import pandapower.networks
import pandas as pd
import pytest

import tdflex
from flexcore import InputError
from tdflex.federation.processes.whole_run import RunOptions
from tdflex.studies.simulation import execute
from tests.studies import tables

DEVICES = [
    {"name": "roof", "kind": "pv", "bus": 17, "p_max_kw": 300.125},
    {"name": "cell", "kind": "storage", "bus": 12, "p_max_kw": 400.125, "energy_kwh": 1600},
]
LOAD = [0.512, 0.625, 0.734, 0.841]


def scenario(study, network, devices, profiles):
    feeder = {"name": "f", "bus": 2, "network": network, "devices": devices, "profiles": profiles}
    return {
        "time": {"steps": 2, "horizon": 2, "timezone": "Europe/Berlin"},
        "transmission": {"network": study.with_name("case.m")},
        "feeders": [{**feeder, "voltage_limits_pu": [0.9, 1.05]}],
        "uncertainty": {"samples": 3},
    }


@pytest.fixture
def mapping(study):
    load = pd.Series(LOAD, pd.date_range("2026-07-15 06:00", periods=4, freq="h", tz="UTC"))
    return scenario(study, pandapower.networks.case33bw(), pd.DataFrame(DEVICES).set_index("name"), {"load": load})


def test_a_run_keeps_copies_and_gives_the_tables_of_files(study, mapping, tmp_path, run_here, cli):
    (tmp_path / "day.csv").write_text(
        "time,load\n" + "".join(f"2026-07-15 {8 + k}:00,{x}\n" for k, x in enumerate(LOAD))
    )
    files = run_here(scenario(study, "pandapower:case33bw", DEVICES, tmp_path / "day.csv"))
    run = execute(mapping, tmp_path / "run", (), RunOptions(in_process=True), lambda *_: None)
    assert np.allclose(run.series["load_forecast"], LOAD[:2])
    pd.testing.assert_frame_equal(run.steps, files.steps, atol=1e-6)
    copies, before = sorted((run.path / "inputs").iterdir()), tables(run.path)
    assert [path.suffix for path in copies] == [".csv", ".json", ".csv"]

    for name in ("steps/000000.json", "steps/000001.json", "summary.json"):
        (run.path / name).unlink()
    assert tables(tdflex.run(mapping, run.path, resume=True).path) == before
    mapping["feeders"][0]["network"].load["p_mw"] *= 0.9
    with pytest.raises(InputError, match=r"has changed in feeders\.0\.network"):
        tdflex.run(mapping, run.path, resume=True)
    assert sorted((run.path / "inputs").iterdir()) == copies
    cli("snapshot", run.path.rename(tmp_path / "moved"), "--step=1", "--out", tmp_path / "step.json")


def test_a_sweep_varies_tables(study, tmp_path):
    days = [pd.DataFrame({"load": level}, pd.date_range("2026-07-15", periods=24, freq="h")) for level in (0.5, 0.6)]
    table = tdflex.sweep(study, {"feeders.0.profiles": days}, tmp_path, overrides={"time.steps": 1})
    found = [tdflex.load(tmp_path / folder).series["load_forecast"][0] for folder in table["folder"]]
    assert found == pytest.approx([0.5, 0.6])


def test_check_returns_what_the_command_prints_and_bad_input_leaves_nothing(study, mapping, tmp_path, cli):
    assert tdflex.check(study) == json.loads(cli("check", study, "--json")[0])
    assert tdflex.check(mapping)["feeders"]["f"]["storage_kwh"] == 1600
    with pytest.raises(InputError, match=r"feeders\.0\.devices-.*line 3.*energy_kwh"):
        tdflex.run(mapping, tmp_path / "run", overrides={"feeders.0.devices": pd.DataFrame(DEVICES).iloc[:, :4]})
    assert not (tmp_path / "run").exists()
