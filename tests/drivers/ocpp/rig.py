"""A central system with a recording host, and a scripted charger that speaks any version."""

import asyncio
import base64
import json
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache
from importlib.resources import files
from itertools import count

from jsonschema.validators import validator_for
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from drivers.charger import Connected, Deviation, Lease, Outlet, Step
from drivers.clock import Clock
from drivers.ocpp.server import CentralSystem
from drivers.ocpp.settings import ChargerLink, OcppSettings
from tests.support import until

VERSIONS = ["1.6", "2.0.1", "2.1"]
T0 = 1_772_359_200  # 2026-03-01T10:00:00Z
OUTLET = Outlet("CP", 1)
SILENT = object()
READ_SETTINGS = ("GetConfiguration", "GetVariables")
WRITE_SETTING = ("ChangeConfiguration", "SetVariables")


@dataclass(frozen=True)
class ManualClock(Clock):
    """Stands still between calls of `advance`. The protocol's timeouts stay real."""

    state: dict = field(default_factory=lambda: {"utc": T0, "mono": 0.0})

    def mono(self):
        return self.state["mono"]

    def utc(self):
        return self.state["utc"]

    def advance(self, seconds):
        self.state["mono"] += seconds
        self.step(seconds)

    def step(self, seconds):
        self.state["utc"] += seconds


def stamp(utc):
    return datetime.fromtimestamp(utc, UTC).isoformat().replace("+00:00", "Z")


def amps(current_a, after_s=0):
    return Step(after_s, current_a, current_a * 3 * 230 / 1000)


def lease(transaction, current_a, connector=1, urgent=False, failsafe_a=6):
    return Lease(Outlet("CP", connector), transaction, (amps(current_a), amps(failsafe_a, 180)), 3, urgent)


@cache
def validator(version, action, is_call):
    suffix = "Response" if not is_call else "" if version == "1.6" else "Request"
    path = files("ocpp") / f"v{version.replace('.', '')}" / "schemas" / f"{action}{suffix}.json"
    schema = json.loads(path.read_text("utf-8-sig"), parse_float=Decimal)
    return validator_for(schema)(schema)


@dataclass
class Profile:
    """A SetChargingProfile of any version."""

    connector: int
    fields: dict

    @property
    def schedule(self):
        schedule = self.fields["chargingSchedule"]
        return schedule[0] if isinstance(schedule, list) else schedule

    @property
    def id(self):
        return self.fields.get("id", self.fields.get("chargingProfileId"))

    @property
    def periods(self):
        return [(one["startPeriod"], one["limit"]) for one in self.schedule["chargingSchedulePeriod"]]

    @property
    def form(self):
        return self.schedule["chargingRateUnit"], self.fields["chargingProfileKind"]

    def limit_at(self, charger_time):
        """None before an absolute schedule has begun."""
        elapsed_s = charger_time - datetime.fromisoformat(self.schedule["startSchedule"]).timestamp()
        return next((limit for at_s, limit in reversed(self.periods) if at_s <= elapsed_s), None)


def profile_in(payload):
    connector = payload.get("connectorId", payload.get("evseId"))
    return Profile(connector, payload.get("csChargingProfiles") or payload["chargingProfile"])


