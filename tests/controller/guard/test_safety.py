"""The safety rules, one fault at a time."""

import pytest

from controller.site.limits import Cause
from controller.site.wiring import Wiring
from drivers.charger import Connected, Measured, Outlet, Status, StatusChanged
from drivers.devices import BatteryReading
from sim_hardware.site.errors import MeterErrors
from sim_hardware.site.faults import Quirk
from tests.controller.guard.test_sharing import busy, car
from tests.faults.rig import MONDAY, site_of

METER = {"worst_case_load_kw": 13.8}  # 20 A


@pytest.mark.parametrize(("reports", "earliest_s"), [(True, 5), (False, 10)])
def test_current_is_handed_on_only_after_the_drop_is_seen_or_has_had_time(reports, earliest_s):
    rig = busy(site_of(2), [car(reaction_s=5)], 1)
    rig.links["CP1"].reports = reports
    rig.run(60)
    since = rig.now.mono
    rig.plug("CP2", car(reaction_s=1))
    rig.run(30)
    raised = [
        at for at, lease in rig.orders if lease.outlet.charger == "CP2" and lease.steps[0].current_a > 8
    ]
    assert raised[0] - since >= earliest_s
    assert rig.currents_a() == [20, 20]
    assert not rig.world.monitor.overloads


def test_building_load_is_followed_on_its_own_phase():
    rig = busy(site_of([{"phases": 1}, {"phases": 1, "wiring": ["L2"]}], meter=METER))
    rig.world.set_extra_load("oven", [20, 0, 0])
    rig.run(10)
    assert rig.currents_a() == [19, 32]
    assert max(one.duration_s for one in rig.world.monitor.overloads) <= 4


def test_a_silent_meter_means_the_worst_case_until_it_returns():
    rig = busy(site_of(2, meter=METER))
    rig.dead_devices.add("meter")
    rig.disturb()
    rig.run(9)
    assert rig.currents_a() == [10, 10]
    assert rig.connector("CP1").limit.reason.cause is Cause.FAILSAFE
    assert "stale:meter" in rig.station.alarms
    rig.dead_devices.clear()
    rig.run(15)
    assert rig.currents_a() == [19.5, 19.5]
    assert not rig.station.alarms


def test_a_frozen_meter_is_found_out_when_the_cars_move():
    rig = busy(site_of(2, meter=METER))
    rig.world.meters["meter"].errors = MeterErrors(frozen=True)
    rig.world.chargers["CP1"].connectors[1].unplug()
    for _ in range(45):
        rig.run(1)
    assert rig.currents_a() == [0, 20]
    assert "stale:meter" in rig.station.alarms


def test_an_offline_charger_is_budgeted_at_its_lease_and_then_at_its_failsafe():
    rig = busy(site_of(2), [car()])
    rig.set_link("CP1", False)
    rig.plug("CP2", car())
    rig.run(100)
    assert rig.currents_a() == [32, 8]
    rig.run(150)
    assert rig.currents_a() == [6, 32]
    assert not rig.world.monitor.overloads


def test_a_charger_that_drops_out_just_after_a_reduction_gives_it_back():
    rig = busy(site_of(2), [car()])
    rig.plug("CP2", car())
    rig.run(1)
    rig.set_link("CP1", False)
    rig.run(250)
    assert rig.currents_a() == [6, 32]


def test_chargers_that_report_only_power_share_like_any_other():
    rig = busy(site_of([{"max_current_a": 16}] * 4), [car(), car()], 0)
    for link in rig.links.values():
        link.reports_currents = False
    rig.run(30)
    for name in ("CP3", "CP4"):
        rig.plug(name, car())
        rig.run(40)
    assert (rig.currents_a(), list(rig.station.alarms)) == ([10] * 4, [])


def test_a_false_available_frees_nothing_while_the_lease_runs():
    rig = busy(site_of(2), seconds=0, cars=[car()])
    rig.links["CP1"].reports = False
    rig.run(60)
    rig.station.fleet.notify(StatusChanged(Outlet("CP1", 1), Status.AVAILABLE), rig.now)
    rig.plug("CP2", car())
    rig.run(100)
    assert rig.currents_a() == [32, 8]


