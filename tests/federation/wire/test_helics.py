"""Real brokers, and federates that are not ours."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import tdflex
from flexcore import TdflexError
from tdflex.agents.aggregator.agent import Aggregator
from tdflex.federation.scenario.inputs import make_feeder, make_transmission_agent, offer_rules, read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.wire.addresses import Address, broker_arguments, reserved
from tdflex.federation.wire.topics import FeederTopics
from tests.studies import finish, living, sets, start, tables, wait_until

ROOT, EXAMPLE = Path(__file__).parents[3], "transmission_federate.py"
FEDERATES = ["transmission", "aggregator-west", "feeder-west", "tdflex-recorder"]
KEY = {"HELICS_BROKER_KEY": "this-run"}


@pytest.fixture(scope="module")
def expected(study, run_here):
    return run_here(study)


def test_four_runs_at_once_agree_with_each_other_and_with_the_agents_alone(study, tmp_path, expected):
    (tmp_path / "agents.py").write_text("raise SystemExit('a file in the working directory was imported')")
    runs = [start("run", study, "--json", program=["tdflex"], cwd=tmp_path) for _ in range(4)]
    folders = {Path(json.loads(finish(run)[0])["folder"]) for run in runs}
    assert len(folders) == 4
    assert all(tables(folder) == tables(expected.path) for folder in folders)

    inputs, run = read_inputs(load_scenario(study)), tdflex.load(folders.pop())
    scenario, model = inputs.scenario, inputs.models["west"]
    feeder, aggregator = make_feeder(scenario, inputs.feeders[model.name]), Aggregator(model, offer_rules(scenario))
    operator = make_transmission_agent(scenario, inputs.system)
    for step in range(4):
        offer, _ = aggregator.offer(feeder.states(step), commit=1)
        aggregator.accept(operator.dispatch(step, {"west": offer}, commit=1)[0]["west"])
        report = feeder.apply(aggregator.setpoints(feeder.load_errors(step)))
        assert report.realized_mw == run.steps["realized_mw"][step]
        assert report.p_mw.tolist() == run.devices.query("step == @step")["p_mw"].tolist()


def test_helics_run_gives_the_same_tables_and_helics_recorder_captures_the_offers(study, tmp_path, expected, cli):
    cli("runner", study, "--out", tmp_path, *sets("observers=1"), "--silence-timeout=30")
    runner = json.loads((tmp_path / "runner.json").read_text())
    broker = runner["federates"][0]
    assert all("--silence-timeout=30" in each["exec"] for each in runner["federates"][1:])
    port = broker["exec"].split("--port=")[1].split()[0]
    command = f"helics_recorder --brokerport={port} --capture aggregator-west --stop 14400s --output captured.json"
    runner["federates"].append({**broker, "name": "listener", "exec": command})
    (tmp_path / "runner.json").write_text(json.dumps(runner))
    finish(start("run", "--path", tmp_path / "runner.json", program=["helics"]))
    assert tables(tmp_path / "run") == tables(expected.path)
    assert tdflex.load(tmp_path / "run").summary["status"] == "complete"
    assert "--resume" not in cli("run", study, "--out", tmp_path / "run", status=2)[1]
    again = "federate", study, "--name=tdflex-recorder", "--broker", f"127.0.0.1:{port}", "--out", tmp_path / "run"
    assert "move or delete it" in cli(*again, status=2)[1]
    points = json.loads((tmp_path / "captured.json").read_text())["points"]
    for name in ("e", "E"):
        captured = [json.loads(point["value"]) for point in points if point["key"] == f"aggregator-west/offer/{name}"]
        assert np.allclose(captured, [each.ravel() for each in expected.offers[name]], rtol=0, atol=1e-6)


def joined_by(study, out, keys, program, *arguments):
    run = start("run", study, "--out", out, *sets(*keys, "external=[transmission]"))
    wait_until((out / "broker.json").exists)
    broker = json.loads((out / "broker.json").read_text())
    return run, start(
        "--broker", broker["broker"], *arguments, program=program, env={"HELICS_BROKER_KEY": broker["key"]}
    )


# The first release's example must keep working as it is. While today's is the same file, one run serves both.
EXAMPLES = {
    path.read_text(): path for path in (ROOT / "examples" / EXAMPLE, ROOT / "tests/releases/format_1" / EXAMPLE)
}


@pytest.mark.parametrize("script", EXAMPLES.values(), ids=lambda path: path.parent.name)
def test_the_example_federate_gives_the_same_dispatch(study, tmp_path, run_here, script):
    assert not {"tdflex", "federation", "agents", "feeders", "flexcore"} & {
        line.split()[1].split(".")[0] for line in script.read_text().splitlines() if line.startswith(("import", "from"))
    }
    keys = ["transmission.network=pandapower:case30", "transmission.load_profile=flat", "feeders.0.bus=24"]
    keys.append("feeders.0.voltage_limits_pu=[0.9, 1.1]")
    run, example = joined_by(study, tmp_path, keys, [sys.executable, script], "--feeder=west=24", "--steps=4")
    ours = run_here(study, *keys)
    finish(example), finish(run)
    theirs = tdflex.load(tmp_path)
    for column in ("dispatch_mw", "price_per_mwh"):
        assert np.allclose(theirs.steps[column], ours.steps[column], rtol=0, atol=1e-4)
    assert theirs.summary["cost"]["coordinated"] == pytest.approx(ours.summary["cost"]["coordinated"], rel=1e-7)


def test_a_killed_external_federate_is_noticed(study, tmp_path):
    keys, program = ["time.steps=2000"], [sys.executable, "-m", "tdflex", "federate", study, "--name=transmission"]
    run, external = joined_by(study, tmp_path, keys, program, *sets(*keys))
    wait_until((tmp_path / "steps").exists)
    children = run.children(recursive=True)
    external.kill(), external.communicate()
    _, err = finish(run, 1, timeout=10)
    assert "lost transmission" in err and "The finished steps" in err and "--resume" not in err
    assert not living(children)


@contextmanager
def broker_at(address, prefix=()):
    from helics.bin import BIN_DIR

    broker = start(*broker_arguments(address, 4), program=[*prefix, Path(BIN_DIR) / "helics_broker"], env=KEY)
    try:
        yield broker
    finally:
        broker.kill(), broker.communicate()


def federate(study, name, address, *more, prefix=(), key=KEY):
    program = [*prefix, sys.executable, "-m", "tdflex"]
    return start("federate", study, "--name", name, "--broker", address, *more, program=program, env=key)


def test_a_stranger_is_turned_away_and_federates_do_not_outlive_their_broker(study, tmp_path):
    with reserved(5) as address, broker_at(address) as broker:
        stranger = federate(study, "transmission", address, key={"HELICS_BROKER_KEY": "another-run"})
        assert "did not let transmission join" in finish(stranger, 1)[1]
        ours = [federate(study, name, address, "--out", tmp_path, *sets("time.steps=2000")) for name in FEDERATES]
        wait_until((tmp_path / "steps").exists)
        broker.kill()
        wait_until(lambda: not living(ours), 10)
        assert all("broker" in finish(each, 1)[1] for each in ours)
    assert tdflex.load(tmp_path).summary["status"] == "failed"


@pytest.mark.privileged
def test_federates_in_separate_network_namespaces_give_the_same_tables(study, tmp_path, expected):
    def ip(*words, check=True):
        return subprocess.run(["ip", *words], check=check).returncode

    hub, *hosts = spaces = [f"tdflex-{os.getpid()}-{k}" for k in range(5)]
    try:
        if not shutil.which("ip") or any(ip("netns", "add", space, check=False) for space in spaces):
            pytest.skip("cannot make network namespaces")
        ip("-n", hub, "link", "add", "lan", "up", "type", "bridge")
        ip("-n", hub, "address", "add", "10.77.0.1/24", "dev", "lan")
        for k, host in enumerate(hosts, 2):
            ip(
                "-n",
                hub,
                "link",
                "add",
                f"port{k}",
                "up",
                "master",
                "lan",
                "type",
                "veth",
                "peer",
                "wire",
                "netns",
                host,
            )
            ip("-n", host, "address", "add", f"10.77.0.{k}/24", "dev", "wire")
            ip("-n", host, "link", "set", "wire", "up")
        for space in spaces:
            ip("-n", space, "link", "set", "lo", "up")
        with broker_at(address := Address("10.77.0.1", 23500), ["ip", "netns", "exec", hub]):
            running = [
                federate(study, name, address, "--out", tmp_path, prefix=["ip", "netns", "exec", host])
                for name, host in zip(FEDERATES, hosts, strict=True)
            ]
            for each in running:
                finish(each)
    finally:
        for space in spaces if shutil.which("ip") else ():
            ip("netns", "delete", space, check=False)
    assert tables(tmp_path) == tables(expected.path)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (None, "nothing was sent"),
        ("-1e49", "should be an object"),
        ("__import__('os')", "Invalid JSON"),
        ('{"step": 2, "p0_mw": [1], "price_per_mwh": [1]}', "stale, for step 2"),
        ('{"step": 3, "p0_mw": [NaN], "price_per_mwh": [1]}', "p0_mw: holds a value that is not finite"),
        ('{"step": 3, "p0_mw": [[1]], "price_per_mwh": [1]}', "p0_mw: must be a list of numbers"),
        ('{"step": 3, "p0_mw": ["1"], "price_per_mwh": [1]}', "p0_mw: must be a list of numbers"),
        ('{"step": 3, "p0_mw": [1]}', "price_per_mwh: Field required"),
        ('{"version": 2, "step": 3, "p0_mw": [1], "price_per_mwh": [1]}', "version"),
    ],
)
def test_a_bad_message_names_its_sender(text, fault):
    with pytest.raises(TdflexError, match=f"bad message from transmission .* in step 3: .*{fault}"):
        FeederTopics("west").dispatch.read(text, 3)


ROGUE = """
import json, sys, helics as h
init = "--brokerport=" + sys.argv[2].split(":")[1]
config = {"name": "transmission", "coreType": "zmq", "coreInitString": init}
federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
keys = "transmission/dispatch-west", "transmission/system"
dispatch, system = (h.helicsFederateRegisterGlobalTypePublication(federate, key, "string", "") for key in keys)
h.helicsFederateEnterExecutingMode(federate)
h.helicsFederateRequestTime(federate, 3)
if sys.argv[3]:
    h.helicsPublicationPublishString(dispatch, sys.argv[3])
h.helicsFederateDisconnect(federate)
"""


@pytest.mark.parametrize(
    ("message", "fault"),
    [
        ("", "nothing was sent"),
        ('{"step": 0, "p0_mw": [9, 9, 9], "price_per_mwh": [1, 1, 1]}', "lies outside the offer"),
    ],
)
def test_a_rogue_operator_ends_the_run(study, tmp_path, message, fault):
    run, rogue = joined_by(study, tmp_path, [], [sys.executable, "-c", ROGUE], message)
    _, err = finish(run, 1)
    rogue.kill(), rogue.communicate()  # it may still be waiting to take leave of the broker
    assert "bad message from transmission" in err and fault in err
