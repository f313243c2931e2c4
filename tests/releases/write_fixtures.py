"""Has an installed release write the files that every later one must open.

    python write_fixtures.py PATH/TO/THAT/RELEASE/bin/python FOLDER

The folder's `inputs` must be there. Paths become placeholders, and reports, figures and logs are left out.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE, PYTHON = "/FIXTURES", "/PYTHON"
LEFT_OUT = shutil.ignore_patterns("report.html", "logs", "*.pdf", "*.png", ".*")

PRICED_HULL = "--set=offer.shape=hull --set=transmission.reserve_price=5 --set=baselines=true"
IN_AC = "--set=offer.shape=hull --set=transmission.power_flow=ac --set=uncertainty.source_pu=0.01"
LOSSLESS = "--set=feeders.0.devices=inputs/lossless.csv"

# For each folder: the commands that run to their end, and by their --out those that are stopped after two steps.
FINISHED = {
    "format_1": (
        "run inputs/study.yaml --out complete --set offer.shape=hull --set baselines=true",
        "run inputs/study.yaml --out unbroken",
        "sweep inputs/study.yaml --out sweep --vary seed=1,2 --set time.steps=1",
        "runner inputs/study.yaml --out runner --listen 127.0.0.1:23404",
        "offer inputs/study.yaml --out offer.mat --save-problem problem.mat",
        "snapshot complete --step 2 --out snapshot.dss",
    ),
    "format_1_a9e0908": (
        "run inputs/study.yaml --out unbroken",
        f"run inputs/study.yaml --out unbroken_priced {PRICED_HULL}",
        f"run inputs/study.yaml --out unbroken_lossless {PRICED_HULL} {LOSSLESS}",
        f"run inputs/study.yaml --out unbroken_ac {IN_AC} {LOSSLESS}",
        "sweep inputs/study.yaml --out sweep --vary seed=1,2 --set time.steps=1",
        "offer inputs/study.yaml --out offer.mat --save-problem problem.mat",
        "offer problem.mat --shape hull --prices 20,60,30 --set transmission.reserve_price=5 --out hull.mat",
    ),
}
INTERRUPTED = {
    "format_1": {"interrupted": ""},
    "format_1_a9e0908": {
        "interrupted": "",
        "interrupted_priced": PRICED_HULL,
        "interrupted_lossless": f"{PRICED_HULL} {LOSSLESS}",
        "interrupted_ac": f"{IN_AC} {LOSSLESS}",
    },
}


def write(python, folder, name):
    def command(line):
        return [python, "-m", "tdflex", *line.split()]

    for line in FINISHED[name]:
        subprocess.run(command(line), cwd=folder, check=True)
    for out, keys in INTERRUPTED[name].items():
        run = subprocess.Popen(command(f"run inputs/study.yaml --out {out} --in-process {keys}"), cwd=folder)
        while not (folder / out / "steps/000001.json").exists():
            time.sleep(0.001)
        run.terminate()
        run.wait()
    for path in folder.rglob("*"):
        if path.suffix in (".yaml", ".json"):
            path.write_text(path.read_text().replace(str(folder), HERE).replace(str(Path(python).parents[1]), PYTHON))


if __name__ == "__main__":
    stored = Path(sys.argv[2])
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(stored / "inputs", Path(scratch) / "inputs")
        write(sys.argv[1], Path(scratch), stored.name)
        shutil.copytree(scratch, stored, ignore=LEFT_OUT, dirs_exist_ok=True)
