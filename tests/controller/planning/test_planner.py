import pickle
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.ledger.quarter import Quarter
from controller.planning.planner import Planner
from controller.planning.situation import Agreement, Car, Situation, Visit
from controller.planning.solving import make_plan, problem_on
from controller.site.file import Site
from controller.site.limits import Cap, Cause, Goal, Reason
from drivers.series import Series

HOUR, DAY = 3600.0, 86_400.0
MONDAY = datetime(2025, 6, 2, tzinfo=UTC).timestamp()
NOW = MONDAY + 18 * HOUR
NIGHTS = {"price_per_kwh": 0.4, "periods": [{"from": "22:00", "to": "06:00", "price_per_kwh": 0.1}]}
BATTERY = {"capacity_kwh": 50, "power_kw": 25}
OPERATOR = Reason(Cause.GRID_OPERATOR, "task")


def planner(limit_kw=22, **sections):
    return Planner(Site.model_validate({"site": {"id": "s", "import_limit_kw": limit_kw}} | sections))


def car(name="a", kwh=None, hours=None, **more):
    departure = None if hours is None else NOW + hours * HOUR
    return Car(**{"id": name, "arrival": NOW, "max_kw": 11, "energy_kwh": kwh, "departure": departure} | more)


def sure(name, kwh, hours, **more):
    return car(name, kwh, hours, certain=True, **more)


def plan(by, *cars, now=NOW, **situation):
    made = make_plan(by.prepare(Situation(now, cars, **situation)))
    by.adopt(made)
    return made


def kwh(made, values, start=0, end=99):
    """The energy between two hours after now."""
    return float(values @ np.diff(np.clip(made.edges, NOW + start * HOUR, NOW + end * HOUR))) / HOUR


def hourly(*values, start=NOW):
    return Series(start + HOUR * np.arange(len(values) + 1), np.array(values, float))


def test_with_no_tariff_silent_cars_share_equally_and_nothing_is_held_back():
    directive = plan(planner(), car("a"), car("b", arrival=NOW - HOUR, delivered_kwh=9), car("c")).directive(
        NOW
    )
    assert directive.cars_kw is None and not directive.car_kw
    assert len(set(directive.rank.values())) == 1 and len(directive.rank) == 3


def test_on_a_flat_tariff_like_cars_charge_early_and_evenly():
    made = plan(planner(tariff={"price_per_kwh": 0.3}), *(sure(name, 20, 10) for name in "abc"))
    assert list(made.directive(NOW).car_kw.values()) == pytest.approx([22 / 3] * 3)
    assert made.directive(NOW).cars_kw is None


@pytest.mark.parametrize("certain", [True, False])
def test_a_car_waits_for_the_cheap_night_even_on_day_one(certain):
    made = plan(planner(tariff=NIGHTS), car("a", 30, 13, certain=certain))
    assert made.directive(NOW).cars_kw == 0 and made.directive(NOW).reason.cause is Cause.PRICE
    assert kwh(made, made.car_kw["a"], 4, 12) == pytest.approx(30)
    forecast = made.forecasts["a"]
    assert (forecast.energy_kwh, forecast.cost, forecast.shortfall) == (
        pytest.approx(30),
        pytest.approx(3),
        None,
    )
    assert forecast.done_at == NOW + 7 * HOUR
    assert made.directive(made.edges[-1]) is None


@pytest.mark.parametrize(
    "eager",
    [
        car(),
        car("a", 30, 13, charge_now=True),
        sure("a", 30, -1),
        car("a", 30, -1),
        sure("a", 5, 0.3, delivered_kwh=9),
    ],
    ids=["silent", "charge now", "outstays", "outstays a guess", "outdraws"],
)
def test_these_cars_do_not_wait(eager):
    made = plan(planner(tariff=NIGHTS), replace(eager, arrival=NOW - 2 * HOUR))
    assert made.directive(NOW).car_kw["a"] == pytest.approx(11)


