"""Keeps one charger's connection to the back office, and decides what goes over it next."""

import asyncio
import logging
import math
import random
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

from controller.services.backoffice.disk import DISK_PATIENCE_S
from controller.services.backoffice.outbox import Entry, Outbox
from controller.services.backoffice.registration import Registration
from drivers.backoffice.link import Link, LinkError, Obey, dial
from drivers.backoffice.messages import Billing, Worth, status_place
from drivers.backoffice.settings import Account
from drivers.ocpp import lenient
from drivers.ocpp.frames import Call, Error, Payload, Result
from drivers.ocpp.settings import MAX_CONNECTORS, Version

log = logging.getLogger(__name__)

REDIAL_S, LONGEST_REDIAL_S = 0.5, 15.0
#: The pause after a refusal, which doubles.
RETRY_S = 1.0
#: Attempts before a message is set aside. The larger number is for failures that may be temporary.
ATTEMPTS, PATIENT_ATTEMPTS = 3, 6
MAX_NOTICES = 256
_PASSING = ("InternalError", "GenericError", "SecurityError")
#: The back office's reply, or None if it cannot be asked.
Answer = asyncio.Future[Result | Error | None]


class _Notice(NamedTuple):
    #: The notice is sent after the billing messages up to this id, so that "Available" never overtakes a
    #: stop.
    after: int
    call: Call


