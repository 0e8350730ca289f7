import asyncio

import pytest
from pydantic import ValidationError

from controller.planning.solving import make_plan
from controller.site.limits import Cap, Cause, Reason
from drivers import charger as ocpp
from drivers.charger import Outcome, Outlet, Status
from tests.controller.services.reservations.rig import NOON, HandClock, Rig
from tests.support import until


def at(minutes):
    return NOON + minutes * 60


@pytest.fixture
async def rig():
    rig = Rig.make(HandClock())
    task = asyncio.create_task(rig.reservations.run())
    yield rig
    assert not task.done()
    task.cancel()


async def test_a_booking_is_planned_then_reserved_then_charged(rig):
    booking = rig.book(at(60), at(90), 25, tag="CARD")
    (car,) = rig.station.situation(rig.now).cars
    assert (car.arrival, car.departure, car.energy_kwh) == (at(60), at(90), 25)
    assert not rig.reservations.schedule.next_up(rig.now)
    assert not rig.station.fleet.tags.allows("CARD", rig.now.utc)
    rig.clock.advance(46)
    await until(lambda: booking.state == "reserved")
    assert rig.reserved == {"CP1": (booking.number, "CARD")}
    session = rig.plug_in("CP1", "CARD")
    await until(lambda: booking.state == "charging")
    assert (session.authorized, session.stated_kwh, session.departure) == (True, 25, at(90))
    assert rig.station.bookings == ()
    rig.clock.advance(30)
    rig.unplug(session, 24.5)
    await until(lambda: booking.state == "done")
    assert (booking.delivered_kwh, rig.calls) == (24.5, [("reserve", "CP1")])


def test_the_planner_gives_a_booking_its_energy_in_its_time():
    rig = Rig.make(HandClock())
    rig.book(at(60), at(120), 30)
    plan = make_plan(rig.station.planner.prepare(rig.station.begin_plan(rig.now)))
    (name,) = (car.id for car in rig.station.bookings)
    powers_kw = [plan.directive(at(minute)).car_kw.get(name, 0) for minute in range(180)]
    assert sum(powers_kw[60:120]) / 60 == pytest.approx(sum(powers_kw) / 60) == pytest.approx(30, abs=0.5)


def test_only_what_fits_is_booked():
    rig = Rig.make(HandClock())
    rig.plug_in("CP1", "WALK-IN").departure = at(20)
    assert rig.book(at(10), at(40), 10).outlet == Outlet("CP2", 1)
    assert rig.book(at(15), at(45), 10) is None
    assert rig.book(at(20), at(50), 10).outlet == Outlet("CP1", 1)
    assert rig.book(at(100), at(110), 11) is None  # more than 60 kW
    with pytest.raises(ValueError, match="ends after"):
        rig.book(at(10), at(10), 1)


@pytest.mark.parametrize("outcome", list(Outcome))
async def test_a_no_show_lapses_whether_or_not_the_charger_can_reserve(rig, outcome):
    rig.outcome = outcome
    booking = rig.book(at(0), at(30), 10)
    await until(lambda: rig.calls)
    rig.clock.advance(9)
    rig.reservations.schedule.review(rig.now)
    assert booking.pending
    rig.clock.advance(1)
    await until(lambda: booking.state == "no_show" and not booking.armed)
    assert rig.reserved == {} and rig.station.bookings == ()


async def test_grace_does_not_run_while_the_connector_is_taken(rig):
    first, second = (rig.book(at(30), at(60), 10) for _ in range(2))
    squatter = rig.plug_in("CP1", "WALK-IN")
    await until(lambda: first.bay is None)
    rig.clock.advance(50)
    rig.cancel(second.id)
    await until(lambda: first.state == "reserved")
    assert first.bay == "CP2/1" and squatter.ended is None


@pytest.mark.parametrize(
    "failure",
    [
        ocpp.StatusChanged(Outlet("CP1", 1), Status.FAULTED),
        ocpp.StatusChanged(Outlet("CP1", 0), Status.UNAVAILABLE),
        ocpp.Disconnected("CP1"),
    ],
)
async def test_a_failed_charger_hands_its_booking_on(rig, failure):
    booking = rig.book(at(10), at(40), 10)
    await until(lambda: booking.state == "reserved")
    rig.tell(failure)
    rig.clock.advance(2)
    await until(lambda: list(rig.reserved) == ["CP2"])
    assert rig.calls == [("reserve", "CP1"), ("cancel", "CP1"), ("reserve", "CP2")]


async def test_a_reboot_is_reserved_again_and_another_connector_will_do(rig):
    booking = rig.book(at(5), at(35), 10, tag="Card")
    await until(lambda: booking.state == "reserved")
    rig.reserved.clear()
    rig.tell(ocpp.Connected("CP1", "1.6", booted=True))
    await until(lambda: rig.reserved)
    rig.plug_in("CP2", "CARD")
    await until(lambda: not rig.reserved)
    assert (booking.state, booking.bay) == ("charging", "CP2/1")


def test_a_back_offices_reservation_is_not_taken_for_ours():
    rig = Rig.make(HandClock())
    booking = rig.book(at(10), at(40), 10)
    rig.reserved["CP2"] = 1, "THEIRS"
    rig.plug_in("CP2", "THEIRS")
    rig.reservations.schedule.review(rig.now)
    assert booking.pending
    assert 2_000_000_000 <= booking.number < 2**31


def test_bookings_survive_a_restart(tmp_path):
    clock = HandClock()
    before = Rig.make(clock, ledger_path=tmp_path / "ledger.sqlite")
    booking = before.book(at(600), at(630), 10)
    before.station.ledger.commit()
    before.station.ledger.close()
    after = Rig.make(clock, ledger_path=tmp_path / "ledger.sqlite")
    assert after.reservations.bookings == {booking.id: booking}
    assert after.book(at(600), at(630), 10).number == booking.number + 1
    assert after.book(at(600), at(630), 10) is None
    after.station.ledger.close()


def test_power_counts_circuits_and_caps():
    defaults = {"kind": "dc", "max_power_kw": 60, "efficiency": 1, "circuit": "row"}
    rig = Rig.make(HandClock(), circuits=[{"id": "row", "max_current_a": 100}], charger_defaults=defaults)
    assert rig.reservations.schedule.capacity.power_kw == pytest.approx(69)
    rig.station.set_caps("grid", [Cap(at(30), at(60), Reason(Cause.GRID_OPERATOR), import_kw=50)])
    (withheld,) = rig.reservations.schedule.capacity.withheld(rig.now)
    assert (withheld.start, withheld.end, withheld.power_kw) == (at(30), at(60), pytest.approx(19))


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"publish": True}, "needs latitude"),
        ({"publish": True, "latitude": 1, "longitude": 1}, r"needs an \[mqtt\]"),
        ({"chargers": ["CP9"]}, "no charger 'CP9'"),
    ],
)
def test_bad_sections(section, cause):
    with pytest.raises(ValidationError, match=cause):
        Rig.make(HandClock(), reservations=section)
