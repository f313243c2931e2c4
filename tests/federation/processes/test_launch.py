"""The one way to start federates, from callers that could not fork."""

import sys

import psutil
import pytest

import tdflex
from flexcore import InputError, TdflexError
from tdflex.studies import simulation
from tests.studies import finish, living, sets, start, tables, wait_until, write_study

SHORT = ["time.steps=1"]

UNTIDY = """
import os, sys, threading, helics, tdflex

print("top")
threading.Thread(target=threading.Event().wait, daemon=True).start()
os.register_at_fork(after_in_child=lambda: open(sys.argv[3], "w"))
tdflex.run(sys.argv[1], sys.argv[2], overrides=["time.steps=1"])
"""


@pytest.fixture(scope="module")
def expected(study, run_here):
    return tables(run_here(study, *SHORT).path)


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before


def test_a_script_with_threads_and_no_main_guard_is_neither_forked_nor_run_again(study, tmp_path, expected):
    (script := tmp_path / "script.py").write_text(UNTIDY)
    out, _ = finish(start(study, tmp_path / "run", tmp_path / "forked", program=(sys.executable, script)))
    assert out == "top\n" and not (tmp_path / "forked").exists()
    assert tables(tmp_path / "run") == expected


SPAWNING = """
import os, sys, tdflex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tdflex.federation.processes import launch
from tdflex.feeders.engines import read_network

launch.START_METHOD = "spawn"
os.environ["BEFORE"] = "1"
read_network(Path(sys.argv[1]).with_name("feeder.dss"))
os.environ.update({f"AFTER_{k}": "1" for k in range(500)})  # this moves the environment that OpenDSS remembers
ThreadPoolExecutor().submit(tdflex.run, sys.argv[1], sys.argv[2], overrides=["time.steps=1"]).result()
"""


def test_spawned_federates_give_the_same_tables_from_a_worker_thread(study, tmp_path, expected):
    finish(start(study, tmp_path, program=(sys.executable, "-c", SPAWNING)))
    assert tables(tmp_path) == expected


def test_bad_input_leaves_no_launcher(study, tmp_path):
    with pytest.raises(InputError, match="no live bus 7"):
        tdflex.run(study, tmp_path, overrides=["feeders.0.bus=7"])


def test_a_launcher_that_is_still_starting_ends_with_its_caller(study, tmp_path):
    run = start("run", study, "--out", tmp_path)
    children = wait_until(run.children)
    run.kill(), run.communicate()
    wait_until(lambda: not living(children), 10)


def test_federates_never_run_on_other_inputs_than_the_folder_records(tmp_path, monkeypatch):
    study = write_study(tmp_path / "study")
    feeder, edited = study.with_name("feeder.dss"), study.with_name("edited.dss")
    edited.write_text(feeder.read_text().replace("kw=600", "kw=500"))
    read_inputs = simulation.read_inputs

    def read_before_the_edit(scenario):
        other = scenario.feeders[0].model_copy(update={"network": str(edited)})
        inputs = read_inputs(scenario.model_copy(update={"feeders": (other,)}))
        edited.write_text(feeder.read_text())
        return inputs

    monkeypatch.setattr(simulation, "read_inputs", read_before_the_edit)
    with pytest.raises(TdflexError, match=r"feeders\.0\.network changed while the run was starting"):
        tdflex.run(study, tmp_path / "run", overrides=SHORT)


def test_baselines_beside_the_run_are_those_after_it_also_when_one_was_killed(study, tmp_path, run_here):
    keys = ["baselines=true", "time.steps=6"]
    run = start("run", study, "--out", tmp_path, *sets(*keys))
    wait_until((tmp_path / "logs" / "centralized.log").exists)
    children = {child.name(): child for child in run.children(recursive=True)}
    children["centralized"].kill()
    assert "centralized was killed" in finish(run, 1)[1] and not living(children.values())
    beside, after = tdflex.run(study, tmp_path, overrides=keys, resume=True), run_here(study, *keys)
    for part in ("", "references/uncoordinated", "references/centralized"):
        assert tables(beside.path / part) == tables(after.path / part)
    assert all(beside.summary[key] == after.summary[key] for key in ("cost", "saving", "references"))
