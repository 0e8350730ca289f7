"""Any overload that lasts is reported, whatever its cause."""

import pytest

from sim_hardware.site.faults import Quirk
from tests.controller.station.scenes import METER, car, charging, set_house, watch
from tests.faults.rig import site_of


def overload_alarms(rig):
    return [text for key, text in rig.station.alarms.items() if key.startswith("overload:")]


@pytest.mark.parametrize(("phase", "load_a"), [(0, 42), (1, 55), (2, 120)])
def test_the_building_alone_raises_it_after_15_s_and_it_clears_afterwards(phase, load_a):
    rig = charging(site_of(1, meter=METER), [])
    rig.world.set_extra_load("house", [load_a * (one == phase) for one in range(3)])
    assert not any(watch(rig, 14, overload_alarms))
    (alarm,) = watch(rig, 4, overload_alarms)[-1]
    assert f"L{phase + 1} of the site: {load_a} A on 40 A" in alarm
    set_house(rig, 0)
    seen = watch(rig, 70, overload_alarms)
    assert seen[30]
    assert not seen[-1]


@pytest.mark.parametrize("limit_kw", [10, 18])
def test_an_import_limit_is_named_in_kw(limit_kw):
    rig = charging(site_of(1, site={"import_limit_kw": limit_kw}, meter={"worst_case_load_kw": 5}), [])
    set_house(rig, 30)
    (alarm,) = watch(rig, 20, overload_alarms)[-1]
    assert f"20.7 kW on {limit_kw:.1f} kW" in alarm


@pytest.mark.parametrize("limit_a", [16, 25])
def test_without_a_meter_the_chargers_reports_raise_it(limit_a):
    circuits = [{"id": "row", "max_current_a": limit_a}]
    rig = charging(
        site_of([{"circuit": "row"}], circuits=circuits, safety={"stop_disobedient": False}), [car()]
    )
    rig.world.chargers["CP1"].set_quirk(Quirk.IGNORES_LIMITS)
    (alarm,) = watch(rig, 30, overload_alarms)[-1]
    assert f"circuit 'row': 32 A on {limit_a} A" in alarm


@pytest.mark.parametrize("house_a", [10, 25, 38])
def test_an_overload_that_the_guard_ends_raises_none(house_a):
    rig = charging(site_of(2, meter=METER), [car(), car()])
    set_house(rig, house_a)
    assert not any(watch(rig, 60, overload_alarms))
    assert rig.world.monitor.overloads
