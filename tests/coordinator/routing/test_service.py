import asyncio
import itertools
import json
from datetime import datetime
from types import SimpleNamespace

import httpx
import pytest

from coordinator.web.app import build_app
from drivers.charger import Status
from drivers.clock import iso
from tests.controller.services.reservations.rig import NOON, HandClock
from tests.coordinator.routing.rig import ASK, LINK, OPERATOR, OTHER, Operator
from tests.support import until


def minute(text):
    return (datetime.fromisoformat(text).timestamp() - NOON) / 60


def operator(folder, **routing):
    return Operator(folder, HandClock(), **{"requests_per_minute": 10_000} | routing)


async def test_a_queue_with_a_surcharge_a_stop_and_a_ledger_entry(tmp_path):
    async with operator(tmp_path).coordinator() as ours, ours.station("north", chargers=1) as north:
        first = await ours.book(soc=0.7, target_soc=0.95, tag="CARD", latitude=52.500001)
        assert (first["connector"], first["price"]) == ("CP1/1", 7.5)
        await ours.when(first, "reserved")
        await ours.http.post(f"/reservations/{first['id']}/start")
        await until(lambda: ("start", "CP1") in north.calls)
        session = north.plug_in("CP1", "CARD")
        await ours.when(first, "charging")
        full = await ours.ask()
        assert full.status_code == 409
        assert (full.json()["reason"], full.json()["alternative"]["station"]) == ("none_free", "north")
        second = await ours.book(max_wait_min=60)
        assert minute(second["start"]) >= 23
        ours.clock.advance(9)
        north.meter(session, 8)
        await ours.when(first, lambda status: status["surcharged"])
        await ours.http.delete(f"/reservations/{first['id']}")
        await until(lambda: ("stop", "CP1") in north.calls)
        north.unplug(session, 8)
        await ours.when(second, lambda status: minute(status["start"]) == 9 and status["state"] == "reserved")
        (entry,) = (await ours.ledger())["entries"]
        assert (entry["reservation"], entry["energy_kwh"], entry["paid"]) == (
            first["id"],
            8,
            8 * 0.5 + 2 * 0.2,
        )
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("routing.sqlite*"))
    assert b"52.5" not in stored and b"CARD" not in stored


async def test_the_bill_is_for_the_final_reading_even_if_an_earlier_one_was_higher(tmp_path):
    async with operator(tmp_path).coordinator() as ours, ours.station("north", chargers=1) as north:
        booking = await ours.book(soc=0.7, target_soc=0.95, tag="CARD")
        session = north.plug_in("CP1", "CARD")
        await ours.when(booking, "charging")
        await ours.book(max_wait_min=60)
        ours.clock.advance(9)
        north.meter(session, 8)
        await ours.when(booking, lambda status: status["surcharged"])
        north.unplug(session, 7)
        await ours.when(booking, "done")
        (entry,) = (await ours.ledger())["entries"]
        assert (session.energy_kwh, entry["energy_kwh"], entry["paid"]) == (7, 7, 7 * 0.5 + 1 * 0.2)


async def test_a_thousand_concurrent_requests_never_share_a_connector(tmp_path):
    async with (
        operator(tmp_path, max_open=1000).coordinator() as ours,
        ours.station("north", chargers=8) as north,
        ours.station("south", 52.49, chargers=8, limit_kw=400) as south,
        httpx.AsyncClient(
            transport=httpx.ASGITransport(build_app(ours.daemon, OPERATOR)),
            base_url=ours.http.base_url,
            headers=ours.http.headers,
        ) as http,
    ):

        async def drive(number):
            ask = ASK | {"target_soc": 0.5 + number % 7 * 0.05, "max_wait_min": 15 + number % 5 * 45}
            offer = await http.post("/offers", json=ask)
            if offer.status_code == 201:
                return await http.post(f"/reservations/{offer.json()['id']}/accept")
            return offer

        answers = await asyncio.gather(*map(drive, range(1000)))
        assert {one.status_code for one in answers} == {200, 409}
        booked = {one.json()["id"] for one in answers if one.status_code == 200}
        assert len(booked) > 50
        bookings = lambda: {**north.reservations.bookings, **south.reservations.bookings}  # noqa: E731
        await until(lambda: {name for name, one in bookings().items() if one.pending and one.bay} == booked)
        for rig in (north, south):
            for a, b in itertools.combinations(rig.reservations.bookings.values(), 2):
                assert a.bay != b.bay or a.end <= b.start or b.end <= a.start


