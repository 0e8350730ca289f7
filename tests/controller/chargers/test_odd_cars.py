"""Cars that do not simply take what they are offered."""

import pytest

from tests.controller.station.scenes import (
    METER,
    car,
    charging,
    limits_sent_a,
    longest_overload_s,
    set_house,
    watch,
)
from tests.faults.rig import MONDAY, site_of


@pytest.mark.parametrize("offset_a", [1, 3, 4.5])
def test_a_car_that_takes_less_than_offered_keeps_the_whole_offer_when_alone(offset_a):
    rig = charging(site_of(1), [car(offset_a=offset_a)], gap_s=20)
    assert set(map(max, watch(rig, 200))) == {32 - offset_a}


@pytest.mark.parametrize("offset_a", [1, 3, 4.5])
def test_a_car_that_takes_less_than_offered_is_not_talked_down_by_a_neighbour(offset_a):
    rig = charging(site_of(2), [car(offset_a=offset_a), car()], gap_s=90)
    assert min(first_a for first_a, _ in watch(rig, 300)) >= 20 - offset_a - 1


@pytest.mark.parametrize("minimum_a", [8, 10, 13])
def test_a_car_that_stalls_on_its_share_is_given_its_higher_minimum(minimum_a):
    site = site_of(3, site={"max_current_a": minimum_a + 14})
    rig = charging(site, [car(min_current_a=minimum_a), car(), car()])
    watch(rig, 240)
    seen = watch(rig, 120)
    assert min(currents_a[0] for currents_a in seen) >= minimum_a
    assert min(map(min, seen)) >= 6
    assert longest_overload_s(rig) <= 5


@pytest.mark.parametrize("minimum_a", [8, 12, 16])
def test_a_charger_with_min_current_a_is_offered_that_much_or_nothing(minimum_a):
    site = site_of([{"min_current_a": minimum_a}], meter=METER)
    rig = charging(site, [car(min_current_a=minimum_a)])
    for free_a, expected_a in ((minimum_a + 1, minimum_a), (minimum_a - 1, 0), (minimum_a + 1, minimum_a)):
        set_house(rig, 40 - free_a)
        watch(rig, 90)
        assert rig.currents_a() == [expected_a]
    assert all(one == 0 or one >= minimum_a for one in limits_sent_a(rig, "CP1"))


@pytest.mark.parametrize("start_s", [20, 70, 150])
@pytest.mark.parametrize("slow", ["car", "charger"])
def test_a_slow_start_is_not_interrupted(slow, start_s):
    errors = {"start_up_s": start_s} if slow == "charger" else {}
    site = site_of(2, simulation={"chargers": {"CP2": errors}})
    rig = charging(site, [car(), car(start_s=start_s if slow == "car" else 0)], gap_s=start_s + 10)
    assert rig.currents_a()[1] >= 6
    watch(rig, 60)
    assert rig.currents_a() == [20, 20]
    assert 0 not in limits_sent_a(rig, "CP2")
    assert not rig.world.monitor.overloads


@pytest.mark.parametrize("reaction_s", [3, 4.5, 5])
def test_a_car_that_follows_slowly_is_not_taken_for_disobedient(reaction_s):
    rig = charging(
        site_of(2, meter={"worst_case_load_kw": 18}), [car(reaction_s=reaction_s) for _ in range(2)], gap_s=70
    )
    for house_a in (10, 22, 3, 26, 0):
        set_house(rig, house_a)
        assert min(map(min, watch(rig, 40))) >= 6
        assert not rig.station.alarms
    assert longest_overload_s(rig) <= 10


@pytest.mark.parametrize(("sleeps_after_s", "paused_s"), [(30, 100), (300, 1200)])
def test_a_car_that_fell_asleep_in_a_pause_is_woken(sleeps_after_s, paused_s):
    rig = charging(site_of(1), [car(sleeps_after_s=sleeps_after_s)])
    rig.connector("CP1").session.paused = True
    rig.run(paused_s)
    rig.connector("CP1").session.paused = False
    assert watch(rig, 30)[-1] == [0]
    watch(rig, 210)
    assert rig.currents_a() == [32]


@pytest.mark.parametrize("retry_s", [60, 200, 600])
def test_a_full_car_gets_current_to_preheat_within_retry_s_although_another_wants_it_all(retry_s):
    full_soon = car(capacity_kwh=10, soc=0.5, target_soc=0.65, preheat_at=MONDAY + 1000, preheat_s=2000)
    site = site_of(2, site={"max_current_a": 25}, safety={"retry_s": retry_s})
    rig = charging(site, [full_soon, car()], gap_s=10)
    rig.run(MONDAY + 1000 - rig.world.now)
    assert full_soon.soc == pytest.approx(0.65)
    watch(rig, retry_s + 70)
    assert rig.currents_a()[0] >= 6
    assert longest_overload_s(rig) <= 5
