"""Cars with odd habits, and whether each is willing to charge."""

import pytest

from tests.sim_hardware.equipment.bench import Bench
from tests.sim_hardware.rig import NOON


@pytest.mark.parametrize(
    ("car", "least_a", "drawn_a"),
    [
        ({}, 6, 6),
        ({"offset_a": 2.5}, 6, 3.5),
        ({"min_current_a": 9}, 9, 9),
        ({"min_current_a": 9, "offset_a": 3}, 9, 6),
        ({"min_current_a": 2}, 6, 6),
        ({"offset_a": 7}, 8, 1),
    ],
)
def test_a_car_draws_from_the_offer_that_it_is_willing_at(car, least_a, drawn_a):
    bench = Bench(car=car)
    bench.limit(least_a - 0.1)
    assert (bench.after(1), bench.connector.willing_a) == (0, least_a)
    bench.limit(least_a)
    assert bench.after(1) == drawn_a


def test_no_offer_helps_a_car_that_is_full_gone_or_needs_more_than_the_rating():
    assert Bench(car={"soc": 1}).connector.willing_a is None
    assert Bench(car={"min_current_a": 20}, spec={"max_current_a": 16}).connector.willing_a is None
    bench = Bench()
    bench.connector.unplug()
    assert bench.connector.willing_a is None


def test_a_car_on_dc_has_no_minimum_and_no_offset():
    bench = Bench(car={"min_current_a": 20, "offset_a": 3}, spec={"dc_kw": 50})
    bench.limit(690, unit="W")
    assert (bench.after(1), bench.connector.willing_a) == (1, 0)


def test_a_slow_starter_is_slow_after_each_pause_but_follows_changes_at_its_usual_pace():
    bench = Bench(car={"start_s": 40, "reaction_s": 2})
    for _ in range(2):
        assert (bench.after(39), bench.connector.status, bench.after(1)) == (0, "suspended_ev", 16)
        bench.limit(0)
        assert [bench.after(1), bench.after(1)] == [16, 0]
        bench.limit(16)


@pytest.mark.parametrize("useless_a", [0, 7])
@pytest.mark.parametrize("pause_s", [5, 1000])
def test_a_sleeping_car_wakes_only_when_an_offer_goes_and_comes_back(useless_a, pause_s):
    bench = Bench(car={"sleeps_after_s": 300, "min_current_a": 8, "reaction_s": 2})
    for waited_s, expected_a in ((299, 16), (300, 0)):
        bench.after(10)
        bench.limit(useless_a)
        bench.after(waited_s)
        bench.limit(16)
        assert bench.after(10) == expected_a
    bench.limit(32)
    assert (bench.after(3600), bench.connector.status, bench.connector.willing_a) == (0, "suspended_ev", 8)
    bench.limit(0)
    bench.after(pause_s)
    bench.limit(16)
    assert bench.after(2) == 16


def test_a_car_that_never_wakes_is_not_willing():
    bench = Bench("car_falls_asleep")
    bench.limit(0)
    bench.after(119)
    assert bench.connector.willing_a == 6
    bench.after(1)
    assert bench.connector.willing_a is None


@pytest.mark.parametrize("steps", [(7200,), (999, 1, 599, 1, 5600)])
def test_preheating_takes_power_that_does_not_reach_the_battery(steps):
    bench = Bench(car={"soc": 1, "preheat_at": NOON + 1000, "preheat_s": 600, "preheat_kw": 6.9})
    seen = [(bench.after(seconds), bench.connector.willing_a) for seconds in steps]
    if len(steps) > 1:
        assert seen == [(0, None), (10, 6), (10, 6), (0, None), (0, None)]
    assert (bench.connector.session.energy_kwh, bench.car.soc) == (pytest.approx(1.15), 1)


def test_a_paused_car_is_willing_while_it_wants_to_preheat():
    bench = Bench(car={"soc": 1, "preheat_at": NOON + 1000})
    bench.limit(0)
    assert (bench.after(1001), bench.connector.willing_a) == (0, 6)
    bench.limit(6)
    assert bench.after(1) == 6
