from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexcore.devices.base import Forecast
from flexcore.errors import InputError
from tdflex.feeders.engines import read_network
from tdflex.feeders.fleet.generated import generate_fleet
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.network import Site

SITES = [Site(str(i), "abc"[i % 3], 0.01 * (i + 1)) for i in range(40)]
SUMMER_C = np.array([22.0, 34.0])
PAPER = {"pv": 33, "storage": 28, "hvac": 5}


def fleet(counts=PAPER, size=1.0, sites=SITES, peak_mw=1.0, outdoor_c=SUMMER_C, seed=0):
    return generate_fleet(counts, size, sites, peak_mw, outdoor_c, np.random.default_rng(seed))


@pytest.mark.parametrize("peak_mw", [0.05, 40])
def test_sized_to_the_feeder(peak_mw):
    devices = fleet(size=2, peak_mw=peak_mw)
    for kind, share in {"pv": 0.5, "storage": 0.4, "hvac": 0.05}.items():
        ratings_kw = {device.name: device.p_max_kw for device in devices if device.kind == kind}
        assert list(ratings_kw) == [f"{kind}_{i + 1}" for i in range(PAPER[kind])]
        assert sum(ratings_kw.values()) == pytest.approx(2 * share * peak_mw * 1e3)
        assert 1 < max(ratings_kw.values()) / min(ratings_kw.values()) <= 3
    assert all(3 <= device.energy_kwh / device.p_max_kw <= 5 for device in devices if device.kind == "storage")


def test_no_device_is_too_large_for_its_site():
    network = read_network("pandapower:case33bw")
    far = [site for site in network.sites if site.bus == "17"]
    small, large = (
        generate_fleet({"pv": 1}, 1, far, mw, SUMMER_C, np.random.default_rng(0), network)[0] for mw in (1, 2)
    )
    assert small.bus == "17" != large.bus and large.p_max_kw == 1000
    grid, stated = network.connect([Connection("pv", large.bus, "abc", 0)]), np.ones(len(network.load_mw))
    before, after = (grid.engine_flow(stated, np.array([p_mw])).v_pu for p_mw in (0, 1.0))
    assert (after - before).max() < 0.05


def test_seeded_and_spread():
    assert fleet() == fleet() != fleet(seed=1)
    uses = Counter((device.bus, device.phase) for device in fleet())
    assert uses.keys() == {(site.bus, site.phase) for site in SITES}
    assert max(uses.values()) == 2


def test_sites_are_drawn_in_proportion_to_their_load():
    sites = [Site("small", "abc", 1), Site("large", "abc", 4), Site("idle", "abc", 0)]
    drawn = Counter(fleet({"pv": 1}, sites=sites, seed=seed)[0].bus for seed in range(400))
    assert drawn["idle"] == 0
    assert drawn["large"] == pytest.approx(320, abs=24)  # three standard deviations


def test_a_feeder_without_load_is_refused():
    with pytest.raises(InputError, match="no load"):
        fleet(sites=[])


@given(st.lists(st.floats(-40, 55), min_size=1, max_size=8), st.sampled_from([1 / 60, 0.25, 1, 24]))
def test_hvac_can_stay_in_its_band_from_anywhere_in_it(outdoor_c, hours):
    weather = Forecast(hours, np.zeros(len(outdoor_c)), np.array(outdoor_c))
    for device in fleet({"hvac": 3}, outdoor_c=weather.outdoor_c):
        dynamics = device.dynamics(weather)
        for t in range(len(outdoor_c)):
            for state in (dynamics.low, dynamics.high):
                reach = [dynamics.advance(state, p_mw, t) for p_mw in (0, device.p_max_kw / 1e3)]
                assert min(reach) < dynamics.high and max(reach) > dynamics.low
