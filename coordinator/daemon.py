"""The coordinator daemon: decides when to run, and keeps the results."""

import asyncio
import logging
import math
import sqlite3
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager, AsyncExitStack, suppress
from datetime import date, datetime, time, timedelta
from functools import partial

import numpy as np

from coordinator.admission.service import AdmissionService
from coordinator.demand_response.tasks import FeederTasks
from coordinator.negotiation.admm import Market, Outcome, Station
from coordinator.negotiation.forecast import market_on, slot_edges
from coordinator.negotiation.outcome import describe_violation
from coordinator.negotiation.rounds import Rounds
from coordinator.negotiation.status import describe
from coordinator.routing.federation import Federation
from coordinator.routing.service import RoutingService
from coordinator.settings.file import FeederFile
from coordinator.stations.issued_bands import IssuedBands
from coordinator.stations.registry import StationRegistry
from coordinator.stations.settlement import Settlement
from drivers.alarms import Alarms
from drivers.clock import Clock
from drivers.feeds.feed import Feed, FeedSet, to_json
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus
from drivers.mqtt.coordination import Schedule, on_wire
from drivers.mqtt.settings import MqttSettings
from drivers.process import keep_running, notify_systemd
from drivers.worker import Worker, WorkerError

log = logging.getLogger(__name__)

_POLL_S = 5.0
#: If a station drops out of a run, the run is repeated once after this delay.
_RETRY_S = 60.0
#: Real seconds to wait for further stations, so that those that connect together share one run.
_GATHER_S = 2.0
_WATCHDOG_S = 2.0


async def _report_to_systemd() -> None:
    """Feed systemd's watchdog until cancelled. It checks the event loop only, as a run may take minutes."""
    notify_systemd("READY=1")
    try:
        while True:
            notify_systemd("WATCHDOG=1")
            await asyncio.sleep(_WATCHDOG_S)
    finally:
        notify_systemd("STOPPING=1")


