"""Runs that are longer than one HELICS broker can count."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdflex
from tdflex.federation.processes.whole_run import RunOptions
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.wire import segments
from tdflex.studies.simulation import execute
from tests.studies import interrupt_at, sets, tables


@given(steps=st.integers(1, 100_000), commit=st.integers(1, 48), flow=st.sampled_from(["dc", "ac"]), data=st.data())
def test_segments_are_whole_windows_that_a_broker_can_count(steps, commit, flow, data):
    keys = {"time.steps": steps, "time.horizon": commit, "time.commit": commit, "transmission.power_flow": flow}
    scenario = load_scenario("quickstart", keys)
    first = commit * data.draw(st.integers(0, (steps - 1) // commit))
    spans = segments.split_steps(scenario, first)
    assert [step for span in spans for step in span] == list(range(first, steps))
    assert all(span.start % commit == 0 and segments.fits_one_broker(scenario, len(span)) for span in spans)
    assert 2 * max(map(len, spans)) * (7 if flow == "dc" else 7 + 30 * 5) < 2**16


def test_a_resumed_run_in_several_segments_gives_the_tables_of_one(study, run_here, tmp_path, monkeypatch):
    keys = "time.steps=9", "time.commit=2", "offer.shape=hull", "offer.anchors=2", "baselines=true"
    with pytest.raises(KeyboardInterrupt):
        execute(study, tmp_path, keys, RunOptions(in_process=True), interrupt_at(3))
    monkeypatch.setattr(segments, "MAX_TIME_GRANTS", 14)
    assert len(segments.split_steps(load_scenario(study, keys), 2)) == 4
    run = tdflex.run(study, tmp_path, overrides=keys, resume=True)
    whole = run_here(study, *keys)
    assert tables(run.path) == tables(whole.path) and run.summary["cost"] == whole.summary["cost"]


@pytest.mark.parametrize(
    ("keys", "global_time"),
    [(["time.steps=200"], True), (["time.steps=8760"], False), (["time.steps=200", "observers=1"], False)],
)
def test_a_federation_that_must_stay_whole_has_no_count_to_run_out_of(study, tmp_path, cli, keys, global_time):
    cli("runner", study, "--out", tmp_path, *sets(*keys))
    broker = json.loads((tmp_path / "runner.json").read_text())["federates"][0]
    assert ("--globaltime" in broker["exec"]) == global_time
    assert segments.split_steps(load_scenario(study, [*keys, "observers=1", "time.steps=8760"]), 0) == [range(8760)]