async def test_a_booking_for_tomorrow_outlives_the_coordinator_and_lapses_on_a_no_show(tmp_path):
    ours = operator(tmp_path)
    async with ours.coordinator(), ours.station("north", chargers=1) as north:
        booking = await ours.book(arrive_at=iso(NOON + 86_400))
        assert (minute(booking["start"]), booking["state"], north.calls) == (1440, "held", [])
        assert north.station.bookings[0].arrival == NOON + 86_400
    async with ours.coordinator(), ours.station("north", chargers=1) as north:
        assert (await ours.ask(arrive_at=iso(NOON + 86_400))).status_code == 409
        await until(lambda: north.reservations.bookings)
        ours.clock.advance(1440)
        await ours.when(booking, "reserved")
        ours.clock.advance(10)
        await ours.when(booking, "no_show")
        await until(lambda: not north.reserved and not north.reservations.bookings)


async def test_a_failed_charger_brings_an_offer_elsewhere(tmp_path):
    async with (
        operator(tmp_path).coordinator() as ours,
        ours.station("north", chargers=2) as north,
        ours.station("south", 52.49) as south,
    ):
        booking = await ours.book()
        north.status(booking["connector"][:3], Status.FAULTED)
        moved = await ours.when(
            booking, lambda status: status["connector"] not in (None, booking["connector"])
        )
        north.status(moved["connector"][:3], Status.FAULTED)
        failed = await ours.when(booking, "failed")
        other = (await ours.http.post(f"/reservations/{failed['alternative']}/accept")).json()
        assert other["station"] == "south"
        await until(lambda: south.reserved and not north.reserved)


async def test_a_driver_who_would_wait_too_long_is_offered_an_idle_station(tmp_path):
    async with (
        operator(tmp_path).coordinator() as ours,
        ours.station("north", chargers=1) as north,
        ours.station("south", 52.49),
    ):
        booking = await ours.book(arrive_at=iso(NOON + 1200))
        north.plug_in("CP1", "WALK-IN").departure = NOON + 3600
        late = await ours.when(booking, lambda status: status["alternative"])
        assert (minute(late["start"]), late["state"]) == (60, "held")
        other = (await ours.http.post(f"/reservations/{late['alternative']}/accept")).json()
        assert (other["station"], minute(other["start"])) == ("south", 23)
        await ours.when(booking, "cancelled")
        await until(lambda: not north.reservations.bookings)


async def test_admission_takes_the_feeders_headroom_from_the_last_run(tmp_path):
    async with operator(tmp_path).coordinator() as ours, ours.station("north"):
        bands = {"north": SimpleNamespace(import_band_kw=[20, 80])}
        ours.daemon.outcome = SimpleNamespace(edges=[NOON, NOON + 900, NOON + 7200], stations=bands)
        await ours.when(await ours.book(), lambda status: minute(status["start"]) == 15)


async def test_admission_puts_off_the_later_car_that_the_feeder_cannot_carry(tmp_path):
    async with (
        operator(tmp_path, feeder_limit_kw=100).coordinator() as ours,
        ours.station("north") as north,
        ours.station("south", 52.49) as south,
    ):
        here = {"latitude": None, "longitude": None, "kwh_per_km": 0.01}
        later = await ours.book(**here, drive_min={"south": 4})
        sooner = await ours.book(**here, drive_min={"north": 2})
        put_off = await ours.when(later, lambda status: minute(status["start"]) >= 30)
        assert minute(put_off["start"]) <= 35
        assert minute((await ours.when(sooner, "reserved"))["start"]) == 2
        assert north.reserved and await until(lambda: not south.reserved)


async def test_offers_lapse_and_cancelling_frees_the_connector(tmp_path):
    async with operator(tmp_path).coordinator() as ours, ours.station("north", chargers=1) as north:
        offer = (await ours.ask()).json()
        assert (await ours.ask()).status_code == 409
        ours.clock.advance(2)
        late = await ours.http.post(f"/reservations/{offer['id']}/accept")
        assert (late.status_code, late.json()["state"]) == (409, "expired")
        booking = await ours.book()
        await until(lambda: north.reserved)
        again = await ours.http.post(f"/reservations/{booking['id']}/accept")
        assert (again.status_code, len(north.reservations.bookings)) == (200, 1)
        assert (await ours.http.delete(f"/reservations/{booking['id']}")).json()["state"] == "cancelled"
        await until(lambda: not north.reserved)


