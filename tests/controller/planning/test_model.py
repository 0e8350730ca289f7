import math
from dataclasses import replace

import numpy as np
import pytest

from controller.planning.model import build, solve
from controller.planning.problem import Peak, Problem, Storage, Target, Vehicle
from tests.controller.planning.reference import reference_cost

BATTERY = Storage(40, 20, 0.9, 0.1, 0.9, soc_start=0.5, soc_end=0.5, wear_per_kwh=0.01)


def site(buy, vehicles=(), limit_kw=50.0, **more):
    ones = np.ones(len(buy))
    plain = Problem(
        ones, tuple(vehicles), np.array(buy, float), ones * 0, ones * limit_kw, ones * 50, ones * 0, ones * 0
    )
    return replace(
        plain, **{key: np.array(one, float) if isinstance(one, list) else one for key, one in more.items()}
    )


def random_problem(seed):
    random, slots = np.random.default_rng(seed), 12
    vehicles = []
    for number in range(8):
        first, need_kwh = int(random.integers(0, 9)), random.uniform(2, 25)
        gives = {"discharge_kw": 7.0, "spare_kwh": 5.0} if number % 3 == 0 else {}
        end = min(first + int(random.integers(1, 9)), slots)
        vehicles.append(
            Vehicle(str(number), first, end, 11, need_kwh, need_kwh + 5, loads=((number % 2, 1.45),), **gives)
        )
    buy = random.uniform(0.05, 0.4, slots)
    return site(
        buy,
        vehicles,
        limit_kw=random.uniform(15, 60),
        hours=random.choice([0.25, 0.5, 1.0], slots),
        sell_per_kwh=buy * random.uniform(0, 1, slots),
        load_kw=random.uniform(0, 10, slots),
        pv_kw=np.maximum(random.uniform(-20, 30, slots), 0),
        battery=BATTERY if seed % 2 else None,
        chargers=3 if seed % 3 == 0 else None,
        headroom=(20.0, 32.0),
        peaks=(Peak(np.arange(slots), 10.0, ((math.inf, 0.5),)),) if seed % 4 < 2 else (),
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_is_that_of_a_plain_cvxpy_model(seed):
    problem = random_problem(seed)
    solution = solve(problem)
    assert solution.cost == pytest.approx(reference_cost(problem), rel=1e-6, abs=1e-6)
    used_kw = problem.load_kw + solution.car_kw.sum(axis=0) + solution.charge_kw - solution.discharge_kw
    assert solution.import_kw + solution.pv_kw == pytest.approx(used_kw, abs=1e-6)


def test_an_impossible_need_gets_the_most_that_is_possible():
    solution = solve(
        site([0.2] * 3, [Vehicle("a", 0, 2, 11, 100, 100), Vehicle("gone", 2, 2, 11, 5, 5)], limit_kw=8)
    )
    assert solution.car_kw[0] == pytest.approx([8, 8, 0])
    assert solution.shortfall_kwh == pytest.approx([84, 5])


def test_a_building_above_the_limit_stops_the_cars_and_gets_the_battery():
    problem = site(
        [0.2] * 3, [Vehicle("a", 0, 1, 11, 10, 10)], limit_kw=30, load_kw=[60, 0, 0], battery=BATTERY
    )
    solution = solve(problem)
    assert solution.car_kw.sum() == pytest.approx(0)
    assert solution.import_kw[0] == pytest.approx(60 - 16 * 0.9)


def test_at_negative_prices_the_battery_runs_one_way_at_a_time():
    problem = site([-1.0] * 6, sell_per_kwh=[-1.0] * 6, battery=BATTERY)
    solution = solve(problem)
    assert np.minimum(solution.charge_kw, solution.discharge_kw).max() < 1e-6


def test_selling_above_the_buying_price_is_no_source_of_money():
    solution = solve(
        site([-0.1, 0.05], sell_per_kwh=[0.08, 0.08], pv_kw=[0, 10], export_limit_kw=[math.inf] * 2)
    )
    assert solution.import_kw == pytest.approx([0, -10])
    assert solution.cost == pytest.approx(-0.8)


def test_one_price_for_both_ways_needs_no_further_columns():
    assert build(site([0.1, 0.2], sell_per_kwh=[0.1, 0.2], pv_kw=[5, 5])).matrix.shape == (2, 4)


def test_a_discharging_car_keeps_its_floor_and_its_target():
    car = Vehicle("a", 0, 4, 10, need_kwh=12, room_kwh=12, discharge_kw=10, spare_kwh=4)
    solution = solve(site([1.0, 1.0, 0.1, 0.1], [car], load_kw=[20] * 4))
    assert solution.car_kw[0].cumsum()[[1, 3]] == pytest.approx([-4, 12])


def test_a_peak_is_the_mean_of_its_window():
    cars = [Vehicle("brief", 0, 1, 20, 10, 10)]
    solution = solve(site([0.1, 0.1], cars, peaks=(Peak(np.array([0, 0]), 0.0, ((math.inf, 1.0),)),)))
    assert solution.peak_kw == pytest.approx((5,))


def test_a_target_is_held_from_both_sides():
    target = Target(np.array([np.nan, 3, 9]), np.ones(3), np.ones(3))
    solution = solve(site([0.1, 0.05, 0.3], [Vehicle("a", 0, 3, 11, 20, 20)], targets=(target,)))
    assert solution.import_kw == pytest.approx([8, 3, 9])


def test_full_fairness_shares_by_urgency():
    cars = [Vehicle(name, 0, 2, 20, 40, 40, urgency=urgency) for name, urgency in (("a", 0.9), ("b", 0.3))]
    solution = solve(site([0.1, 0.2], cars, limit_kw=16, fairness=1.0))
    assert solution.car_kw == pytest.approx(np.array([[12, 12], [4, 4]]))
