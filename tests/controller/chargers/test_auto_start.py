"""Remote starts, for chargers that need one at plug-in or that end their session at 0 A."""

import pytest

from drivers.charger import Outlet
from tests.controller.station.scenes import (
    METER,
    advised_line,
    car,
    charging,
    restart,
    set_house,
    socket,
    watch,
)
from tests.faults.rig import site_of

OUTLET = Outlet("CP1", 1)


def site_with(quirk, auto_start=True):
    simulation = {"chargers": {"CP1": {"quirks": [quirk]}}}
    return site_of([{"auto_start": auto_start}], meter=METER, simulation=simulation)


def crowd_out(rig, seconds):
    """For a while the building leaves less than any car's minimum."""
    set_house(rig, 37)
    watch(rig, seconds)
    assert socket(rig, "CP1").session is None
    set_house(rig, 0)


@pytest.mark.parametrize(("auto_start", "current_a"), [(True, 32), (False, 0)])
def test_each_new_car_is_started_only_with_auto_start(auto_start, current_a):
    rig = charging(site_with("no_auto_start", auto_start), [])
    for _ in range(3):
        rig.plug("CP1", car())
        watch(rig, 30)
        assert rig.currents_a() == [current_a]
        socket(rig, "CP1").unplug()
        watch(rig, 10)


@pytest.mark.parametrize("crowded_s", [30, 200, 900])
def test_a_session_that_our_pause_ended_is_started_again_once_there_is_room(crowded_s):
    rig = charging(site_with("zero_ends_session"), [car(tag="DRIVER")])
    crowd_out(rig, crowded_s)
    watch(rig, 90)
    assert rig.currents_a() == [32]
    assert [one.tag for one in rig.station.ledger.sessions()] == ["DRIVER"] * 2


def test_without_auto_start_an_alarm_names_the_key():
    rig = charging(site_with("zero_ends_session", auto_start=False), [car()])
    crowd_out(rig, 30)
    watch(rig, 90)
    assert rig.currents_a() == [0]
    assert advised_line(rig.station.alarms["charger:CP1"]) == {"auto_start": True}


@pytest.mark.parametrize(("energy_kwh", "hours"), [(5, 1), (40, 9)])
def test_the_new_session_carries_on_with_what_is_left_of_the_stated_need(energy_kwh, hours):
    rig = charging(site_with("zero_ends_session"), [car()], gap_s=120)
    first, departure = socket(rig, "CP1").session, rig.now.utc + hours * 3600
    rig.station.state_needs(OUTLET, energy_kwh, departure)
    crowd_out(rig, 30)
    watch(rig, 90)
    session = rig.station.running_sessions[OUTLET]
    assert session.stated_kwh == pytest.approx(energy_kwh - first.energy_kwh, abs=0.01)
    assert session.departure == departure


def test_the_next_car_inherits_neither_the_tag_nor_the_need():
    rig = charging(site_with("zero_ends_session"), [car(tag="FIRST")])
    rig.station.state_needs(OUTLET, 20, rig.now.utc + 3600)
    crowd_out(rig, 30)
    socket(rig, "CP1").unplug()
    watch(rig, 10)
    rig.plug("CP1", car(tag="SECOND"))
    watch(rig, 30)
    session = rig.station.running_sessions[OUTLET]
    assert (session.tag, session.stated_kwh) == ("SECOND", None)


@pytest.mark.parametrize("quirk", ["no_auto_start", "zero_ends_session"])
@pytest.mark.parametrize("reason", ["Local", "Remote", "EmergencyStop"])
def test_a_session_that_somebody_stopped_stays_stopped(reason, quirk, tmp_path):
    rig = charging(site_with(quirk), [car()], ledger_path=tmp_path / "ledger")
    socket(rig, "CP1").stop(reason)
    rig.run(900)
    restart(rig)
    rig.run(900)
    assert rig.currents_a() == [0]
    assert len(list(rig.station.ledger.sessions())) == 1
