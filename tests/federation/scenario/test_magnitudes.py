"""`check` refuses values that the solvers cannot work with, and warns of baselines that cannot be compared."""

import json

import pytest

import tdflex
from flexcore.errors import InputError
from tests.studies import CASE, sets, taking_prices


@pytest.mark.parametrize(
    ("override", "key", "allowed"),
    [
        ("offer.tolerance_mw=1e30", "offer.tolerance_mw", "0 to 10000 MW"),
        ("transmission.reserve_price=1e30", "transmission.reserve_price", "0 to 1e+12"),
        # The dearest generator asks 2 x 2 x 10 + 40 = 80 at the case's 10 MW.
        ("transmission.reserve_price=1e11", "transmission.reserve_price", "0 to 8e+10"),
        ("transmission.load_scale=1e30", "transmission.load_scale", "0 to 1e+06"),
        ("feeders.0.load_scale=1e30", "feeders.0.load_scale", "0 to 1e+06"),
        ("feeders.0.devices={pv: 1, size: 1e30}", "feeders.0.devices.size", "0 to 10000"),
        ("transmission.prices={file: a.csv, scale: -1e30}", "transmission.prices.scale", "-1e+15 to 1e+15"),
    ],
)
def test_an_extreme_key_is_refused_with_its_range(study, cli, override, key, allowed):
    out, _ = cli("check", study, *sets(override), "--json", status=2)
    (problem,) = json.loads(out)["problems"]
    assert f"{key}: " in problem and f"outside {allowed}" in problem


@pytest.mark.parametrize(
    ("column", "prices", "forecast"), [("price", [30, -1e30] * 4, None), ("ahead", [30] * 8, [1e13] * 8)]
)
def test_an_absurd_price_in_a_file_is_refused(study, tmp_path, column, prices, forecast):
    with pytest.raises(InputError, match=rf"transmission.prices: .*column {column}: .* outside -1e\+12 to 1e\+12"):
        tdflex.check(taking_prices(study, tmp_path, prices, forecast))


@pytest.mark.parametrize(
    ("row", "absurd", "message"),
    [
        ("2 0 0 3 2 40 0;", "2 0 0 3 2 1e30 0;", "cost of gen 2.* is outside"),
        ("2 0 0 3 2 40 0;", "2 0 0 3 2 40 1e30;", "cost of gen 2.* is outside"),
        ("2 0 0 3 1 10 0;\n2 0 0 3 2 40 0;", "1 0 0 2 0 0 40 400;\n1 0 0 2 0 0 40 1e15;", "cost of gen 2.* is outside"),
        ("2 1 10 0", "2 1 1e30 0", r"load reaches .* outside -1e\+09 to 1e\+09 MW"),
    ],
)
def test_an_absurd_cost_or_load_in_a_case_is_refused(tmp_path, row, absurd, message):
    (tmp_path / "case.m").write_text(CASE.replace(row, absurd))
    with pytest.raises(InputError, match=message):
        tdflex.check({"transmission": {"network": tmp_path / "case.m"}})


def test_reserve_is_measured_against_the_price_of_energy_in_any_currency(study, tmp_path):
    def warns(price, reserve_price):
        scenario = taking_prices(study, tmp_path, [price] * 8)
        notes = tdflex.check(scenario, overrides={"transmission.reserve_price": reserve_price})["notes"]
        return any(note.startswith("transmission.reserve_price: it is over") for note in notes)

    assert not warns(2e10, 1e9)
    assert warns(50, 1e9)


@pytest.mark.parametrize(
    ("external", "baselines", "warned"),
    [
        ("transmission", "true", True),
        ("feeder-west", "[uncoordinated]", True),
        ("aggregator-west", "true", False),
        ("transmission", "false", False),
    ],
)
def test_baselines_beside_an_external_operator_or_feeder_are_warned_of(study, external, baselines, warned):
    notes = tdflex.check(study, overrides=[f"external=[{external}]", f"baselines={baselines}"])["notes"]
    assert any(external in note and "no saving will be given" in note for note in notes) == warned
