"""Chargers that give something other than their limit, start late, switch phases or lose power."""

import pytest

from sim_hardware.equipment.profiles import Period, Profile, Purpose
from tests.sim_hardware.equipment.bench import Bench


def test_a_draw_offset_flows_and_is_reported_but_not_at_zero():
    bench = Bench(draw_offset_a=1.5)
    assert bench.after(1) == pytest.approx(bench.connector.report().currents_a[0]) == 17.5
    bench.limit(0)
    assert bench.after(1) == 0


def test_starting_up_needs_an_unbroken_offer():
    bench = Bench(start_up_s=90)
    assert (bench.after(80), bench.connector.status, bench.connector.willing_a) == (0, "suspended_evse", 6)
    bench.limit(0)
    bench.after(1)
    bench.limit(16)
    bench.after(50)
    bench.limit(10)
    assert [bench.after(39), bench.after(1)] == [0, 10]
    bench.charger.set_errors(start_up_s=500)
    assert bench.after(1) == 10


@pytest.mark.parametrize("switch_s", [0, 20])
def test_phases_switch_both_ways_with_a_pause(switch_s):
    bench = Bench(switch_s=switch_s)
    assert bench.after(0) == 16
    for phases, expected_a in ((1, [10, 0, 0]), (3, [10, 10, 10])):
        bench.limit(10, phases)
        if switch_s:
            assert (bench.after(switch_s - 1), bench.connector.status) == (0, "suspended_evse")
        bench.after(1)
        assert bench.world.site.currents_a == pytest.approx(expected_a)


def test_a_charger_that_ignores_the_number_of_phases_neither_switches_nor_pauses():
    bench = Bench("ignores_number_phases", switch_s=20)
    bench.limit(10, 1)
    assert bench.world.site.currents_a == pytest.approx([10, 10, 10])


@pytest.mark.parametrize(
    ("quirks", "value", "unit", "expected_a"),
    [
        ((), 3680, "W", 16),
        (("watts_over_three_phases",), 3680, "W", 0),
        (("watts_over_three_phases",), 11040, "W", 16),
        (("watts_over_three_phases",), 12, "A", 12),
    ],
)
def test_watts_for_one_phase(quirks, value, unit, expected_a):
    bench = Bench(*quirks)
    bench.limit(value, 1, unit)
    assert bench.world.site.currents_a == pytest.approx([expected_a, 0, 0])


def test_without_auto_start_it_waits_for_a_remote_start():
    bench = Bench("no_auto_start")
    assert (bench.after(3600), bench.connector.status, bench.connector.willing_a) == (0, "preparing", None)
    assert bench.connector.start("REMOTE")
    assert (bench.after(1), bench.connector.session.tag) == (16, "REMOTE")


def test_a_limit_that_falls_to_zero_ends_the_session_and_a_remote_start_begins_another():
    bench = Bench("zero_ends_session")
    bench.charger.set_profile(Profile(2, 1, Purpose.TRANSACTION, (Period(0, 10), Period(60, 0))))
    assert (bench.after(600), bench.connector.status) == (0, "finishing")
    assert [one.ended - one.started for one in bench.world.sessions] == [60]
    assert bench.connector.start("REMOTE")
    assert bench.after(1) == 16
    bench.limit(0)
    assert bench.connector.session is None
    assert bench.connector.start("REMOTE", Profile(2, 0, Purpose.TRANSACTION, (Period(0, 8),)))
    assert bench.after(1) == 8


@pytest.mark.parametrize(
    ("quirk", "resumed_a"), [("zero_ends_session", 16), ("loses_limits_in_power_cut", 32)]
)
def test_a_power_cut_stops_the_current_at_once_and_the_session_resumes(quirk, resumed_a):
    bench = Bench(quirk, car={"reaction_s": 3})
    session = bench.connector.session
    assert bench.after(10) == 16
    bench.charger.set_power(False)
    assert (bench.after(0), bench.charger.offline, bench.connector.willing_a) == (0, True, None)
    assert not bench.limit(6)
    bench.after(600)
    bench.charger.set_power(True)
    assert (bench.after(3), bench.connector.session, bench.charger.offline) == (resumed_a, session, False)


def test_a_car_that_comes_during_a_power_cut_starts_after_it():
    bench = Bench()
    bench.charger.set_power(False)
    bench.connector.unplug()
    bench.connector.plug(bench.car)
    assert not bench.connector.start()
    bench.charger.set_power(True)
    assert bench.after(1) == 16
