"""Who gets what, as the simulator's cars really draw it."""

import pytest

from controller.site.limits import Cap, Cause, Reason
from drivers.charger import Outlet
from sim_hardware.equipment.cars import Car
from tests.faults.rig import MONDAY, Rig, site_of


def car(**options):
    return Car(**{"capacity_kwh": 500} | options)


def busy(site, cars=None, seconds=60, **options):
    rig = Rig(site, **options)
    rig.run(5)
    for number, one in enumerate(cars or [car() for _ in site.chargers], 1):
        rig.plug(f"CP{number}", one)
    rig.run(seconds)
    return rig


def one_phase():
    return car(phases=1, max_kw=7.36)


GARAGE = [{"id": "garage", "max_current_a": 25}, {"id": "row", "parent": "garage", "max_current_a": 16}]
ROTATED = [{"wiring": wiring} for wiring in (["L1", "L2", "L3"], ["L2", "L3", "L1"], ["L3", "L1", "L2"])]


@pytest.mark.parametrize(
    ("site", "cars", "currents_a", "causes"),
    [
        (site_of(1), None, [32], ["charger"]),
        (site_of(4), None, [10] * 4, ["site"] * 4),
        (site_of(2, site={"import_limit_kw": 13.8}), None, [10, 10], ["site"] * 2),
        (site_of([{"whole_amps": True}] * 3), None, [13, 13, 14], ["site"] * 3),
        (site_of([{}, {"priority": 1}]), None, [8, 32], ["site", "charger"]),
        (site_of(ROTATED), [one_phase() for _ in range(3)], [32] * 3, ["charger"] * 3),
        (site_of(2), [one_phase(), one_phase()], [20, 20], ["site"] * 2),
        (site_of(2), [car(max_kw=6.9), car()], [10, 28], ["car", "site"]),
        (site_of(2), [car(soc=0.999, target_soc=0.999), car()], [0, 32], ["car", "charger"]),
        (
            site_of([{"circuit": "row"}, {"circuit": "row"}, {"circuit": "garage"}, {}], circuits=GARAGE),
            None,
            [8, 8, 9, 15],
            ["circuit", "circuit", "circuit", "site"],
        ),
        (site_of([{"kind": "dc", "max_power_kw": 50}, {}]), [car(max_kw=50), car()], [20, 20], ["site"] * 2),
    ],
)
def test_shares(site, cars, currents_a, causes):
    rig = busy(site, cars, 200)
    assert sorted(rig.currents_a()) == pytest.approx(sorted(currents_a), abs=0.11)
    assert [one.limit.reason.cause for one in rig.station.connectors.values()] == causes
    assert rig.world.monitor.violations == 0


def test_connectors_share_their_chargers_supply():
    rig = busy(site_of([{"connectors": 2, "shared_current_a": 32}]))
    rig.plug("CP1", car(), number=2)
    rig.run(30)
    assert rig.currents_a() == [16, 16]


def test_cars_take_turns_at_six_amperes_and_switch_seldom():
    rig = busy(site_of(7))
    assert sorted(rig.currents_a())[:2] == [0, pytest.approx(6.6, abs=0.11)]
    assert Cause.TURN in [one.limit.reason.cause for one in rig.station.connectors.values()]
    rig.run(7 * 900)
    energies = [one.register_kwh for one in rig.world.connectors]
    assert min(energies) > 0.95 * max(energies)
    assert all(step.current_a == 0 or step.current_a >= 6 for _, lease in rig.orders for step in lease.steps)
    assert not any(one.start > MONDAY + 60 for one in rig.world.monitor.overloads)


def test_a_paused_car_rests_for_the_minimum_time():
    rig = busy(site_of(1))
    rig.station.set_caps("test", [Cap(0, rig.now.utc + 5, Reason(Cause.GRID_OPERATOR), import_kw=2)])
    rig.run(30)
    assert (rig.currents_a(), rig.connector("CP1").limit.reason.cause) == ([0], Cause.SWITCHING)
    rig.run(40)
    assert rig.currents_a() == [32]


