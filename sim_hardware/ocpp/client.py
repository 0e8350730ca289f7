"""One charger's firmware: it connects, boots, queues its messages, and answers calls."""

import asyncio
import contextlib
import logging
import math
import random
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from ocpp import exceptions
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import WebSocketException

from sim_hardware.equipment.chargers import Charger
from sim_hardware.equipment.connectors import Change, Connector, Event, Session
from sim_hardware.ocpp.configuration import Configuration
from sim_hardware.ocpp.dialect import Dialect, Message, Payload
from sim_hardware.ocpp.link import Link, Target, dial
from sim_hardware.ocpp.schedules import parse_time
from sim_hardware.ocpp.v2 import V2
from sim_hardware.ocpp.v16 import V16
from sim_hardware.site.faults import Quirk
from sim_hardware.world.live import Live

log = logging.getLogger(__name__)
MAX_QUEUED, MAX_ATTEMPTS = 2000, 3
#: In seconds of the site's clock, which may run faster than real time.
REBOOT_S, LONGEST_BACKOFF_S, CLOCK_SLACK_S = 5, 15, 2
#: In real seconds. A new charger holds its first cars back until it has a limit, but no longer than this.
COMMISSIONING_S = 3
SHORTEST_BACKOFF_S, EARLY_CALL_S = 0.2, 1
#: These show only in a handshake, so switching one drops the connection.
REDIALS = {
    Quirk.OFFLINE,
    Quirk.NO_SUBPROTOCOL,
    Quirk.NO_UPGRADE_HEADER,
    Quirk.ODD_URL,
    Quirk.NO_ID_IN_URL,
    Quirk.BINARY_PASSWORD,
    Quirk.WRONG_VERSION,
}


