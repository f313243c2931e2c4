"""The README's and the tutorial's commands, as they are printed there."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import tdflex
from tdflex.report.verdict import verdict
from tests.studies import finish, start

ROOT = Path(__file__).parents[2]


def blocks(page):
    """Each fenced block, with its language and the text before it."""
    return re.findall(r"(.*?)```(\w+)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_readmes_commands(tmp_path, monkeypatch):
    """Installing and testing are what .ci/run does with the README's own line; the rest runs here."""
    monkeypatch.chdir(tmp_path)
    steps = [step for _, _, code in blocks("README.md") for line in code.splitlines() for step in line.split(" && ")]
    (quickstart,) = [step for step in steps if not re.search("-m venv|pip install|-m pytest", step)]
    out, err = finish(start(*shlex.split(quickstart)[1:]))
    run = tdflex.load(out.split("Run folder: ")[1].strip())
    assert "Simulating: 12/12" in err and [finding.good for finding in verdict(run)] == [True, True, None]
    assert run.devices.query("step == 0")["kind"].value_counts().to_dict() == {"pv": 33, "storage": 28, "hvac": 5}


def test_the_tutorial_up_to_its_sweep(tmp_path, monkeypatch, cli, shared):
    """benchmarks.studies follows it to the end."""
    monkeypatch.chdir(tmp_path)
    for name, folder in {"smard.csv": "smard", "prices.csv": "prices_de"}.items():
        shutil.copy(shared / "data" / "downloads" / folder / "data.csv", name)
    for text, language, code in blocks("docs/tutorial.md"):
        if code.startswith("tdflex sweep"):
            break
        if language == "python":
            exec(code, {})
        elif language == "sh":
            for line in code.splitlines():
                words = shlex.split(line)[1:]
                if words[0] == "run":
                    finish(start(*words))  # quicker from its own process
                else:
                    cli(*words)
        else:
            Path(re.findall(r"Save this as `(.+?)`", text)[0]).write_text(code)
    run = tdflex.load("day")
    assert not run.steps.query("inside_set").filter(like="violations").any(axis=None)
    assert 0 < run.summary["saving"]["share_percent"] < 105 and run.summary["fallback_steps"] == 0
    assert run.summary["saving"]["basis"] == "realized" and 0 < run.summary["saving"]["share_of_best_percent"] < 101
    assert all(Path(name).exists() for name in ("noon.json", "day.pdf"))


def test_the_examples(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, more in {"one_offer": [], "reserve_price": ["5"]}.items():
        monkeypatch.setattr(sys, "argv", [name, str(study), *more])
        found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert "cooler, MW:" in capsys.readouterr().out and Path("reserve_price.png").exists()
    assert found["table"]["expected_coordinated"][0] < found["table"]["expected_uncoordinated"][0]


def test_links_within_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.+)", path.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor
