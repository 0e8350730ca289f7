"""A real station on simulated hardware, and a client for its API."""

import asyncio
import json
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from unittest.mock import patch
from urllib.parse import quote
from zoneinfo import ZoneInfo

import httpx
from websockets.asyncio.client import connect

from drivers.clock import Clock, iso
from drivers.worker import Worker
from stationd.station.run import open_station
from stationd.station.sitefile import SiteFile
from tests.support import free_port, until

TOKEN = "operator-token"
#: A Wednesday, in the dear part of the day. Power is cheap from 20:00.
EVENING = datetime(2026, 6, 10, 17, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
TARIFF = {
    "currency": "EUR",
    "price_per_kwh": 0.1,
    "periods": [{"from": "07:00", "to": "20:00", "price_per_kwh": 0.4}],
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def site_file(folder, **sections):
    """Nobody arrives unless a test plugs them in, and drivers say nothing by themselves."""
    quiet = {"occupied_share": 0, "arrivals_per_day": 0, "stated_share": 0}
    usual = {
        "site": {"id": "yard", "timezone": "Europe/Berlin", "max_current_a": 63, "data_dir": folder},
        "safety": {"min_on_s": 0, "min_off_s": 0},
        "ocpp": {"listen": f"127.0.0.1:{free_port()}", "free_vend": True},
        "http": {"listen": "127.0.0.1:0", "token": TOKEN},
        "simulation": quiet,
    }
    merged = {name: keys | sections.get(name, {}) for name, keys in usual.items()}
    return SiteFile(**{"chargers": [{"id": "A"}, {"id": "B"}]} | sections | merged)


@dataclass
class Rig:
    daemon: object
    hardware: object
    url: str
    http: httpx.AsyncClient

    async def get(self, path, **options):
        return (await self.http.get(path, **options)).raise_for_status().json()

    async def plug_in(self, charger="A", **car):
        """Returns the session, once it runs."""
        await until(lambda: self.daemon.station.fleet.chargers[charger].online)
        car = {"charger": charger, "energy_kwh": 40, "stay_h": 14} | car
        place = (await self.http.post("api/simulator/cars", json=car)).raise_for_status().json()
        connector = self.daemon.station.connectors[charger, place["connector"]]
        return await until(lambda: connector.session)

    async def shown(self, charger, test):
        """The connector's view, once it passes the test."""

        async def look():
            view = next(
                one for one in (await self.get("api/status"))["connectors"] if one["charger"] == charger
            )
            return test(view) and view

        return await until(look)

    async def code(self, charger="A"):
        return (await self.get("api/codes", params={"charger": charger}))[0]["url"].partition("#")[2]


async def _inline(_, job, *arguments, deadline_s):
    return job(*arguments)


def quick():
    """Spares a test the start of a worker process, and most of the wait for each new view."""
    return patch.object(Worker, "run", _inline), patch("drivers.web.shared._LEAST_GAP_S", 0.05)


@asynccontextmanager
async def station(folder, simulate=True, **sections):
    inline, no_gap = quick()
    with inline, no_gap:
        clock = Clock.accelerated(1, EVENING)
        async with (
            open_station(site_file(folder, **sections), clock, simulate) as running,
            httpx.AsyncClient(
                base_url=running.url, headers=bearer(TOKEN), timeout=30, trust_env=False
            ) as http,
        ):
            yield Rig(running.daemon, running.hardware, running.url, http)


@asynccontextmanager
async def odd_charger(rig, name, vendor, tag):
    """An OCPP 1.6 charger with a running session, which accepts every call. Yields a way to send more."""
    url = f"ws://127.0.0.1:{rig.daemon.chargers.port}/{quote(name, safe='')}"
    async with connect(url, subprotocols=["ocpp1.6"], proxy=None) as socket:
        replies = asyncio.Queue()

        async def listen():
            async for text in socket:
                if (frame := json.loads(text))[0] == 2:
                    await socket.send(json.dumps([3, frame[1], {"status": "Accepted"}]))
                else:
                    replies.put_nowait(frame)

        async def call(action, **payload):
            await socket.send(json.dumps([2, action, action, payload]))
            return await replies.get()

        listening = asyncio.create_task(listen())
        await call("BootNotification", chargePointVendor=vendor, chargePointModel="M")
        await call(
            "StartTransaction", connectorId=1, idTag=tag, meterStart=0, timestamp=iso(rig.daemon.clock.utc())
        )
        await until(lambda: rig.daemon.station.fleet.chargers[name].online)
        try:
            yield call
        finally:
            listening.cancel()
