"""Chargers that go to one phase when an import limit leaves too little for three."""

from itertools import groupby, pairwise

import pytest

from tests.controller.station.scenes import (
    KW_PER_A,
    advised_line,
    car,
    charging,
    longest_overload_s,
    restart,
    set_house,
    socket,
    watch,
)
from tests.faults.rig import site_of

LIMIT_KW = 11


def switching(errors=None, safety=None, **options):
    site = site_of(
        [{"phase_switching": True}],
        site={"import_limit_kw": LIMIT_KW},
        meter={"worst_case_load_kw": 9},
        safety=safety or {},
        simulation={"chargers": {"CP1": errors or {}}},
    )
    return charging(site, [car()], **options)


def leave(rig, free_kw):
    """The building takes all of the import limit but this. Three phases need 4.14 kW."""
    set_house(rig, (LIMIT_KW - free_kw) / KW_PER_A / 3)


def phases(rig):
    """The number of phases that carry current."""
    return sum(current_a > 0 for current_a in socket(rig, "CP1").currents_a)


def spells(seen):
    """Each unbroken run of one value, with its length."""
    return [(value, len(list(run))) for value, run in groupby(seen)]


@pytest.mark.parametrize(("free_kw", "switch_s"), [(2.3, 0), (3, 8), (4, 60)])
def test_it_goes_down_to_one_phase_after_a_pause(free_kw, switch_s):
    rig = switching({"switch_s": switch_s})
    leave(rig, free_kw)
    three, pause, one = spells(watch(rig, 180, phases))
    assert (three[0], pause[0], one[0]) == (3, 0, 1)
    assert pause[1] >= 20
    assert free_kw - 1 <= socket(rig, "CP1").power_kw <= free_kw
    assert len(rig.world.monitor.overloads) == 1  # when the building's load came on
    assert not rig.station.alarms


@pytest.mark.parametrize("free_kw", [9.5, 11])
def test_it_goes_back_to_three_phases_after_a_pause(free_kw):
    rig = switching()
    leave(rig, 3)
    watch(rig, 240)
    leave(rig, free_kw)
    one, pause, three = spells(watch(rig, 150, phases))
    assert socket(rig, "CP1").power_kw >= free_kw - 1
    assert (one[0], pause[0], three[0]) == (1, 0, 3)
    assert one[1] >= 30
    assert pause[1] >= 20


@pytest.mark.parametrize("lull_s", [5, 25])
def test_a_short_lull_in_the_building_causes_no_switch(lull_s):
    rig = switching()
    leave(rig, 3)
    watch(rig, 240)
    leave(rig, LIMIT_KW)
    seen = watch(rig, lull_s, phases)
    leave(rig, 3)
    assert set(seen + watch(rig, 60, phases)) == {1}


@pytest.mark.parametrize("phase_switch_s", [100, 180, 400])
def test_switches_are_phase_switch_s_apart(phase_switch_s):
    rig, seen = switching(safety={"phase_switch_s": phase_switch_s}), []
    for free_kw in [3, LIMIT_KW] * 6:
        leave(rig, free_kw)
        seen += watch(rig, 90, phases)
    flowing = [(second, count) for second, count in enumerate(seen) if count]
    switched = [second for (_, before), (second, count) in pairwise(flowing) if count != before]
    assert len(switched) >= 2
    assert min(later - earlier for earlier, later in pairwise(switched)) >= phase_switch_s


@pytest.mark.parametrize("free_kw", [2.3, 3.5])
def test_a_charger_that_does_not_switch_is_paused_reported_and_not_asked_again(free_kw):
    rig = switching({"quirks": ["ignores_number_phases"]})
    leave(rig, free_kw)
    watch(rig, 120)
    assert advised_line(rig.station.alarms["charger:CP1"]) == {"phase_switching": False}
    assert set(watch(rig, 400, phases)) == {0}
    assert longest_overload_s(rig) <= 10
    leave(rig, LIMIT_KW)
    watch(rig, 30)
    assert phases(rig) == 3


@pytest.mark.parametrize("down_s", [2, 60])
def test_it_stays_on_one_phase_across_a_restart(down_s, tmp_path):
    rig = switching(ledger_path=tmp_path / "ledger")
    leave(rig, 3)
    watch(rig, 120)
    before_a = rig.currents_a()
    restart(rig, down_s)
    assert set(watch(rig, 90, phases)) == {1}
    assert rig.currents_a() == pytest.approx(before_a, abs=1)
    assert len(rig.world.monitor.overloads) == 1


@pytest.mark.parametrize("down_s", [240, 600])
def test_its_failsafe_current_overloads_nothing_while_the_daemon_is_down(down_s):
    rig = switching()
    leave(rig, 3)
    watch(rig, 120)
    rig.kill()
    rig.run(down_s)
    assert len(rig.world.monitor.overloads) == 1