def test_priority_decides_who_falls_short():
    made = plan(planner(11), sure("low", 20, 2), sure("high", 20, 2, priority=1))
    assert made.forecasts["high"].shortfall is None
    assert made.forecasts["low"].energy_kwh == pytest.approx(2)


def test_a_booked_car_has_power_kept_for_it():
    booked = sure("booked", 22, 6, arrival=NOW + 4 * HOUR)
    made = plan(planner(11, tariff=NIGHTS), sure("here", 22, 6), booked)
    assert kwh(made, made.car_kw["here"], 0, 4) == pytest.approx(22)
    assert made.forecasts["booked"].shortfall is None and "booked" not in made.directive(NOW).car_kw


GARAGE = Reason(Cause.CIRCUIT, "garage")


@pytest.mark.parametrize(
    ("limit_kw", "needy", "situation", "reason", "gets_kwh"),
    [
        (22, sure("a", 50, 2), {}, Reason(Cause.CHARGER), 22),
        (5, sure("a", 20, 2), {}, Reason(Cause.SITE), 10),
        (5, car("a", 20, 2), {}, Reason(Cause.SITE), 10),
        (22, sure("a", 20, 2, loads=((0, 2.0),)), {"headroom": ((GARAGE, 8.0),)}, GARAGE, 8),
        (22, sure("a", 20, 2), {"caps": (Cap(NOW + HOUR, NOW + DAY, OPERATOR, 3),)}, OPERATOR, 14),
    ],
)
def test_a_shortfall_has_its_reason(limit_kw, needy, situation, reason, gets_kwh):
    forecast = plan(planner(limit_kw), needy, **situation).forecasts["a"]
    assert (forecast.shortfall, forecast.done_at) == (reason, None)
    assert forecast.energy_kwh == pytest.approx(gets_kwh, abs=0.01)


def test_unpublished_prices_do_not_look_free():
    prices = hourly(*[0.3] * 24, 0.3, 0.3, 0.1, 0.1, start=NOW - DAY)
    made = plan(planner(), sure("a", 20, 12), series={"price": prices})
    assert kwh(made, made.car_kw["a"], 2, 4) == pytest.approx(20)


def test_pv_is_curtailed_while_exporting_costs_money():
    by = planner(tariff={"price_per_kwh": 0.3})
    assert plan(by, pv_kw=10, series={"export_price": hourly(-0.05)}).directive(NOW).export_kw == 0
    assert plan(by, pv_kw=10, series={"export_price": hourly(0.05)}).directive(NOW).export_kw is None


def test_the_battery_fills_at_night_and_follows_the_load_by_day():
    by = planner(60, tariff=NIGHTS, battery=BATTERY)
    made = plan(by, load_kw=8, battery_soc=0.9)
    assert made.battery_kw[0] == pytest.approx(-8) and made.directive(NOW).battery_kw is None
    assert kwh(made, made.battery_kw, 4, 12) > 30


def test_a_goal_is_prepared_for_held_and_not_followed_by_a_rebound():
    by = planner(100, tariff={"price_per_kwh": 0.3}, battery=BATTERY)
    by.learn_quarter(Quarter(NOW - 900, 30, 20, 10))
    cars = [sure(name, 50, 12) for name in "abcd"]
    goal = Goal(NOW + HOUR, NOW + 2 * HOUR, OPERATOR, import_kw=0, value_per_kwh=2)
    made = plan(by, *cars, load_kw=10, battery_soc=0.1, goals=(goal,))
    assert kwh(made, made.battery_kw, 0, 1) > 10
    during = made.directive(goal.start)
    assert (during.hold_import_kw, during.cars_kw, during.reason) == (
        pytest.approx(0),
        pytest.approx(0),
        OPERATOR,
    )
    after = plan(by, *cars, now=goal.end, load_kw=10, battery_soc=0.5)
    assert after.import_kw[0] <= 30 + 1e-6 and after.directive(goal.end).cars_kw <= 20 + 1e-6