class Host:
    def __init__(self):
        self.events, self.starts, self.stops = [], [], []
        self.disk = asyncio.Event()  # cleared, it holds up starts and stops
        self.disk.set()
        self._ids = {}

    def notify(self, event):
        self.events.append(event)

    def authorize(self, charger, tag):
        return tag != "STOLEN"

    async def start(self, start):
        self.starts.append(start)
        await self.disk.wait()
        key = (start.outlet, start.stamp)
        return start.transaction or self._ids.setdefault(key, str(41 + len(self._ids)))

    async def stop(self, stop):
        self.stops.append(stop)
        await self.disk.wait()

    def all(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def last(self, kind):
        return self.all(kind)[-1]

    @property
    def deviations(self):
        return [event.kind for event in self.all(Deviation)]


class Memory:
    def __init__(self):
        self._texts = {}

    def get(self, key, default=None):
        return json.loads(self._texts[key]) if key in self._texts else default

    def put(self, key, value):
        self._texts[key] = json.dumps(value)


class Peer:
    def __init__(self, socket, version, clock, answers, settings):
        self.socket, self.version, self.clock = socket, version, clock
        #: By action: a payload, an error code, SILENT, or a function of the call's payload that gives one.
        self.answers = answers
        self.settings = settings
        self.clock_error_s = 0
        self.frames = []
        self._texts, self._actions, self._waiting = [], {}, {}
        self._numbers = count(1)
        self.reader = asyncio.create_task(self._read())

    async def _read(self):
        with suppress(ConnectionClosed):
            async for text in self.socket:
                self._texts.append(text)
                self.frames.append(frame := json.loads(text))
                if frame[0] == 2:
                    await self._answer(*frame[1:])
                elif waiting := self._waiting.pop(frame[1], None):
                    waiting.set_result(frame)

    async def _answer(self, message_id, action, payload):
        answer = self.answers.get(action, self.answers.get("*")) or self._usual(action)
        answer = answer(payload) if callable(answer) else answer
        if answer is not SILENT:
            await self.send(
                [4, message_id, answer, "", {}] if isinstance(answer, str) else [3, message_id, answer]
            )

    def _usual(self, action):
        if action == "GetConfiguration":
            return {
                "configurationKey": [{"key": key, "value": value} for key, value in self.settings.items()]
            }
        if action == "GetVariables":
            names = [(*key.split("."), value) for key, value in self.settings.items() if "." in key]
            results = [
                {"component": {"name": component}, "variable": {"name": name}, "attributeValue": value}
                for component, name, value in names
            ]
            return {"getVariableResult": results}
        if action == "SetVariables":
            return {"setVariableResult": [{"attributeStatus": "Accepted"}]}
        return {
            "status": {"ClearChargingProfile": "Unknown", "UnlockConnector": "Unlocked"}.get(
                action, "Accepted"
            )
        }

    def check_frames(self):
        for text in self._texts:
            frame = json.loads(text, parse_float=Decimal)
            assert isinstance(frame[1], str)
            if frame[0] == 2:
                assert len(frame[1]) <= 36
                validator(self.version, frame[2], True).validate(frame[3])
            elif frame[0] == 3 and frame[1] in self._actions:
                validator(self.version, self._actions[frame[1]], False).validate(frame[2])
            else:
                assert len(frame) == {3: 3, 4: 5}[frame[0]]

    async def send(self, frame):
        await self.socket.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))

    async def exchange(self, message_id, frame):
        waiting = self._waiting[message_id] = asyncio.get_running_loop().create_future()
        await self.send(frame)
        return await asyncio.wait_for(waiting, 30)

    async def call(self, action, payload):
        """The result's payload, or the error's code."""
        message_id = f"m{next(self._numbers)}"
        self._actions[message_id] = action
        return (await self.exchange(message_id, [2, message_id, action, payload]))[2]

    def calls(self, *actions):
        return [frame for frame in self.frames if frame[0] == 2 and frame[2] in (actions or [frame[2]])]

    def payloads(self, *actions):
        return [frame[3] for frame in self.calls(*actions)]

    @property
    def profiles(self):
        return [profile_in(payload) for payload in self.payloads("SetChargingProfile")]

    def now(self):
        return self.clock.utc() + self.clock_error_s

    async def boot(self):
        if self.version == "1.6":
            return await self.call(
                "BootNotification", {"chargePointVendor": "Acme", "chargePointModel": "A1"}
            )
        station = {"vendorName": "Acme", "model": "A1"}
        return await self.call("BootNotification", {"reason": "PowerUp", "chargingStation": station})

    async def status(self, status, connector=1, **more):
        place = {"connectorId": connector, "status": status, "errorCode": "NoError"}
        if self.version != "1.6":
            place = {"evseId": connector, "connectorId": 1, "connectorStatus": status}
        return await self.call("StatusNotification", {"timestamp": stamp(self.now()), **place, **more})

    async def event(self, kind, transaction, state=None, samples=None, age_s=0, **more):
        time = stamp(self.now() - age_s)
        info = {"transactionId": transaction} | ({"chargingState": state} if state else {})
        payload = {
            "eventType": kind,
            "timestamp": time,
            "seqNo": next(self._numbers),
            "transactionInfo": info,
        }
        if samples:
            payload["meterValue"] = [{"timestamp": time, "sampledValue": samples}]
        return await self.call("TransactionEvent", {"triggerReason": "Trigger", **payload, **more})

    async def start(self, connector=1, tag="TAG1", age_s=0):
        """The transaction's id. What the server said about the tag is kept in `verdict`."""
        if self.version == "1.6":
            payload = {"connectorId": connector, "idTag": tag, "meterStart": 500}
            reply = await self.call("StartTransaction", payload | {"timestamp": stamp(self.now() - age_s)})
            self.verdict = reply["idTagInfo"]["status"]
            return str(reply["transactionId"])
        name, token = f"t-{next(self._numbers)}", {"idToken": tag, "type": "ISO14443"}
        reply = await self.event(
            "Started", name, "Charging", [{"value": 500}], age_s, evse={"id": connector}, idToken=token
        )
        self.verdict = reply["idTokenInfo"]["status"]
        return name

    async def meter(self, samples, transaction=None, connector=1, age_s=0):
        if self.version != "1.6" and transaction:
            return await self.event("Updated", transaction, None, samples, age_s, evse={"id": connector})
        payload = {"meterValue": [{"timestamp": stamp(self.now() - age_s), "sampledValue": samples}]}
        payload["connectorId" if self.version == "1.6" else "evseId"] = connector
        return await self.call(
            "MeterValues", payload | ({"transactionId": int(transaction)} if transaction else {})
        )

    async def stop(self, transaction, register_wh=900):
        if self.version != "1.6":
            return await self.event("Ended", transaction, None, [{"value": register_wh}])
        payload = {
            "transactionId": int(transaction),
            "meterStop": register_wh,
            "timestamp": stamp(self.now()),
        }
        return await self.call("StopTransaction", payload)


