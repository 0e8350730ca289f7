import json

import numpy as np
import pytest

from stationd.studies import routing, routing_city, routing_report
from stationd.studies.routing_game import PRICE_SHARES, settle_prices
from stationd.studies.routing_pools import Day, Rules
from stationd.studies.routing_world import Site


def test_a_small_town_end_to_end(monkeypatch, tmp_path):
    monkeypatch.setattr(routing_city, "REQUESTS", {"A": 160, "B": 150})
    monkeypatch.setattr(routing_city, "BAYS", dict.fromkeys(routing_city.BAYS, 2))
    result = routing.study(0, 1, variations=True)
    json.dumps(result, allow_nan=False)
    strategies = result["strategies"]
    assert set(strategies) == {"competing", "pooled", "federated", "best"}
    assert strategies["competing"]["served_share"] == strategies["pooled"]["served_share"] == 1
    assert strategies["best"]["max_wait_min"] <= 15
    assert strategies["best"]["mean_total_min"] < strategies["competing"]["mean_total_min"]
    assert result["steps"]["list_price"]["revenue"] == pytest.approx(
        strategies["pooled"]["revenue"], rel=0.03
    )
    assert result["weak_grid"]["best"]["mean_late_min"] < result["weak_grid"]["federated"]["mean_late_min"]
    routing_report.write_report(result, tmp_path / "out.html")
    assert "Ending the discounts" in (tmp_path / "out.html").read_text()


def test_the_world_keeps_the_promises_of_a_pool_and_never_shares_a_bay():
    drivers = [one for one in routing_city.draw_drivers(1) if one.operator == "A"][::4]
    trips = Day({name: Site(2, 125) for name in ("A1", "A2", "A3")}, Rules()).play(drivers)
    assert len(trips) == len(drivers)
    for trip in trips:
        assert trip.done and trip.arrival <= trip.start < trip.end <= trip.promised_end
        assert sum(o.station == trip.station and o.start <= trip.start < o.end for o in trips) <= 2


def test_the_price_game_tells_an_equilibrium_from_a_cycle():
    captive = np.array([[1.0, 9.0], [9.0, 1.0]])
    prices, settled = settle_prices(captive, np.ones((2, 2)), PRICE_SHARES)
    assert settled and prices.tolist() == [1, 1]
    # Each undercuts the other for the driver in the middle, until its own are worth more at full price.
    contested = np.vstack([captive, [[5.0, 5.01]]])
    assert not settle_prices(contested, np.array([[5.0, 5], [5, 5], [1, 1]]), PRICE_SHARES)[1]
