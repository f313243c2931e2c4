"""Has an installed release write the files that every later one must open.

    python write_fixtures.py PATH/TO/THAT/RELEASE/bin/python format_1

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


def write(python, folder):
    def command(line):
        return [python, "-m", "tdflex", *line.split()]

    for line in (
        "run inputs/study.yaml --out complete --set offer.shape=hull --set baselines=true",
        "run inputs/study.yaml --out unbroken",
        "sweep inputs/study.yaml --out sweep --vary seed=1,2 --set time.steps=1",
        "runner inputs/study.yaml --out runner --listen 127.0.0.1:23404",
        "offer inputs/study.yaml --out offer.mat --save-problem problem.mat",
        "snapshot complete --step 2 --out snapshot.dss",
    ):
        subprocess.run(command(line), cwd=folder, check=True)
    run = subprocess.Popen(command("run inputs/study.yaml --out interrupted --in-process"), cwd=folder)
    while not (folder / "interrupted/steps/000001.json").exists():
        time.sleep(0.001)
    run.terminate()
    run.wait()
    for path in folder.rglob("*"):
        if path.suffix in (".yaml", ".json"):
            path.write_text(path.read_text().replace(str(folder), HERE).replace(str(Path(python).parents[1]), PYTHON))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(Path(sys.argv[2]) / "inputs", Path(scratch) / "inputs")
        write(sys.argv[1], Path(scratch))
        shutil.copytree(scratch, sys.argv[2], ignore=LEFT_OUT, dirs_exist_ok=True)
