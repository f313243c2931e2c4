"""The files that a release wrote, copied to where a test can use them, and compared with today's."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import tdflex
from tests.releases.write_fixtures import HERE, PYTHON

TABLES = ("steps", "devices", "system")
ROUNDING = 1e-6  # the solvers stop at about 1e-8, and other machines add in another order


def copy_as_if_written_here(stored, folder):
    from helics.bin import BIN_DIR

    shutil.copytree(stored, folder, dirs_exist_ok=True)
    places = {
        HERE: folder,
        f"{PYTHON}/bin/python": sys.executable,
        f"{PYTHON}/lib/python3.11/site-packages/helics/install/bin": BIN_DIR,
    }
    for path in [*folder.rglob("*.yaml"), *folder.rglob("*.json")]:
        text = path.read_text()
        for placeholder, place in places.items():
            text = text.replace(placeholder, str(place))
        path.write_text(text)


def assert_holds(table, stored_csv, tolerance):
    """Every stored column is there with its values. Later releases may add columns."""
    stored = pd.read_csv(stored_csv, float_precision="round_trip")
    assert len(table) == len(stored) > 0
    for name, column in stored.items():
        if pd.api.types.is_numeric_dtype(column) and column.notna().any():
            np.testing.assert_allclose(table[name].astype(float), column, tolerance, tolerance, err_msg=name)
        else:
            assert table[name].fillna("").astype(str).tolist() == column.fillna("").tolist(), name


def assert_is_the_run(folder, stored, storage_cost=None):
    """The run in `folder` is complete, with the costs and the tables of the `stored` one and of its baselines.

    A `storage_cost` takes the place of that part of the stored coordinated cost.
    """
    summary = tdflex.load(folder).summary
    stored_summary = json.loads((stored / "summary.json").read_text())
    assert summary["status"] == "complete"
    if storage_cost is not None:
        stored_summary["cost"]["coordinated"] += storage_cost - stored_summary["cost_parts"]["coordinated"]["storage"]
    for scheme, cost in stored_summary["cost"].items():
        assert summary["cost"][scheme] == pytest.approx(cost, rel=ROUNDING), scheme
    for name in TABLES:
        for stored_csv in stored.rglob(f"{name}.csv"):
            assert_holds(pd.read_csv(folder / stored_csv.relative_to(stored)), stored_csv, ROUNDING)
