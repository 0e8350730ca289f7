"""Answering a charger's calls: what all OCPP versions share."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import ClassVar, Protocol

from drivers.charger import Start, Stop
from drivers.ocpp import lenient, readings
from drivers.ocpp.frames import Call, CallError, Payload
from drivers.ocpp.profiles import timestamp
from drivers.ocpp.readings import Reading
from drivers.ocpp.settings import MAX_CONNECTORS, Version
from drivers.ocpp.state import ChargerState, Identity

#: Readings in one message that are this close in time describe the same moment.
SAME_MOMENT_S = 2
#: A connector that reported this recently (in real seconds) does not need the whole charger's readings.
OWN_READINGS_S = 300
Handler = Callable[[Payload], Awaitable[Payload]]


def other_version(call: Call, version: Version) -> Version | None:
    """The version of a call that cannot be of `version`."""
    boot = call.payload if call.action == "BootNotification" else {}
    old = call.action in ("StartTransaction", "StopTransaction") or "chargePointModel" in boot
    new = call.action == "TransactionEvent" or "chargingStation" in boot
    if old == new or old == (version == "1.6"):
        return None
    return "1.6" if old else "2.0.1"


class Listener(Protocol):
    """What handlers tell their connection, which acts on it once the reply has been sent."""

    def booted(self) -> None: ...

    def starting(self, connector: int) -> None: ...

    def ended(self, connector: int) -> None: ...

    def wants_limits(self) -> None: ...

    def verify_ended(self, transaction: str, then: Callable[[], None]) -> None:
        """Ask the charger, and call `then` if it says that the transaction is over."""


class Inbound:
    #: Calls that need nothing from us but a fixed reply.
    ACKNOWLEDGED: ClassVar[dict[str, Payload]]
    FORMAT_ERROR: ClassVar[str]

    def __init__(self, charger: ChargerState, version: Version, listener: Listener) -> None:
        self.charger = charger
        self.version = version
        self.listener = listener
        self.handlers: dict[str, Handler] = {"BootNotification": self._boot, "Heartbeat": self._heartbeat}
        self._own_reading_at: float | None = None

    async def answer(self, call: Call) -> Payload:
        """The result for one call. Raises CallError."""
        if handler := self.handlers.get(call.action):
            return await handler(call.payload)
        if call.action in self.ACKNOWLEDGED:
            return dict(self.ACKNOWLEDGED[call.action])
        if self.charger.relay is None:
            self.charger.deviate("unknown_action", f"{call.action!r} is not handled in OCPP {self.version}")
        raise CallError("NotImplemented", "unknown action")

    async def _boot(self, payload: Payload) -> Payload:
        station = lenient.record(payload.get("chargingStation"))
        identity = self.charger.identity = Identity(
            lenient.text(station.get("vendorName", payload.get("chargePointVendor"))),
            lenient.text(station.get("model", payload.get("chargePointModel"))),
            lenient.text((station or payload).get("firmwareVersion")),
        )
        if not (0 < len(identity.vendor) <= (50 if station else 20) and 0 < len(identity.model) <= 20):
            self.charger.deviate("string_length", "its vendor or model is empty or too long")
        self.listener.booted()
        interval = self.charger.settings.heartbeat_s
        return {"status": "Accepted", "interval": interval, **await self._heartbeat(payload)}

    async def _heartbeat(self, _: Payload) -> Payload:
        now = self.charger.clock.now()
        self.charger.its_clock.told(now)
        return {"currentTime": timestamp(now.utc)}

    def _connector(self, value: object, lowest: int = 0) -> int | None:
        """The connector that a message is about, if that can be told."""
        link, number = self.charger.link, lenient.integer(value)
        if number is None or number < lowest:
            return 1 if link.connectors == 1 else None
        if number > link.connectors:
            self.charger.deviate("unlisted_connector", f"it has a connector {number}: set `connectors`")
        return number if number <= MAX_CONNECTORS else None

    def _required_connector(self, value: object, lowest: int = 0) -> int:
        if (connector := self._connector(value, lowest)) is None:
            raise CallError("PropertyConstraintViolation", "no usable connector")
        return connector

    def _verdict(self, tag: str) -> Payload:
        return {"status": "Accepted" if self.charger.host.authorize(self.charger.link.id, tag) else "Invalid"}

    def _read(self, meter_values: object, connector: int, transaction: str | None) -> list[Reading]:
        charger = self.charger
        outlet = charger.outlet(connector)
        return readings.read(meter_values, charger.link, outlet, transaction, charger.deviate)

    def _meter_values(self, meter_values: object, connector: int, transaction: str | None) -> None:
        if connector:
            self._own_reading_at = time.monotonic()
        elif self.charger.link.connectors == 1 and (
            self._own_reading_at is None or time.monotonic() - self._own_reading_at > OWN_READINGS_S
        ):
            connector = 1
        if found := self._read(meter_values, connector, transaction):
            stamped, newest = found[-1]
            its_clock = self.charger.its_clock
            # Clock-aligned readings may be stamped with the start of their interval.
            judge = its_clock.glance if newest.context == "Sample.Clock" else its_clock.observe
            self._publish(found, judge(stamped, self.charger.clock.now()))

    def _publish(self, found: list[Reading], live: bool) -> None:
        if found and found[-1].stamped is not None and found[-1].measured.context != "Sample.Clock":
            live = self.charger.is_newest(found[-1].measured.outlet.connector, found[-1].stamped) and live
        for stamped, measured in found:
            present = live and (found[-1].stamped or 0) - (stamped or 0) <= SAME_MOMENT_S
            self.charger.host.notify(measured if present else replace(measured, live=False))

    async def _store_start(
        self, connector: int, tag: str | None, register_kwh: float | None, payload: Payload, name: str | None
    ) -> str:
        charger, stamp = self.charger, lenient.text(payload.get("timestamp"), 64)
        at = charger.its_clock.ours(lenient.moment(stamp), charger.clock.now())
        reservation = lenient.integer(payload.get("reservationId"))
        self.listener.starting(connector)
        start = Start(charger.outlet(connector), tag, register_kwh, stamp, at, name, reservation)
        return await charger.host.start(start)

    async def _store_stop(
        self, name: str, register_kwh: float | None, payload: Payload, reason: object
    ) -> None:
        charger, stamp = self.charger, lenient.text(payload.get("timestamp"), 64)
        at = charger.its_clock.ours(lenient.moment(stamp), charger.clock.now())
        record = charger.transaction(name)
        stop = Stop(
            charger.link.id, name, register_kwh, stamp, at, lenient.text(reason, 64), record.connector
        )
        await charger.host.stop(stop)
        if record.connector and charger.running.get(record.connector) == name:
            del charger.running[record.connector]
            self.listener.ended(record.connector)
        record.stop = stop