def test_an_agreement_is_kept_unless_a_driver_would_suffer():
    agreement = Agreement(hourly(2, 2, 8, 8), hourly(0.2, 0.2, 0.21, 0.21))
    made = plan(planner(tariff=NIGHTS), sure("a", 20, 4.5), agreement=agreement)
    assert made.price_per_kwh[0] == pytest.approx(0.2)
    assert (made.directive(NOW).cars_kw, made.directive(NOW).reason.cause) == (pytest.approx(2), Cause.FEEDER)
    assert (
        plan(planner(tariff=NIGHTS), sure("a", 20, 2), agreement=agreement).forecasts["a"].shortfall is None
    )


def test_a_lent_battery_covers_the_dear_evening_and_is_full_in_time():
    made = plan(planner(tariff=NIGHTS), car("a", 10, 13, discharge_kw=11, spare_kwh=15), load_kw=6)
    assert kwh(made, made.car_kw["a"], 0, 4) == pytest.approx(-15)
    assert kwh(made, made.car_kw["a"]) == pytest.approx(10)


def teach(by, days=28, cars=1, hour=18, stay_h=13, kwh=10, **told):
    for day in range(-days, 0):
        for _ in range(cars):
            arrival = MONDAY + day * DAY + hour * HOUR
            stated = {"stated_kwh": 30, "stated_departure": arrival + 13 * HOUR} | told
            by.learn_visit(Visit(arrival, arrival + stay_h * HOUR, kwh, 11, True, **stated))


def test_a_driver_who_always_leaves_early_is_charged_at_once_and_others_still_wait():
    by = planner(tariff=NIGHTS)
    teach(by, stay_h=1, driver="hasty")
    teach(by, days=40, driver="steady")
    made = plan(by, car("hasty", 30, 13, driver="hasty"), car("steady", 30, 13, driver="steady"))
    assert made.directive(NOW).car_kw == {"hasty": pytest.approx(11), "steady": 0}
    # The plan counts on the usual 10 kWh, and the forecast still speaks of the 30 that were asked for.
    assert kwh(made, made.car_kw["steady"]) < 12
    assert made.forecasts["steady"].energy_kwh == pytest.approx(30)


def test_silent_drivers_wait_once_history_shows_that_they_stay():
    by = planner(tariff=NIGHTS)
    teach(by, cars=2, stated_kwh=None, stated_departure=None)
    assert plan(by, car()).directive(NOW).cars_kw == 0


def test_the_cars_that_usually_come_take_the_cheap_night_from_one_that_can_charge_now():
    by = planner(11, tariff=NIGHTS)
    teach(by, hour=22, stay_h=8, kwh=88)
    made = plan(by, sure("a", 22, 12))
    assert kwh(made, made.car_kw["a"], 0, 4) == pytest.approx(22)


def test_the_peak_is_learned_from_past_weeks_and_falls_with_the_days_left():
    by = planner(200, tariff=NIGHTS | {"demand_charge_per_kw": 12, "energy_value_per_kwh": 1})
    teach(by, cars=8, hour=8, stay_h=8, kwh=40)
    assert by.prepare(Situation(NOW, ())).unsolved_days
    assert plan(by, now=MONDAY + HOUR).peak_kw == pytest.approx(8 * 40 / 8, abs=1)
    assert not by.prepare(Situation(MONDAY + HOUR, ())).unsolved_days
    # A station that is new at the end of a month does not turn cars away for that.
    assert plan(by, now=MONDAY + 18 * DAY).peak_kw > 30
    by.learn_quarter(Quarter(MONDAY, 5, 5))
    # For one last day, 8 kWh at a margin of 0.60 do not pay for a kW.
    assert plan(by, now=MONDAY + 28 * DAY + HOUR).peak_kw == 0


def test_without_an_energy_value_a_stated_departure_is_worth_any_peak():
    by = planner(200, tariff={"price_per_kwh": 0.1, "demand_charge_per_kw": 500})
    made = plan(by, car("a", 30, 6))
    assert made.forecasts["a"].shortfall is None and made.peak_kw == pytest.approx(5)