def test_without_a_plan_the_least_lax_car_goes_first():
    rig = busy(site_of(2))
    rig.station.state_needs(Outlet("CP1", 1), 20, rig.now.utc + 8 * 3600)
    rig.station.state_needs(Outlet("CP2", 1), 40, rig.now.utc + 2 * 3600)
    rig.run(30)
    assert rig.currents_a() == [8, 32]


def test_the_plan_waits_for_cheap_hours_until_the_solver_fails_or_the_driver_insists():
    dear = {"from": "00:00", "to": "03:00", "price_per_kwh": 0.5}
    site = site_of(2, tariff={"price_per_kwh": 0.1, "periods": [dear]})
    rig = busy(site, seconds=1, planning=True)
    for outlet in rig.station.connectors:
        rig.station.state_needs(outlet, 20, MONDAY + 8 * 3600, certain=True)
    rig.run(200)
    assert (rig.currents_a(), rig.connector("CP1").limit.reason.cause) == ([0, 0], Cause.PRICE)
    rig.connector("CP1").session.charge_now = True
    rig.station.amend(rig.connector("CP1").session)
    rig.run(70)
    assert rig.currents_a() == [32, 0]
    rig.solver_fails = True
    rig.run(400)
    assert rig.currents_a() == [32, 8]
    assert "planner" in rig.station.alarms


def test_cars_resume_soon_after_a_load_spike_that_the_plan_took_for_lasting():
    site = site_of(
        1, meter={"worst_case_load_kw": 27}, tariff={"price_per_kwh": 0.2, "demand_charge_per_kw": 9}
    )
    rig = busy(site, seconds=100, planning=True)
    rig.world.set_extra_load("oven", [38] * 3)
    rig.run(250)
    assert rig.currents_a() == [0]
    rig.world.set_extra_load("oven", [0] * 3)
    for _ in range(30):
        rig.run(1)
    assert rig.station.plan.load_kw[0] == 0
    assert rig.currents_a()[0] > 6


def test_an_unlisted_tag_gets_no_current():
    rig = busy(site_of(2, ocpp={"free_vend": False, "tags": ["abc"]}), [car(tag="ABC"), car(tag="other")])
    assert rig.currents_a() == [32, 0]


def test_the_battery_lends_cars_what_the_fuse_cannot():
    battery = {"capacity_kwh": 100, "power_kw": 13.8}
    rig = busy(site_of(2, meter={"worst_case_load_kw": 5}, battery=battery))
    assert sum(rig.currents_a()) == pytest.approx(39 + 20, abs=0.3)
    rig.run(4 * 3600)
    assert sum(rig.currents_a()) == pytest.approx(39, abs=1)
    assert rig.world.monitor.violations == 0


def test_a_battery_that_gives_less_than_it_is_told_is_not_leaned_on():
    rig = busy(site_of(2, meter={"worst_case_load_kw": 5}, battery={"capacity_kwh": 100, "power_kw": 13.8}))
    rig.world.battery.set_asleep(True)
    rig.run(300)
    assert sum(rig.currents_a()) == pytest.approx(39, abs=0.3)
    assert rig.world.monitor.violations == 0


@pytest.mark.parametrize("export_kw", [0, 2])
def test_surplus_is_stored_and_then_curtailed(export_kw):
    sections = {"meter": {"worst_case_load_kw": 5}, "pv": {"rated_kw": 25}}
    site = site_of(
        1, site={"export_limit_kw": export_kw}, battery={"capacity_kwh": 10, "power_kw": 5}, **sections
    )
    rig = Rig(site, start=MONDAY + 12 * 3600)
    rig.run(60)
    assert (rig.world.battery.power_kw, rig.world.site.power_kw) == pytest.approx((5, -export_kw), abs=0.1)
    rig.run(3600)
    assert (rig.world.battery.power_kw, rig.world.site.power_kw) == pytest.approx((0, -export_kw), abs=0.1)
    assert rig.world.monitor.violations == 0
