import math
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.connectors import Change
from sim_hardware.equipment.profiles import Period, Profile, Purpose
from sim_hardware.site.plant import BatterySpec, ChargerSpec, CircuitSpec, Plant
from sim_hardware.site.settings import Simulation
from sim_hardware.world.core import World
from tests.sim_hardware.rig import EMPTY, NOON, big_car

BUSY = Plant(
    zone=ZoneInfo("Europe/Berlin"),
    max_current_a=63,
    load_a=10,
    pv_kw=20,
    battery=BatterySpec(30, 10),
    circuits=(CircuitSpec("hall", 32, load_a=4), CircuitSpec("bay", 20, "hall")),
    chargers=(
        ChargerSpec("A", connectors=2, circuit="bay", grid_phases=(1, 2, 0)),
        ChargerSpec("B", circuit="hall", grid_phases=(2,)),
        ChargerSpec("D", dc_kw=50, efficiency=0.95),
    ),
)


def empty(*chargers, **plant):
    return World(Plant(chargers=chargers, **plant), Simulation(**EMPTY), NOON)


def limit(world, current_a, charger="A"):
    assert world.chargers[charger].set_profile(Profile(1, 0, Purpose.DEFAULT, (Period(0, current_a),)))


def wait(world, seconds):
    world.advance(world.now + seconds)


@pytest.mark.parametrize(("target", "rating_kw"), [(0.7, 150), (0.9, 150), (0.98, 150), (0.97, 50)])
def test_charge_time_follows_the_closed_form_of_the_taper(target, rating_kw):
    world = empty(ChargerSpec("A", dc_kw=rating_kw))
    world.connectors[0].plug(Car(capacity_kwh=80, soc=0.1, target_soc=target, max_kw=100, reaction_s=0))
    while world.connectors[0].power_kw:
        world.advance(world.next_change())
    power_kw = min(100, rating_kw)
    bend = min(target, 1 - 0.2 * power_kw / 100)
    hours = (bend - 0.1) * 80 / power_kw + 80 * 0.2 / 100 * math.log((1 - bend) / (1 - target))
    assert (world.now - NOON) / 3600 == pytest.approx(hours, rel=0.001)
    assert world.delivered_kwh == pytest.approx((target - 0.1) * 80, abs=1e-4)
    assert world.next_change() == math.inf


def test_a_car_follows_late_and_takes_nothing_under_six_amperes():
    world = empty(ChargerSpec("A"))
    world.connectors[0].plug(big_car(reaction_s=3))
    wait(world, 3)
    for offered_a, before_a, after_a in ((6, 32, 6), (5.9, 6, 0), (20, 0, 20)):
        limit(world, offered_a)
        wait(world, 2.5)
        assert world.site.currents_a[0] == pytest.approx(before_a)
        wait(world, 0.5)
        assert world.site.currents_a[0] == pytest.approx(after_a)


@pytest.mark.parametrize(("phases", "expected_a"), [(1, [0, 0, 16]), (2, [16, 0, 16]), (3, [16, 16, 16])])
def test_wiring_rotates_a_cars_phases(phases, expected_a):
    world = empty(
        ChargerSpec("A", grid_phases=(2, 0, 1), circuit="hall"), circuits=(CircuitSpec("hall", 32),)
    )
    world.connectors[0].plug(big_car(phases=phases, max_kw=phases * 3.68))
    wait(world, 5)
    assert world.circuits["hall"].currents_a == world.site.currents_a == pytest.approx(expected_a)


def test_discharge_ends_at_the_cars_floor_and_loses_on_the_way_to_the_grid():
    world = empty(ChargerSpec("A", dc_kw=50, efficiency=0.9, bidirectional=True))
    world.connectors[0].plug(Car(capacity_kwh=50, soc=0.4, discharge_kw=20))
    world.chargers["A"].set_profile(Profile(1, 1, Purpose.TRANSACTION, (Period(0, setpoint=-30_000),), "W"))
    wait(world, 5)
    assert world.site.power_kw == pytest.approx(-18)
    wait(world, 7200)
    assert (world.sessions[0].discharged_kwh, world.site.export_kwh) == pytest.approx((10, 9), abs=1e-4)


def test_the_battery_stops_at_its_bounds_and_loses_each_way():
    world = empty(battery=BatterySpec(100, 50, efficiency=0.9))
    for command_kw, soc in ((80, 0.9), (-80, 0.1)):
        world.battery.command(command_kw)
        wait(world, 2)
        assert abs(world.battery.power_kw) == 50
        wait(world, 4 * 3600)
        assert (world.battery.soc, world.battery.power_kw) == pytest.approx((soc, 0), abs=1e-6)
    assert (world.site.import_kwh, world.site.export_kwh) == pytest.approx((40 / 0.9, 80 * 0.9), abs=1e-4)


