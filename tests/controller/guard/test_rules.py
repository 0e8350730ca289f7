"""Properties for the seven rules of "What the guard believes" in docs/safety.md."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.charger import Measured, Outlet
from drivers.devices import MeterReading
from tests.controller.station.scenes import (
    KW_PER_A,
    METER,
    NOON,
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

few = settings(max_examples=15)
any_current_a = st.one_of(st.floats(-60, 60), st.floats(-2000, 2000))
some_phases = st.sets(st.sampled_from(["L1", "L2", "L3"]), min_size=1).map(sorted)


def offered_a(rig):
    return sum(one.offered.current_a for one in rig.world.connectors)


def show(rig, currents_a):
    """For one second the grid meter shows these currents, whatever flows."""
    rig.dead_devices.add("meter")
    rig.station.read("meter", MeterReading(rig.now.mono, sum(currents_a) * KW_PER_A, tuple(currents_a)))
    rig.run(1)


@few
@given(
    st.lists(st.tuples(st.tuples(*[any_current_a] * 3), st.integers(1, 15)), min_size=3, max_size=8),
    st.sampled_from([None, 6, 20]),
)
def test_rule_1_no_reading_lifts_the_cars_above_the_fuse_plus_measured_pv(readings, pv_kw):
    pv = {"pv": {"rated_kw": pv_kw}} if pv_kw else {}
    rig = charging(site_of(3, meter=METER, **pv), [car(), car(), car()], gap_s=10, start=NOON)
    pv_a = []
    for currents_a, seconds in readings:
        for _ in range(seconds):
            pv_a.append(rig.world.pv.output_kw / KW_PER_A / 3 if pv_kw else 0)
            show(rig, currents_a)
            assert offered_a(rig) <= 40 + max(pv_a) + 0.1


@few
@given(st.integers(0, 30), st.integers(0, 30), st.integers(0, 20), st.integers(1, 40))
def test_rule_2_raises_overload_nothing_however_late_and_slow_the_meter(delay_s, refresh_s, house_a, gap_s):
    meters = {"meter": {"delay_s": delay_s, "refresh_s": refresh_s}}
    # New cars start on 0 A, so that each ampere comes from a raise.
    site = site_of([{"failsafe_current_a": 0}] * 3, meter=METER, simulation={"meters": meters})
    rig = charging(site, [], house_a=house_a)
    watch(rig, delay_s + refresh_s)
    for name in ("CP1", "CP2", "CP3"):
        rig.plug(name, car())
        watch(rig, gap_s)
    watch(rig, 90)
    assert not rig.world.monitor.overloads
    assert sum(rig.currents_a()) >= 12


@few
@given(some_phases, st.integers(0, 20))
def test_rule_3_backwards_phases_make_no_room(phases, house_a):
    site = site_of(3, meter=METER, simulation={"meters": {"meter": {"reversed_phases": phases}}})
    rig = charging(site, [car(), car(), car()], gap_s=30, house_a=house_a)
    assert longest_overload_s(rig) <= 10
    assert max(watch(rig, 30, fuse_a)) <= 40
    assert min(rig.currents_a()) >= 6


@few
@given(some_phases, st.integers(22, 32))
def test_rule_3_a_load_above_the_worst_case_counts_although_it_shows_as_export(phases, house_a):
    site = site_of(1, meter=METER, simulation={"meters": {"meter": {"reversed_phases": phases}}})
    rig = charging(site, [car()], house_a=5)
    rig.world.set_extra_load("house", [house_a if one in phases else 5 for one in ("L1", "L2", "L3")])
    watch(rig, 20)
    assert max(watch(rig, 30, fuse_a)) <= 40


@pytest.mark.parametrize("live", [False, True], ids=["old timestamps", "new timestamps"])
@few
@given(st.lists(st.integers(0, 11), min_size=1, max_size=12))
def test_rule_4_old_readings_change_nothing_in_any_order(live, order):
    rig = charging(site_of(2), [car()], gap_s=0)
    old = []
    for number in range(12):
        if number == 6:
            rig.plug("CP2", car())
        watch(rig, 5)
        old.append(socket(rig, "CP1").true_report())
    watch(rig, 30)
    since, transaction = rig.now.mono, socket(rig, "CP1").session.transaction
    for report in (old[index] for index in order):
        values = report.currents_a, report.power_kw, report.register_kwh
        rig.station.fleet.notify(Measured(Outlet("CP1", 1), transaction, *values, live=live), rig.now)
        watch(rig, 3)
    assert set(limits_sent_a(rig, "CP1", since) + limits_sent_a(rig, "CP2", since)) <= {20}
    if not live:  # under a new timestamp, the ledger takes an old register for a restarted one
        booked, true = rig.connector("CP1").session, socket(rig, "CP1").session
        assert booked.energy_kwh == pytest.approx(true.energy_kwh, abs=0.03)
    assert not rig.station.alarms


@few
@given(st.floats(0.3, 2), st.integers(0, 20))
def test_rule_4_the_site_meter_keeps_the_fuse_whatever_a_charger_reports(scale, house_a):
    site = site_of(2, meter=METER, simulation={"chargers": {"CP1": {"report_scale": scale}}})
    rig = charging(site, [car(), car()], house_a=house_a)
    watch(rig, 30)
    assert longest_overload_s(rig) <= 10
    assert fuse_a(rig) <= 40


@few
@given(st.floats(-30, 8))
def test_rule_5_a_meter_that_shows_far_less_than_the_cars_draw_gives_way_to_the_worst_case(shown_a):
    rig = charging(site_of(2, meter=METER), [car(), car()], gap_s=30)
    for second in range(40):
        show(rig, [shown_a + second % 2 / 10] * 3)
    assert 12 <= sum(rig.currents_a()) <= 20
    assert "grid meter" in rig.station.alarms["stale:meter"]


@few
@given(st.integers(3, 25), st.integers(1, 5))
def test_rule_6_an_overload_that_lowering_can_end_pauses_nobody(house_a, reaction_s):
    rig = charging(site_of(2, meter=METER), [car(reaction_s=reaction_s) for _ in range(2)], gap_s=30)
    watch(rig, 100)  # past the minimum on time, which would also keep them on
    set_house(rig, house_a)
    assert min(map(min, watch(rig, 40))) >= 6
    assert longest_overload_s(rig) <= 10
    assert sum(rig.currents_a()) >= 40 - house_a - 2


@few
@given(st.floats(42, 50))
def test_rule_6_an_overload_that_stays_gets_a_cut_then_the_minimum_then_a_pause(shown_a):
    rig = charging(site_of(2, meter=METER), [car(), car()], gap_s=30)
    offers_a = []
    for second in range(40):
        show(rig, [shown_a + second % 2 / 10] * 3)
        offers_a.append(offered_a(rig))
    assert offers_a == sorted(offers_a, reverse=True)
    assert 12 < offers_a[1] < 39
    assert 6 <= offers_a.index(12) < offers_a.index(0)
    assert offers_a.index(0) >= 12
    assert all(one.session for one in rig.world.connectors)


@few
@given(st.integers(6, 28))
def test_rule_7_an_offer_that_nobody_else_wants_is_not_taken_back(takes_a):
    rig = charging(site_of(2), [car(max_kw=takes_a * 3 * KW_PER_A)], gap_s=120)
    assert set(limits_sent_a(rig, "CP1")) == {32}


@few
@given(st.integers(7, 15))
def test_rule_7_an_unused_offer_goes_to_a_car_that_wants_it(takes_a):
    rig = charging(site_of(2), [car(max_kw=takes_a * 3 * KW_PER_A), car()])
    modest_a, hungry_a = rig.currents_a()
    assert modest_a == takes_a
    assert hungry_a >= 40 - takes_a - 3