class Client:
    def __init__(
        self, live: Live, charger: Charger, target: Target, version: str, check_schemas: bool
    ) -> None:
        self.live, self.charger, self.target, self.version = live, charger, target, version
        self.configuration = Configuration(charger)
        self.queue: deque[Message] = deque()
        #: Called when an OCPP 1.6 transaction has begun, so that the driver can state the car's needs.
        self.on_running: Callable[[Session], None] = lambda session: None
        self.profiles_received = 0
        self.schema_errors: list[str] | None = [] if check_schemas else None
        self.online = self.reboots_when_idle = False
        self.rescheduled, self._queued, self._hang_up = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._booted = self._rebooting = self._commissioned = False
        self._keeps_own_time = charger.clock_offset_s != 0 and Quirk.CLOCK_UNSET not in charger.quirks
        self._first_boot = math.inf
        self._old_socket: ClientConnection | None = None
        self._draw = random.Random(f"{charger.world.seed}/{charger.id}/redial")
        self.dialect = self._speak(version)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_schedule())
                tasks.create_task(self._keep_connected())
        finally:
            self.online = False
            if self._old_socket:
                self._old_socket.transport.abort()

    def set_quirk(self, quirk: Quirk, on: bool) -> None:
        if on != (quirk in self.charger.quirks) and quirk in REDIALS:
            self._hang_up.set()
        self.live.touch()
        self.charger.set_quirk(quirk, on)

    def reboot(self, reason: str = "Reboot") -> None:
        self._booted, self._rebooting, self.reboots_when_idle = False, True, False
        self.charger.reboot(reason)
        if Quirk.FORGETS_ON_REBOOT in self.charger.quirks:
            self.configuration.restore()
        self._hang_up.set()

    def post(self, message: Message) -> None:
        if not message.durable and not self.online:
            return
        if len(self.queue) >= MAX_QUEUED:
            spare = (one for one in reversed(self.queue) if one.periodic and one is not self.queue[0])
            self.queue.remove(next(spare, self.queue[1]))
        self.queue.append(message)
        self._queued.set()

    def hear(self, event: Event) -> None:
        """Report an event of the world. A listener must not change the world, so a start is put off."""
        self.dialect.report(event)
        if event.change == Change.POWER:
            self._booted = False
            self._hang_up.set()
        if event.change in (Change.PLUGGED, Change.POWER):
            asyncio.get_running_loop().call_soon(self._admit, event.connector)
        elif event.change == Change.STOPPED and self.reboots_when_idle:
            self.rescheduled.set()

    def send_heartbeat(self) -> None:
        self.post(Message("Heartbeat", {}, partial(self._set_clock, self.live.look().now)))

    def _speak(self, version: str) -> Dialect:
        return V16(self) if version == "1.6" else V2(self, version)

    @property
    def _idle(self) -> bool:
        return not any(one.session for one in self.charger.connectors.values())

    def _admit(self, connector: Connector) -> None:
        """Present the tag of a waiting car. Offline, any tag will do."""
        self.live.touch()
        car = connector.car
        if (
            car is None
            or connector.session
            or connector.finished
            or self._rebooting
            or not self._commissioned
            or Quirk.NO_AUTO_START in self.charger.quirks
        ):
            return

        def start() -> None:
            if connector.car is car and not connector.finished:
                connector.start()

        if self.online:
            self.dialect.authorize(car.tag, start)
        else:
            start()

    def _admit_all(self) -> None:
        for connector in self.charger.connectors.values():
            self._admit(connector)

    async def _keep_schedule(self) -> None:
        clock, configuration = self.live.clock, self.configuration
        metered = beaten = clock.mono()
        while True:
            now = clock.mono()
            metering_s, heartbeat_s = (
                configuration.metering_s or math.inf,
                configuration.heartbeat_s or math.inf,
            )
            if now >= metered + metering_s:
                metered = now
                self._send_readings()
            if now >= beaten + heartbeat_s:
                beaten = now
                self.send_heartbeat()
            if self.reboots_when_idle and self._idle:
                self.live.touch()
                self.reboot()
            wait_s = min(metered + metering_s, beaten + heartbeat_s, now + 3600) - now
            if not self._commissioned and self._first_boot < math.inf:
                limited = self.profiles_received and self.charger.profiles.held
                self._commissioned = bool(limited) or time.monotonic() > self._first_boot + COMMISSIONING_S
                wait_s = min(wait_s, 0.05 * clock.speed)
                self._admit_all()
            await clock.wait(self.rescheduled, wait_s)

    def _send_readings(self) -> None:
        self.live.look()
        for connector in self.charger.connectors.values():
            if connector.session and self.charger.powered and Quirk.NO_METERING not in self.charger.quirks:
                self.dialect.send_reading(connector, "Sample.Periodic")

    async def _keep_connected(self) -> None:
        backoff_s, complained = 1.0, False
        while True:
            self._hang_up.clear()
            if self.charger.offline:
                await self._hang_up.wait()
                continue
            try:
                await self._connect()
            except (OSError, WebSocketException, EOFError) as error:
                if not self.online and not complained and not isinstance(error, ConnectionRefusedError):
                    log.warning("simulated charger %r cannot connect: %s", self.charger.id, error)
                    complained = True
                if self._first_boot == math.inf and isinstance(error, ConnectionRefusedError):
                    backoff_s = 0  # the daemon is still starting
            if self.online:
                backoff_s, complained = 1.0, False
            self.online = False
            self.queue = deque(message for message in self.queue if message.durable)
            pause_s = REBOOT_S if self._rebooting else backoff_s * self._draw.uniform(0.7, 1)
            await asyncio.sleep(max(self.live.clock.real_s(pause_s), SHORTEST_BACKOFF_S))
            backoff_s, self._rebooting = min(max(backoff_s * 2, 1), LONGEST_BACKOFF_S), False

    def _choose_dialect(self) -> None:
        """A transaction ends in the version in which it began."""
        quirks, version = self.charger.quirks, self.version
        if Quirk.WRONG_VERSION in quirks:
            version = "1.6"
        elif Quirk.ALTERNATES_VERSION in quirks and self._first_boot < math.inf:
            version = "2.0.1" if self.dialect.version == "1.6" else "1.6"
        if version != self.dialect.version and self._idle and not self.queue:
            self.dialect = self._speak(version)

    async def _connect(self) -> None:
        """Returns or raises when the connection is over."""
        self._choose_dialect()
        socket = await dial(self.charger, self.target, self.dialect.version)
        link = Link(socket, self.charger, self.dialect.version, self._answer, self.schema_errors)
        tasks = [
            asyncio.create_task(job) for job in (link.listen(), self._talk(link), self._await_hang_up(link))
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            self._discard(socket)
            await asyncio.gather(*tasks, return_exceptions=True)

    def _discard(self, socket: ClientConnection) -> None:
        """Drop the connection without a closing handshake, like a charger that loses power or signal."""
        if self._old_socket:
            self._old_socket.transport.close()
        self._old_socket = socket
        if Quirk.LEAVES_OLD_SOCKET not in self.charger.quirks:
            socket.transport.close()

    async def _await_hang_up(self, link: Link) -> None:
        await self._hang_up.wait()
        await link.turn.acquire()  # the reply to a reset goes out first

    async def _talk(self, link: Link) -> None:
        quirks = self.charger.quirks
        silent = self._booted and Quirk.SILENT_RECONNECT in quirks
        if not silent:
            await self._boot(link)
        self.online = True
        self._first_boot = min(self._first_boot, time.monotonic())
        self.rescheduled.set()
        self.live.look()
        for connector in () if silent else (None, *self.charger.connectors.values()):
            self.dialect.send_status(connector)
        self._admit_all()
        while True:
            while not self.queue or self._hang_up.is_set():
                self._queued.clear()
                await self._queued.wait()
            message = self.queue[0]
            payload = message.payload() if callable(message.payload) else message.payload
            taken = await link.call(message.action, payload, partial(self._replied, message))
            message.attempts += 1
            if taken or not message.durable or message.attempts >= MAX_ATTEMPTS:
                self.queue.popleft()
            else:
                await self.live.clock.sleep(5 * message.attempts)

    def _replied(self, message: Message, reply: Payload) -> None:
        self.live.touch()
        message.on_reply(reply)

    async def _boot(self, link: Link) -> None:
        def answered(asked: float, reply: Payload) -> None:
            self._booted = reply["status"] == "Accepted"
            self.configuration.change("HeartbeatInterval", str(reply["interval"] or 300))
            self.live.touch()
            self._set_clock(asked, reply)

        self._booted = False
        if Quirk.DROPS_ON_EARLY_CALL in self.charger.quirks:
            await asyncio.sleep(EARLY_CALL_S)
        while True:
            for _ in range(3 if Quirk.BOOT_BURST in self.charger.quirks else 1):
                await link.call(
                    "BootNotification", self.dialect.boot(), partial(answered, self.live.look().now)
                )
            if self._booted:
                return
            await self.live.clock.sleep(min(self.configuration.heartbeat_s, 60))

    def _set_clock(self, asked: float, reply: Payload) -> None:
        """The clock is set only when it is further out than the round trip can explain."""
        if self._keeps_own_time or Quirk.CLOCK_UNSET in self.charger.quirks:
            return
        with contextlib.suppress(KeyError, ValueError):
            now = self.charger.world.now
            offset_s = parse_time(reply["currentTime"]) - now
            if abs(offset_s - self.charger.clock_offset_s) > CLOCK_SLACK_S + now - asked:
                self.charger.set_clock(offset_s)

    def _answer(self, action: str, request: Payload) -> Payload | None:
        quirks = self.charger.quirks
        if Quirk.DROPS_ON_EARLY_CALL in quirks and not self._booted:
            self._hang_up.set()
            return None
        if Quirk.HALF_DEAD in quirks or self._rebooting or not self.charger.powered:
            return None
        handler = self.dialect.handlers.get(action)
        if handler is None:
            raise exceptions.NotImplementedError
        self.live.touch()
        return handler(request)
