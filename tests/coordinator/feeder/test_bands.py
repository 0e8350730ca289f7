import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.feeder import build_feeder, ieee33, power_flow
from coordinator.feeder.bands import share_bands
from coordinator.feeder.flow import TOLERANCE_PU
from coordinator.feeder.ieee33 import ieee33_network
from coordinator.negotiation.admm import Market, Station, default_bands


def market(buses, limit_kw, scales, ratings_a=None):
    network = ieee33_network()
    lines = [
        one.model_copy(update={"max_current_a": (ratings_a or {}).get(one.to_bus)}) for one in network.lines
    ]
    feeder = build_feeder(network.model_copy(update={"lines": tuple(lines)}))
    stations = tuple(Station(str(number), bus, limit_kw, limit_kw) for number, bus in enumerate(buses))
    prices = np.ones(len(scales))
    return Market(feeder, np.arange(len(scales) + 1.0), np.array(scales), prices, prices, prices, stations)


def bands(market, import_kw):
    limits_kw = np.array(market.limits_kw)
    return share_bands(market, import_kw, 0 * limits_kw, limits_kw)


@given(st.integers(0, 10**6), st.sampled_from([200, 1500, 20_000]))
def test_every_corner_of_the_bands_is_safe_whatever_was_scheduled(seed, limit_kw):
    random = np.random.default_rng(seed)
    ratings_a = {3: 140.0, 19: 25.0, 10: 35.0} if seed % 2 else None
    case = market(random.integers(1, 34, 4), limit_kw, random.uniform(0, 0.66, 3), ratings_a)
    imports_kw, exports_kw = bands(case, random.uniform(-limit_kw, limit_kw, (4, 3)))
    assert min(imports_kw.min(), exports_kw.min()) >= 0
    assert max(imports_kw.max(), exports_kw.max()) <= limit_kw + 1e-9
    for corner in itertools.product([True, False], repeat=4):
        flow = case.flow(np.where(np.array(corner)[:, None], imports_kw, -exports_kw))
        assert flow.excess_pu.max() <= TOLERANCE_PU


def test_bands_hold_the_schedule_and_hand_out_the_headroom_evenly():
    case = market([18, 18, 18], 900, [0.4])
    schedule_kw = np.array([[200.0], [0.0], [0.0]])
    imports_kw, _ = bands(case, schedule_kw)
    shares = (imports_kw - schedule_kw) / (900 - schedule_kw)
    assert shares.min() > 0.02
    assert np.ptp(shares) < 1e-9
    assert case.flow(imports_kw).voltage_pu.min() == pytest.approx(0.94, abs=1e-3)


def test_a_bottleneck_for_imports_does_not_hold_back_exports():
    imports_kw, exports_kw = bands(market([18, 22, 25, 33], 600, [0.66]), np.zeros((4, 1)))
    assert imports_kw.max() < 300
    assert exports_kw == pytest.approx(600)


def test_a_weak_line_holds_back_only_the_stations_behind_it():
    imports_kw, _ = bands(market([22, 24], 500, [0.3], {19: 10.0}), np.zeros((2, 1)))
    assert 50 < imports_kw[0, 0] < 110
    assert imports_kw[1, 0] == pytest.approx(500)


def test_nothing_is_added_to_a_feeder_that_is_too_low_already():
    imports_kw, exports_kw = bands(market([18, 33], 300, [1.0]), np.full((2, 1), 100.0))
    assert imports_kw.max() < 0.1
    assert exports_kw == pytest.approx(300)


def test_default_bands_are_safe_at_the_least_and_the_greatest_load():
    feeder, stations = ieee33(), [Station("near", 2, 300, 300), Station("far", 18, 3000, 3000)]
    imports_kw, exports_kw = np.array(list(default_bands(feeder, stations, [0.2, 0.6]).values())).T
    for powers_kw in (imports_kw, -exports_kw):
        at_buses = feeder.at_buses(feeder.rows([2, 18]), powers_kw[:, None])
        assert -2e-3 < power_flow(feeder, np.array([0.2, 0.6]), at_buses).excess_pu.max() <= 0
