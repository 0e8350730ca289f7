"""Simulated hardware against a scripted central system that shares no code with the product's."""

import asyncio
import contextlib
import itertools
import json
from datetime import UTC, datetime

from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from drivers.clock import Clock
from sim_hardware.equipment.cars import Car
from stationd.station.hardware import Hardware
from stationd.station.sitefile import SiteFile
from tests.support import until

NOON = datetime(2026, 6, 3, 12, tzinfo=UTC).timestamp()
EMPTY = {"occupied_share": 0, "arrivals_per_day": 0}


def site_file(**sections):
    return SiteFile.model_validate({"site": {"id": "test", "max_current_a": 200}} | sections)


def stamp(time):
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="seconds")


@contextlib.asynccontextmanager
async def running(site, speed=1, everything=True, clock=None):
    hardware = Hardware(site, clock or Clock.accelerated(speed, NOON), everything)
    started = await hardware.start()
    task = asyncio.create_task(hardware.run())
    try:
        await asyncio.sleep(0)
        yield hardware, started
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


class Central:
    """Accepts everything, and keeps every frame."""

    def __init__(self, clock):
        self.clock = clock
        self.texts, self.calls, self.requests, self.sockets = [], [], [], []
        self.tag_status = "Accepted"
        self.hardware = self.version = None
        self._replies, self._ids = {}, itertools.count(41)

    def screen(self, _socket, request):
        self.requests.append(request)

    async def serve(self, socket):
        self.sockets.append(socket)
        with contextlib.suppress(ConnectionClosed):
            async for text in socket:
                self.texts.append(text)
                with contextlib.suppress(json.JSONDecodeError):
                    kind, identity, *rest = json.loads(text, strict=False)
                    if kind == 2:
                        self.calls.append(rest)
                        await socket.send(json.dumps([3, identity, self._reply(rest[0])]))
                    else:
                        self._replies[identity] = rest[0] if kind == 3 else {"error": rest[0]}

    def _reply(self, action):
        now, tag = {"currentTime": stamp(self.clock.utc())}, {"status": self.tag_status}
        if action == "StartTransaction":
            return {"transactionId": next(self._ids), "idTagInfo": tag}
        return {
            "BootNotification": now | {"status": "Accepted", "interval": 300},
            "Heartbeat": now,
            "Authorize": {"idTagInfo" if self.version == "1.6" else "idTokenInfo": tag},
            "NotifyEVChargingNeeds": {"status": "Accepted"},
        }.get(action, {})

    async def send(self, action, **payload):
        identity = f"c{next(self._ids)}"
        await self.sockets[-1].send(json.dumps([2, identity, action, payload]))
        return identity

    async def call(self, action, **payload):
        identity = await self.send(action, **payload)
        await until(lambda: identity in self._replies)
        return self._replies[identity]

    async def status(self, action, **payload):
        return (await self.call(action, **payload)).get("status")

    def sent(self, action, **fields):
        return [one for name, one in self.calls if name == action and fields.items() <= one.items()]

    async def heard(self, action, count=1, **fields):
        await until(lambda: len(self.sent(action, **fields)) >= count)
        return self.sent(action, **fields)[-1]

    @property
    def client(self):
        return self.hardware.clients["CP1"]

    @property
    def connector(self):
        self.hardware.live.look()
        return self.client.charger.connectors[1]

    async def limit(self, periods, purpose="TxProfile", unit="A", relative=False):
        periods = periods if isinstance(periods, list) else [{"startPeriod": 0, "limit": periods}]
        schedule = {
            "startSchedule": stamp(self.clock.utc() - 60),
            "chargingRateUnit": unit,
            "chargingSchedulePeriod": periods,
        }
        own = purpose == "TxProfile"
        profile = {"stackLevel": 0, "chargingProfilePurpose": purpose, "chargingProfileKind": "Absolute"}
        if relative:
            profile["chargingProfileKind"] = "Relative"
        if own:
            transaction = self.connector.session.transaction
            profile["transactionId"] = int(transaction) if self.version == "1.6" else transaction
        if self.version == "1.6":
            profile |= {"chargingProfileId": 1 + own, "chargingSchedule": schedule}
            return await self.status("SetChargingProfile", connectorId=int(own), csChargingProfiles=profile)
        profile |= {"id": 1 + own, "chargingSchedule": [schedule | {"id": 1}]}
        return await self.status("SetChargingProfile", evseId=int(own), chargingProfile=profile)

    async def commission(self):
        await self.heard("StatusNotification")
        assert await self.limit(16, "TxDefaultProfile") == "Accepted"

    async def charge(self, car):
        self.hardware.live.touch()
        self.connector.plug(car)
        await until(lambda: self.connector.power_kw and self.connector.session.transaction)

    async def reconnect(self):
        count = len(self.sockets)
        self.hardware.set_quirk("CP1", "offline")
        await until(lambda: not self.client.online)
        self.hardware.set_quirk("CP1", "offline", False)
        await until(lambda: len(self.sockets) > count and self.client.online)


@contextlib.asynccontextmanager
async def central(version="1.6", quirks=(), simulation=None, **charger):
    """One charger "CP1", on a clock 150 times as fast."""
    peer = Central(Clock.accelerated(150, NOON))
    peer.version = "1.6" if "wrong_version" in quirks else version
    async with serve(
        peer.serve,
        "127.0.0.1",
        0,
        process_request=peer.screen,
        select_subprotocol=lambda _, offered: offered[0] if offered else None,
        close_timeout=0.1,
    ) as server:
        site = site_file(
            ocpp={"listen": f"127.0.0.1:{server.sockets[0].getsockname()[1]}", "free_vend": True},
            chargers=[{"id": "CP1", "version": version} | charger],
            simulation=EMPTY
            | {"check_schemas": True, "chargers": {"CP1": {"quirks": quirks}}}
            | (simulation or {}),
        )
        async with running(site, clock=peer.clock) as (peer.hardware, _):
            yield peer


def big_car(**changes):
    """One that is never full within a test."""
    return Car(**{"capacity_kwh": 1000, "soc": 0.5, "tag": "TAG1", "departure": NOON + 86400} | changes)
