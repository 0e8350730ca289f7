"""Bookings as a service of the station daemon: turns the schedule into calls to the chargers."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from controller.services.reservations.booking import Booking, bay_of, outlet_of
from controller.services.reservations.schedule import BookingSchedule
from controller.services.reservations.station_view import StationView
from drivers import charger as ocpp
from drivers.charger import Chargers, Outcome, Outlet
from drivers.clock import Clock

_REVIEW_S = 10.0
_RETRY_S = 30.0
#: In real seconds, so that a burst of events is one review.
_GAP_S = 0.05


class ReservationService:
    """Sends chargers the reservations, starts and stops that bookings need, with or without a coordinator.

    A booking enters the plan at once, and its connector is reserved shortly before it starts.
    """

    def __init__(self, station: StationView, chargers: Chargers, clock: Clock) -> None:
        self._chargers, self._clock = chargers, clock
        self.schedule = BookingSchedule(station, clock.now())
        #: Callbacks that run after every review.
        self.watchers: list[Callable[[], object]] = []
        self._wake = asyncio.Event()
        #: By booking: no further call is made before this.
        self._quiet_until: dict[str, float] = {}

    @property
    def bookings(self) -> dict[str, Booking]:
        """All bookings by id. Those that are over stay for a day."""
        return self.schedule.bookings

    def wake(self) -> None:
        self._wake.set()

    def observe(self, event: object) -> None:
        if isinstance(event, ocpp.Connected) and event.booted:
            for booking in self.bookings.values():
                if booking.armed and outlet_of(booking.armed).charger == event.charger:
                    booking.armed_until = 0.0  # a boot may drop reservations
        elif isinstance(event, ocpp.StatusChanged) and event.outlet.connector == 0:
            self.schedule.capacity.report(event.outlet.charger, event.status)
        if isinstance(event, ocpp.Connected | ocpp.StatusChanged | ocpp.Identified):
            self.wake()

    async def run(self) -> None:
        self._quiet_until.clear()
        async with asyncio.TaskGroup() as calls:
            while True:
                now = self._clock.now()
                self.schedule.review(now)
                ready = {booking.id for booking in self.schedule.next_up(now)}
                self._quiet_until = {name: at for name, at in self._quiet_until.items() if at > now.mono}
                for name, booking in self.bookings.items():
                    if name not in self._quiet_until and (
                        call := self._call(booking, name in ready, now.utc)
                    ):
                        self._quiet_until[name] = float("inf")
                        calls.create_task(self._follow(name, call))
                for watcher in self.watchers:
                    watcher()
                await asyncio.sleep(_GAP_S)
                await self._clock.wait(self._wake, _REVIEW_S)

    def _call(
        self, booking: Booking, ready: bool, utc: float
    ) -> Callable[[], Coroutine[Any, Any, bool]] | None:
        outlet, until = booking.outlet, self.schedule.expiry(booking, utc)
        if booking.armed and not (ready and booking.armed == booking.bay):
            return lambda: self._disarm(booking)
        if not ready:
            booking.starts_sent = booking.starts_asked  # later, another car may be standing there
        if outlet is None:
            return None
        if booking.starts_sent < booking.starts_asked:
            return lambda: self._start(booking, outlet)
        if ready and (booking.armed is None or until > booking.armed_until + 60):
            held_by_other = any(
                one is not booking and one.armed == booking.bay for one in self.bookings.values()
            )
            return None if held_by_other else lambda: self._arm(booking, outlet, until)
        if booking.state == "charging" and booking.stop_asked:
            return lambda: self._stop(booking, outlet)
        return None

    async def _follow(self, name: str, call: Callable[[], Coroutine[Any, Any, bool]]) -> None:
        """Make a call to a charger. If it returns False, the booking's next call waits for a while."""
        settled = await call()
        self._quiet_until[name] = self._clock.mono() + (0 if settled else _RETRY_S)
        self.wake()

    async def _arm(self, booking: Booking, outlet: Outlet, until: float) -> bool:
        # The charger's reservation lasts a minute longer than ours, so that it never expires first.
        outcome = await self._chargers.reserve(outlet, booking.number, booking.tag, until + 60)
        if outcome is not Outcome.REJECTED:
            booking.armed = bay_of(outlet)
            booking.armed_until = until if outcome is Outcome.ACCEPTED else 0.0
        return outcome is Outcome.ACCEPTED

    async def _disarm(self, booking: Booking) -> bool:
        """Cancel the charger's reservation. If the call is lost, the reservation expires by itself."""
        if booking.armed:
            await self._chargers.cancel_reservation(outlet_of(booking.armed).charger, booking.number)
        booking.armed = None
        return True

    async def _start(self, booking: Booking, outlet: Outlet) -> bool:
        booking.starts_sent = booking.starts_asked
        await self._chargers.remote_start(outlet, booking.tag)
        return True

    async def _stop(self, booking: Booking, outlet: Outlet) -> bool:
        await self._chargers.remote_stop(outlet, booking.transaction or "")
        return False
