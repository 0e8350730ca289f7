"""What a driver is told must be so."""

import pytest

from controller.site.limits import Cause
from controller.web.explain import why_limited
from drivers.charger import Outlet
from tests.controller.station.scenes import KW_PER_A, car, charging, socket, watch
from tests.faults.rig import site_of


def causes(rig):
    return [one.limit.reason.cause for one in rig.station.connectors.values() if one.session]


@pytest.mark.parametrize("gap_s", [0, 7])
@pytest.mark.parametrize(("count", "fuse"), [(2, 12), (6, 40), (13, 80)])
def test_nobody_is_told_to_take_turns_while_all_minimums_fit(count, fuse, gap_s):
    rig, seen = charging(site_of(count, site={"max_current_a": fuse}), []), []
    for number in range(1, count + 1):
        rig.plug(f"CP{number}", car())
        seen += watch(rig, gap_s, causes)
    seen += watch(rig, 90, causes)
    assert not any(Cause.TURN in one for one in seen)
    assert min(rig.currents_a()) >= 6


@pytest.mark.parametrize(("count", "fuse"), [(2, 10), (4, 20), (8, 40)])
def test_the_cars_that_wait_are_told_to_take_turns_when_the_minimums_do_not_fit(count, fuse):
    rig = charging(site_of(count, site={"max_current_a": fuse}), [car() for _ in range(count)], gap_s=10)
    watch(rig, 90)
    assert [cause is Cause.TURN for cause in causes(rig)] == [not one for one in rig.currents_a()]
    assert causes(rig).count(Cause.TURN) == count - fuse // 6


def test_a_car_that_is_outranked_is_not_promised_a_turn():
    rig = charging(site_of([{"priority": 1}, {}], site={"max_current_a": 10}), [car(), car()], gap_s=90)
    assert rig.currents_a() == [10, 0]
    assert causes(rig)[1] is Cause.SITE


@pytest.mark.parametrize("fuse", [6, 16, 64], ids=lambda fuse: f"{fuse} A")
def test_power_is_never_said_to_be_on_offer_at_0_a(fuse):
    site = site_of(2, site={"max_current_a": fuse}, safety={"retry_s": 100})
    rig = charging(site, [car(soc=0.5, target_soc=0.5), car()], gap_s=1)

    def told(rig):
        connector = rig.connector("CP1")
        why = why_limited(rig.station, connector, connector.session, rig.now.utc)
        return "on offer" in why.sentence, socket(rig, "CP1").offered.current_a > 0

    seen = set(watch(rig, 600, told))
    assert (False, False) in seen
    assert (True, False) not in seen


@pytest.mark.parametrize("silence", ["offline", "no readings"])
def test_power_is_marked_as_estimated_while_no_reading_backs_it(silence):
    rig, outlet = charging(site_of(1), [car()]), Outlet("CP1", 1)

    def set_heard(heard):
        if silence == "offline":
            rig.set_link("CP1", heard)
        else:
            rig.links["CP1"].reports = heard
        watch(rig, 30)

    for heard in (True, False, True):
        set_heard(heard)
        assert rig.station.is_power_estimated(outlet, rig.now.mono) != heard
        assert rig.station.power_kw(outlet, rig.now.mono) == pytest.approx(32 * 3 * KW_PER_A)
    socket(rig, "CP1").unplug()
    watch(rig, 5)
    assert not rig.station.is_power_estimated(outlet, rig.now.mono)
