"""The daemon between a scripted charger and a scripted back office, over real sockets."""

import asyncio
from contextlib import AsyncExitStack
from itertools import count

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from controller.daemon import StationDaemon
from controller.site.file import Site
from drivers.clock import Clock
from drivers.process import running
from tests.drivers.ocpp.rig import Peer, stamp
from tests.support import free_port, until

BILLING = ("StartTransaction", "StopTransaction", "MeterValues", "TransactionEvent")
POWER = [{"value": "7200", "measurand": "Power.Active.Import"}]


class ScriptedBackOffice:
    """It refuses tags that begin with BAD, and numbers its transactions from 7001."""

    def __init__(self):
        self.port, self.peers, self.answers = free_port(), [], {}
        self._server, self._ids = None, count(7001)
        self._usual = {
            "*": lambda _: {},
            "BootNotification": {"status": "Accepted", "currentTime": stamp(0), "interval": 300},
            "Authorize": self.authorization,
            "StartTransaction": lambda call: self.authorization(call) | {"transactionId": next(self._ids)},
            "TransactionEvent": self.authorization,
        }

    @staticmethod
    def authorization(call):
        tag = call.get("idTag") or call.get("idToken", {}).get("idToken")
        info = {"status": "Blocked" if tag and tag.startswith("BAD") else "Accepted"}
        return {"idTagInfo" if "idTag" in call else "idTokenInfo": info} if tag else {}

    async def up(self, **options):
        async def take(socket):
            self.answers |= self._usual | self.answers
            self.peers.append(peer := Peer(socket, socket.subprotocol[4:], Clock(), self.answers, {}))
            await peer.reader

        versions = ["ocpp1.6", "ocpp2.0.1", "ocpp2.1"]
        self._server = await serve(take, "127.0.0.1", self.port, subprotocols=versions, **options)

    async def down(self):
        if self._server:
            self._server.close()
            await self._server.wait_closed()

    def calls(self, *actions):
        return [frame for peer in self.peers for frame in peer.calls(*actions)]

    def payloads(self, *actions):
        return [frame[3] for frame in self.calls(*actions)]

    async def has(self, number, *actions):
        await until(lambda: len(self.calls(*actions)) >= number)
        return self.payloads(*actions)

    async def call(self, action, payload):
        return await self.peers[-1].call(action, payload)


class Rig:
    def __init__(self, folder):
        self.folder, self.backoffice, self.daemon, self.peers = folder, ScriptedBackOffice(), None, []
        self._stack, self._site = AsyncExitStack(), None
        self._clock = Clock.accelerated(5, Clock().utc())

    async def start(self, backoffice=None, ocpp=None, **charger):
        self._site = Site(
            site={"id": "yard", "max_current_a": 20, "data_dir": self.folder},
            safety={"min_on_s": 0, "min_off_s": 0},
            ocpp={"listen": "127.0.0.1:0"} | (ocpp or {}),
            backoffice={"url": f"ws://127.0.0.1:{self.backoffice.port}/ocpp", "wait_s": 20}
            | (backoffice or {}),
            chargers=[{"id": "CP", "failsafe_current_a": 6} | charger],
        )
        await self.restart()

    async def restart(self):
        await self._stack.aclose()
        self.daemon = StationDaemon(self._site, self._clock)
        del self.daemon.services["the planner"]
        await self._stack.enter_async_context(running(self.daemon.run(), self.daemon.ready))

    async def charger(self, version="1.6", boot=True, **script):
        url = f"ws://127.0.0.1:{self.daemon.chargers.port}/CP"
        socket = await connect(url, subprotocols=[f"ocpp{version}"], proxy=None)
        peer = Peer(socket, version, self.daemon.clock, script.get("answers", {}), script.get("settings", {}))
        self.peers.append(peer)
        if boot:
            await peer.boot()
        return peer

    async def linked(self, version="1.6", backoffice=None, ocpp=None, **charger):
        """A charger whose boot has reached the back office."""
        await self.backoffice.up()
        await self.start(backoffice, ocpp, **charger)
        peer = await self.charger(version)
        await self.backoffice.has(1, "BootNotification")
        await until(lambda: self.daemon.station.fleet.chargers["CP"].online)
        return peer

    @property
    def session(self):
        return self.daemon.station.connectors["CP", 1].session

    @property
    def alarms(self):
        return dict(self.daemon.station.alarms)

    def view(self):
        return self.daemon.backoffice.view().chargers[0]

    async def close(self):
        await self._stack.aclose()
        await self.backoffice.down()
        for peer in self.peers:
            await peer.socket.close()
        await asyncio.gather(*(peer.reader for peer in self.peers))


async def leased(peer, current_a):
    """Wait until the charger's live limit is this."""

    def present_a():
        leases = [one for one in peer.profiles if one.fields["chargingProfilePurpose"] == "TxProfile"]
        return leases[-1].periods[0][1] if leases else None

    await until(lambda: present_a() == current_a)


async def authorize(peer, tag):
    if peer.version == "1.6":
        return (await peer.call("Authorize", {"idTag": tag}))["idTagInfo"]["status"]
    reply = await peer.call("Authorize", {"idToken": {"idToken": tag, "type": "ISO14443"}})
    return reply["idTokenInfo"]["status"]


def profile(version, limit, purpose="TxDefaultProfile", number=1, level=0, unit="A", **more):
    periods = limit if isinstance(limit, list) else [(0, limit)]
    schedule = {
        "chargingRateUnit": unit,
        "chargingSchedulePeriod": [{"startPeriod": at_s, "limit": value} for at_s, value in periods],
    } | more.pop("schedule", {})
    fields = {
        "stackLevel": level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Relative",
    } | more
    if version == "1.6":
        return fields | {"chargingProfileId": number, "chargingSchedule": schedule}
    return fields | {"id": number, "chargingSchedule": [schedule | {"id": number}]}


async def set_profile(backoffice, wire, connector=1):
    keys = (
        ("connectorId", "csChargingProfiles")
        if "chargingProfileId" in wire
        else ("evseId", "chargingProfile")
    )
    return (await backoffice.call("SetChargingProfile", dict(zip(keys, (connector, wire), strict=True))))[
        "status"
    ]
