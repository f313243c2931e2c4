import re
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexcore.devices.kinds import KINDS
from flexcore.devices.storage import Storage
from flexcore.errors import InputError
from tdflex.federation.scenario import keys as schema
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Time
from tdflex.federation.scenario.loading import bundled_scenarios, dump_scenario, load_scenario

TEXT = """\
transmission:
  network: pandapower:case30
feeders:
  - name: Süd
    bus: 7
    network: grids/west.json
    devices: {pv: 3}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("scenarios").resolve()


@pytest.fixture(scope="module")
def load(folder):
    def load(text=TEXT, overrides=(), encoding="utf-8"):
        (folder / "study.yaml").write_bytes(text.encode(encoding))
        return load_scenario(folder / "study.yaml", overrides)

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(load, encoding):
    assert load(TEXT.replace("\n", "\r\n").replace("/", "\\"), encoding=encoding) == load()


def test_text_from_a_web_page(load):
    assert load(TEXT.replace(" ", "\xa0")) == load()


def test_values_mean_what_the_key_needs(load):
    extra = "seed: 010\nbaselines: yes\noffer: {gap: 1e-3, shape: Box}\nuncertainty: {samples: 1e3}\ntime:\n"
    scenario = load(TEXT.replace("Süd", "no") + extra)
    assert (scenario.feeders[0].name, scenario.seed, scenario.baselines) == ("no", 10, True)
    assert (scenario.offer.gap, scenario.offer.shape, scenario.uncertainty.samples) == (0.001, "box", 1000)
    assert scenario.time == Time()


def test_paths_start_from_the_file_and_overrides_from_here(load, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = load(overrides=["feeders.0.devices=fleet #1.csv", "transmission.load_profile=flat"])
    assert scenario.feeders[0].network == str(folder / "grids" / "west.json")
    assert scenario.feeders[0].devices == str(Path.cwd() / "fleet #1.csv")
    assert (scenario.transmission.network, scenario.transmission.load_profile) == ("pandapower:case30", "flat")
    assert load_scenario({"transmission": {"network": Path("a.m")}}).transmission.network == str(Path.cwd() / "a.m")


def test_overrides(load):
    feeder = load(overrides=["feeders.0.voltage_limits_pu=[0.9,1.1]", "feeders[0].devices.hvac=2"]).feeders[0]
    assert (feeder.voltage_limits_pu, feeder.devices) == ((0.9, 1.1), FleetCounts(pv=3, hvac=2))
    assert load(overrides=["feeders=[]"]).feeders == ()
    battery = Storage(name="b", bus="1", p_max_kw=1, energy_kwh=2)
    scenario = load(overrides={"seed": np.int64(4), "feeders.0.devices": [battery], "time.timezone": None})
    assert (scenario.seed, scenario.feeders[0].devices) == (4, (battery,))


def test_an_override_leaves_an_alias_alone(load):
    text = TEXT.replace("- name", "- &first\n    name") + "  - {<<: *first, name: east}\n"
    feeders = load(text, ["feeders.1.devices.pv=9"]).feeders
    assert [(feeder.name, feeder.devices.pv) for feeder in feeders] == [("Süd", 3), ("east", 9)]


def test_every_problem_at_once(load):
    text = TEXT.replace("bus: 7", "buss: 7") + "seed: 1\nseed: 2\ndelta: 0.1\ntime:\n  start: 9:00\n  commit: 5\n"
    with pytest.raises(InputError) as caught:
        load(text, ["offer.solvr=scs", "feeders.3.bus=1"])
    for expected in (
        "study.yaml, line 4: feeders.0.bus: is missing",
        "study.yaml, line 5: feeders.0.buss: unknown key; did you mean bus?",
        "study.yaml, line 9: the key 'seed' is already on line 8",
        "study.yaml, line 10: delta: unknown key here; it belongs under uncertainty",
        "study.yaml, line 12: time.start: '9:00' needs a date",
        "study.yaml, line 13: time.commit: 5 is more than time.horizon (4)",
        "override: offer.solvr: unknown key; did you mean solver?",
        "override feeders.3.bus: feeders is a list of 1",
    ):
        assert expected in str(caught.value)
    assert len(caught.value.problems) == 8


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(40))
REFUSED = {
    "line 2: YAML does not allow a tab": TEXT.replace("  network: p", "\tnetwork: p"),
    "counting aliases": BOMB,
    "nested deeper": "a: " + "[" * 50 + "]" * 50,
    "tag .* is not allowed": "seed: !!python/name:math.pi",
    "second document": TEXT + "---\nseed: 2",
    "not a scenario": "",
    "control character": TEXT.replace("grids/west.json", '"grids\\new.json"'),
    "step_minutes: '1:00' should be a valid integer": TEXT + "time: {step_minutes: 1:00}",
    "steps: '1.000' is ambiguous": TEXT + "time: {steps: 1.000}",
    "'01/02/2026' is ambiguous": TEXT + "time: {start: 01/02/2026}",
    "did you mean Europe/Berlin": TEXT + "time: {timezone: Europe/Berln}",
    "skip or repeat": TEXT + "time: {start: 2026-10-25 02:30, timezone: Europe/Berlin}",
    "horizon: '673' should be less than or equal to 672": TEXT + "time: {horizon: 673}",
    "delta: '0,1' should be a valid number": TEXT + "uncertainty:\n  delta: 0,1",
    "delta: has no value": TEXT + "uncertainty:\n  delta:",
    "'inf' should be a finite number": TEXT + "offer: {tolerance_mw: inf}",
    "only for the ellipsoid": TEXT + "offer: {shape: box, policy: quadratic}",
    "lower limit and then the upper": TEXT + "    voltage_limits_pu: [95, 105]",
    "feeders 0 and 1 have the same name": TEXT + "  - {name: SÜD, bus: 1, network: a.json, devices: a.csv}",
    "has 0 devices": TEXT.replace("pv: 3", "pv: 0"),
    "has 10,001 devices": TEXT.replace("pv: 3", "pv: 10001"),
    "devices.0.pmax_kw: unknown key; did you mean p_max_kw": TEXT.replace("{pv: 3}", "[{kind: PV, pmax_kw: 1}]"),
    "has 201 feeders": TEXT + "  - {}\n" * 200,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(load, message):
    with pytest.raises(InputError, match=message):
        load(REFUSED[message])


def test_periods_stay_even_across_a_clock_change():
    stamps = Time(start="2026-10-25 01:00", timezone="Europe/Berlin").stamps(4)
    assert [stamp.hour for stamp in stamps] == [1, 2, 2, 3]
    assert np.diff([stamp.timestamp() for stamp in stamps]).tolist() == [3600] * 3
    assert Time(start="2026-07-15 06:00Z", timezone="Europe/Berlin").stamps(1)[0].hour == 8
    assert Time(step_minutes=15).stamps(2)[1] == datetime(2026, 7, 15, 8, 15)


def test_bundled_scenarios_load():
    for name in bundled_scenarios():
        load_scenario(name)
    with pytest.raises(InputError, match="no such file or bundled scenario"):
        load_scenario("quickstrat")


NAMES = st.sampled_from(["no", "null", "~", "1e3", "a: b", "#", " x"]) | st.text(
    "aZ09 .:#-'\"\\ü電", min_size=1
).filter(str.strip)


@given(NAMES, st.floats(1e-9, 1e9), st.sampled_from(["2026-01-02 03:04", "2026-01-02T03:04-05:30"]))
def test_a_dump_loads_back_equal(load, name, p_max_kw, start):
    devices = [{"name": name, "kind": "hvac", "bus": "007", "p_max_kw": p_max_kw}]
    feeder = {"name": name, "bus": 1, "network": "a.json", "devices": devices}
    scenario = load(overrides={"feeders": [feeder], "time.start": start})
    assert load(dump_scenario(scenario)) == scenario


@given(st.integers(0, len(TEXT)), st.text("[]{}:,-&*!?|'\"\n\t \x01a1", max_size=5))
def test_damage_never_crashes(load, at, junk):
    try:
        load(TEXT[:at] + junk + TEXT[at + 2 :])
    except InputError as error:
        assert "study.yaml" in str(error)


def test_loading_a_scenario_imports_nothing_heavy():
    code = "import sys, tdflex.federation.scenario.loading\n"
    code += "sys.exit(' '.join({'pandas', 'pandapower'} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_manual_names_every_key():
    pages = (Path(__file__).parents[3] / "docs" / f"{page}.md" for page in ("scenarios", "series", "transmission"))
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    models = [model for model in (*vars(schema).values(), FleetCounts) if hasattr(model, "model_fields")]
    keys = {key for model in (*models, *KINDS.values()) for key in model.model_fields}
    assert keys <= set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
