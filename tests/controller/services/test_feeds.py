import asyncio
import gzip
import json
import tracemalloc

import pytest
from pydantic import ValidationError

from controller.services.feeds import Feeds
from controller.site.file import Site
from controller.station.core import Station
from drivers.clock import iso
from drivers.feeds.feed import MAX_BYTES
from drivers.mqtt.bus import Bus
from tests.coordinator.rig import MIDNIGHT, SteppedClock
from tests.drivers.mqtt.support import broker, client, running
from tests.support import until

CLOCK = SteppedClock()


def table(value, day=0, heading="price EUR/MWh"):
    rows = (f"{iso(MIDNIGHT + 86400 * day + 3600 * hour)};{value}" for hour in range(24))
    return "\n".join([f"start;{heading}", *rows])


def station_with(ledger=None, **sections):
    return Station(Site(site={"id": "A", "import_limit_kw": 10}, **sections), CLOCK.now(), ledger)


def value(station, name="price", day=0):
    series = station.series.get(name)
    found = series.at(MIDNIGHT + 86400 * day) if series else None
    return None if found is None else round(found, 6)


async def test_a_watched_file_outlasts_damage_removal_and_a_restart(tmp_path):
    path, ledger = tmp_path / "prices.csv", tmp_path / "ledger.sqlite"
    station = station_with(ledger, feeds={"price": {"file": path}})
    async with running(Feeds(station, None, CLOCK)):
        await until(lambda: "feed:price" in station.alarms)
        path.write_text(table("80,5"))
        await until(lambda: value(station) == 0.0805 and "feed:price" not in station.alarms)
        path.write_text(table(-20, day=1))
        await until(lambda: value(station, day=1) == -0.02)
        path.write_text("<html>maintenance</html>")
        await until(lambda: "feed:price" in station.alarms)
    assert (value(station), value(station, day=1)) == (0.0805, -0.02)
    station.ledger.commit()
    station.ledger.close()
    path.unlink()
    again = station_with(ledger, feeds={"price": {"file": path}})
    Feeds(again, None, CLOCK)
    assert (value(again), value(again, day=1)) == (0.0805, -0.02)


async def test_a_series_that_has_run_out_raises_an_alarm(tmp_path):
    (tmp_path / "pv.csv").write_text(table(1500, day=-1, heading="power W"))
    station = station_with(feeds={"pv": {"file": tmp_path / "pv.csv"}})
    async with running(Feeds(station, None, CLOCK)):
        await until(lambda: "feed:pv" in station.alarms)
    assert "no value for the present" in dict(station.alarms)["feed:pv"]
    assert value(station, "pv", day=-1) == 1.5


async def test_a_url_is_polled_and_its_secrets_stay_out_of_alarms(caplog):
    rows = [{"start": iso(MIDNIGHT + 3600 * hour), "price_per_kwh": 0.25} for hour in range(3)]
    reply, requests = [200, json.dumps({"data": rows}).encode()], []

    async def serve(reader, writer):
        requests.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(b"HTTP/1.0 %d X\r\n\r\n%s" % tuple(reply))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/prices?key=hush"
        station = station_with(feeds={"price": {"url": url, "token": "hush", "refresh_s": 10}})
        async with running(Feeds(station, None, CLOCK)):
            await until(lambda: value(station) == 0.25)
            for reply[:], cause in (
                ([503, b""], "HTTP status 503"),
                ([200, gzip.compress(b"0" * 2 * MAX_BYTES)], "larger than"),
            ):
                await until(lambda cause=cause: cause in dict(station.alarms).get("feed:price", ""))
            server.close()
            await until(lambda: "cannot be fetched" in dict(station.alarms)["feed:price"])
    assert b"Bearer hush" in requests[0]
    assert value(station) == 0.25
    assert "hush" not in caplog.text + repr(station.site)


async def test_a_packed_reply_is_read_and_never_unpacked_past_the_limit():
    bodies = [gzip.compress(b"0" * 15 * MAX_BYTES), gzip.compress(table(250).encode())]

    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Encoding: gzip\r\n\r\n" + bodies[-1])
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
        station = station_with(feeds={"price": {"url": url, "refresh_s": 10}})
        async with running(Feeds(station, None, CLOCK)):
            await until(lambda: value(station) == 0.25)
            tracemalloc.start()
            try:
                bodies.pop()
                await until(lambda: "larger than" in dict(station.alarms).get("feed:price", ""))
                assert tracemalloc.get_traced_memory()[1] < 8 * MAX_BYTES
            finally:
                tracemalloc.stop()


async def test_a_retained_table_arrives_by_mqtt():
    async with broker() as mqtt, client(mqtt, "publisher") as publisher:
        publisher.publish("stationd/v1/feeds/load", table(12, heading="load kW"), retain=True)
        station, bus = (
            station_with(mqtt=mqtt, feeds={"load": {"topic": "stationd/v1/feeds/load"}}),
            Bus(mqtt, "A"),
        )
        async with running(Feeds(station, bus, CLOCK), bus):
            await until(lambda: value(station, "load") == 12)


@pytest.mark.parametrize(
    "sections", [{"feeds": {"pv": {"topic": "sun"}}}, {"coordination": {"default_import_kw": 5}}]
)
def test_what_needs_a_broker_says_so(sections):
    with pytest.raises(ValidationError, match=r"needs an \[mqtt\] section"):
        station_with(**sections)
