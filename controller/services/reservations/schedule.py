"""The station's bookings without I/O. It alone decides who gets which connector."""

import secrets
from collections import defaultdict
from collections.abc import Mapping, Sequence

from controller.ledger.session import Session
from controller.planning.situation import Car
from controller.services.reservations.booking import Booking, bay_of, outlet_of
from controller.services.reservations.capacity import FREE, Capacity
from controller.services.reservations.station_view import StationView
from drivers.clock import Now
from drivers.mqtt.bookings import MAX_BOOKINGS, Bay, Busy, Hold

_KEY = "reservations"
#: A driver may begin this early with the booked tag, and a booking with no connector is given up this late.
_EARLY_S = _GIVE_UP_S = 3600.0
#: A tag is let in for this long at a time, so that it stops working soon after a cancellation.
_TAG_S = 180.0
#: The coordinator moves a late driver's start along, by a clock that may be a little ahead.
_SKEW_S = 120.0
_KEPT_S = 86_400.0
#: A charger replaces a reservation that has the same id. Back offices count up from 1, so ours start high.
_NUMBERS = range(2_000_000_000, 2**31)
Spans = Mapping[str, list[tuple[float, float]]]


class BookingSchedule:
    """Assigns bays to bookings, so that no two ever have the same bay at the same time."""

    def __init__(self, station: StationView, now: Now) -> None:
        self._station, self._settings = station, station.site.reservations
        self.capacity = Capacity(station, now)
        self._stored = station.ledger.get(_KEY, {"number": 0, "bookings": []})
        self._number: int = self._stored["number"]
        self.bookings = {one["id"]: Booking(**one) for one in self._stored["bookings"]}

    def book(
        self, now: Now, start: float, end: float, energy_kwh: float, tag: str | None, bay: str | None
    ) -> Booking | None:
        """Hold `bay` or one as good, or else any bay that can deliver the energy. None if none is free.

        Without a tag, one is made up. The booking's `state` and `outlet` are kept up to date afterwards.
        """
        if end <= max(start, now.utc) or energy_kwh < 0:
            raise ValueError("a booking ends after its start and after now, and takes no negative energy")
        if sum(one.pending and not one.routed for one in self.bookings.values()) >= MAX_BOOKINGS:
            return None
        name, tag = secrets.token_urlsafe(12), tag or secrets.token_hex(8).upper()
        power_kw = energy_kwh * 3600 / (end - start)
        booking = Booking(name, self._next_number(), tag, start, start, end, start, energy_kwh, power_kw, bay)
        booking.bay = self._free_bay(booking, self._working(now), self._place(now), now)
        if booking.bay is None:
            return None
        self.bookings[name] = booking
        self.review(now)
        return booking

    def take(self, holds: Sequence[Hold], now: Now) -> None:
        """Replace the coordinator's bookings with this list. Those that are not in it are cancelled."""
        listed = {hold.id for hold in holds}
        for name, booking in list(self.bookings.items()):
            if booking.routed and name not in listed:
                booking.state = "cancelled"
                if booking.armed is None:
                    del self.bookings[name]
        for hold in holds:
            terms = hold.model_dump(exclude={"bay", "starts", "stop"})
            if hold.id not in self.bookings:
                self.bookings[hold.id] = Booking(number=self._next_number(), routed=True, **terms)
            booking = self.bookings[hold.id]
            if booking.routed:
                for key, value in terms.items():
                    setattr(booking, key, value)
                if booking.pending and booking.wanted != hold.bay:
                    booking.wanted, booking.bay = hold.bay, None
                booking.starts_asked, booking.stop_asked = hold.starts, hold.stop
        self.review(now)

    def review(self, now: Now) -> None:
        """Update the bookings from the sessions, assign bays, expire no-shows, and tell the planner."""
        if not (self.bookings or self._stored["bookings"]):
            return
        self._follow_sessions(now)
        self._place(now)
        ready = {booking.id for booking in self.next_up(now)}
        for name, booking in list(self.bookings.items()):
            if booking.pending:
                self._watch(booking, name in ready, now.utc)
            elif booking.state != "charging" and now.utc > booking.end + _KEPT_S * (
                30 if booking.routed else 1
            ):
                del self.bookings[name]
        pending = (one for one in self.bookings.values() if one.pending and one.bay)
        self._station.set_bookings([self._car(one, now.utc) for one in pending if one.energy_kwh > 0])
        self._save()

    def _save(self) -> None:
        stored = {"number": self._number, "bookings": [vars(one).copy() for one in self.bookings.values()]}
        if stored != self._stored:
            self._stored = stored
            self._station.ledger.put(_KEY, stored)

    def next_up(self, now: Now) -> list[Booking]:
        """The bookings whose connectors should stand reserved now: the first on each empty one."""
        firsts: dict[str, Booking] = {}
        for booking in sorted(self.bookings.values(), key=lambda one: one.span(now.utc)):
            if booking.pending and booking.bay:
                firsts.setdefault(booking.bay, booking)
        return [
            booking
            for bay, booking in firsts.items()
            if booking.span(now.utc)[0] - self._settings.lead_min * 60 <= now.utc
            and (booking.admitted or booking.deferred_to <= now.utc)
            and (connector := self._station.connectors[outlet_of(bay)]).session is None
            and (connector.status in FREE or booking.armed == bay or booking.due is not None)
        ]

    def expiry(self, booking: Booking, utc: float) -> float:
        return max(booking.promised, booking.due or booking.span(utc)[0]) + self._settings.grace_min * 60

    def busy(self, now: Now) -> list[Busy]:
        """The connectors that are occupied by cars whose times the coordinator does not track itself."""
        routed = {one.bay for one in self.bookings.values() if one.routed and one.state == "charging"}
        # A cable in a reserved connector is taken to be its driver's, who has yet to show the tag.
        awaited = {one.bay for one in self.bookings.values() if one.pending and (one.armed or one.due)}
        busy = []
        for outlet, connector in self._station.connectors.items():
            session, bay = connector.session, bay_of(outlet)
            timed = bay in routed and not session.satisfied if session else bay in awaited
            if not timed and (occupant := self.capacity.occupant(connector, now)):
                busy.append(occupant)
        return busy

    def spans(self, now: Now, routed: bool) -> list[tuple[Booking, Busy]]:
        """The placed bookings that have yet to begin."""
        placed = ((one, *one.span(now.utc)) for one in self.bookings.values() if one.routed == routed)
        return [
            (one, Busy(bay=one.bay, start=start, end=end, power_kw=one.power_kw))
            for one, start, end in placed
            if one.pending and one.bay
        ]

    def _next_number(self) -> int:
        self._number = self._number + 1 if self._number + 1 in _NUMBERS else _NUMBERS.start
        return self._number

    def _follow_sessions(self, now: Now) -> None:
        charging = [one for one in self.bookings.values() if one.state == "charging"]
        known = {(one.bay, one.transaction) for one in charging}
        for outlet, session in self._station.running_sessions.items():
            if (bay_of(outlet), session.transaction) not in known and (booking := self._match(session)):
                self._begin(booking, session, now)
        for booking in charging:
            outlet = outlet_of(booking.bay or "")
            running = self._station.running_sessions.get(outlet)
            if running and running.transaction == booking.transaction:
                booking.delivered_kwh = self._station.connectors[outlet].delivered_kwh
            else:
                ended = self._station.find_session(outlet.charger, booking.transaction or "")
                booking.delivered_kwh = ended.energy_kwh if ended else booking.delivered_kwh
                booking.state = "done"

    def _match(self, session: Session) -> Booking | None:
        """The booking that a session fulfils: found by reservation id, or by tag on any connector."""
        fitting = [
            one
            for one in self.bookings.values()
            if one.pending
            and session.outlet in self._station.connectors
            and (
                session.reservation == one.number
                or (
                    (session.tag or "").casefold() == one.tag.casefold()
                    and session.started > one.start - _EARLY_S
                )
            )
        ]
        return min(fitting, key=lambda one: (session.reservation != one.number, one.start), default=None)

    def _begin(self, booking: Booking, session: Session, now: Now) -> None:
        booking.state, booking.bay, booking.due = "charging", bay_of(session.outlet), None
        booking.transaction = session.transaction
        if booking.armed == booking.bay:
            booking.armed = None  # the start has used the reservation up
        if booking.routed:
            booking.start, booking.end = now.utc, now.utc + booking.end - booking.start
            session.charge_now = True  # the finish that was offered assumes full power
        if session.stated_kwh is None and booking.energy_kwh > 0:
            session.stated_kwh, session.departure = booking.energy_kwh, booking.end
        self._station.amend(session)

    def _working(self, now: Now) -> dict[str, Bay]:
        return {bay.id: bay for bay in self.capacity.working(now).values()}

    def _place(self, now: Now) -> Spans:
        """Assign bays to the pending bookings, and return the times that are taken on each bay.

        Bookings that have a bay keep it if they can, in order of time. Then the others get a free one.
        """
        working, taken = self._working(now), defaultdict(list)
        for busy in self.busy(now):
            taken[busy.bay].append((busy.start, busy.end))
        for one in self.bookings.values():
            if one.routed and one.state == "charging" and one.bay:
                taken[one.bay].append((0.0, max(one.end, now.utc)))
        pending = [one for one in self.bookings.values() if one.pending]
        unplaced = []
        for booking in sorted(pending, key=lambda one: (one.due is None, one.routed, one.start)):
            bay = booking.bay or booking.wanted
            if bay in working and _is_free(taken[bay], *booking.span(now.utc)):
                booking.bay = bay
                taken[bay].append(booking.span(now.utc))
            else:
                unplaced.append(booking)
        for booking in unplaced:
            booking.bay = self._free_bay(booking, working, taken, now)
            if booking.bay:
                taken[booking.bay].append(booking.span(now.utc))
        return taken

    def _free_bay(self, booking: Booking, working: Mapping[str, Bay], taken: Spans, now: Now) -> str | None:
        wanted = self.capacity.rated.get(booking.wanted or "")
        if booking.wanted and wanted is None:
            return None
        free = [
            bay
            for bay in working.values()
            if bay.max_kw >= (wanted.max_kw if wanted else booking.power_kw - 1e-6)
            and (wanted is None or bay.kind == wanted.kind)
            and _is_free(taken[bay.id], *booking.span(now.utc))
        ]
        return min(free, key=lambda bay: (bay.id != booking.wanted, bay.max_kw)).id if free else None

    def _watch(self, booking: Booking, ready: bool, utc: float) -> None:
        """Update a pending booking's state.

        The driver's grace period runs only while a connector is ready.
        """
        start, _ = booking.span(utc)
        if not ready or start > utc + _SKEW_S:
            booking.due = None
        elif booking.due is None and start <= utc:
            booking.due = utc
        if ready:
            self._station.admit_tag(booking.tag, utc, utc + _TAG_S)
        if booking.due is not None and utc >= self.expiry(booking, utc):
            booking.state = "no_show"
        elif booking.due is None and utc > max(booking.start, booking.deferred_to) + _GIVE_UP_S:
            booking.state = "failed"
        else:
            booking.state = "reserved" if booking.bay and booking.armed == booking.bay else "held"

    def _car(self, booking: Booking, utc: float) -> Car:
        connector = self._station.connectors[outlet_of(booking.bay or "")]
        start, end = booking.span(utc)
        return Car(
            id=f"booking-{booking.number}",
            arrival=start,
            max_kw=connector.charger.rated_a * connector.kw_per_a,
            energy_kwh=booking.energy_kwh,
            departure=end,
            certain=True,
            loads=self._station.loads_per_kw(connector.outlet),
        )


def _is_free(taken: list[tuple[float, float]], start: float, end: float) -> bool:
    return all(end <= since or until <= start for since, until in taken)
