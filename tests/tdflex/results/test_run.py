import shutil

import numpy as np
import pandas as pd
import pytest

import tdflex
from tdflex.federation.store.run_folder import RunFolder

TABLES = ("steps", "devices", "system", "series")
ODD = ["feeders.0.name==1+1", "feeders.0.devices.0.name=NA", "feeders.0.devices.1.name='007'"]
AUTUMN = ["time.timezone=Europe/Berlin", "time.start=2026-10-25 01:00"]  # an hour comes twice


@pytest.fixture(scope="module")
def run(study, run_here):
    return run_here(study, "baselines=true", *ODD, *AUTUMN)


def test_tables_come_from_the_csv_files_unless_those_were_changed(run, tmp_path, monkeypatch):
    shutil.copytree(run.path, tmp_path, dirs_exist_ok=True)
    for name in TABLES:  # as a spreadsheet saves them
        pd.read_csv(tmp_path / f"{name}.csv").to_csv(tmp_path / f"{name}.csv", index=False, float_format="%.2f")
    from_steps = {name: getattr(tdflex.load(tmp_path), name) for name in TABLES}
    monkeypatch.delattr(RunFolder, "records")
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(tdflex.load(run.path), name), from_steps[name], check_exact=True)


def test_the_baselines_tables_add_up_to_their_costs(run):
    assert list(run.references) == ["uncoordinated", "centralized"]
    for name, tables in run.references.items():
        assert tables.system["cost_per_hour"].sum() == pytest.approx(run.summary["cost_parts"][name]["generation"])
        labels = ["step", "time", "feeder", "device", "kind"]
        pd.testing.assert_frame_equal(tables["devices"][labels], run.devices[labels])
        pd.testing.assert_frame_equal(tables.series, run.series)


def test_the_plot_shows_the_tables(run):
    figure = run.plot()
    lines = {line.get_label(): line.get_ydata()[:-1] for axes in figure.axes for line in axes.lines}
    assert np.array_equal(lines["dispatch"], run.steps["dispatch_mw"])
    assert np.array_equal(lines["central control"], run.references["centralized"].steps["realized_mw"])
    assert np.array_equal(lines["hvac"], -run.devices.query("kind == 'hvac'")["p_mw"])
    assert np.array_equal(lines["lowest"], run.steps["v_min_pu"])
    assert (lines["highest"] < run.steps["v_max_pu"]).all()  # at night the source's bus is highest, and is left out
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert len(run.plot(start="2026-10-25 03:00").axes[0].lines[0].get_ydata()) == 2
    with pytest.raises(ValueError, match="no finished step"):
        run.plot(end="2020-01-01")