def basic(user, password):
    return {"Authorization": "Basic " + base64.b64encode(user.encode() + b":" + password).decode()}


class Rig:
    def __init__(self):
        self.host, self.clock, self.peers, self.server = Host(), ManualClock(), [], None
        self.memory = Memory()

    async def serve(self, ocpp=None, **link):
        settings = OcppSettings(listen="127.0.0.1:0", **ocpp or {})
        links = [ChargerLink(**{"id": "CP"} | link)]
        self.server = CentralSystem(settings, links, self.host, self.clock, self.memory)
        await self.server.start()

    async def dial(self, version="1.6", answers=None, settings=None, path="/ocpp/CP", **options):
        if self.server is None:
            await self.serve()
        options = {"subprotocols": [f"ocpp{version}"], "proxy": None, "ping_interval": None} | options
        scheme = "wss" if "ssl" in options else "ws"
        socket = await connect(f"{scheme}://127.0.0.1:{self.server.port}{path}", **options)
        self.peers.append(Peer(socket, version, self.clock, answers or {}, settings or {}))
        return self.peers[-1]

    async def charger(self, version="1.6", answers=None, settings=None, ocpp=None, **link):
        """A charger that has booted and takes limits."""
        if self.server is None:
            await self.serve(ocpp, **link)
        peer = await self.dial(version, answers, settings)
        await self.boot(peer)
        return peer

    async def boot(self, peer):
        before = len(self.host.all(Connected))
        await peer.boot()
        await until(lambda: any(event.booted for event in self.host.all(Connected)[before:]))

    async def quiet(self, peer):
        """Wait until the server has no more to say."""
        seen = None
        while seen != (seen := len(peer.calls())):
            for _ in range(3):
                await peer.call("DataTransfer", {"vendorId": "test"})

    async def close(self):
        self.host.disk.set()
        for peer in self.peers:
            await peer.socket.close()
            await peer.reader
        if self.server:
            await self.server.close()