def test_overloads_are_timed_exactly_and_count_after_ten_seconds():
    world = empty(max_current_a=40, export_limit_kw=0, circuits=(CircuitSpec("hall", 20),))
    steps = [
        ([0, 20.15, 0], 60),
        ([0, 21, 0], 10),
        ([0] * 3, 1),
        ([0, 21, 0], 6),
        ([0, 25, 0], 6),
        ([-1] * 3, 30),
    ]
    for currents_a, seconds in steps:
        world.set_extra_load("test", currents_a, "hall")
        wait(world, seconds)
    assert [(one.place, one.measure, one.duration_s, one.peak) for one in world.monitor.overloads] == [
        ("circuit:hall", "L2", 10, 21),
        ("circuit:hall", "L2", 12, 25),
        ("site", "export", 30, 0.69),
    ]
    assert world.monitor.violations == 2


def test_a_common_supply_of_two_connectors_is_watched():
    world = empty(ChargerSpec("A", connectors=2, shared_current_a=32))
    for connector in world.connectors:
        connector.plug(big_car(phases=1, max_kw=7.36))
    wait(world, 60)
    assert [(one.place, one.peak) for one in world.monitor.overloads] == [("charger:A", pytest.approx(64))]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(200, 5000))
def test_the_outcome_does_not_depend_on_the_steps(seed, step_s):
    leaping, stepping = (World(BUSY, Simulation(seed=seed), NOON, sample_s=600) for _ in range(2))
    leaping.advance(NOON + 86400)
    while stepping.now < leaping.now:
        stepping.advance(min(stepping.now + step_s, leaping.now))
    assert [one.started for one in stepping.sessions] == [one.started for one in leaping.sessions]
    assert stepping.delivered_kwh == pytest.approx(leaping.delivered_kwh)
    assert stepping.site.import_kwh == pytest.approx(leaping.site.import_kwh)
    assert stepping.monitor.violations == leaping.monitor.violations


def test_nothing_changes_before_the_time_that_the_world_names_and_energy_balances():
    world = World(BUSY, Simulation(), NOON, sample_s=600)
    events = []
    world.listener = events.append
    world.advance(NOON)
    world.battery.command(-5, revert_s=900)
    while world.now < NOON + 86400:
        before, due = list(world.site.currents_a), world.next_change()
        world.advance((world.now + due) / 2)
        world.settle(*world.connectors, world.battery, world.pv)
        assert world.site.currents_a == pytest.approx(before)
        world.advance(world.next_change())
    assert [one.session for one in events if one.change == Change.STARTED] == list(world.sessions)
    assert sum(one.energy_kwh for one in world.sessions) == pytest.approx(world.delivered_kwh)
    cars_kwh = sum(one.register_kwh / one.charger.spec.efficiency for one in world.connectors)
    supplied_kwh = (
        world.site.import_kwh - world.site.export_kwh + world.pv.energy_kwh + world.battery.discharged_kwh
    )
    building = World(
        Plant(zone=BUSY.zone, load_a=10, circuits=BUSY.circuits), Simulation(), NOON, sample_s=600
    )
    building.advance(world.now)
    assert supplied_kwh == pytest.approx(cars_kwh + building.site.import_kwh)


@pytest.mark.parametrize(
    ("pattern", "hours"), [("workplace", (6, 11)), ("depot", (15, 21)), ("public", (9, 20))]
)
def test_arrivals_follow_their_pattern_in_local_time(pattern, hours):
    plant = Plant(
        zone=ZoneInfo("Asia/Tokyo"), chargers=(ChargerSpec("A", connectors=8),), tags=("ONE", "TWO")
    )
    world = World(plant, Simulation(pattern=pattern, occupied_share=0), NOON)
    world.advance(NOON + 10 * 86400)
    busy = [hours[0] <= world.local_hour(one.started) < hours[1] for one in world.sessions]
    assert len(busy) > 50
    assert sum(busy) > 0.55 * len(busy)
    assert {one.tag for one in world.sessions} == {"ONE", "TWO"}
    assert all(
        1 <= one.car.reaction_s <= 3 and one.energy_kwh <= one.wanted_kwh + 1e-4 for one in world.sessions
    )
