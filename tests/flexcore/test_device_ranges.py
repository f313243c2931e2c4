"""Device values that no solver can work with are refused, and those just inside the ranges are sensible."""

import numpy as np
import pytest
from pydantic import ValidationError

from flexcore.devices.base import Forecast
from flexcore.devices.kinds import KINDS
from flexcore.devices.storage import Storage
from tests.studies import MIXED

KEYS = {keys["kind"]: keys for keys in MIXED}
NUMERIC = [
    (kind, key)
    for kind, keys in KEYS.items()
    for key, value in KINDS[kind].model_validate(keys)
    if isinstance(value, float) or key == "kva"
]


def test_every_numeric_key_refuses_an_absurd_value():
    for kind, key in NUMERIC:
        for value in (1e30, -1e30):
            with pytest.raises(ValidationError, match=key):
                KINDS[kind].model_validate(KEYS[kind] | {key: value})


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("storage", {"energy_kwh": 1e30}, r"0 to 1e\+12"),
        ("heat_pump", {"loss_kw_per_c": 1e-30}, r"1e-09 to 1e\+09"),
        ("heat_pump", {"loss_kw_per_c": 1e-9, "capacity_kwh_per_c": 1e9}, r"time constant of 1e\+18 hours"),
    ],
)
def test_the_message_gives_the_range(kind, keys, words):
    with pytest.raises(ValidationError, match=words):
        KINDS[kind].model_validate(KEYS[kind] | keys)


def test_the_highest_rating_leaves_a_battery_all_of_its_energy():
    """It holds 1 MWh of 2, and may go down to 0.2."""
    cell = Storage(name="cell", bus="1", p_max_kw=500, charge_max_kw=1e9, energy_kwh=2000, soc_end_min=0.1)
    forecast = Forecast(1.0, np.zeros(2), np.zeros(2))
    power = cell.constraints(cell.initial_state, forecast).linear[0]
    assert (power.lower.tolist(), power.upper.tolist()) == (pytest.approx([-1, -1.5]), pytest.approx([0.5, 0.5]))
    assert cell.control_range(forecast).mean() == pytest.approx((0.5 - 2) / 2)  # where the network is linearised
