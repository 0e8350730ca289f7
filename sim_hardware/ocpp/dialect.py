"""The handling of messages that is the same in every OCPP version."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from sim_hardware.equipment.chargers import Charger
from sim_hardware.equipment.connectors import Connector, Event, Session
from sim_hardware.equipment.profiles import Profile
from sim_hardware.ocpp.configuration import Configuration
from sim_hardware.ocpp.readings import ENERGY, Sample, samples
from sim_hardware.ocpp.schedules import PURPOSES, format_time, parse_time, read_profile
from sim_hardware.site.faults import Quirk

Payload = dict[str, Any]
#: A charger that reboots on measurands copes with this many.
SAFE_MEASURANDS = 3


@dataclass(slots=True, eq=False)
class Message:
    action: str
    #: A function where the content depends on an earlier reply, or on the moment of sending.
    payload: Payload | Callable[[], Payload]
    on_reply: Callable[[Payload], None] = lambda reply: None
    #: Part of a transaction: kept while offline, and sent again until it is acknowledged.
    durable: bool = False
    #: The first to go when the queue is full.
    periodic: bool = False
    attempts: int = 0


class Firmware(Protocol):
    """What the messages of each version need from the client that sends and receives them."""

    charger: Charger
    configuration: Configuration
    online: bool
    queue: deque[Message]
    profiles_received: int
    reboots_when_idle: bool
    #: Set after a change to the intervals of readings or heartbeats.
    rescheduled: asyncio.Event
    on_running: Callable[[Session], None]

    def post(self, message: Message) -> None: ...

    def send_heartbeat(self) -> None: ...

    def reboot(self, reason: str = "Reboot") -> None: ...


def verdict(accepted: bool) -> Payload:
    return {"status": "Accepted" if accepted else "Rejected"}


class Dialect(ABC):
    def __init__(self, client: Firmware, version: str) -> None:
        self.client, self.version = client, version
        self.charger, self.quirks, self.configuration = (
            client.charger,
            client.charger.quirks,
            client.configuration,
        )
        self.handlers: dict[str, Callable[[Payload], Payload]] = {"ClearCache": lambda _: verdict(True)}

    @abstractmethod
    def boot(self) -> Payload: ...

    @abstractmethod
    def authorize(self, tag: str, accepted: Callable[[], None]) -> None: ...

    @abstractmethod
    def send_status(self, connector: Connector | None) -> None:
        """Report a connector's status, or with None that of the whole charger."""

    @abstractmethod
    def send_reading(self, connector: Connector, context: str) -> None: ...

    @abstractmethod
    def report(self, event: Event) -> None: ...

    def stamp(self, time: float | None = None) -> str:
        """What the charger's clock shows at a true time, by default now."""
        return format_time((self.charger.world.now if time is None else time) + self.charger.clock_offset_s)

    def _reading(self, connector: Connector) -> tuple[str, list[Sample]]:
        """The timestamp and the values of one reading of the connector's meter."""
        report, knows_soc = connector.report(), self.charger.is_dc or self.version != "1.6"
        measurands = [ENERGY] if Quirk.ENERGY_ONLY in self.quirks else self.configuration.measurands
        return self.stamp(report.at), samples(connector, report, measurands, knows_soc)

    def _post_edge(self, message: Message) -> None:
        """Queue the start or the end of a transaction."""
        self.client.post(message)
        if Quirk.REPEATS_TRANSACTIONS in self.quirks:
            self.client.post(Message(message.action, message.payload, durable=True))

    def _deauthorize(self, session: Session) -> None:
        connector = self.charger.connectors[session.outlet.connector]
        if connector.session is session:
            connector.stop("DeAuthorized")

    def _named(self, number: int | None) -> list[Connector]:
        """0 and None name all connectors; an unknown number names none."""
        return [one for one in self.charger.connectors.values() if number in (None, 0, one.number)]

    def _running(self, transaction: object) -> Connector | None:
        named = (one for one in self._named(0) if one.session and one.session.transaction == str(transaction))
        return next(named, None)

    def _set_profile(self, number: int, wire: Payload) -> Payload:
        self.client.profiles_received += 1
        profile = read_profile(number, wire)
        return verdict(profile is not None and self.charger.set_profile(profile))

    def _matching(self, number: int | None, criteria: Payload) -> list[Profile]:
        return [
            one
            for one in self.charger.profiles.held
            if number in (None, one.connector)
            and criteria.get("stackLevel") in (None, one.stack_level)
            and PURPOSES.get(criteria.get("chargingProfilePurpose", "")) in (None, one.purpose)
        ]

    def _clear_profiles(self, profile_id: int | None, number: int | None, criteria: Payload) -> Payload:
        if profile_id is not None:
            found = [one for one in self.charger.profiles.held if one.id == profile_id]
        else:
            found = [] if Quirk.CLEARS_BY_ID_ONLY in self.quirks else self._matching(number, criteria)
        self.charger.clear_profiles(found)
        return {"status": "Accepted" if found else "Unknown"}

    def _remote_start(self, number: int | None, tag: str, wire: Payload | None) -> Payload:
        """Only a car that is already plugged in can be started."""
        profile = read_profile(0, wire) if wire else None
        return verdict(any(connector.start(tag, profile) for connector in self._named(number)))

    def _remote_stop(self, request: Payload) -> Payload:
        if connector := self._running(request["transactionId"]):
            connector.stop("Remote")
        return verdict(connector is not None)

    def _change_availability(self, number: int | None, operative: bool) -> Payload:
        connectors = self._named(number)
        for connector in connectors:
            connector.set_operative(operative)
        if Quirk.REBOOTS_ON_AVAILABILITY in self.quirks:
            self.client.reboot()
        waits = not operative and any(one.session for one in connectors)
        return {"status": "Scheduled"} if waits else verdict(bool(connectors))

    def _configure(self, key: str, value: str) -> bool:
        changed = self.configuration.change(key, value)
        self.client.rescheduled.set()
        many = key == "MeterValuesSampledData" and len(self.configuration.measurands) > SAFE_MEASURANDS
        if many and Quirk.REBOOTS_ON_MEASURANDS in self.quirks:
            self.client.reboot()
        return changed

    def _reserve(self, number: int | None, reservation: int, tag: str, expiry: str) -> Payload:
        expires, connectors = parse_time(expiry) - self.charger.clock_offset_s, self._named(number)
        if not connectors or expires <= self.charger.world.now:
            return verdict(False)
        if Quirk.FAULTED in self.quirks:
            return {"status": "Faulted"}
        for one in connectors:
            if (
                one.operative
                and not one.car
                and (one.reservation is None or one.reservation.id == reservation)
            ):
                self._cancel_reservation({"reservationId": reservation}, but=one)
                one.reserve(reservation, tag, expires)
                return verdict(True)
        return {"status": "Occupied" if any(one.operative for one in connectors) else "Unavailable"}

    def _cancel_reservation(self, request: Payload, but: Connector | None = None) -> Payload:
        held = [
            one
            for one in self._named(0)
            if one.reservation and one.reservation.id == request["reservationId"]
        ]
        for connector in held:
            if connector is not but:
                connector.release()
        return verdict(bool(held))

    def _trigger(self, what: str, number: int | None) -> Payload:
        connectors = self._named(number)
        if not connectors:
            return verdict(False)
        if what == "BootNotification":
            self.client.post(Message(what, self.boot()))
        elif what == "Heartbeat":
            self.client.send_heartbeat()
        elif what == "StatusNotification":
            for connector in connectors if number else [None, *connectors]:
                self.send_status(connector)
        elif what in ("MeterValues", "TransactionEvent"):
            for connector in [] if self.quirks & {Quirk.SLOW_METERING, Quirk.NO_METERING} else connectors:
                self.send_reading(connector, "Trigger")
        else:
            return {"status": "NotImplemented"}
        return verdict(True)
