"""Real processes, really killed."""

import json
import shutil
import signal
import subprocess
import time

import pytest

import tdflex
from tests.studies import finish, living, sets, start, tables, wait_until, write_study

LONG = sets("time.steps=2000")
ENDS_WITHIN = 10  # seconds: the product's promise, not a measure of speed


def underway(study, out, *more, steps=1):
    run = start("run", study, "--out", out, *more)
    wait_until(lambda: (out / "steps" / f"{steps - 1:06}.json").exists() or run.poll() is not None)
    return run, {child.name(): child for child in run.children(recursive=True)}


def failed_with(run, children, out, cause, status=1):
    _, err = finish(run, status, ENDS_WITHIN)
    summary = json.loads((out / "summary.json").read_text())
    assert cause in err and "Traceback" not in err
    assert summary["status"] == "failed" and cause in summary["error"]
    assert len((out / "steps.csv").read_text().splitlines()) == 1 + summary["steps"] == 1 + len(tdflex.load(out).steps)
    assert not living(children.values())
    return summary


@pytest.mark.parametrize("victim", ["aggregator-west", "broker", "tdflex-launcher"])
def test_a_killed_process_ends_the_run(study, tmp_path, victim):
    run, children = underway(study, tmp_path, *LONG)
    logged = ["aggregator-west", "broker", "feeder-west", "tdflex-recorder", "transmission"]
    assert sorted(children) == sorted([*logged, "tdflex-launcher"])
    for name in logged:
        assert f"started as process {children[name].pid}" in (tmp_path / "logs" / f"{name}.log").read_text()
    listening = [
        each.laddr.ip for child in children.values() for each in child.net_connections() if each.status == "LISTEN"
    ]
    assert set(listening) == {"127.0.0.1"}
    children[victim].kill()
    assert failed_with(run, children, tmp_path, f"{victim} was killed")["steps"] >= 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run(study, tmp_path, number):
    run, children = underway(study, tmp_path, *LONG)
    run.send_signal(number)
    failed_with(run, children, tmp_path, f"interrupted by {number.name}", 128 + number)


@pytest.mark.parametrize("victim", ["transmission", "aggregator-west", "feeder-west"])
def test_an_exception_in_a_federate_ends_the_run(study, tmp_path, victim):
    run, children = underway(study, tmp_path, *LONG)
    children[victim].suspend()
    shutil.rmtree(tmp_path / "checkpoints" / victim)
    (tmp_path / "checkpoints" / victim).write_text("a file where its folder was")
    children[victim].resume()
    failed_with(run, children, tmp_path, f"{victim} failed: ")


def test_a_federate_that_never_joins_is_named(study, tmp_path):
    run = start("run", study, "--out", tmp_path, "--join-timeout", 2, *sets("external=[transmission]"))
    children = wait_until(lambda: len(found := run.children(recursive=True)) == 5 and found)
    _, err = finish(run, 1)
    assert "transmission" in err.splitlines()[-1] and "did not join within 2 s" in err
    assert not living(children)


def test_a_pause_is_not_a_fault(study, tmp_path):
    run, children = underway(study, tmp_path, *sets("time.steps=8"))
    children["aggregator-west"].suspend()
    time.sleep(ENDS_WITHIN + 1)
    children["aggregator-west"].resume()
    assert "warning: aggregator-west has not answered for 4 s" in finish(run)[1]
    assert tdflex.load(tmp_path).summary["steps"] == 8


def test_a_paused_broker_gets_a_warning_after_the_silence_that_was_set(study, tmp_path):
    run, children = underway(study, tmp_path, *LONG, "--silence-timeout=1")
    children["broker"].suspend()
    assert any("warning: broker has not answered for 1 s" in line for line in run.stderr)
    children["broker"].kill()
    assert "continue with --resume" in finish(run, 1)[1]


def test_resuming_after_sigkill_gives_the_tables_of_an_unbroken_run(study, tmp_path, run_here, cli):
    keys = ["time.steps=30", "time.commit=2", "offer.shape=hull", "offer.anchors=3", "transmission.ramp_per_hour=0.05"]
    for steps, delay in ((1, 0), (4, 0.01), (9, 0.1)):  # inside a window, between two, and anywhere
        run, children = underway(study, tmp_path, "--resume", *sets(*keys), steps=steps)
        time.sleep(delay)
        run.kill()
        run.communicate()
        wait_until(lambda: not living(children.values()), ENDS_WITHIN)  # noqa: B023
        assert tdflex.load(tmp_path).summary["status"] == "failed"
    _, err = cli("run", study, "--out", tmp_path, "--resume", *sets(*keys, "uncertainty.delta=0.05"), status=2)
    assert "has changed in uncertainty.delta" in err
    resumed, unbroken = tdflex.run(study, tmp_path, overrides=keys, resume=True), run_here(study, *keys)
    assert tables(tmp_path) == tables(unbroken.path)
    assert resumed.summary["cost"] == unbroken.summary["cost"]


@pytest.mark.privileged
def test_a_full_disk_keeps_the_finished_steps(study, tmp_path, run_here):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=160k", "tmpfs", tmp_path], check=False).returncode:
        pytest.skip("cannot mount a small file system")
    try:
        _, err = finish(start("run", study, "--out", tmp_path, *sets("time.steps=40")), 1)
        assert "No space left" in err
        assert 0 < len(tdflex.load(tmp_path).steps) < 40
        subprocess.run(["mount", "-o", "remount,size=20m", tmp_path], check=True)
        finish(start("run", study, "--out", tmp_path, "--resume", "--in-process", *sets("time.steps=40")))
        assert tables(tmp_path) == tables(run_here(study, "time.steps=40").path)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_run_folder_is_never_overwritten_unasked(tmp_path, cli):
    study, out = write_study(tmp_path / "study"), tmp_path / "out"
    command = ["run", study, "--out", out, "--in-process", *sets("time.steps=1")]
    cli(*command)
    (out / "mine.txt").write_text("notes")
    before = tables(out)
    assert "already holds a run" in cli(*command, "--set=seed=2", status=2)[1]
    feeder = study.with_name("feeder.dss")
    feeder.write_text(feeder.read_text().replace("kw=600", "kw=500"))
    assert "has changed in feeders.0.network" in cli(*command, "--resume", status=2)[1]
    assert "has changed since the run" in cli("snapshot", out, "--step=0", "--out", tmp_path / "s.dss", status=2)[1]
    assert tables(out) == before
    cli(*command, "--overwrite")
    assert tables(out) != before and (out / "mine.txt").exists()
    (tmp_path / "steps").mkdir()
    assert "would overwrite steps" in cli("run", study, "--out", tmp_path, "--overwrite", status=2)[1]