def test_one_quiet_day_of_history_does_not_starve_a_busy_one():
    by = planner(200, tariff={"price_per_kwh": 0.1, "demand_charge_per_kw": 15, "energy_value_per_kwh": 0.3})
    by.learn_visit(Visit(NOW - 3 * DAY - 9 * HOUR, NOW - 3 * DAY, 5, 11, True))
    made = plan(by, *(sure(str(number), 20 + number, 5) for number in range(10)))
    assert not any(forecast.shortfall for forecast in made.forecasts.values())


def test_building_load_and_pv_are_forecast_from_past_days():
    by = planner(100)
    for quarter in range(-96 * 7, 0):
        hour = (18 + quarter / 4) % 24
        by.learn_quarter(
            Quarter(NOW + 900 * quarter, 0, 0, 40 if 8 <= hour < 17 else 5, 20 * (11 <= hour < 14))
        )
    made = plan(by, load_kw=5)
    noon, night = made.slot(NOW + 18 * HOUR), made.slot(NOW + 8 * HOUR)
    assert (made.load_kw[noon], made.load_kw[night], made.pv_kw[noon]) == pytest.approx((40, 5, 20))
    assert plan(by, load_kw=5, series={"load": hourly(70, start=NOW + 18 * HOUR)}).load_kw[noon] == 70


def test_the_problem_on_another_grid_has_the_cars_first_and_no_agreement():
    by = planner(tariff=NIGHTS)
    teach(by, hour=22)
    job = by.prepare(Situation(NOW, (sure("a", 20, 2),), agreement=Agreement(hourly(1), hourly(9))))
    edges = NOW + 1800 * np.arange(49)
    problem = problem_on(pickle.loads(pickle.dumps(job)), edges)
    assert (problem.vehicles[0].id, problem.vehicles[0].end_slot) == ("a", 4)
    assert sum(vehicle.need_kwh for vehicle in problem.vehicles[1:]) == pytest.approx(10)
    assert problem.buy_per_kwh[0] == pytest.approx(0.4) and not problem.targets
    assert len(problem_on(job, edges, expected=False).vehicles) == 1


def test_the_main_process_needs_no_solver():
    code = "import sys, controller.planning.planner; print([*{'scipy', 'highspy'} & {*sys.modules}])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


any_car = st.builds(
    Car,
    id=st.uuids().map(str),
    arrival=st.floats(NOW - 9 * DAY, NOW + 9 * DAY),
    max_kw=st.floats(0, 400),
    delivered_kwh=st.floats(-20, 200),
    energy_kwh=st.none() | st.floats(0, 1000),
    departure=st.none() | st.floats(NOW - DAY, NOW + 400 * DAY),
    certain=st.booleans(),
    priority=st.integers(-100, 100),
    charge_now=st.booleans(),
    discharge_kw=st.sampled_from([0, 0, 11]),
    spare_kwh=st.floats(0, 40),
)


@given(
    cars=st.lists(any_car, max_size=5),
    load_kw=st.floats(0, 80),
    soc=st.none() | st.floats(0, 1),
    fairness=st.sampled_from([0, 0.5, 1]),
    now=st.sampled_from([NOW, NOW + 899.999, NOW + 28.2 * DAY]),
)
def test_any_situation_gets_a_plan_within_the_limit(cars, load_kw, soc, fairness, now):
    tariff = NIGHTS | {"demand_charge_per_kw": 10}
    by = planner(50, tariff=tariff, battery=BATTERY, planner={"fairness": fairness})
    made = plan(by, *cars, now=now, load_kw=load_kw, battery_soc=soc)
    assert made.import_kw.max() <= max(50, load_kw) + 1e-5
    assert np.isfinite(list(made.directive(now).car_kw.values())).all()
    assert all(
        np.isfinite([one.energy_kwh, one.cost, one.departure]).all() for one in made.forecasts.values()
    )