def test_room_is_made_for_a_car_that_is_about_to_start():
    rig = busy(site_of(3), [car(), car()])
    rig.station.fleet.notify(StatusChanged(Outlet("CP3", 1), Status.PREPARING), rig.now)
    rig.run(5)
    assert rig.currents_a() == [17, 17, 0]


def test_a_charger_that_cannot_end_a_lease_gets_what_the_failsafe_currents_leave():
    rig = busy(site_of(4), [car()])
    rig.station.fleet.notify(Connected("CP1", "1.6", keeps_time=False), rig.now)
    rig.run(30)
    assert rig.currents_a()[0] == 40 - 3 * 6


def test_a_boot_does_not_pause_a_running_car():
    rig = busy(site_of(1), seconds=10)
    rig.station.fleet.notify(Connected("CP1", "1.6", booted=True), rig.now)
    rig.run(30)
    assert {lease.steps[0].current_a for _, lease in rig.orders} == {32}


def test_an_unanswered_raise_is_counted():
    rig = busy(site_of(3), [car(), car()])
    rig.links["CP1"].half_dead = True
    rig.world.chargers["CP2"].connectors[1].unplug()
    rig.run(20)
    rig.plug("CP3", car())
    rig.run(30)
    assert rig.currents_a()[2] == 8


@pytest.mark.parametrize(("unseen", "current_a"), [("failsafe", 32), ("full", 8)])
def test_a_charger_that_never_connected(unseen, current_a):
    site = site_of(2, safety={"unseen_chargers": unseen})
    rig = busy(site, [], 0)
    rig.kill()
    rig.links["CP2"].up = False
    rig.boot()
    rig.run(30)
    assert rig.currents_a()[0] == current_a


def test_a_disobedient_charger_is_budgeted_around_reported_and_forgiven():
    rig = busy(site_of(2))
    rig.world.chargers["CP1"].set_quirk(Quirk.IGNORES_LIMITS)
    rig.run(90)
    assert rig.currents_a() == [32, 8]
    assert "ignores its limit" in dict(rig.station.alarms)["connector:CP1:1"]
    assert rig.world.monitor.violations == 0
    rig.world.chargers["CP1"].set_quirk(Quirk.IGNORES_LIMITS, False)
    rig.run(90)
    assert rig.currents_a() == [20, 20]
    assert not rig.station.alarms


def test_a_session_is_stopped_when_nothing_else_ends_the_overload():
    rig = busy(site_of(2))
    for charger in rig.world.chargers.values():
        charger.set_quirk(Quirk.IGNORES_LIMITS)
    rig.run(120)
    assert sorted(rig.currents_a()) == [0, 32]


@pytest.mark.parametrize("named", [True, False])
def test_a_charger_that_resumes_at_full_current(named):
    rig = busy(site_of([{"resumes_at_full": named}, {}]))
    rig.world.chargers["CP1"].set_quirk(Quirk.RESUMES_AT_FULL)
    for paused in (True, False):
        rig.connector("CP1").session.paused = paused
        rig.run(100)
    assert rig.currents_a() == [20, 20]
    assert rig.world.monitor.violations == 0
    assert bool(rig.world.monitor.overloads) != named


def test_a_car_that_takes_nothing_is_woken_every_retry_s_and_reported():
    rig = busy(site_of(1), [car(soc=0.5, target_soc=0.5)], 3 * 3600)
    assert "asleep" in dict(rig.station.alarms)["connector:CP1:1"]
    assert 12 <= sum(lease.steps[0].current_a == 0 for _, lease in rig.orders) <= 3 * 3600 / 600