async def test_bad_requests_tokens_and_rates(tmp_path):
    bad = {
        "soc": (-0.1, 30, "0.3", None, float("nan")),
        "target_soc": (0.2, 1.01),
        "capacity_kwh": (0, float("inf")),
        "latitude": (91, None),
        "longitude": (-181,),
        "max_dc_kw": (1e-9,),
        "arrive_at": (
            "soon",
            "2027-01-15T12:00:00",
            iso(NOON - 3600),
            iso(NOON + 8 * 86_400),
            "9999-12-31T23:59:59Z",
        ),
        "max_wait_min": (-1,),
        "drive_min": ({"north": -1},),
        "tag": ("x" * 21,),
    }
    async with operator(tmp_path, requests_per_minute=3).coordinator() as ours:
        for field, values in bad.items():
            for value in values:
                body, headers = json.dumps(ASK | {field: value}), {"Content-Type": "application/json"}
                refused = await ours.http.post("/offers", content=body, headers=headers)
                assert refused.status_code == 422 and field in refused.text, (field, value)
        assert (await ours.ask()).json()["reason"] == "no_station"
        async with ours.station("north"):
            far = (await ours.ask(latitude=55)).json()
            assert (far["reason"], far["alternative"]["station"]) == ("unreachable", "north")
            offer = (await ours.ask()).json()
        assert 429 in [(await ours.ask()).status_code for _ in range(3)]
        path = f"/reservations/{offer['id']}"
        for token, status in ((OTHER, 404), ("wrong", 401)):
            assert (
                await ours.http.get(path, headers={"Authorization": f"Bearer {token}"})
            ).status_code == status
        assert (await ours.http.get("/ledger")).status_code == 403
        assert (await ours.http.get(f"{ours.url}/api/federation/ledger")).status_code == 401


async def test_driving_times_come_from_osrm_until_it_fails(tmp_path):
    tables = [{"durations": [[0, 420]], "distances": [[0, 5000]]}, {}]
    async with (
        operator(tmp_path, osrm_url="http://127.0.0.1:5000").coordinator() as ours,
        ours.station("north"),
    ):
        router = httpx.MockTransport(lambda _: httpx.Response(200, json=tables.pop(0)))
        ours.daemon.routing.http = httpx.AsyncClient(transport=router)
        assert minute((await ours.ask()).json()["arrival"]) == 7
        assert minute((await ours.ask()).json()["arrival"]) == 0
        assert "routing:osrm" in ours.daemon.alarms


@pytest.mark.parametrize(("their_share", "agrees"), [(0.2, True), (0.1, False)])
async def test_a_driver_is_handed_over_and_the_ledgers_are_compared(tmp_path, their_share, agrees):
    clock = HandClock()
    ours, theirs = (Operator(tmp_path / name, clock, requests_per_minute=1000) for name in ("a", "b"))
    ours.routing["peers"] = [{"id": "b", "url": theirs.url, "token": LINK}]
    theirs.routing["peers"] = [{"id": "a", "url": ours.url, "token": LINK, "share": their_share}]
    async with theirs.coordinator(), theirs.station("south", 52.49) as south:
        async with ours.coordinator(), ours.station("north", chargers=1):
            own, handed = await ours.book(), await ours.book(tag="CARD")
            assert (own["operator"], handed["operator"], handed["station"]) == (None, "b", "south")
            assert theirs.daemon.routing.open_count("a") == 1
        await until(lambda: south.reserved)
        session = south.plug_in(handed["connector"][:3], "CARD")
        await until(lambda: south.reservations.bookings[handed["id"]].state == "charging")
        clock.advance(30)
        south.unplug(session, 20)
        await until(lambda: theirs.daemon.routing.open_count("a") == 0)
        async with ours.coordinator():
            (home,), (host,) = (await ours.ledger())["peers"], (await theirs.ledger())["peers"]
    assert (home["sent"], home["balance"], home["agrees"]) == (1, 2.0, agrees)
    assert (host["hosted"], host["balance"], host["agrees"]) == (1, -10 * their_share, agrees)


async def test_a_peer_that_is_down_costs_no_offer(tmp_path):
    ours, absent = operator(tmp_path), operator(tmp_path)
    ours.routing["peers"] = [{"id": "b", "url": absent.url, "token": LINK}]
    async with ours.coordinator(), ours.station("north"):
        assert (await ours.book())["station"] == "north"
        assert "routing:peer:b" in ours.daemon.alarms
        assert (await ours.ledger())["peers"][0]["agrees"] is None