class Coordinator:
    def __init__(self, settings: FeederFile, clock: Clock) -> None:
        self.settings, self.clock = settings, clock
        self.feeder = settings.load_network()
        self.settlement = Settlement(settings.feeder.data_dir, settings.prices.settlement_cap_per_kwh)
        self.bus = Bus(
            settings.mqtt or MqttSettings(broker=settings.broker.listen),
            f"stationd-coordinator-{topics.level(settings.feeder.id)}",
        )
        #: Set once `bus.settings.broker` is where stations can connect.
        self.listening = asyncio.Event()
        #: How many rolling runs have ended in awards, and the last one's outcome.
        self.runs = 0
        self.outcome: Outcome | None = None
        self.alarms = Alarms()

        state = self.settlement.state()
        issued_bands = {
            one.id: IssuedBands.model_validate(state.get(f"holding:{one.id}", {}))
            for one in settings.stations
        }
        self.registry = StationRegistry(
            settings.stations, issued_bands, self.bus, clock, settings.runs.band_minutes * 60
        )
        self.feeds = FeedSet(
            settings.feeds, clock, self.bus, lambda name: state.get(f"feed:{name}"), self._on_feed
        )
        self.tasks = FeederTasks(
            self.registry, self.bus, clock, state, partial(self._store, self.settlement.keep)
        )
        self._worker = Worker()
        self._rounds = Rounds(settings.runs, self.registry, self.bus, self._worker, clock)
        self._wake = asyncio.Event()
        self.registry.watchers.append(self._wake.set)
        self._warm: Outcome | None = None  # what the next run starts from
        self._asked = False
        self._slot: float | None = None
        self._invited: set[str] = set()
        self._retry_at = math.inf
        self._planned_day: date | None = None
        self._day_ahead_slot: float | None = None  # a run that fails is tried once in each slot
        self._unsaved: dict[str, object] = {}
        #: Services by name. `run` starts each, and restarts it if it fails. Add others before they start.
        self.services: dict[str, Callable[[], Awaitable[None]]] = {
            "MQTT": self.bus.run,
            "the feeds": self.feeds.run,
            "coordination": self._schedule,
            "tasks": self.tasks.run,
        }
        self.routing: RoutingService | None = None
        self.federation: Federation | None = None
        if settings.routing:
            self.routing = RoutingService(settings, settings.routing, self.bus, clock, self.alarms.set)
            self.federation = Federation(self.routing, self.alarms.set)
            admission = AdmissionService(self.routing, self.bus, lambda: self.outcome)
            self.services["routing"] = self.routing.run
            self.services["federation"] = self.federation.run
            self.services["admission"] = admission.run

    def run_now(self) -> None:
        """Start a rolling run as soon as the present one, if any, has ended."""
        self._asked = True
        self._wake.set()

    def status(self) -> dict[str, object]:
        """The coordinator's state as plain data, ready for JSON."""
        return {
            "id": self.settings.feeder.id,
            "connected": self.bus.connected,
            "runs": self.runs,
            "refused_messages": self.bus.refused,
            "alarms": list(self.alarms.values()),
        } | describe(self.registry, self.outcome, self.clock.utc())

    async def run(self, web: AbstractContextManager[object] | None = None) -> None:
        """Run until cancelled. Issued bands stay valid until they expire, so stopping is always safe.

        `web` is entered once the broker listens and before the services start, so it may add a service.
        """
        async with AsyncExitStack() as stack:
            stack.callback(self._worker.close)
            if self.settings.mqtt is None:
                from drivers.mqtt.broker import embedded_broker

                self.bus.settings = await stack.enter_async_context(embedded_broker(self.settings.broker))
            if web is not None:
                stack.enter_context(web)
            self.listening.set()
            async with asyncio.TaskGroup() as tasks:
                for name, service in self.services.items():
                    tasks.create_task(keep_running(name, service, self.alarms.set))
                await _report_to_systemd()

    async def _schedule(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(self.settings.runs.reply_timeout_s):
                for feed in self.feeds.feeds.values():
                    await feed.tried.wait()
        while True:
            await self.clock.wait(self._wake, min(_POLL_S, self._slot_s - self.clock.utc() % self._slot_s))
            if self.registry.ready() != self._invited:
                await self._wait_for_other_stations()
            self._review_stations()
            try:
                if self.bus.connected and self.registry.ready():
                    await self._run_what_is_due()
            except WorkerError as error:
                self.alarms.set("run", f"the last run failed, so the bands that are out stay: {error}")
            await self._flush()

    async def _wait_for_other_stations(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_GATHER_S):
                while len(self.registry.ready()) < len(self.registry.stations):
                    self._wake.clear()
                    await self._wake.wait()

    async def _run_what_is_due(self) -> None:
        now, ready = self.clock.now(), self.registry.ready()
        slot = now.utc // self._slot_s
        fresh = self._asked or slot != self._slot or ready != self._invited
        if fresh or now.mono >= self._retry_at:
            self._asked, self._slot, self._invited = False, slot, ready
            self._retry_at = now.mono + _RETRY_S if fresh else math.inf
            if await self._run_rolling(now.utc, ready):
                self._retry_at = math.inf
            self._review_stations()
            self._wake.set()
            return
        local = datetime.fromtimestamp(now.utc, self.settings.feeder.zone)
        tomorrow = local.date() + timedelta(days=1)
        due = local.time() >= self.settings.runs.day_ahead_at and self._planned_day != tomorrow
        if due and slot != self._day_ahead_slot:
            self._day_ahead_slot = slot
            await self._plan_day(now.utc, tomorrow, ready)

    async def _run_rolling(self, now: float, invited: set[str]) -> bool:
        """Negotiate from now on and issue the bands. Returns whether all invited stations took part."""
        runs = self.settings.runs
        start = now // self._slot_s * self._slot_s
        market = self._market(now, start + runs.horizon_hours * 3600)
        outcome = await self._rounds.negotiate(market, invited, self._warm)
        expires = float(market.edges[np.searchsorted(market.edges, start + runs.band_minutes * 60)])
        if outcome is None or expires <= self.clock.utc():
            self.alarms.set("run", "the last run reached no result, so the bands that are out stay")
            return False
        await self._rounds.award(outcome, expires, self._save_issued_bands)
        taken = {
            name: station.award
            for name, station in self.registry.stations.items()
            if outcome.stations[name].heard and station.award and station.issued.settled
        }
        await self._store(self.settlement.agree, taken, max(now, market.edges[0]))
        await self._save_issued_bands()
        self.outcome = outcome
        self._warm = outcome if outcome.converged else None
        self.runs += 1
        self._review_outcome(market, outcome)
        log.info("run %d: %d stations, %d rounds", self.runs, len(taken), outcome.rounds)
        return taken.keys() == invited

    async def _plan_day(self, now: float, day: date, invited: set[str]) -> None:
        """Negotiate the day-ahead schedules.

        The run also covers the rest of today, so that cars and batteries start tomorrow in a realistic state.
        """
        zone = self.settings.feeder.zone
        start, end = (datetime.combine(day + timedelta(days), time(), zone).timestamp() for days in (0, 1))
        outcome = await self._rounds.negotiate(self._market(now, end), invited, self._warm)
        if outcome is None:
            return
        first = int(np.searchsorted(outcome.edges, start, side="right")) - 1
        schedules = {
            name: Schedule(
                edges=outcome.edges[first:].tolist(),
                import_kw=on_wire(one.import_kw[first:].round(3)),
                price_per_kwh=on_wire(one.price_per_kwh[first:].round(6)),
            )
            for name, one in outcome.stations.items()
            if one.heard
        }
        for name, schedule in schedules.items():
            self.registry.stations[name].day_ahead = schedule
            self.registry.send_day_ahead(self.registry.stations[name])
        await self._store(self.settlement.plan, schedules)
        self._planned_day = day
        log.info("day-ahead run for %s: %d stations, %d rounds", day, len(schedules), outcome.rounds)

    def _market(self, now: float, end: float) -> Market:
        edges = slot_edges(now, end, self._slot_s)
        stations = [
            Station(
                name, station.settings.bus, *station.settings.limits_kw, *station.budget(edges, alive=False)
            )
            for name, station in self.registry.stations.items()
        ]
        return market_on(self.settings, self.feeder, edges, self.feeds.series, stations)

    def _review_outcome(self, market: Market, outcome: Outcome) -> None:
        self.alarms.set("feeder", outcome.alarm)
        unsettled = f"the last run ended after {outcome.rounds} rounds without agreement; its bands are safe"
        self.alarms.set("run", None if outcome.converged else unsettled)
        defaults_kw = np.array([station.default_kw for station in self.registry.stations.values()])
        corners = (np.outer(kw, np.ones(len(market.hours))) for kw in (defaults_kw[:, 0], -defaults_kw[:, 1]))
        broken = next(filter(None, (describe_violation(market.flow(corner)) for corner in corners)), None)
        self.alarms.set("defaults", broken and f"if all stations fell back to their default bands, {broken}")

    def _review_stations(self) -> None:
        problems = self.registry.alarms()
        for name in self.registry.stations:
            self.alarms.set(f"station:{name}", problems.get(name))

    def _on_feed(self, name: str, feed: Feed) -> None:
        self.alarms.set(f"feed:{name}", feed.problem and f"feeds.{name}: {feed.problem}")
        if feed.series:
            self._unsaved[f"feed:{name}"] = to_json(feed.series, self.clock.utc())
        if not feed.problem:
            self.run_now()

    async def _save_issued_bands(self) -> None:
        issued_bands = {
            f"holding:{name}": station.issued.model_dump() for name, station in self.registry.stations.items()
        }
        await self._store(self.settlement.keep, issued_bands)

    async def _flush(self) -> None:
        metered: dict[str, Mapping[float, float]] = {}
        for name, station in self.registry.stations.items():
            if station.metered_kwh:
                metered[name], station.metered_kwh = station.metered_kwh, {}
        if metered:
            await self._store(self.settlement.meter, metered)
        if self._unsaved:
            unsaved, self._unsaved = self._unsaved, {}
            await self._store(self.settlement.keep, unsaved)

    async def _store(self, write: Callable[..., None], *arguments: object) -> None:
        """Write in a thread. A disk error raises an alarm, and coordination goes on."""
        try:
            await asyncio.to_thread(write, *arguments)
        except sqlite3.Error as error:
            self.alarms.set("disk", f"cannot write {self.settlement.path}: {error}")
        else:
            self.alarms.set("disk", None)

    @property
    def _slot_s(self) -> float:
        return self.settings.runs.slot_minutes * 60.0
