"""External federates: the manual's examples, and others that linger, die or leave something out."""

import re
import shutil
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

import tdflex
from tdflex.agents.messages import schema
from tdflex.federation.wire.addresses import reserved
from tdflex.federation.wire.message_bus import LocalWire, MessageBus
from tdflex.federation.wire.topics import FeederTopics
from tdflex.report.verdict import verdict
from tests.studies import finish, sets, start, wait_until, write_study

ROOT = Path(__file__).parents[3]
EXAMPLES = ROOT / "examples" / "federates"


def test_a_federate_of_each_role_written_from_the_manual(tmp_path):
    roles = "operator", "aggregator", "feeder", "observer"
    externals = [start(tmp_path, program=[sys.executable, "-B", EXAMPLES / f"own_{role}.py"]) for role in roles]
    try:
        out, _ = finish(start("run", EXAMPLES / "study.yaml", "--out", tmp_path))
        *_, seen = (finish(external)[0] for external in externals)
    finally:
        for external in externals:
            if external.poll() is None:
                external.kill()
    run = tdflex.load(tmp_path)
    assert "delivered? Yes" in out and "break? No" in out
    assert not re.search(r"\bnan\b", out)  # though one tally has counts alone
    assert np.allclose(run.steps["realized_mw"], run.steps["dispatch_mw"], rtol=0, atol=3e-3)
    drawn_mw = run.steps.query("feeder == 'one'")["realized_mw"].tolist()
    assert [float(line.split()[1]) for line in seen.splitlines()] == drawn_mw
    assert drawn_mw[2] > 3.9177 > drawn_mw[1]  # it charges at the negative price

    # The feeder reported 0.91 p.u. and counted no violation. Under a tighter limit, its word is not taken for that.
    (kept := tmp_path / "scenario.yaml").write_text(kept.read_text().replace("- 0.9\n", "- 0.95\n"))
    assert verdict(tdflex.load(tmp_path))[1].answer.startswith("Yes: the realized voltages of feeder two")


def test_the_manual_names_every_field_of_every_message():
    manual = (ROOT / "docs" / "helics.md").read_text()
    records = [each for each in vars(schema).values() if isinstance(each, type) and issubclass(each, schema.Record)]
    assert [
        f"{each.__name__}.{name}" for each in records for name in each.model_fields if f"`{name}`" not in manual
    ] == []


def with_external_federate(study, out, name, body, *keys):
    script = f"import os, time\nfrom joining import joined\nwith joined({name!r}, [], []) as member:\n    {body}"
    run = start("run", study, "--out", out, "--silence-timeout=2", *sets("time.steps=2", *keys))
    wait_until(lambda: (out / "broker.json").exists() or run.poll() is not None)
    return run, start(out, program=[sys.executable, "-B", "-c", script], cwd=EXAMPLES)


def test_a_complete_run_lets_a_slower_observer_finish(study, tmp_path):
    body = "member.at(1, 100); time.sleep(3.5); member.at(9, 0); print('done')"
    run, external = with_external_federate(study, tmp_path, "slow", body, "observers=1")
    assert finish(external)[0] == "done\n"
    finish(run)


@pytest.mark.parametrize(("step", "status", "word"), [(0, 1, "error"), (1, 0, "warning")])
def test_a_dead_observer_is_named(study, tmp_path, step, status, word):
    run, external = with_external_federate(
        study, tmp_path, "frail", f"member.at({step}, 100); time.sleep(0.5); os._exit(9)", "observers=1"
    )
    finish(external, 9)
    assert re.search(f"{word}: .*lost frail: it has not answered for 2 s", finish(run, status, timeout=20)[1])
    assert tdflex.load(tmp_path).summary["steps"] == step + 1


def test_a_missing_publication_is_named(study, tmp_path):
    run, external = with_external_federate(
        study, tmp_path, "transmission", "member.at(0, 3)", "external=[transmission]"
    )
    _, err = finish(run, 1)
    external.kill(), external.communicate()
    assert "transmission does not publish transmission/" in err


def test_a_log_that_is_sent_in_some_windows_is_not_taken_for_the_others():
    bus, topic = MessageBus(None, LocalWire(), 60), FeederTopics("west").log
    assert bus.receive_if_sent(topic, 0) is None
    bus.send(topic, schema.OfferLog(step=1, fallback="last_plan"))
    assert bus.receive_if_sent(topic, 1).fallback == "last_plan"
    assert bus.receive_if_sent(topic, 2) is None


@pytest.mark.parametrize("above", [1, 5, 8])
def test_a_taken_port_is_named_at_once(above):
    with reserved(4) as address, socket.create_server((address.host, address.port + above)):
        listening = reserved(4, address)
        with pytest.raises(ValueError, match=f"port {address.port + above}: "), listening:
            pass


def test_a_run_that_moved_with_its_files_still_gives_snapshots(tmp_path, cli):
    before, after = tmp_path / "before", tmp_path / "after"
    cli("run", write_study(before), "--out", before / "run", "--in-process", *sets("time.steps=1"))
    cli("snapshot", before / "run", "--step=0", "--out", tmp_path / "first.dss")
    before.rename(after)
    cli("snapshot", after / "run", "--step=0", "--out", tmp_path / "second.dss")
    assert (tmp_path / "second.dss").read_text() == (tmp_path / "first.dss").read_text()
    shutil.move(after / "feeder.dss", after / "renamed.dss")
    assert "put its new path in" in cli("snapshot", after / "run", "--step=0", "--out", tmp_path / "x.dss", status=2)[1]
