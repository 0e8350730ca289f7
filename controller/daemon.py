"""The station daemon: the `Station`, and the I/O around it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from controller.chargers.fleet import DefaultOrder
from controller.chargers.leases import Order
from controller.commissioning.devices import build_hub
from controller.guard.decide import decide
from controller.ledger.writer import LedgerWriter
from controller.planning.solving import make_plan
from controller.services.backoffice.service import BackOffice
from controller.services.coordination.link import CoordinationLink
from controller.services.demand_response.service import ResponseService
from controller.services.feeds import Feeds
from controller.services.reservations.link import BookingLink
from controller.services.reservations.service import ReservationService
from controller.site.file import Site
from controller.station.core import Commands, Station
from drivers import charger as ocpp
from drivers.clock import Clock
from drivers.devices import MeterReading, Reading
from drivers.mqtt.bus import Bus
from drivers.ocpp.server import CentralSystem
from drivers.process import keep_running, notify_systemd
from drivers.worker import Worker, WorkerError

log = logging.getLogger(__name__)
TICK_S = 1.0
#: In real time, ticks are at least this far apart, and use at most about a fifth of the event loop.
_TICK_GAP_S, _TICK_GAP_FACTOR, _LONGEST_TICK_GAP_S = 0.02, 4, 0.3
_PLAN_GAP_S = 0.5
_LONG_TICK_S = 0.02


async def _yield_if_slow(began: float) -> None:
    """Pause a tick that is taking long, as at a large site, so that chargers get their replies."""
    if time.perf_counter() - began > _LONG_TICK_S:
        await asyncio.sleep(0.002)


class StationDaemon:
    """Runs the guard, the planner and the services of one station.

    It is also the OCPP server's `ChargerHost`. Add any further entries to `services` before calling `run`.
    """

    def __init__(self, site: Site, clock: Clock) -> None:
        self.site, self.clock = site, clock
        self.station = Station(site, clock.now(), site.site.data_dir / "ledger.sqlite")
        self.writer = LedgerWriter(self.station.ledger, self.station.alarms)
        self.chargers = CentralSystem(site.ocpp, site.chargers, self, clock, self.station.ledger)
        self.devices = build_hub(site, clock, self._on_reading, self._on_health)
        self.worker = Worker()
        self.bus = Bus(site.mqtt, f"stationd-{site.site.id}") if site.mqtt else None
        #: Each device's problem by its name, or None if it is healthy.
        self.device_health: dict[str, str | None] = {}
        self.coordination = CoordinationLink(self.station, self.bus, self.worker, clock)
        self.reservations = ReservationService(self.station, self.chargers, clock)
        self.response = ResponseService(
            self.station, self.reservations, self.worker, self.bus, clock, self.wake, self.writer.flush
        )
        self.services: dict[str, Callable[[], Awaitable[None]]] = {
            "the guard": self._guard,
            "the planner": self._plan,
            "the ledger": self.writer.run,
            "Modbus": self.devices.run,
            "the feeds": Feeds(self.station, self.bus, clock).run,
            "coordination": self.coordination.run,
            "reservations": self.reservations.run,
            **self.response.services,
        }
        if self.bus is not None:
            self.services["MQTT"] = self.bus.run
            if site.reservations.publish:
                link = BookingLink(self.reservations, self.station, self.bus, clock, self.writer.flush)
                self.services["bookings"] = link.run
        #: Callbacks that get every charger event and device reading.
        self.observers: list[Callable[[ocpp.Event | Reading], None]] = [
            self.reservations.observe,
            self.response.observe,
        ]
        self.ready = asyncio.Event()
        self.last_tick = clock.mono()
        self.tick_s = self.plan_s = 0.0  # how long the last ones really took
        self._tick_now, self._plan_now = asyncio.Event(), asyncio.Event()
        self._sending: set[asyncio.Task[None]] = set()
        self.backoffice = BackOffice(site.backoffice, self, self.writer.flush) if site.backoffice else None
        if self.backoffice is not None:
            self.services["the back office"] = self.backoffice.run

    async def run(self) -> None:
        """Run until cancelled.

        After a shutdown, chargers keep their leases, and fall to their fail-safe currents by themselves.
        """
        tasks: list[asyncio.Task[None]] = []
        try:
            await self.chargers.start()
            log.info("chargers connect to port %d", self.chargers.port)
            report = self.station.alarms.set
            tasks += [asyncio.create_task(keep_running(*one, report)) for one in self.services.items()]
            self.ready.set()
            notify_systemd("READY=1")
            await asyncio.Future()
        finally:
            notify_systemd("STOPPING=1")
            await self._shut_down(tasks)

    def wake(self) -> None:
        """Have the guard tick at once, after a change to the station."""
        self._tick_now.set()

    def notify(self, event: ocpp.Event) -> None:
        awaited = True
        if isinstance(event, ocpp.Measured) and (connector := self.station.connectors.get(event.outlet)):
            awaited = connector.awaits_reading
        self.station.fleet.notify(event, self.clock.now())
        for observer in self.observers:
            observer(event)
        if awaited or (connector and (connector.awaits_reading or connector.ignores_limit)):
            self.wake()

    def authorize(self, charger: str, tag: str) -> bool:
        return self.station.fleet.allows(charger, tag, self.clock.utc())

    async def start(self, start: ocpp.Start) -> str:
        session = self.station.fleet.start(start, self.clock.now())
        if self.backoffice is not None:
            self.backoffice.review_caps(session.charger)  # before the session's first limit
        self.wake()
        await self.writer.flush()
        return session.transaction

    async def stop(self, stop: ocpp.Stop) -> None:
        self.station.fleet.stop(stop, self.clock.now())
        self.wake()
        await self.writer.flush()

    def _on_reading(self, device: str, reading: Reading) -> None:
        self.station.read(device, reading)
        for observer in self.observers:
            observer(reading)
        if isinstance(reading, MeterReading):
            self.wake()

    def _on_health(self, device: str, problem: str | None) -> None:
        self.device_health[device] = problem
        self.station.alarms.set(f"device:{device}", problem and f"{device}: {problem}")

    async def _guard(self) -> None:
        while True:
            began = time.perf_counter()
            self._tick_now.clear()
            now = self.clock.now()
            snapshot = self.station.freeze(now)
            await _yield_if_slow(began)
            decision = decide(snapshot, self.station.wiring, self.station.timing.gain)
            await _yield_if_slow(began)
            self._write(self.station.apply(snapshot, decision, now))
            self.last_tick, self.tick_s = now.mono, time.perf_counter() - began
            notify_systemd("WATCHDOG=1")
            if self.station.needs_plan:
                self._plan_now.set()
            await asyncio.sleep(min(_LONGEST_TICK_GAP_S, max(_TICK_GAP_S, _TICK_GAP_FACTOR * self.tick_s)))
            await self.clock.wait(self._tick_now, now.mono + TICK_S - self.clock.mono())

    def _write(self, commands: Commands) -> None:
        for order in commands.orders:
            self._send(self._lease(order))
        for default in commands.defaults:
            self._send(self._default(default))
        for outlet in commands.readings:
            self.chargers.request_reading(outlet)
        for start in commands.starts:
            self._send(self.chargers.remote_start(*start))
        for stop in commands.stops:
            self._send(self.chargers.remote_stop(*stop))
        if self.site.battery is not None:
            self.devices.set_battery("battery", commands.battery_kw)
        if self.site.pv is not None:
            self.devices.set_pv_limit("pv", commands.pv_limit_kw)

    def _send(self, call: Coroutine[Any, Any, Any]) -> None:
        task = asyncio.create_task(call)
        self._sending.add(task)
        task.add_done_callback(self._sending.discard)

    async def _lease(self, order: Order) -> None:
        self.station.answered(order, await self.chargers.set_limit(order.lease), self.clock.now())

    async def _default(self, order: DefaultOrder) -> None:
        self.station.fleet.default_answered(order, await self.chargers.set_default(*order), self.clock.mono())

    async def _plan(self) -> None:
        station, settings = self.station, self.site.planner
        while True:
            began = time.perf_counter()
            self._plan_now.clear()
            job = station.planner.prepare(station.begin_plan(self.clock.now()))
            try:
                plan = await self.worker.run(make_plan, job, deadline_s=settings.deadline_s)
                station.adopt(plan, self.clock.now())
            except WorkerError as error:
                station.plan_failed(str(error))
            self.plan_s = time.perf_counter() - began
            self.wake()
            await asyncio.sleep(self.clock.real_s(_PLAN_GAP_S) + min(self.plan_s, _PLAN_GAP_S))
            await self.clock.wait(
                self._plan_now, settings.interval_s - self.clock.utc() % settings.interval_s
            )

    async def _shut_down(self, tasks: list[asyncio.Task[None]]) -> None:
        if tasks:
            tasks[0].cancel()  # the guard first, so that it does not undo the release
            self.station.checkpoint(self.clock.now())
            with contextlib.suppress(Exception):
                await self.devices.release()
        tasks += self._sending
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self.chargers.close()
        if self.backoffice is not None:
            await self.backoffice.close()
        self.worker.close()
        await self.writer.close()