def test_three_phases_are_budgeted_until_two_readings_show_one():
    rig = busy(site_of(1), [car()], 1)
    outlet, seen = Outlet("CP1", 1), []
    for currents_a in ((0, 0, 10), (0, 0, 10), (0, 9, 10)):
        rig.station.fleet.notify(Measured(outlet, currents_a=currents_a), rig.now)
        seen.append(rig.connector("CP1").metering.labels)
    assert seen == [(0, 1, 2), (2,), (1, 2)]


def test_a_register_in_the_wrong_unit_is_reported_and_not_rescaled():
    rig = busy(site_of(1), seconds=1)
    rig.links["CP1"].reports = False
    for minute in range(10):
        rig.station.fleet.notify(Measured(Outlet("CP1", 1), None, None, 22, minute * 0.00037), rig.now)
        rig.run(60)
    assert "energy_scale" in dict(rig.station.alarms)["register:CP1"]
    assert rig.connector("CP1").session.energy_kwh < 0.01


@pytest.mark.parametrize("delay_s", range(0, 61, 15))
def test_leases_end_on_failsafe_currents_without_ever_overlapping(delay_s):
    rig = busy(site_of(7), seconds=1000 + delay_s)
    since = rig.world.now
    rig.kill()
    rig.run(3600)
    assert rig.currents_a() == [6] * 6 + [0]
    assert not any(one.end > since for one in rig.world.monitor.overloads)


def test_pv_that_the_cars_were_using_falls_back_to_the_export_limit():
    site = site_of(1, site={"export_limit_kw": 2}, meter=METER, pv={"rated_kw": 15})
    rig = busy(site, start=MONDAY + 12 * 3600)
    assert rig.world.pv.output_kw > 7
    rig.kill()
    rig.run(205)
    assert rig.world.pv.output_kw == 2


def test_a_restart_goes_on_with_the_sessions_and_pauses_nobody(tmp_path):
    rig = busy(site_of(4), ledger_path=tmp_path / "ledger")
    before, since = [one.id for one in rig.station.ledger.sessions()], rig.now.mono
    rig.kill()
    rig.run(20)
    rig.boot()
    rig.run(60)
    assert [one.id for one in rig.station.ledger.sessions()] == before
    assert rig.currents_a() == [10] * 4
    assert min(lease.steps[0].current_a for at, lease in rig.orders if at > since) >= 6


def test_a_boot_is_taken_to_have_dropped_the_profiles():
    rig = busy(site_of(2))
    rig.links["CP1"].half_dead = True
    rig.station.fleet.notify(Connected("CP1", "1.6", booted=True), rig.now)
    rig.run(9)
    assert rig.currents_a()[1] == 8


@pytest.mark.parametrize(
    ("revert_s", "firm_kw", "charge_kw"), [(200, 20, 20), (30, 0, 20), (None, 20, 5.52), (3600, 20, 5.52)]
)
def test_the_battery_is_trusted_as_far_as_its_revert_timer_allows(revert_s, firm_kw, charge_kw):
    rig = busy(site_of(2, meter=METER, battery={"capacity_kwh": 100, "power_kw": 20}), seconds=1)
    rig.station.read("battery", BatteryReading(rig.now.mono, 0, 0.5, revert_s))
    battery = rig.station.plant.battery(rig.now.mono)
    assert (battery.firm_kw, battery.charge_kw) == pytest.approx((firm_kw, charge_kw))


@pytest.mark.parametrize(
    ("site", "currents_a"),
    [
        (site_of(1), [32]),
        (site_of(7), [6] * 6 + [0]),
        (site_of(4, meter=METER), [6, 6, 6, 0]),
        (site_of(3, site={"standing_cap_kw": 4.2}), [6, 0, 0]),
        (site_of([{}, {"failsafe_current_a": 32}, {"priority": 1}]), [0, 32, 6]),
        (site_of([{"connectors": 4}, {"connectors": 3}, {}]), [6, 0, 6]),
    ],
)
def test_failsafe_currents(site, currents_a):
    found = Wiring(site).failsafe_currents_a()
    assert [found[one.id] for one in site.chargers] == currents_a
