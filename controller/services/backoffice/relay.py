"""One charger's calls on their way to the back office, and who may charge there."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from typing import Any, Protocol

from controller.chargers.tags import pseudonym
from controller.ledger.session import Session
from controller.services.backoffice.authorizations import AuthorizationCache
from controller.services.backoffice.caps import Caps
from controller.services.backoffice.disk import DISK_PATIENCE_S
from controller.services.backoffice.outbox import Outbox, Receipt
from controller.services.backoffice.registration import Registration
from controller.services.backoffice.station_view import StationView
from controller.services.backoffice.uplink import Answer, Uplink
from drivers.backoffice import messages
from drivers.backoffice.messages import Billing, Verdict, tag_in, verdict_in
from drivers.backoffice.settings import Account, BackOfficeSettings
from drivers.charger import Capped
from drivers.clock import Clock
from drivers.ocpp.frames import Call, Error, Payload, Result, is_json
from drivers.ocpp.settings import Version

#: A car gets its first lease only after the reply to its start. So a start that the offline policy would
#: allow waits only this long for the back office.
TRANSACTION_WAIT_S = 2.0
#: A tag that was accepted this recently may start under any policy.
JUST_NOW_S = 300
#: We answer these ourselves although the reply has content, because we make the car's schedule and keep the
#: time.
_OURS = ("Heartbeat", "NotifyEVChargingNeeds", "NotifyEVChargingSchedule")
Reply = Result | Error


class RelayHost(Protocol):
    """What the relays of all chargers share. `BackOffice` provides it."""

    settings: BackOfficeSettings
    station: StationView
    clock: Clock
    outbox: Outbox
    authorizations: AuthorizationCache
    #: Tells the station of a changed cap.
    notify: Callable[[Capped], None]
    #: Waits until the ledger is on disk.
    flush: Callable[[], Awaitable[bool]]

    def amend(self, session: Session) -> None: ...


class ChargerRelay:
    def __init__(self, name: str, account: Account, backoffice: RelayHost) -> None:
        self.name, self.account, self.backoffice = name, account, backoffice
        station = backoffice.station
        self.registration = Registration(name, account, station.ledger)
        self.uplink = Uplink(name, account, backoffice.outbox, self.registration, self._replied)
        self.caps = Caps(station.charger(name), station.ledger, backoffice.notify)
        self._version: Version = "1.6"
        self._tasks: set[asyncio.Task[Reply]] = set()

    def speaks(self, version: Version | None) -> None:
        self._version = version or self._version
        self.uplink.speaks(version)

    def relay(self, call: Call, local: Reply) -> Reply | asyncio.Future[Reply]:
        if call.action == "NotifySettlement":
            local = Result(call.id, {})
        if isinstance(local, Error):
            return self._later(self._ask(call, local)) if local.code == "NotImplemented" else local
        self.caps.review(self.backoffice.clock.utc())
        if message := messages.billing(call, local.payload, self._version):
            stored = self.backoffice.outbox.add(self.name, message, self.backoffice.clock.utc())
            answer = self.uplink.watch(message) if messages.awaits_answer(message) else None
            self.uplink.wake()
            return self._later(self._acknowledge(message, local, stored, answer))
        if call.action == "BootNotification":
            self.registration.booted(self._version, call.payload)
            self.uplink.wake()
        elif local.payload and call.action not in _OURS:
            return self._later(self._ask(call, local))
        else:
            self.uplink.tell(call)
        return local

    def allows_provisionally(self, tag: str | None, utc: float) -> bool:
        """Whether a session may charge in the moment before the back office answers."""
        known = tag is None or self.backoffice.authorizations.about(self.account, tag, utc) is True
        return known and self._offline_allows(tag)

    def learn(self, tag: str | None, authorization: Verdict | None) -> None:
        self.backoffice.authorizations.learn(self.account, tag, authorization, self.backoffice.clock.utc())

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.uplink.reply_stored()

    def _later(self, job: Coroutine[Any, Any, Reply]) -> asyncio.Task[Reply]:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _offline_allows(self, tag: str | None) -> bool:
        backoffice, utc, policy = self.backoffice, self.backoffice.clock.utc(), self.account.offline
        if tag is None:  # there is no tag to ask the back office about
            return backoffice.station.site_allows_tag(None, utc)
        if policy == "none":
            return backoffice.authorizations.about(self.account, tag, utc, JUST_NOW_S) is True
        known = backoffice.authorizations.about(self.account, tag, utc)
        return (policy == "all" or backoffice.station.site_allows_tag(tag, utc)) if known is None else known

    def _with_authorization(self, local: Result, allowed: bool) -> Result:
        """Our own reply with its tag status set by `allowed`. A reply that has none is unchanged."""
        key = messages.verdict_key(self._version)
        if key not in local.payload:
            return local
        kept = {name: value for name, value in local.payload.items() if allowed or name == "transactionId"}
        return Result(local.id, kept | {key: {"status": "Accepted" if allowed else "Invalid"}})

    async def _await(self, answer: Answer, wait_s: float) -> Reply | None:
        if not self.uplink.slow:
            await asyncio.wait([answer], timeout=wait_s)
            self.uplink.slow = not answer.done()
        reply = answer.result() if answer.done() and not answer.cancelled() else None
        answer.cancel()
        return None if isinstance(reply, Result) and not is_json(reply.payload) else reply

    async def _ask(self, call: Call, local: Reply) -> Reply:
        reply = await self._await(self.uplink.ask(call), self.backoffice.settings.wait_s)
        if call.action != "Authorize" or isinstance(local, Error):
            return local if reply is None else replace(reply, id=call.id)
        if isinstance(reply, Result) and (authorization := verdict_in(reply.payload)):
            self.learn(tag_in(call.payload), authorization)
            return Result(call.id, reply.payload)
        return self._with_authorization(local, self._offline_allows(tag_in(call.payload)))

    async def _acknowledge(
        self, message: Billing, local: Result, stored: asyncio.Future[Receipt], answer: Answer | None
    ) -> Reply:
        """The reply to a billing message, once it is stored.

        That is the back office's reply with the charger's transaction id put in, or ours if none came in
        time.
        """
        done, _ = await asyncio.wait([stored], timeout=DISK_PATIENCE_S)
        slow = None if done else "the disk is slow: messages for the back office wait in memory"
        self.backoffice.station.alarms.set("backoffice-slow", slow)
        waiting, theirs = stored.result() if done else Receipt(False, None)
        if answer is not None:
            if waiting:
                theirs = await self._await_authorization(message, answer)
            answer.cancel()
        payload = self._with_authorization(local, self._allows(message)).payload | (theirs or {})
        if message.action == "StartTransaction":
            payload["transactionId"] = local.payload["transactionId"]
        if verdict_in(theirs or {}) is None and self._apply_authorization(message, verdict_in(payload)):
            await self.backoffice.flush()
        return Result(local.id, payload)

    async def _await_authorization(self, message: Billing, answer: Answer) -> Payload | None:
        wait_s = self.backoffice.settings.wait_s
        refusing = tag_in(message.payload) and not self._allows(message)
        reply = await self._await(answer, wait_s if refusing else min(wait_s, TRANSACTION_WAIT_S))
        if not isinstance(reply, Result):
            return None
        await self.uplink.reply_stored()
        return reply.payload

    def _allows(self, message: Billing) -> bool:
        """Whether the session may charge without an answer. An outage never ends an authorized session."""
        session = self._session_of(message)
        return (session is not None and session.authorized) or self._offline_allows(tag_in(message.payload))

    def _session_of(self, message: Billing) -> Session | None:
        """The running session that this message is about. None if it carries another driver's tag."""
        tag = pseudonym(tag_in(message.payload))
        for session in self.caps.sessions().values():
            if session.transaction == message.transaction and tag in (None, pseudonym(session.tag)):
                return session
        return None

    def _replied(self, message: Billing, reply: Payload) -> Awaitable[bool] | None:
        self.learn(tag_in(message.payload), verdict_in(reply))
        return self.backoffice.flush() if self._apply_authorization(message, verdict_in(reply)) else None

    def _apply_authorization(self, message: Billing, authorization: Verdict | None) -> bool:
        """Authorize or block the message's running session. Returns whether that changed it."""
        session = self._session_of(message)
        if session is None or authorization is None or session.authorized == authorization.accepted:
            return False
        session.authorized = authorization.accepted
        self.backoffice.amend(session)
        return True
