"""docs/python.md, which is made from the docstrings."""

import runpy
from pathlib import Path

import pytest

import flexcore
import tdflex

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_reference.py"))


def test_the_reference_is_up_to_date_and_has_every_public_name():
    page = SCRIPT["PAGE"].read_text(encoding="utf-8")
    assert page == SCRIPT["reference"](), "run: python docs/make_reference.py"
    names = [f"{package.__name__}.{name}" for package in (tdflex, flexcore) for name in package.__all__]
    assert [name for name in [*names, *SCRIPT["MEMBERS"]] if f"### {name}\n" not in page] == []


@pytest.mark.parametrize("thing", [flexcore.write_offer, flexcore.Solver.solve, flexcore.InputError])
def test_a_public_name_without_a_docstring_stops_it(thing, monkeypatch):
    monkeypatch.setattr(thing, "__doc__", None)
    with pytest.raises(ValueError, match=f"{thing.__name__} has no docstring"):
        SCRIPT["reference"]()