class Uplink:
    """One charger's link. It is up only while the charger is connected, or has messages waiting."""

    def __init__(
        self,
        charger: str,
        account: Account,
        outbox: Outbox,
        registration: Registration,
        on_reply: Callable[[Billing, Payload], Awaitable[object] | None],
    ) -> None:
        """What `on_reply` returns is awaited before the message counts as delivered."""
        self._charger, self._account, self._outbox = charger, account, outbox
        self._registration, self._on_reply = registration, on_reply
        #: The charger's OCPP version. None while the charger is not connected.
        self.version: Version | None = None
        self.connected = False
        self.problem: str | None = None
        #: True if the back office missed a charger's deadline, and has not answered since.
        self.slow = False
        self._storing: asyncio.Task[None] | None = None
        self._questions: deque[tuple[Call, Answer]] = deque()
        self._watched: dict[Answer, str] = {}
        self._notices: deque[_Notice] = deque(maxlen=MAX_NOTICES)
        self._statuses: dict[object, Call] = {}
        self._work, self._wanted_now = asyncio.Event(), asyncio.Event()
        self._redial_s, self._spoke_at = REDIAL_S, 0.0
        #: Set after a failed delivery.
        self._retry_at: float | None = None
        self._refusals = 0

    def wake(self) -> None:
        self._work.set()

    def speaks(self, version: Version | None) -> None:
        if version is None:
            self._statuses.clear()
        self.version = version
        self.wake()

    def tell(self, call: Call) -> None:
        """Pass on a call whose reply does not matter. An outage keeps only each connector's last status."""
        place = status_place(call)
        if place and (place in self._statuses or len(self._statuses) < 4 * MAX_CONNECTORS):
            self._statuses[place] = call
        if self.problem is None or not (place or call.action == "Heartbeat"):
            self._notices.append(_Notice(self._outbox.last_id, call))
            self.wake()

    def ask(self, call: Call) -> Answer:
        """Send a call ahead of the queue. Cancel the returned future to withdraw the call."""
        answer: Answer = asyncio.get_running_loop().create_future()
        self._questions = deque([*(one for one in self._questions if not one[1].done()), (call, answer)])
        self._hurry()
        return answer

    def watch(self, message: Billing) -> Answer:
        """A future for the back office's reply to a message that is being queued."""
        answer: Answer = asyncio.get_running_loop().create_future()
        self._watched = {one: key for one, key in self._watched.items() if not one.done()} | {
            answer: message.key
        }
        self._hurry()
        return answer

    def _answer_watchers(self, message: Billing, reply: Result | None) -> None:
        for answer, key in self._watched.items():
            if key == message.key:
                _settle(answer, reply)

    def _hurry(self) -> None:
        self._wanted_now.set()
        self.wake()

    async def run(self, obey: Obey) -> None:
        while True:
            self._work.clear()
            head = await self._outbox.head(self._charger)
            if (version := head.message.version if head else self.version) is None:
                self.problem = None
                await self._work.wait()
                continue
            try:
                async with dial(self._account, version, obey, self.wake) as link:
                    await self._use_link(link)
            except LinkError as error:
                self.problem = str(error)
                await self._pause_before_redial()

    async def _pause_before_redial(self) -> None:
        """Wait before connecting again, longer each time. A waiting driver cuts the pause short."""
        self._give_up()
        self._wanted_now.clear()
        await asyncio.sleep(REDIAL_S)
        await _wait(self._wanted_now, (self._redial_s - REDIAL_S) * random.uniform(0.5, 1))
        self._redial_s = min(LONGEST_REDIAL_S, 2 * self._redial_s)

    def _give_up(self) -> None:
        for answer in (*(answer for _, answer in self._questions), *self._watched):
            _settle(answer, None)

    async def _use_link(self, link: Link) -> None:
        if self.problem is not None:
            self._renew_statuses()
        self.connected, self.problem, self.slow, self._spoke_at = True, None, False, time.monotonic()
        try:
            while not link.closed:
                self._work.clear()
                head = await self._outbox.head(self._charger)
                if link.version != (head.message.version if head else self.version):
                    return
                if (due := await self._step(link, head)) is not None:
                    await _wait(self._work, due - time.monotonic())
            raise LinkError("it closed the connection")
        finally:
            self.connected = False

    def _renew_statuses(self) -> None:
        others = [notice for notice in self._notices if not status_place(notice.call)]
        statuses = [_Notice(self._outbox.last_id, call) for call in self._statuses.values()]
        self._notices = deque([*others, *statuses], MAX_NOTICES)

    async def _step(self, link: Link, head: Entry | None) -> float | None:
        """Send the next call that is due. If none is, return the monotonic time at which one will be."""
        registration, now = self._registration, time.monotonic()
        current = link.version == self.version
        if (boot := registration.due(link.version)) is not None:
            return await self._register(link, boot)
        if current and self._questions:
            call, answer = self._questions[0]
            if not answer.done():
                _settle(answer, await self._call(link, call.action, call.payload))
            self._questions = deque(one for one in self._questions if not one[1].done())
        elif current and self._notices and (head is None or self._notices[0].after < head.id):
            await self._pass_on(link, self._notices.popleft().call)
        elif head and now >= (self._retry_at or 0):
            await self._deliver(link, head)
        elif now >= self._spoke_at + registration.heartbeat_s:
            await self._call(link, "Heartbeat", {})
        else:
            return min(self._spoke_at + registration.heartbeat_s, (head and self._retry_at) or math.inf)
        return None

    async def _register(self, link: Link, boot: Payload) -> float | None:
        """Until its boot is accepted, a charger may send only the reports that it is asked for."""
        registration = self._registration
        if time.monotonic() >= registration.retry_at:
            registration.answered(boot, await self._call(link, "BootNotification", boot))
            return None
        self._give_up()
        if report := next((one for one in self._notices if one.call.action == "NotifyReport"), None):
            self._notices.remove(report)
            await self._pass_on(link, report.call)
            return None
        return registration.retry_at

    async def _pass_on(self, link: Link, call: Call) -> None:
        await (self._call(link, call.action, call.payload) if call.wants_reply else link.send(call))

    async def _call(
        self, link: Link, action: str, payload: Payload, message_id: str | None = None
    ) -> Result | Error:
        reply = await link.call(action, payload, message_id)
        self.slow, self._spoke_at = False, time.monotonic()
        if isinstance(reply, Result):
            self._redial_s = REDIAL_S
        return reply

    async def _deliver(self, link: Link, entry: Entry) -> None:
        message = entry.message
        if entry.orphaned:
            await self._failed(entry, "the start of its transaction was refused", attempts=0)
            return
        if self._retry_at is not None:
            await self._check_health(link)
        payload = message.payload
        if entry.issued_id is not None:
            payload = payload | {"transactionId": entry.issued_id}
        try:
            # A retry for a lost reply keeps its message id. One after an error is a new call.
            reply = await self._call(link, message.action, payload, f"{message.key}-{self._refusals % 10**6}")
        except LinkError as error:
            await self._failed(entry, str(error), PATIENT_ATTEMPTS)
            raise
        if isinstance(reply, Error):
            self._refusals += 1
            patient = reply.code in _PASSING and message.worth is Worth.BILL
            code = reply.code if reply.code.isalpha() else "an error"
            await self._failed(entry, f"it answered {code}", PATIENT_ATTEMPTS if patient else ATTEMPTS)
            return
        issues = message.action == "StartTransaction"
        issued_id = lenient.integer(reply.payload.get("transactionId")) if issues else None
        if issues and issued_id is None:
            await self._failed(entry, "it gave no transaction id", ATTEMPTS)
            return
        self._retry_at = None
        noted = self._on_reply(message, reply.payload)
        self._storing = asyncio.create_task(self._store_reply(entry, reply, issued_id, noted))
        self._answer_watchers(message, reply)
        await asyncio.shield(self._storing)  # a shutdown must not make us send it again
        self._answer_watchers(message, reply)  # the charger may have repeated it meanwhile

    async def _store_reply(
        self, entry: Entry, reply: Result, issued_id: int | None, noted: Awaitable[object] | None
    ) -> None:
        if noted is not None:
            await noted
        await self._outbox.delivered(entry, reply.payload, issued_id)

    async def reply_stored(self) -> None:
        """Wait until the last reply, and the transaction id in it, is on disk."""
        if self._storing is not None:
            await asyncio.wait([self._storing], timeout=DISK_PATIENCE_S)

    async def _check_health(self, link: Link) -> None:
        """Raise LinkError if a heartbeat fails too: the back office is down, and the message is fine."""
        reply = await self._call(link, "Heartbeat", {})
        if isinstance(reply, Error) and reply.code in _PASSING:
            if reply.code == "SecurityError":  # it wants a boot first
                self._registration.again()
            raise LinkError(f"it answers {reply.code} to everything")

    async def _failed(self, entry: Entry, problem: str, attempts: int) -> None:
        self._answer_watchers(entry.message, None)
        set_aside = entry.attempts + 1 >= attempts
        if entry.attempts + 1 == attempts:
            log.warning("charger %r: a %s is set aside: %s", self._charger, entry.message.action, problem)
        if not entry.orphaned:
            self._retry_at = time.monotonic() + (0 if set_aside else RETRY_S * 2**entry.attempts)
        await self._outbox.failed(entry, problem, set_aside)


def _settle(answer: Answer, reply: Result | Error | None) -> None:
    if not answer.done():
        answer.set_result(reply)


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
