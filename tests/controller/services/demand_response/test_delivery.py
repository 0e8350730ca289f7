"""Goals and discharge, judged by the simulator's own meter and batteries."""

import random

import pytest

from sim_hardware.equipment.cars import Car
from tests.controller.services.demand_response.rig import BATTERY, DC, RECRUITMENT, TaskRig, lender


def errors(rig, task):
    """Of each minute, as shares of the goal."""
    target_kw = task.baseline_kw(task.start) + task.change_kw
    return [abs(kw - target_kw) / abs(task.change_kw) for kw in rig.minutes_kw(task.start, task.end)]


def test_a_battery_holds_a_goal_through_a_restless_load_and_the_settlement_is_the_meters():
    rig, draw = TaskRig(load_kw=30, battery=BATTERY), random.Random(1)
    rig.run(10)
    task = rig.submit(goal_kw=12, baseline_kw=30, after_s=110, lasts_s=900, subsidy_per_kwh=0.5)
    rig.run(20)
    assert (rig.report(task).feasible, rig.report(task).deliverable_kw) == (True, 12)
    for _ in range(35):
        rig.set_load(30 + draw.uniform(-3, 3))
        rig.run(30)
    assert max(errors(rig, task)) < 0.03
    outcome = rig.report(task).settlement
    assert outcome.import_kwh == pytest.approx(rig.mean_kw(task.start, task.end) / 4, rel=0.005)
    assert outcome.response_ratio == pytest.approx(1, abs=0.01)
    assert (outcome.held_share, outcome.income) == (1, pytest.approx(1.5, rel=0.01))


@pytest.mark.parametrize("kind", ["peak_shaving", "valley_filling"])
def test_cars_alone_follow_a_goal_and_are_still_charged(kind):
    rig = TaskRig(4, load_kw=10, site={"max_current_a": 100})
    cars = [Car(departure=rig.now.utc + 5 * 3600, soc=0.3, target_soc=0.8) for _ in range(4)]
    for number, car in enumerate(cars, 1):
        rig.plug(f"CP{number}", car)
    rig.run(60)
    task = rig.submit(kind=kind, goal_kw=15, baseline_kw=45, after_s=60, lasts_s=600)
    rig.run(300)
    rig.set_load(14)
    rig.run(5 * 3600)
    assert sorted(errors(rig, task))[-3] < 0.03
    assert rig.report(task).settlement.response_ratio == pytest.approx(1, abs=0.03)
    assert [car.soc for car in cars] == pytest.approx([0.8] * 4, abs=0.01)


def test_no_rebound_follows_a_goal_of_many_slots():
    rig = TaskRig(3, load_kw=30, battery=BATTERY)
    rig.run(3600)
    task = rig.submit(goal_kw=5, baseline_kw=30, lasts_s=600)
    rig.run(300)
    for number in (1, 2, 3):
        rig.plug(f"CP{number}", Car(departure=rig.now.utc + 6 * 3600, target_soc=0.5))
    before_kw = max(rig.minutes_kw(task.start - 3000, task.start))
    rig.run(3600)
    assert max(rig.minutes_kw(task.end, task.end + 3000)) <= before_kw + 1


@pytest.mark.parametrize("charger", [DC, {"version": "2.1"}], ids=["dc", "ac"])
def test_a_car_alone_holds_a_goal_by_discharging_and_still_leaves_charged(charger):
    rig = TaskRig([charger], load_kw=30)
    rig.floors["CP1"] = 0.3
    rig.plug("CP1", car := lender(rig.now.utc, soc=0.79))
    rig.run(600)
    task = rig.submit(goal_kw=15, baseline_kw=30, lasts_s=900)
    rig.run(420)
    rig.set_load(33)
    rig.run(6 * 3600)
    assert sorted(errors(rig, task))[-3] < 0.03
    assert rig.report(task).settlement.response_ratio == pytest.approx(1, abs=0.02)
    assert car.soc == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("charger", "floor", "changes"),
    [
        (DC, None, {}),
        (DC, 0.3, {"discharge_kw": 0}),
        (DC | {"version": "2.0.1"}, 0.3, {}),
        (DC, 0.8, {}),
        (DC, 0.3, {"hours": 0.4}),
    ],
    ids=["no consent", "car cannot", "charger cannot", "under its floor", "no time to spare"],
)
def test_a_car_does_not_discharge(charger, floor, changes):
    rig = TaskRig([charger], load_kw=30)
    rig.floors["CP1"] = floor
    rig.plug("CP1", lender(rig.now.utc, **changes))
    rig.run(10)
    task = rig.submit(goal_kw=15, baseline_kw=30, lasts_s=240, subsidy_per_kwh=1000)
    rig.run(30)
    assert rig.report(task).feasible is False
    rig.run(220)
    assert rig.world.connectors[0].export_register_kwh == 0


def test_discharge_ends_at_the_drivers_floor():
    rig, lowest = TaskRig([DC], load_kw=30), []
    rig.floors["CP1"] = 0.55
    rig.plug("CP1", car := lender(rig.now.utc))
    rig.on_step = lambda _: lowest.append(car.soc)
    rig.submit(goal_kw=25, baseline_kw=30, lasts_s=900)
    rig.run(900)
    assert 0.545 <= min(lowest) < 0.57


@pytest.mark.parametrize("kind", ["peak_shaving", "valley_filling"])
def test_recruits_deliver_what_the_site_cannot_and_are_paid(kind):
    rig = TaskRig([DC] * 8, load_kw=50, demand_response={"recruitment": RECRUITMENT}).with_neighbours()
    rig.run(20)
    task = rig.submit(
        kind=kind, goal_kw=40, baseline_kw=50, after_s=400, subsidy_per_kwh=2, penalty_per_kwh=1
    )
    rig.run(2300)
    outcome, recruits = rig.report(task).settlement, list(rig.recruiter.recruits.all.values())
    assert outcome.response_ratio == pytest.approx(1, abs=0.05)
    assert {one.state for one in recruits} == {"settled"}
    assert all(one.payment >= 5 * one.subsidy_per_kwh for one in recruits)
    assert outcome.paid_to_drivers == pytest.approx(sum(one.payment for one in recruits), abs=1e-3)
    assert sum(one.energy_kwh for one in recruits) == pytest.approx(outcome.response_kwh, rel=0.1)
    assert all(one.discharge_floor is None and not one.paused for one in rig.station.ledger.sessions(0))
    assert rig.world.monitor.violations == 0


def test_nobody_is_invited_while_the_battery_is_enough():
    rig = TaskRig([DC] * 2, load_kw=50, battery=BATTERY, demand_response={"recruitment": RECRUITMENT})
    rig.run(20)
    rig.submit(goal_kw=15, baseline_kw=50, after_s=100, lasts_s=600, subsidy_per_kwh=2)
    rig.run(400)
    assert rig.invitations == []


def test_a_goal_beyond_the_stored_energy_is_held_first_and_missed_last_even_if_export_earns_nothing():
    rig = TaskRig(load_kw=5, battery=BATTERY | {"capacity_kwh": 10}, tariff={"price_per_kwh": 0.3})
    task = rig.submit(goal_kw=15, baseline_kw=5, lasts_s=3600)
    rig.run(200)
    assert rig.mean_kw(task.start + 20, task.start + 200) == pytest.approx(-10, abs=0.3)
    assert rig.report(task).feasible is False
