"""The life of one charger's connection: boot, set-up, its calls, and the end."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from functools import partial

from websockets.exceptions import ConnectionClosed

from drivers.charger import Connected, Disconnected, Outcome
from drivers.ocpp.channel import Channel, Socket
from drivers.ocpp.commissioning import Commissioning
from drivers.ocpp.frames import Call, CallError, Error, Result
from drivers.ocpp.inbound import other_version
from drivers.ocpp.inbound2 import Inbound2
from drivers.ocpp.inbound16 import Inbound16
from drivers.ocpp.limiter import Limiter
from drivers.ocpp.outbound import Outbound2, Outbound16, outcome
from drivers.ocpp.rpc import NoReply, Priority, Reply, Request
from drivers.ocpp.settings import Version
from drivers.ocpp.state import ChargerState, Identity, lease_key

log = logging.getLogger(__name__)

BOOT_GRACE_S = 2.0
UNIT_WAIT_S = 1.0
SILENT_HEARTBEATS = 3
#: How long calls that were received may take to finish after the socket has closed.
DRAIN_S = 5.0
#: Calls that may wait for the relay together. OCPP allows a charger only one.
MAX_RELAYED = 8


class Connection:
    def __init__(self, socket: Socket, charger: ChargerState, version: Version) -> None:
        self.charger = charger
        self.channel = Channel(socket, charger)
        self._agreed = version
        self._ended = False
        self._speak(charger.speaks.get(version, version))
        charger.wake = self.channel.pump
        self._commissioning: Commissioning | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._setup: asyncio.Task[None] | None = None
        self._after_reply: list[Callable[[], None]] = []
        self._announced: Connected | None = None
        self._clock_view = self._view_of_clock()
        self._reboot_unannounced = False
        self._relayed: set[asyncio.Future[Result | Error]] = set()

    def _speak(self, version: Version) -> None:
        charger = self.charger
        self.version = version
        self.inbound = (Inbound16 if version == "1.6" else Inbound2)(charger, version, self)
        self.outbound = Outbound16() if version == "1.6" else Outbound2()
        self.limiter = Limiter(charger, self.channel, self.outbound, version, self._announce_change)
        self.channel.format_error = self.inbound.FORMAT_ERROR
        if charger.relay and not self._ended:
            charger.relay.speaks(version)

    def _follow_version(self, call: Call) -> None:
        """Switch to the version that the charger really speaks, unless the site file pins one.

        A charger that speaks another version than it agreed to could otherwise not be limited.
        """
        if (spoken := other_version(call, self.version)) is None:
            return
        detail = f"OCPP {self.version} is expected, but its {call.action} is OCPP {spoken}: set `version`"
        self.charger.deviate("version_mismatch", detail)
        if self.charger.link.version is None:
            self.charger.speaks[self._agreed] = spoken
            self.channel.forget_calls()
            self._speak(spoken)
            if call.action != "BootNotification":
                self._start_setup(boot_seen=False)

    async def answer(self, call: Call) -> Result | Error:
        """Every call from the charger passes here, one at a time and in order."""
        try:
            self._follow_version(call)
            return Result(call.id, await self.inbound.answer(call))
        except CallError as error:
            return Error(call.id, error.code, str(error))
        except Exception:
            log.exception("charger %r: handling %r failed", self.charger.link.id, call.action)
            return Error(call.id, "InternalError")

    async def run(self) -> None:
        worker = asyncio.create_task(self._answer_calls())
        self._setup = self._spawn(self._set_up_unless_it_boots())
        self._spawn(self._watch())
        try:
            await self.channel.receive()
            self.channel.close()
            with suppress(TimeoutError):
                await asyncio.wait_for(self.channel.inbox.join(), DRAIN_S)
        finally:
            worker.cancel()
            self.end()

    def end(self, cause: str | None = None) -> None:
        self.channel.close(cause)
        if self._ended:
            return
        self._ended = True
        for task in self._tasks:
            task.cancel()
        if self._commissioning:
            self._commissioning.connection_lost()
        if self.charger.relay:
            self.charger.relay.speaks(None)
        self.charger.host.notify(Disconnected(self.charger.link.id))

    def request_reading(self, connector: int) -> None:
        """Ask for meter values.

        In OCPP 2.x, only a transaction's own event has the measurands that we chose.
        """

        def ask(message: str, done: Callable[[Reply], None] = lambda _: None) -> None:
            call = self.outbound.trigger(message, connector)
            self.channel.post(Request(*call, Priority.READING, f"reading {connector}", done))

        def fall_back(reply: Reply) -> None:
            if not isinstance(reply, NoReply) and outcome(reply) is not Outcome.ACCEPTED:
                ask("MeterValues")

        if self.version != "1.6" and connector in self.charger.running:
            ask("TransactionEvent", fall_back)
        else:
            ask("MeterValues")

    def booted(self) -> None:
        self._after_reply.append(self._after_boot)

    def starting(self, connector: int) -> None:
        starting, key = self.charger.starting, lease_key(connector)
        starting[key] += 1

        def release() -> None:
            starting[key] -= 1
            if not starting[key]:
                del starting[key]
            self.charger.wake()

        self._after_reply.append(release)

    def ended(self, connector: int) -> None:
        self._after_reply.append(lambda: self.limiter.release(connector))

    def wants_limits(self) -> None:
        self._after_reply.append(self._announce_again)

    def verify_ended(self, transaction: str, then: Callable[[], None]) -> None:
        def done(reply: Reply) -> None:
            if isinstance(reply, Result) and reply.payload.get("ongoingIndicator") is False:
                then()

        payload = {"transactionId": transaction[:36]}
        request = Request("GetTransactionStatus", payload, Priority.READING, f"status {transaction}", done)
        self._after_reply.append(lambda: self.channel.post(request))

    async def _answer_calls(self) -> None:
        while True:
            call = await self.channel.inbox.get()
            try:
                self._reply(call, await self.answer(call))
            finally:
                actions, self._after_reply = self._after_reply, []
                self._follow_up(actions)
                self.channel.inbox.task_done()
            if len(self._relayed) >= MAX_RELAYED:
                await asyncio.wait(self._relayed, return_when=asyncio.FIRST_COMPLETED)

    def _reply(self, call: Call, local: Result | Error) -> None:
        """Send the reply, through the relay if there is one.

        While it waits for the relay, later calls go on.
        """
        try:
            reply = self.charger.relay.relay(call, local) if self.charger.relay else local
        except Exception:
            log.exception("charger %r: relaying %r failed", self.charger.link.id, call.action)
            reply = Error(call.id, "InternalError")
        if isinstance(reply, asyncio.Future):
            actions, self._after_reply = self._after_reply, []
            self._relayed.add(reply)
            reply.add_done_callback(partial(self._reply_late, call, actions))
        elif call.wants_reply:
            self.channel.send(reply)

    def _reply_late(
        self, call: Call, actions: list[Callable[[], None]], reply: asyncio.Future[Result | Error]
    ) -> None:
        self._relayed.discard(reply)
        try:
            if call.wants_reply and not reply.cancelled():
                self.channel.send(reply.result())
        except Exception:
            log.exception("charger %r: relaying %r failed", self.charger.link.id, call.action)
            self.channel.send(Error(call.id, "InternalError"))
        self._follow_up(actions)

    def _follow_up(self, actions: list[Callable[[], None]]) -> None:
        for action in (*actions, self._review_clock):
            try:
                action()
            except Exception:
                log.exception("charger %r: acting on its call failed", self.charger.link.id)

    def _spawn(self, job: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _watch(self) -> None:
        socket, interval_s = self.channel.socket, self.charger.settings.heartbeat_s
        while (silent_s := time.monotonic() - socket.heard_at) < SILENT_HEARTBEATS * interval_s:
            if silent_s > 1.5 * interval_s:  # a pong is welcome, never required
                with suppress(ConnectionClosed, TimeoutError):
                    await asyncio.wait_for(socket.ping(), interval_s)
            await asyncio.sleep(interval_s / 2)
        self.end(f"silent for {silent_s:.0f} s")

    def _after_boot(self) -> None:
        if not (self._commissioning and self._commissioning.boot_triggered):
            self.charger.rebooted()
            self._reboot_unannounced = True
            self._clock_view = self._view_of_clock()
            if self._commissioning:
                self.channel.forget_calls()
        self.limiter.forget()
        self._start_setup(boot_seen=True)

    def _start_setup(self, boot_seen: bool) -> None:
        if self._setup:
            self._setup.cancel()
        if not self._ended:
            self._setup = self._spawn(self._set_up(boot_seen))

    async def _set_up_unless_it_boots(self) -> None:
        await asyncio.sleep(BOOT_GRACE_S)
        await self._set_up(boot_seen=False)

    async def _set_up(self, boot_seen: bool) -> None:
        steps = self._commissioning = Commissioning(self.charger, self.channel, self.outbound, self.limiter)
        self.channel.speak()
        unit_known = self.charger.link.limit_unit or self.charger.capabilities.units
        async with asyncio.TaskGroup() as group:
            reading = group.create_task(self._read_capabilities(steps))
            if not unit_known:
                await asyncio.wait([reading], timeout=UNIT_WAIT_S)
            self._announce()
        await steps.configure(boot_seen)
        if await steps.clear_foreign_profiles():
            # A charger that disregards the filter has dropped ours as well.
            await self.limiter.restore_default()
            self._announce()

    async def _read_capabilities(self, steps: Commissioning) -> None:
        before = (self.limiter.units()[0], self.charger.capabilities.max_periods)
        await steps.read_capabilities()
        if before[0] != self.limiter.units()[0]:
            self.limiter.forget()
        if before != (self.limiter.units()[0], self.charger.capabilities.max_periods):
            self._announce_again()
        self._review_clock()
        self._announce_change()

    def _description(self) -> Connected:
        keeps_time = all(self.charger.punctual.values())
        identity, can_discharge = self.charger.identity or Identity(), self.limiter.can_discharge
        traits = can_discharge, keeps_time, self.limiter.unit == "W"
        return Connected(self.charger.link.id, self.version, False, *identity, *traits)

    def _announce(self) -> None:
        if not self._ended:
            booted, self._reboot_unannounced = self._reboot_unannounced, False
            self._announced = self._description()
            self.charger.host.notify(replace(self._announced, booted=booted))

    def _announce_again(self) -> None:
        if self._announced:
            self._announce()

    def _announce_change(self) -> None:
        if self._announced and self._announced != self._description():
            self._announce()

    def _view_of_clock(self) -> tuple[float, bool]:
        now, its_clock = self.charger.clock.now(), self.charger.its_clock
        return its_clock.reads(now) - now.mono, its_clock.in_doubt

    def _review_clock(self) -> None:
        """Have limits sent again if our estimate of the charger's clock has changed since they were timed."""
        charger, (offset_s, in_doubt) = self.charger, self._view_of_clock()
        moved = abs(offset_s - self._clock_view[0]) > 2 * charger.its_clock.tolerance_s
        if not (self.limiter.default_starts_too_late() or moved or in_doubt != self._clock_view[1]):
            return
        self._clock_view, now = (offset_s, in_doubt), charger.clock.now()
        if moved or in_doubt:
            charger.punctual = {n: kept and n in charger.clock_free for n, kept in charger.punctual.items()}
        if moved and abs(error_s := charger.its_clock.reads(now) - now.utc) > charger.its_clock.tolerance_s:
            charger.deviate("clock_offset", f"its clock is off by {error_s:+.0f} s")
        self._announce_again()
