"""Chargers whose readings are false or scarce, or that give more than their limit."""

import pytest

from sim_hardware.site.faults import Quirk
from tests.controller.station.scenes import (
    METER,
    car,
    charging,
    fuse_a,
    longest_overload_s,
    set_house,
    single_phase_car,
    socket,
    watch,
)
from tests.faults.rig import site_of

with_and_without_a_meter = pytest.mark.parametrize("meter", [METER, None], ids=["meter", "no meter"])


def site_with(errors, meter=None, chargers=2):
    """CP1 has the errors."""
    return site_of(chargers, meter=meter, simulation={"chargers": {"CP1": errors}})


@with_and_without_a_meter
@pytest.mark.parametrize(
    "errors", [{"report_scale": 1.05}, {"report_offset_a": 1.5}, {"report_scale": 1.5}], ids=str
)
def test_a_charger_that_reports_too_much_keeps_its_session_and_its_share(errors, meter):
    rig = charging(site_with(errors, meter), [car(), car()], gap_s=120)
    assert min(map(min, watch(rig, 60))) >= 18
    assert longest_overload_s(rig) <= 5


@with_and_without_a_meter
@pytest.mark.parametrize("scale", [0.4, 0.7, 0.9])
def test_a_charger_that_reports_too_little_causes_no_overload_and_keeps_its_share(scale, meter):
    rig = charging(site_with({"report_scale": scale}, meter), [car(), car()], gap_s=120)
    assert min(map(min, watch(rig, 60))) >= 17
    assert longest_overload_s(rig) <= 5


@pytest.mark.parametrize("scale", [0.5, 1.6])
def test_readings_that_the_register_contradicts_are_reported(scale):
    rig = charging(site_with({"report_scale": scale}), [car()], gap_s=180)
    assert "register" in rig.station.alarms["connector:CP1:1"]


@with_and_without_a_meter
@pytest.mark.parametrize("excess_a", [0.8, 2, 3])
def test_a_charger_that_gives_a_little_over_its_limit_is_steered_with_room_for_that(excess_a, meter):
    rig = charging(site_with({"draw_offset_a": excess_a}, meter), [car(), car()])
    assert all(38 <= one <= 40.4 for one in watch(rig, 60, fuse_a))
    assert min(rig.currents_a()) >= 17
    assert longest_overload_s(rig) <= 20
    assert not rig.station.alarms


@with_and_without_a_meter
@pytest.mark.parametrize("spike_a", [35, 100, 6000])
def test_a_lone_spike_lowers_nobody(spike_a, meter):
    rig = charging(site_with({}, meter), [car(), car()])
    before_a, charger = rig.currents_a(), rig.world.chargers["CP1"]
    charger.set_errors(spike_share=1, spike_a=spike_a)
    rig._report(socket(rig, "CP1"))
    charger.set_errors(spike_share=0)
    assert all(currents_a == before_a for currents_a in watch(rig, 30))
    assert not rig.station.alarms


@pytest.mark.parametrize(("share", "spike_a"), [(0.05, 100), (0.2, 45)])
def test_frequent_spikes_end_no_session_and_cost_little_current(share, spike_a):
    rig = charging(site_with({"spike_share": share, "spike_a": spike_a}), [car(), car()])
    totals_a = [sum(currents_a) for currents_a in watch(rig, 400)]
    assert sum(totals_a) / len(totals_a) >= 34
    assert all(one.session for one in rig.world.connectors)
    assert longest_overload_s(rig) <= 5


@with_and_without_a_meter
@pytest.mark.parametrize("froze_after_s", [4, 60])
def test_a_charger_whose_readings_freeze_is_reported_and_still_shares(froze_after_s, meter):
    rig = charging(site_with({}, meter), [car()], gap_s=froze_after_s)
    rig.world.chargers["CP1"].set_errors(frozen=True)
    rig.plug("CP2", car())
    watch(rig, 180)
    assert "same readings" in rig.station.alarms["connector:CP1:1"]
    assert min(rig.currents_a()) >= 19
    assert longest_overload_s(rig) <= 5


@pytest.mark.parametrize("house_a", [15, 25])
def test_readings_that_froze_low_hide_nothing_when_the_building_makes_room(house_a):
    rig = charging(site_with({}, METER), [car(), car()], house_a=house_a)
    rig.world.chargers["CP1"].set_errors(frozen=True)
    set_house(rig, 0)
    watch(rig, 180)
    assert longest_overload_s(rig) <= 5
    assert sum(rig.currents_a()) >= 37


def energy_only(step_kwh):
    """A rig whose CP1 reports nothing but a register that counts in these steps."""
    rig = charging(site_with({"quirks": ["energy_only"]}), [])
    connector = socket(rig, "CP1")
    exact = connector.report

    def report():
        one = exact()
        return one._replace(register_kwh=one.register_kwh // step_kwh * step_kwh)

    connector.report = report
    for name in ("CP1", "CP2"):
        rig.plug(name, car())
    watch(rig, 60)
    return rig


@pytest.mark.parametrize("step_kwh", [0.001, 0.01, 0.1, 1])
def test_an_obedient_charger_that_reports_only_energy_keeps_its_share(step_kwh):
    rig = energy_only(step_kwh)
    assert min(map(min, watch(rig, 600))) >= 19
    assert not rig.world.monitor.overloads
    assert not rig.station.alarms


@pytest.mark.parametrize(("step_kwh", "within_s"), [(0.001, 60), (0.01, 60), (0.1, 300)])
def test_its_register_alone_shows_that_a_charger_ignores_its_limit(step_kwh, within_s):
    rig = energy_only(step_kwh)
    rig.world.chargers["CP1"].set_quirk(Quirk.IGNORES_LIMITS)
    watch(rig, within_s)
    assert max(watch(rig, 120, fuse_a)) <= 40.4
    assert "ignores its limit" in rig.station.alarms["connector:CP1:1"]


@with_and_without_a_meter
@pytest.mark.parametrize("wiring", [["L2", "L3", "L1"], ["L3", "L1", "L2"]], ids=str)
def test_a_charger_that_labels_by_grid_phase_is_budgeted_on_the_right_one(wiring, meter):
    site = site_with(
        {"quirks": ["labels_by_grid_phase"]}, meter, [{"wiring": wiring}, {"wiring": wiring}, {}]
    )
    rig = charging(site, [single_phase_car() for _ in range(3)])
    assert rig.currents_a() == pytest.approx([20, 20, 32], abs=1)
    assert longest_overload_s(rig) <= 5
    assert not rig.station.alarms


@pytest.mark.parametrize("quirks", [["watts_only"], ["watts_only", "watts_over_three_phases"]], ids=str)
@pytest.mark.parametrize("fuse", [10, 16, 25])
def test_a_single_phase_car_gets_the_whole_fuse_however_its_charger_divides_watts(fuse, quirks):
    site = site_of(1, site={"max_current_a": fuse}, simulation={"chargers": {"CP1": {"quirks": quirks}}})
    rig = charging(site, [single_phase_car()], gap_s=90)
    assert all(fuse - 0.5 <= one <= fuse + 0.1 for one in watch(rig, 120, fuse_a))
    assert not rig.world.monitor.overloads
