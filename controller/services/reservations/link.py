"""Publishes the station's bays over MQTT, and takes the coordinator's bookings and admission rounds."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable

from controller.services.reservations.bidder import Bidder
from controller.services.reservations.booking import Booking
from controller.services.reservations.capacity import OFFLINE_GRACE_S
from controller.services.reservations.service import ReservationService
from controller.services.reservations.station_view import StationView
from drivers.charger import Status
from drivers.clock import Clock, Now
from drivers.mqtt import admission, bookings, topics
from drivers.mqtt.admission import Call
from drivers.mqtt.bookings import MAX_BAYS, MAX_BOOKINGS, Bays, Holds, Progress
from drivers.mqtt.bus import Bus, Delivery

#: In real seconds: an unchanged state is repeated this often, and a changed one no more often.
_REPEAT_S, _GAP_S = 5.0, 0.2


class BookingLink:
    def __init__(
        self,
        reservations: ReservationService,
        station: StationView,
        bus: Bus,
        clock: Clock,
        flush: Callable[[], Awaitable[object]],
    ) -> None:
        self._reservations, self._station, self._bus, self._clock, self._flush = (
            reservations,
            station,
            bus,
            clock,
            flush,
        )
        self._id, self._revision, self._repeat_at = station.site.site.id, "", 0.0
        self._reviewed = asyncio.Event()
        self._admission: tuple[Call, Bidder, list[Booking]] | None = None
        reservations.watchers.append(self._reviewed.set)
        bus.listen(topics.down(self._id, bookings.TOPIC), Holds, self._take)
        bus.listen(topics.down(self._id, admission.TOPIC), Call, self._answer)

    async def run(self) -> None:
        sent = None
        while True:
            await Clock().wait(self._reviewed, _REPEAT_S)
            now = self._clock.now()
            if not self._bus.connected or self._starting(now):
                continue
            state = self._state(now)
            if sent is None or state.revision != sent.revision:
                await self._flush()  # a booking is on disk before it is confirmed
            if state != sent or time.monotonic() >= self._repeat_at:
                self._bus.publish(topics.up(self._id, bookings.TOPIC), state)
                sent, self._repeat_at = state, time.monotonic() + _REPEAT_S
            await asyncio.sleep(_GAP_S)

    def _starting(self, now: Now) -> bool:
        unknown = any(one.status is Status.UNKNOWN for one in self._station.connectors.values())
        return unknown and now.mono - self._station.started < OFFLINE_GRACE_S

    def _take(self, message: Holds, delivery: Delivery) -> None:
        if not delivery.retained:
            self._reservations.schedule.take(message.holds, self._clock.now())
            self._revision = message.revision
            self._reservations.wake()

    def _state(self, now: Now) -> Bays:
        schedule, settings = self._reservations.schedule, self._station.site.reservations
        local = [busy for _, busy in schedule.spans(now, routed=False)]
        routed = [one for one in schedule.bookings.values() if one.routed and one.state != "cancelled"]
        return Bays(
            revision=self._revision,
            latitude=settings.latitude or 0.0,
            longitude=settings.longitude or 0.0,
            power_kw=schedule.capacity.power_kw,
            bays=tuple(schedule.capacity.working(now).values())[:MAX_BAYS],
            busy=(*schedule.capacity.withheld(now), *local, *schedule.busy(now))[: 2 * MAX_BAYS],
            bookings=tuple(self._progress(one, now) for one in routed[:MAX_BOOKINGS]),
        )

    def _progress(self, booking: Booking, now: Now) -> Progress:
        outlet = booking.outlet if booking.state == "charging" else None
        return Progress(
            id=booking.id,
            state=booking.state,
            bay=booking.bay,
            due=booking.due is not None,
            deferred_to=booking.deferred_to,
            delivered_kwh=max(0.0, round(booking.delivered_kwh, 3)),
            power_kw=max(0.0, round(self._station.power_kw(outlet, now.mono), 1)) if outlet else 0.0,
        )

    def _answer(self, call: Call, delivery: Delivery) -> None:
        if call.step == "open" and not delivery.retained:
            self._admission = call, *self._bidder(call, self._clock.now())
        if self._admission is None or self._admission[0].run != call.run:
            return
        opening, bidder, asking = self._admission
        sums = bidder.answer(call)
        if call.step == "grant" or (call.step == "open" and sums.merit_exponents is None):
            for index, booking in enumerate(asking):
                admitted = index in (bidder.admitted or ())
                booking.admitted = call.run if admitted else None
                booking.deferred_to = booking.deferred_to if admitted else opening.end
            self._reservations.wake()
        self._bus.publish(topics.up(self._id, admission.TOPIC), sums)

    def _bidder(self, call: Call, now: Now) -> tuple[Bidder, list[Booking]]:
        """The bidder for one admission run, and the bookings that ask to be admitted in it.

        Loads are counted as they will be at the end of the run's interval, so that one car can follow
        another within the interval.
        """
        schedule, moment = self._reservations.schedule, call.end - 1
        capacity = schedule.capacity
        loads, asking = [*schedule.busy(now), *(busy for _, busy in schedule.spans(now, routed=False))], []
        # A booking that came in after its own interval was run waits for the next run.
        opens = call.start if call.start > now.utc + 120 else 0.0
        for booking, span in schedule.spans(now, routed=True):
            if booking.admitted == call.run or (booking.admitted and booking.due is not None):
                loads.append(span)
            elif opens <= span.start < call.end:
                asking.append(booking)
        running = (one for one in schedule.bookings.values() if one.routed and one.state == "charging")
        cars_kw = math.fsum(one.power_kw for one in running if one.end > moment)
        cars_kw += math.fsum(one.power_kw for one in loads if one.start <= moment < one.end)
        withheld_kw = sum(one.power_kw for one in capacity.withheld(now) if one.start <= moment < one.end)
        bidder = Bidder(
            [(one.arrival - now.utc) / 60 for one in asking],
            [min(one.power_kw, capacity.power_kw) / capacity.efficiency for one in asking],
            # A watt for each car makes up for their rounding.
            (capacity.power_kw - withheld_kw - cars_kw) / capacity.efficiency + (len(asking) + 1) / 1000,
            (cars_kw + capacity.building(now).power_kw) / capacity.efficiency,
        )
        return bidder, asking
