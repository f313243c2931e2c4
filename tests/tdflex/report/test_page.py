import base64
import json
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import tdflex
from tdflex.federation.store.run_folder import Journal, RunFolder
from tdflex.report import page_timeline
from tdflex.report.page import write_report
from tests.studies import DEVICES, FEEDER

HOSTILE = "<a href='x'>east</a></script><img src=x onerror=alert(1)>"
MORE_DEVICES = [
    {
        "name": "car",
        "kind": "ev",
        "bus": "mid",
        "p_max_kw": 11,
        "energy_kwh": 60,
        "arrive": "09:00",
        "depart": "18:00",
        "soc_arrive": 0.3,
        "soc_depart": 0.8,
    },
    {
        "name": "pump",
        "kind": "heat_pump",
        "bus": "mid",
        "p_max_kw": 5,
        "loss_kw_per_c": 0.3,
        "capacity_kwh_per_c": 10,
        "cop": 3,
    },
]
REGULATOR = """New Transformer.boost phases=3 windings=2 buses=[mid held] kvs=[12.47 12.47] kvas=[3000 3000] xhl=0.1
New RegControl.boost transformer=boost winding=2 vreg=121 band=2 ptratio=60
New Line.second bus1=held"""
# The plots in which the toolbar lies on the legend, or some text reaches outside the plot.
UNTIDY = """[...document.querySelectorAll('.plot')].filter(plot => {
  const boxes = selector => [...plot.querySelectorAll(selector)]
    .map(each => each.getBoundingClientRect()).filter(box => box.width);
  const all = plot.getBoundingClientRect(), [bar] = boxes('.modebar');
  return boxes('.legendtext').some(box => box.right > bar.left && box.top < bar.bottom)
    || boxes('text').some(box => box.left < all.left - 1 || box.right > all.right + 1
      || box.top < all.top - 1 || box.bottom > all.bottom + 1);
}).map(plot => plot.previousElementSibling.textContent)"""


@contextmanager
def opened(path):
    """In Chromium, which must meet no error and fetch nothing."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    errors, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"]).new_page()
        page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield page
    assert not errors and [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def plotted(run):
    """The values of each trace over time, by its plot's title and its name."""
    found = re.findall(r'<script type="application/json">(.*?)</script>', (run.path / "report.html").read_text())
    return {
        (plot["title"], trace["name"]): np.frombuffer(base64.b64decode(trace["values"]), "<f4")
        for plot in map(json.loads, found)
        for trace in plot["data"]
        if "values" in trace
    }


def lengthened(run, steps, path):
    """A synthetic long run, which repeats the steps of a short one with the step's number as its dispatch."""
    short, folder = RunFolder(run.path), RunFolder(path)
    scenario, records = short.scenario(), list(short.records())
    scenario = scenario.model_copy(update={"time": scenario.time.model_copy(update={"steps": steps})})
    folder.create(scenario, {}, overwrite=False)
    (journal := Journal(folder, scenario)).begin(short.inventories())
    (path / "steps").mkdir()
    for step, time in enumerate(journal.times):
        record = records[step % len(records)]
        feeders = {name: each.model_copy(update={"dispatch_mw": step}) for name, each in record.feeders.items()}
        record = record.model_copy(update={"step": step, "time": time, "feeders": feeders})
        (path / "steps" / f"{step:06}.json").write_text(record.model_dump_json())
    journal.replay(tables=True)
    journal.summarise(None, tables=folder.table_digests())
    return tdflex.load(path)


@pytest.fixture(scope="module")
def rich(study, run_here, tmp_path_factory):
    network = tmp_path_factory.mktemp("regulated") / "feeder.dss"
    network.write_text(FEEDER.replace("New Line.second bus1=mid", REGULATOR).replace("pu=1.02", "pu=1.045"))
    keys = [f"feeders.0.network={network}", f"feeders.0.devices={json.dumps(DEVICES + MORE_DEVICES)}"]
    keys += ["offer.shape=hull", "offer.anchors=2"]
    return run_here(study, *keys, "time.start=2026-07-15 11:00", "transmission.reserve_price=0.01", "baselines=true")


