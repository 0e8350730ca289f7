"""Grid meters that are late, slow, noisy or frozen."""

import pytest

from sim_hardware.site.errors import MeterErrors
from tests.controller.station.scenes import (
    METER,
    advised_line,
    car,
    charging,
    fuse_a,
    limits_sent_a,
    longest_overload_s,
    set_house,
    socket,
    watch,
)
from tests.faults.rig import site_of


def site_with(errors, **sections):
    return site_of(2, meter=METER, simulation={"meters": {"meter": errors}}, **sections)


def come_and_go(rig, times=3):
    """The car on CP1 leaves and another comes, so that the meter has changes to show."""
    for _ in range(times):
        socket(rig, "CP1").unplug()
        watch(rig, 70)
        rig.plug("CP1", car())
        watch(rig, 70)


@pytest.mark.parametrize(("delay_s", "refresh_s"), [(0, 0), (2, 1), (4, 0), (0, 4)])
def test_a_meter_that_is_fast_enough_is_steered_by(delay_s, refresh_s):
    rig = charging(site_with({"delay_s": delay_s, "refresh_s": refresh_s}), [car(), car()], house_a=4)
    assert sum(rig.currents_a()) >= 34
    set_house(rig, 18)
    assert min(map(min, watch(rig, 90))) >= 6
    assert longest_overload_s(rig) <= delay_s + refresh_s + 6
    assert 20 <= sum(rig.currents_a()) <= 22
    assert not rig.station.alarms


TOO_SLOW = [{"refresh_s": 12, "noise_a": 0.1}, {"refresh_s": 30, "noise_a": 0.1}, {"delay_s": 15}]


@pytest.mark.parametrize("errors", TOO_SLOW, ids=str)
def test_a_meter_that_is_too_slow_is_reported_and_leaves_room_for_the_worst_case(errors):
    rig = charging(site_with(errors), [car()], house_a=4)
    come_and_go(rig)
    assert "meter_stale_s" in advised_line(rig.station.alarms["stale:meter"])
    set_house(rig, 20)
    watch(rig, 60)
    assert not rig.world.monitor.overloads
    assert rig.currents_a()[0] >= 18


@pytest.mark.parametrize("errors", TOO_SLOW, ids=str)
def test_the_advised_meter_stale_s_makes_a_slow_meter_usable(errors):
    rig = charging(site_with(errors), [car()], house_a=4)
    come_and_go(rig)
    rig = charging(site_with(errors, safety=advised_line(rig.station.alarms["stale:meter"])), [car()], 60, 4)
    come_and_go(rig)
    assert not rig.station.alarms
    assert rig.currents_a()[0] == 32


@pytest.mark.parametrize("noise_a", [0.2, 0.8, 2])
def test_noise_causes_no_overload_no_alarm_and_few_new_limits(noise_a):
    rig = charging(site_with({"noise_a": noise_a}), [car(), car()], house_a=10)
    rig.world.monitor.overloads.clear()  # the second car started on its fail-safe current
    since = rig.now.mono
    totals_a = [sum(currents_a) for currents_a in watch(rig, 300)]
    assert not rig.world.monitor.overloads
    assert sum(totals_a) / len(totals_a) >= 28 - 2 * noise_a
    assert len(limits_sent_a(rig, "CP1", since)) <= 30
    assert not rig.station.alarms


@pytest.mark.parametrize("house_a", [8, 20])
def test_a_lively_meter_that_freezes_is_noticed_although_the_cars_are_steady(house_a):
    rig = charging(site_with({"noise_a": 0.1}), [car(), car()], house_a=2)
    rig.world.meters["meter"].errors = MeterErrors(noise_a=0.1, frozen=True)
    set_house(rig, house_a)
    watch(rig, 30)
    assert "stand still" in rig.station.alarms["stale:meter"]
    assert rig.currents_a() == [10, 10]
    assert longest_overload_s(rig) <= 15

    rig.world.meters["meter"].errors = MeterErrors(noise_a=0.1)
    watch(rig, 90)
    assert not rig.station.alarms
    assert 38 <= fuse_a(rig) <= 40


@pytest.mark.parametrize("house_a", [0, 10, 20])
def test_a_meter_that_froze_before_the_cars_came_gives_its_headroom_only_once(house_a):
    rig = charging(site_with({}), [], house_a=house_a)
    rig.world.meters["meter"].errors = MeterErrors(frozen=True)
    for name in ("CP1", "CP2"):
        rig.plug(name, car())
        watch(rig, 40)
    assert longest_overload_s(rig) <= 5  # the second car starts on its fail-safe current
    assert rig.currents_a() == [10, 10]
    assert "stale:meter" in rig.station.alarms
