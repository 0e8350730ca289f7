"""Runs `Bookings` live: answers requests in batches, talks to stations over MQTT, and saves changes."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from heapq import nsmallest

import httpx

from coordinator.routing.bookings import Bookings, Inquiry, new_id
from coordinator.routing.pool import Offer, Refusal, Request
from coordinator.routing.reservation import Reservation
from coordinator.routing.schemas import Ask, NoOffer, Status
from coordinator.routing.store import Changes, Store
from coordinator.routing.travel import Leg, Position, estimate_legs
from coordinator.routing.views import no_offer, status_of
from coordinator.settings.file import FeederFile
from coordinator.settings.routing import Routing
from drivers import osrm
from drivers.clock import Clock
from drivers.mqtt import topics
from drivers.mqtt.bookings import TOPIC, Bays, Holds
from drivers.mqtt.bus import Bus, Delivery

#: All in real seconds. Requests within one window are assigned together.
_WINDOW_S, _REVIEW_GAP_S, _REVIEW_S = 0.2, 0.1, 1.0
_RESEND_S, _CONFIRM_S, _SILENT_S = 2.0, 15.0, 20.0
_OFFER_LIFE_S, _SHORTEST_OFFER_LIFE_S = 120.0, 30.0
_BATCH = 32
_OSRM_STATIONS = 25
Alarm = Callable[[str, str | None], None]


class RoutingService:
    def __init__(self, file: FeederFile, settings: Routing, bus: Bus, clock: Clock, alarm: Alarm) -> None:
        self.settings, self.clock, self._bus, self._alarm = settings, clock, bus, alarm
        self._zone, self._listed = file.feeder.zone, {one.id for one in file.stations}
        self.store = Store(file.feeder.data_dir)
        life_s = max(_OFFER_LIFE_S, _SHORTEST_OFFER_LIFE_S * clock.speed)
        self.bookings = Bookings(settings, self.store.reservations, life_s)
        self.http = httpx.AsyncClient()
        #: Set whenever a station has confirmed a new booking.
        self.booked = asyncio.Event()
        self._asking: list[tuple[Inquiry, asyncio.Future[Offer | Refusal]]] = []
        self._confirming: dict[str, asyncio.Event] = {}
        self._heard: dict[str, tuple[float, str]] = {}  # when, and with which revision
        self._sent: dict[str, tuple[float, Holds]] = {}
        self._asked, self._changed, self._writing = asyncio.Event(), asyncio.Event(), asyncio.Lock()
        bus.listen(topics.every_up(TOPIC), Bays, self._hear)

    async def offer(self, ask: Ask, client: str, beat_s: float = math.inf) -> Status | NoOffer:
        max_wait_min = self.settings.max_wait_min if ask.max_wait_min is None else ask.max_wait_min
        arrive_at = ask.arrive_at.timestamp() if ask.arrive_at else 0.0
        vehicle, legs = ask.vehicle(self.settings.taper_soc), await self._legs(ask)
        request = Request(new_id(), vehicle, legs, max_wait_min * 60, arrive_at, beat_s)
        answered: asyncio.Future[Offer | Refusal] = asyncio.get_running_loop().create_future()
        self._asking.append((Inquiry(request, client, ask.tag), answered))
        self._asked.set()
        answer = await answered
        if isinstance(answer, Refusal):
            return no_offer(answer, request.legs)
        status = self.status(self.bookings.reservations[request.id])
        return status.model_copy(update={"cost_min": answer.cost_s / 60})

    def open_count(self, client: str) -> int:
        return self.bookings.open_counts[client] + sum(one.client == client for one, _ in self._asking)

    def status(self, reservation: Reservation) -> Status:
        return status_of(self.bookings, reservation, self.settings.currency, self.clock.utc())

    async def accept(self, reservation: Reservation) -> None:
        """Returns once the station holds a connector, or it is clear that it does not."""
        self.bookings.accept(reservation, self.clock.utc())
        self._changed.set()
        if reservation.state == "pending":
            with suppress(TimeoutError):
                async with asyncio.timeout(_CONFIRM_S):
                    await self._confirming.setdefault(reservation.id, asyncio.Event()).wait()
        if reservation.state == "pending":
            self.bookings.close(reservation, "failed", self.clock.utc(), "the station did not confirm it")
            self._changed.set()

    async def cancel(self, reservation: Reservation) -> None:
        self.bookings.cancel(reservation, self.clock.utc())
        self._changed.set()
        await self.flush()

    def start(self, reservation: Reservation) -> None:
        self.bookings.start(reservation)
        self._changed.set()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._answer_batches())
                tasks.create_task(self._review())
        finally:
            await self.flush()

    async def flush(self) -> None:
        """A failing disk raises an alarm, and the changes wait in memory."""
        async with self._writing:
            changes, self.bookings.changes = self.bookings.changes, Changes()
            if not (changes.reservations or changes.entries):
                return
            try:
                await asyncio.to_thread(self.store.write, changes.rows(), changes.entries.items())
            except sqlite3.Error as error:
                newer = self.bookings.changes
                newer.reservations = changes.reservations | newer.reservations
                newer.entries |= changes.entries
                self._alarm("routing:disk", f"cannot write {self.store.path}: {error}")
            else:
                self._alarm("routing:disk", None)

    def _speed_kmh(self, utc: float) -> float:
        local, speeds = datetime.fromtimestamp(utc, self._zone), self.settings.speed_kmh
        return speeds[(local.hour * 60 + local.minute) * len(speeds) // 1440]

    async def _legs(self, ask: Ask) -> dict[str, Leg]:
        speed_kmh = self._speed_kmh(ask.arrive_at.timestamp() if ask.arrive_at else self.clock.utc())
        places = {name: self.bookings.positions[name] for name in self.bookings.pool.stations}
        legs = {}
        if ask.latitude is not None and ask.longitude is not None:
            origin = Position(ask.latitude, ask.longitude)
            legs = await self._by_road(origin, estimate_legs(origin, places, speed_kmh))
        for name, minutes in ask.drive_min.items():
            if name in places:
                legs[name] = Leg(
                    minutes * 60, legs[name].distance_km if name in legs else minutes / 60 * speed_kmh
                )
        return legs

    async def _by_road(self, origin: Position, estimates: dict[str, Leg]) -> dict[str, Leg]:
        if not (self.settings.osrm_url and estimates):
            return estimates
        nearest = nsmallest(_OSRM_STATIONS, estimates, key=estimates.__getitem__)
        try:
            places = [self.bookings.positions[name] for name in nearest]
            routes = await osrm.table(self.http, self.settings.osrm_url, origin, places)
        except osrm.OsrmError as error:
            self._alarm(
                "routing:osrm", f"driving times are estimated, because routing.osrm_url failed: {error}"
            )
            return estimates
        self._alarm("routing:osrm", None)
        return {name: Leg(*route) for name, route in zip(nearest, routes, strict=True) if route}

    async def _answer_batches(self) -> None:
        while True:
            if not self._asking:
                self._asked.clear()
                await self._asked.wait()
                await asyncio.sleep(_WINDOW_S)
            began = time.monotonic()
            batch, self._asking = self._asking[:_BATCH], self._asking[_BATCH:]
            batch = [(inquiry, answered) for inquiry, answered in batch if not answered.done()]
            try:
                answers = self.bookings.offer([inquiry for inquiry, _ in batch], self.clock.utc())
                for inquiry, answered in batch:
                    answered.set_result(answers[inquiry.request.id])
            finally:
                for _, answered in batch:
                    answered.cancel()
            await asyncio.sleep(time.monotonic() - began)  # a flood gets half of the event loop at most

    def _hear(self, state: Bays, delivery: Delivery) -> None:
        station = delivery.station
        if station is None or station not in self._listed or delivery.retained:
            return
        self._heard[station] = time.monotonic(), state.revision
        sent = self._sent[station][1] if station in self._sent else None
        current = sent and sent.revision == state.revision and sent.holds == self.bookings.holds(station)
        self.bookings.hear(station, state, bool(current), self.clock.utc())
        self._changed.set()

    async def _review(self) -> None:
        while True:
            await Clock().wait(self._changed, _REVIEW_S)
            for station, (at, _) in list(self._heard.items()):
                if time.monotonic() - at > _SILENT_S:
                    del self._heard[station]
                    self.bookings.lose(station)
            utc = self.clock.utc()
            self.bookings.review(utc, self._speed_kmh(utc))
            holds = {station: self.bookings.holds(station) for station in self._heard}
            settled = [name for name in self._confirming if not self._is_pending(name)]
            await self.flush()  # on disk before a station or a driver hears of it
            for station, wanted in holds.items():
                self._send(station, Holds(revision=new_id(), holds=wanted))
            for name in settled:
                self._confirming.pop(name).set()
                self.booked.set()
            await asyncio.sleep(_REVIEW_GAP_S)

    def _is_pending(self, name: str) -> bool:
        return name in self.bookings.reservations and self.bookings.reservations[name].state == "pending"

    def _send(self, station: str, message: Holds) -> None:
        """Send changed holds at once, and repeat them until the station confirms their revision."""
        if station in self._sent and (last := self._sent[station])[1].holds == message.holds:
            at, message = last
            if self._heard[station][1] == message.revision or time.monotonic() - at < _RESEND_S:
                return
        self._sent[station] = time.monotonic(), message
        self._bus.publish(topics.down(station, TOPIC), message)