def test_the_plots_agree_with_the_tables(rich):
    found, power = plotted(rich), rich.devices.groupby(["kind", "step"])["p_mw"].sum()
    for kind, name, sign in (("pv", "PV", 1), ("ev", "EVs", 1), ("heat_pump", "heat pumps", -1)):
        assert np.allclose(found["Power by device kind", name], sign * power[kind])
    assert np.allclose(found["Curtailment of PV", "curtailed"], 0.46 * rich.series["pv"] - power["pv"], atol=1e-6)
    states = rich.devices.set_index("device")["state"]
    assert np.allclose(found["Charge of EVs", "mean of 1"], states["car"] / 0.06 * 100)
    assert np.allclose(found["Indoor temperature with heat pumps", "mean of 1"], states["pump"])
    central = rich.references["centralized"].steps["realized_mw"]
    assert np.allclose(found["Offer, dispatch and realized power", "central control"], central)
    assert np.allclose(found["Reserve, and the error passed on", "reserve up"], rich.steps["reserve_mw"])
    (taps,) = (values for (title, _), values in found.items() if title == "Taps and capacitors")
    assert np.array_equal(np.abs(np.diff(taps)), rich.steps["tap_operations"][1:])
    highest = found["Voltages over all nodes and samples", "highest realized"]
    assert highest[0] < 1.044 < rich.steps["v_max_pu"][0]  # the source is at 1.045
    assert f"<td>{rich.system['congested'].max()}</td>" in (rich.path / "report.html").read_text()


def test_a_long_run_is_shown_by_the_day_until_one_is_chosen(rich, tmp_path, monkeypatch):
    run = lengthened(rich, 600, tmp_path)  # from 11:00 on the 15th
    dispatch = "document.querySelector('.plot').data.find(trace => trace.name == 'dispatch').y.slice(0, -1)"
    with opened(write_report(run)) as page:
        assert page.evaluate(dispatch)[:3] == [6, 24.5, 48.5]
        assert page.evaluate(UNTIDY) == []
        page.fill("#day", "2026-07-17")
        assert page.evaluate(dispatch) == list(range(37, 61))
        page.click("#earlier")
        assert page.evaluate(dispatch) == list(range(13, 37))
        page.click("#whole")
        page.locator(".plot").first.click()
        page.wait_for_function(f"() => {dispatch}.length == 24")
    monkeypatch.setattr(page_timeline, "MAX_VALUES", 5000)
    assert "each value covers" in write_report(run).read_text()
    found = plotted(run)
    assert sum(map(len, found.values())) <= 5000 + len(found)
    assert found["Offer, dispatch and realized power", "highest offered"].max() == pytest.approx(
        run.steps["offer_max_mw"].max()
    )


def test_the_report_draws_every_plot_offline(study, run_here, cli):
    common = {"bus": 2, "network": str(study.with_name("feeder.dss"))}
    feeders = [{"name": "west", "devices": DEVICES, **common}, {"name": HOSTILE, "devices": DEVICES[:1], **common}]
    keys = ["time.start=2026-07-15 15:00", "offer.shape=hull", "offer.anchors=3", "baselines=true"]
    run = run_here(study, f"feeders={json.dumps(feeders)}", *keys)
    (run.path / "report.html").unlink()
    cli("report", run.path)
    with opened(run.path / "report.html") as page:
        plots = page.locator(".plot").all()
        assert len(plots) >= 15
        for plot in plots:
            plot.locator(".js-line, .point").first.wait_for(state="attached")
            assert "(" in "".join(plot.locator(".xtitle, .ytitle").all_text_contents())  # a unit
        plots[0].hover()
        page.locator(".hoverlayer .legendtext", has_text="dispatch").wait_for()
        assert page.locator("#verdict").inner_text().startswith("Was the dispatch delivered?")
        assert (
            page.locator("h2", has_text=HOSTILE).count() == page.locator(".legendtext", has_text=HOSTILE).count() == 1
        )
        assert page.locator("a[href='x'], img").count() == 0
        assert "falls back" in page.inner_text("body")
        assert page.evaluate(UNTIDY) == []
