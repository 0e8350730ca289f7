"""The relays of all chargers, as one service of the daemon."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal, Protocol

from controller.ledger.session import Session
from controller.services.backoffice.authorizations import AuthorizationCache
from controller.services.backoffice.commands import Commands
from controller.services.backoffice.outbox import Outbox, Tally
from controller.services.backoffice.relay import ChargerRelay
from controller.services.backoffice.station_view import StationView
from controller.services.backoffice.views import BackOfficeView, RelayView
from drivers.backoffice.settings import BackOfficeSettings
from drivers.charger import Capped, Event
from drivers.clock import Clock
from drivers.ocpp.server import CentralSystem
from drivers.process import keep_running

REVIEW_S = 1.0
#: How often the messages that were set aside get another try.
RETRY_REFUSED_S = 3600.0


class Daemon(Protocol):
    chargers: CentralSystem
    clock: Clock

    @property
    def station(self) -> StationView: ...

    def wake(self) -> None: ...

    def notify(self, event: Event) -> None: ...


class BackOffice:
    def __init__(
        self, settings: BackOfficeSettings, daemon: Daemon, flush: Callable[[], Awaitable[bool]]
    ) -> None:
        """`flush` waits until the ledger is on disk."""
        self.settings, self.flush, self._wake = settings, flush, daemon.wake
        self.station, self.chargers, self.clock = daemon.station, daemon.chargers, daemon.clock
        self.notify: Callable[[Capped], None] = daemon.notify
        site = self.station.site
        self.outbox = Outbox(
            site.site.data_dir / "backoffice.sqlite", settings.max_queue, self.station.alarms
        )
        self.authorizations = AuthorizationCache(self.station.ledger)
        self.relays: dict[str, ChargerRelay] = {}
        self._tallies: dict[str, Tally] = {}
        for charger in site.chargers:
            # Made-up sessions must never be billed.
            if not charger.simulated and (account := settings.account(charger.id)):
                relay = self.relays[charger.id] = ChargerRelay(charger.id, account, self)
                self.chargers.attach(charger.id, relay)
                self.station.delegate_authorization(charger.id, relay.allows_provisionally)
                self.review_caps(charger.id)

    def review_caps(self, charger: str) -> None:
        if relay := self.relays.get(charger):
            relay.caps.review(self.clock.utc())

    def amend(self, session: Session) -> None:
        self.station.amend(session)
        self._wake()

    async def run(self) -> None:
        report = self.station.alarms.set
        async with asyncio.TaskGroup() as group:
            for name, relay in self.relays.items():
                service = partial(relay.uplink.run, Commands(relay, self.chargers).handle)
                group.create_task(keep_running(f"the relay of {name}", service, report))
            group.create_task(self._watch_queue())
            while True:  # apart from the queue, because caps must not wait for its disk
                for name in self.relays:
                    self.review_caps(name)
                self.authorizations.save()
                await self.clock.sleep(REVIEW_S)

    async def close(self) -> None:
        await asyncio.gather(*(relay.close() for relay in self.relays.values()))
        self.authorizations.save()
        await self.outbox.disk.close()

    async def retry(self) -> None:
        if await self.outbox.retry():
            for relay in self.relays.values():
                relay.uplink.wake()
        await self._count()

    async def discard(self) -> None:
        await self.outbox.discard()
        await self._count()

    def view(self) -> BackOfficeView:
        views = [self._view_of(relay) for relay in self.relays.values()]
        return BackOfficeView(
            links_up=sum(one.link == "up" for one in views),
            links_down=sum(one.link in ("down", "pending") for one in views),
            queued=sum(one.queued for one in views),
            refused=sum(one.refused for one in views),
            dropped=sum(one.dropped for one in views),
            chargers=views,
        )

    def _view_of(self, relay: ChargerRelay) -> RelayView:
        uplink, tally = relay.uplink, self._tallies.get(relay.name) or Tally()
        link: Literal["up", "down", "pending", "idle"] = "down" if uplink.problem else "idle"
        refusal = relay.registration.refusal if uplink.connected else None
        if uplink.connected:
            link = "pending" if refusal else "up"
        return RelayView(
            charger=relay.name,
            id=relay.account.id,
            host=relay.account.host,
            link=link,
            problem=f"it {refusal}" if refusal else uplink.problem,
            queued=tally.counts["waiting"],
            oldest_s=None if tally.oldest is None else round(max(0.0, self.clock.utc() - tally.oldest)),
            refused=tally.counts["refused"],
            dropped=tally.counts["dropped"],
        )

    async def _watch_queue(self) -> None:
        retried = time.monotonic()
        while True:
            await self._count()
            await asyncio.sleep(REVIEW_S)
            if time.monotonic() - retried >= RETRY_REFUSED_S:
                retried = time.monotonic()
                await self.retry()

    async def _count(self) -> None:
        self._tallies = await self.outbox.tallies()
        view, alarms = self.view(), self.station.alarms
        cause = next((one.problem for one in view.chargers if one.problem), None)
        down = cause and f"no back office for {view.links_down} of {len(view.chargers)} chargers: {cause}"
        stranded = sum(
            one.counts["waiting"] for name, one in self._tallies.items() if name not in self.relays
        )
        alarms.set("backoffice", down)
        for key, count, text in (
            ("refused", view.refused, "messages that the back office refuses are set aside"),
            ("dropped", view.dropped, "messages for the back office were dropped from a full queue"),
            ("stranded", stranded, "messages wait for chargers that are no longer relayed"),
        ):
            alarms.set(f"backoffice-{key}", f"{text}: {count}" if count else None)
