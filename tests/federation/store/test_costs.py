"""Costs and savings, against small runs that are worked out by hand."""

import math

import numpy as np
import pytest

from tdflex.agents.messages.schema import Account, Accounts, Inventory, StepReport, SystemPeriod, Tally
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import FeederStep, StepRecord
from tdflex.federation.store.saving import saving

HALF_HOURS = load_scenario({"transmission": {"network": "a.m", "reserve_price": 4}, "time": {"step_minutes": 30}})
ONE_BATTERY = Inventory(
    step=0,
    devices=[{"name": "battery", "kind": "storage"}],
    initial_states=[1.0],
    nodes=[],
    distance_km=[],
    peak_load_mw=1,
    engine="none",
)


def account(**values):
    required = [name for name, field in Account.model_fields.items() if field.is_required()]
    return Account(**dict.fromkeys(required, 0.0) | values)


def step(cost_per_hour, price=20, stored_mwh=1.0, realized_mw=2.0, **more):
    """A step in which the one feeder is dispatched to draw 2 MW."""
    unused = dict.fromkeys(("v_pu", "loading_percent", "v_low_pu", "v_high_pu"))
    vectors = dict.fromkeys(("zeta", "load_levels", "p_mw"), np.zeros(1))
    report = StepReport(
        step=0, states=[stored_mwh], realized_mw=realized_mw, tally=Tally(), **unused, **vectors, **more
    )
    feeder = FeederStep(dispatch_mw=2, price_per_mwh=price, report=report)
    return StepRecord(step=0, time="", system=SystemPeriod(cost_per_hour=cost_per_hour), feeders={"west": feeder})


def ledger_of(*records):
    ledger = Ledger(HALF_HOURS, {"west": ONE_BATTERY})
    for record in records:
        ledger.add(record)
    return ledger


def ledger_costing(cost, standard_error):
    on_dispatch = account(p0_mw=2)
    error = account(wear=standard_error)
    accounts = Accounts(realized=on_dispatch, expected=on_dispatch, error=error, spread=account())
    return ledger_of(step(cost_per_hour=2 * cost, accounts=accounts))


def test_a_feeder_that_reports_no_accounts_is_costed_from_its_power_and_states():
    ledger = ledger_of(
        step(100, price=20, stored_mwh=0.9, realized_mw=2.5, reserve_mw=0.5),
        step(300, price=40, stored_mwh=0.6, realized_mw=1.0),
    )
    by_hand = {"generation": 200, "reserve": 1, "imbalance": 5 - 20, "wear": 0, "comfort": 0, "storage": 0.4 * 30}
    assert ledger.cost_parts(ledger, "realized") == pytest.approx(by_hand)
    assert ledger.cost_parts(ledger, "expected") == pytest.approx(by_hand)
    assert ledger.cost_parts(priced_by=ledger_of(step(0, price=50)))["storage"] == pytest.approx(0.4 * 50)


def test_the_expected_cost_and_its_variance_come_from_the_accounts():
    accounts = Accounts(
        realized=account(p0_mw=9, wear=9, comfort=9, gained_mwh=9),
        expected=account(p0_mw=2.2, wear=1, comfort=3, gained_mwh=0.5),
        error=account(p0_mw=0.1, wear=2, comfort=3, gained_mwh=0.1),
        spread=account(gained_mwh=0.3),
    )
    ledger = ledger_of(step(0, price=20, accounts=accounts), step(0, price=40, accounts=accounts))
    by_hand = {"generation": 0, "reserve": 0, "imbalance": 2 + 4, "wear": 2, "comfort": 6, "storage": -30}
    assert ledger.cost_parts(ledger, "expected") == pytest.approx(by_hand)
    # Imbalance, wear and comfort, the battery's spread at a price variance of 100, and its error at a price of 30.
    assert ledger.expected_cost_variance() == pytest.approx((1 + 4) + 2 * (4 + 9) + 18 + 18)


def test_the_standard_error_of_the_share_is_that_of_independent_draws():
    baselines = {"uncoordinated": ledger_costing(1000, 2), "centralized": ledger_costing(900, 1)}
    entry = saving(ledger_costing(925, 0.5), baselines, has_standard_error=True)
    coordinated, alone, central = np.random.default_rng(1).normal([925, 1000, 900], [0.5, 2, 1], (100_000, 3)).T
    drawn_percent = 100 * (alone - coordinated) / (alone - central)
    assert entry["share_percent"] == pytest.approx(75)
    assert entry["share_error_percent"] == pytest.approx(drawn_percent.std(), rel=0.01)


@pytest.mark.parametrize(("standard_errors", "has_share"), [(1.9, False), (2.1, True)])
def test_a_share_needs_central_control_to_save_two_standard_errors(standard_errors, has_share):
    central_cost = 1000 - standard_errors * math.hypot(3, 4)
    baselines = {"uncoordinated": ledger_costing(1000, 3), "centralized": ledger_costing(central_cost, 4)}
    entry = saving(ledger_costing(995, 1), baselines, has_standard_error=True)
    assert (entry["share_percent"] is not None) == has_share
    assert (entry["reason"] is None) == has_share
