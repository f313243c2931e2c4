import gc
import logging
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.studies import write_study

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

gc.set_threshold(20_000)  # a full collection walks every library that any test has imported
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of some hundred processes would compile the source anew


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "problems").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("TDFLEX_NO_SKIPS") and not item.get_closest_marker("privileged"):
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def run_here(tmp_path_factory):
    """Runs a scenario in this process, which gives the same tables as HELICS and is quicker."""
    from tdflex.federation.processes.whole_run import RunOptions
    from tdflex.studies.simulation import execute

    def run(source, *overrides):
        return execute(source, tmp_path_factory.mktemp("run"), overrides, RunOptions(in_process=True), lambda *_: None)

    return run


@pytest.fixture
def cli(monkeypatch, capsys):
    """Calls the command in this process, and returns its standard output and error."""
    from tdflex.cli.commands import main

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["tdflex", *map(str, arguments)])
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        monkeypatch.setattr(os, "_exit", sys.exit)
        monkeypatch.setattr(logging.getLogger("tdflex"), "handlers", [])
        monkeypatch.setattr(logging.getLogger("tdflex"), "propagate", True)
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, f"{out}\n{err}"
        return out, err

    return call
