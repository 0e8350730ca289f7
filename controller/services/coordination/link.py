"""The daemon's service that shows the station's flexibility, and trades it with a coordinator."""

import asyncio
import math
from dataclasses import replace

import numpy as np

from controller.planning.envelope import envelope
from controller.planning.job import Job
from controller.planning.problem import Problem
from controller.planning.situation import Car
from controller.planning.solving import problem_on
from controller.services.coordination.band import Band
from controller.services.coordination.bidder import DEADLINE_S, Bidder
from controller.services.coordination.station_view import StationView
from controller.site.limits import Cause
from controller.site.tariff import quarter_edges
from drivers.clock import DAY_S, QUARTER_S, Clock
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus, Delivery
from drivers.mqtt.coordination import STATUS_PERIOD_S, Award, Envelope, Metered, RollCall, Schedule, Status
from drivers.series import Array
from drivers.worker import Worker, WorkerError

#: The envelope is renewed each quarter-hour, and this soon after the cars change.
_ENVELOPE_CHECK_S = 60.0
#: A car that does not report its battery is taken to have room for this multiple of its need.
_UNKNOWN_ROOM = 1.25
_METERED_S = 7 * DAY_S
_FIRST_BAND_S = 120.0
#: The ledger closes a quarter-hour at its next tick.
_CLOSING_S = 10.0


def envelope_on(job: Job, edges: Array) -> tuple[Array, Array]:
    """The lower and upper power of the envelope. This runs in a worker process.

    Cars that are only forecast to arrive cannot be relied on, so they are left out.
    """
    problem = problem_on(job, edges, expected=False)
    vehicles = tuple(
        replace(vehicle, room_kwh=max(vehicle.room_kwh, _room_kwh(car, vehicle.need_kwh)))
        for car, vehicle in zip(job.situation.cars, problem.vehicles, strict=True)
    )
    found = envelope(replace(problem, vehicles=vehicles))
    return found.lower_kw, found.upper_kw


def _room_kwh(car: Car, need_kwh: float) -> float:
    """The most that a car could take. What lies beyond its need gives the envelope its width."""
    if car.recruited_kwh is not None:
        return 0.0
    return need_kwh * _UNKNOWN_ROOM if car.room_kwh is None else car.room_kwh


class CoordinationLink:
    def __init__(self, station: StationView, bus: Bus | None, worker: Worker, clock: Clock) -> None:
        self._station, self._bus, self._worker, self._clock = station, bus, worker, clock
        self._id = station.site.site.id
        self._started = clock.mono()
        self._metered_until = -math.inf
        self._wake = asyncio.Event()
        #: The latest envelope of the station's cars.
        self.envelope: Envelope | None = None
        settings = station.site.coordination
        self.band = Band(station, settings, clock.now()) if settings else None
        self._bidder = None
        if bus:
            bus.on_connect(self._publish_envelope)
        if bus and self.band:
            self._bidder = Bidder(self._id, bus, worker, self._frame)
            self._join(bus, self.band)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._renew_envelopes())
            if self._bidder:
                tasks.create_task(self._bidder.run())
            if self.band:
                tasks.create_task(self._watch(self.band))

    def _join(self, bus: Bus, band: Band) -> None:
        def on_award(award: Award, _: Delivery) -> None:
            band.take(award, self._clock.now())
            self._report()
            self._wake.set()

        def greet() -> None:
            self._metered_until = -math.inf
            self._report()

        bus.listen(topics.down(self._id, Award.TOPIC), Award, on_award)
        bus.listen(
            topics.down(self._id, Schedule.TOPIC),
            Schedule,
            lambda schedule, _: band.take_day_ahead(schedule, self._clock.now()),
        )
        bus.listen(topics.down(self._id, RollCall.TOPIC), RollCall, lambda *_: greet())
        bus.on_connect(greet)

    async def _watch(self, band: Band) -> None:
        """Expire the band and report the status. It waits for no solver or network, so bands end on time."""
        try:
            while True:
                now = self._clock.now()
                band.review(now)
                lapsed = band.award is None and (band.serial or now.mono - self._started > _FIRST_BAND_S)
                text = "no band from the coordinator: the default band holds"
                self._station.alarms.set("coordination", text if lapsed else None)
                await self._clock.wait(self._wake, min(STATUS_PERIOD_S, band.left_s(now)))
                self._report()
        finally:
            band.distrust()

    def _report(self) -> None:
        bus, band, settings = self._bus, self.band, self._station.site.coordination
        if not (bus and bus.connected and band and settings):
            return
        now, (import_kw, export_kw) = self._clock.utc(), settings.default_kw
        status = Status(sent=now, holds=band.serial, default_import_kw=import_kw, default_export_kw=export_kw)
        bus.publish(topics.up(self._id, Status.TOPIC), status)
        until = (now - _CLOSING_S) // QUARTER_S * QUARTER_S
        if until != self._metered_until:
            # Send a week of readings after connecting. Later, send enough to cover any likely run of lost
            # messages.
            since = until - (_METERED_S if self._metered_until < 0 else DAY_S / 4)
            self._metered_until = until
            quarters = self._station.stored_quarters(since, until)
            metered = Metered(import_kwh=[(one.start, round(one.import_kw / 4, 4)) for one in quarters])
            bus.publish(topics.up(self._id, Metered.TOPIC), metered, retain=True)

    def _job(self) -> Job:
        """A planning job without the feeder's caps and prices, so that one band does not limit the next."""
        situation = self._station.situation(self._clock.now())
        caps = tuple(cap for cap in situation.caps if cap.reason.cause is not Cause.FEEDER)
        return self._station.planning_job(replace(situation, caps=caps, agreement=None))

    async def _frame(self, edges: Array) -> Problem:
        return await self._worker.run(problem_on, self._job(), edges, deadline_s=DEADLINE_S)

    async def _renew_envelopes(self) -> None:
        last = None
        async for start in self._clock.periods(_ENVELOPE_CHECK_S):
            job = self._job()
            cars = [(car.id, car.energy_kwh, car.departure) for car in job.situation.cars]
            if (start // QUARTER_S, cars) != last:
                last = start // QUARTER_S, cars
                await self._renew_envelope(job)

    async def _renew_envelope(self, job: Job) -> None:
        now = job.situation.now
        edges = quarter_edges(now, now + DAY_S)
        edges[0] = min(math.floor(now), edges[1] - 1)
        lower_kw = upper_kw = np.zeros(len(edges) - 1)
        try:
            if job.situation.cars:
                lower_kw, upper_kw = await self._worker.run(envelope_on, job, edges, deadline_s=DEADLINE_S)
            self.envelope = Envelope(
                edges=edges.tolist(), lower_kw=lower_kw.round(3).tolist(), upper_kw=upper_kw.round(3).tolist()
            )
        except (WorkerError, ValueError) as error:
            self.envelope = None
            self._station.alarms.set("envelope", f"no flexibility envelope: {error}")
        else:
            self._station.alarms.set("envelope", None)
            self._publish_envelope()

    def _publish_envelope(self) -> None:
        if self._bus and self.envelope:
            self._bus.publish(topics.up(self._id, Envelope.TOPIC), self.envelope, retain=True)
