import json
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.studies import DEVICES

HOSTILE = "<a href='x'>east</a></script><img src=x onerror=alert(1)>"


def test_the_report_draws_every_plot_offline(study, run_here, cli):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    common = {"bus": 2, "network": str(study.with_name("feeder.dss"))}
    feeders = [{"name": "west", "devices": DEVICES, **common}, {"name": HOSTILE, "devices": DEVICES[:1], **common}]
    keys = ["time.start=2026-07-15 15:00", "offer.shape=hull", "offer.anchors=3", "baselines=true"]
    run = run_here(study, f"feeders={json.dumps(feeders)}", *keys)
    (run.path / "report.html").unlink()
    cli("report", run.path)
    complaints, requests, address = [], [], (run.path / "report.html").as_uri()
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"]).new_page()
        page.on("console", lambda message: complaints.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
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
    assert not complaints and requests == [address]
