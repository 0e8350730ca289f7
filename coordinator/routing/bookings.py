"""All of one operator's offers and reservations, without I/O. A station's own report of its bays wins."""

import math
import secrets
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from coordinator.routing.billing import Entry, Prices
from coordinator.routing.layout import Bay, Slot
from coordinator.routing.pool import Offer, Pool, Refusal, Request
from coordinator.routing.rerouting import DeferredCar, is_idle, reroute
from coordinator.routing.reservation import Reservation
from coordinator.routing.schemas import State
from coordinator.routing.store import US, Changes
from coordinator.routing.timetable import Timetable
from coordinator.routing.travel import Leg, Position, estimate_legs
from coordinator.settings.routing import Routing
from drivers.mqtt.bookings import MAX_BOOKINGS, Bays, Hold, Progress

KEPT_S = 7 * 86_400.0
_UNTAKEN_KEPT_S = 600.0
_ALTERNATIVE_LIFE_S = 900.0
#: A driver is offered another station only if it saves this much.
_INCENTIVE_MIN = 5.0
#: A booking is closed if its station is still offline this long after the booking's end.
_ABANDONED_S = 86_400.0


class Inquiry(NamedTuple):
    request: Request
    client: str
    tag: str | None = None


def new_id() -> str:
    return secrets.token_urlsafe(16)


class Bookings:
    """The state of routing. An offer blocks its slot until it expires, so no two drivers get the same."""

    def __init__(
        self, settings: Routing, stored: Iterable[Reservation] = (), offer_life_s: float = 120
    ) -> None:
        self._settings, self._offer_life_s = settings, offer_life_s
        self._shares = {peer.id: peer.share for peer in settings.peers}
        #: The pool has only the stations that are online. Offline ones keep their entry in `timetables`.
        self.pool = Pool(settings.strategy)
        self.timetables: dict[str, Timetable] = defaultdict(Timetable)
        self.positions: dict[str, Position] = {}
        self.reservations = {one.id: one for one in stored}
        self.open_counts: Counter[str] = Counter()
        self.changes = Changes()
        for one in self.reservations.values():
            if one.is_open:
                self.timetables[one.station].restore(one.visit, one.slot)
                self.open_counts[one.client] += 1

    def offer(self, inquiries: Sequence[Inquiry], utc: float) -> dict[str, Offer | Refusal]:
        """Answer a batch of requests. The result is keyed by request id, which becomes the reservation id."""
        answers = self.pool.assign([one.request for one in inquiries], _minute(utc))
        prices = Prices(self._settings.price_per_kwh, self._settings.surcharge_per_kwh)
        for request, client, tag in inquiries:
            if isinstance(offer := answers[request.id], Offer):
                offer.visit.firm = False
                slot = self.timetables[offer.station].slots[request.id]
                self.reservations[request.id] = Reservation(
                    request.id,
                    client,
                    offer.station,
                    offer.visit,
                    slot,
                    prices,
                    tag=tag or secrets.token_hex(8).upper(),
                    promised=slot.start,
                    expires=utc + self._offer_life_s,
                )
                self.open_counts[client] += 1
        for station in {one.station for one in answers.values() if isinstance(one, Offer)}:
            self._note_slots(station)
        return answers

    def accept(self, reservation: Reservation, utc: float) -> None:
        """Accept an offer. It stays pending until its station has given it a connector."""
        if reservation.state != "offered":
            return
        if utc >= reservation.expires:
            self.close(reservation, "expired", utc)
        elif sum(one.firm for one in self.timetables[reservation.station].visits.values()) >= MAX_BOOKINGS:
            self.close(reservation, "failed", utc, "the station takes no more bookings")
        else:
            reservation.state, reservation.visit.firm = "pending", True
            self._save(reservation)

    def cancel(self, reservation: Reservation, utc: float) -> None:
        """Cancel a reservation. A running charge is asked to stop, and closes when the station reports it."""
        if reservation.state == "charging":
            reservation.stop = True
            self._save(reservation)
        else:
            self.close(reservation, "cancelled", utc)

    def start(self, reservation: Reservation) -> None:
        reservation.starts += 1
        self._save(reservation)

    def close(self, reservation: Reservation, state: State, utc: float, reason: str | None = None) -> None:
        if not reservation.is_open:
            return
        reservation.state, reservation.reason, reservation.closed_at, reservation.tag = state, reason, utc, ""
        self.timetables[reservation.station].release(reservation.id)
        self.open_counts[reservation.client] -= 1
        self._save(reservation)
        if state == "done":
            home = reservation.client if reservation.client in self._shares else US
            entry = Entry.of(reservation.id, home, US, *self.bill(reservation), self._shares.get(home, 0))
            self.changes.entries[entry] = utc

    @staticmethod
    def bill(reservation: Reservation) -> tuple[float, float]:
        """Energy and money, rounded as the driver and a peer see them."""
        return round(reservation.visit.delivered_kwh, 3), round(reservation.prices.bill(reservation.visit), 4)

    def holds(self, station: str) -> tuple[Hold, ...]:
        """The accepted reservations for which the station should keep a connector."""
        booked = (self.reservations[name] for name in self.timetables[station].visits)
        return tuple(
            Hold(
                id=one.id,
                arrival=one.visit.arrival,
                promised=one.promised,
                energy_kwh=one.visit.vehicle.energy_kwh,
                tag=one.tag,
                starts=one.starts,
                stop=one.stop,
                **one.slot._asdict(),
            )
            for one in booked
            if one.visit.firm
        )

    def hear(self, station: str, state: Bays, current: bool, utc: float) -> None:
        """Apply a station's report. If `current`, it has seen our latest holds, so its bays stand."""
        timetable = self.pool.stations[station] = self.timetables[station]
        self.positions[station] = Position(state.latitude, state.longitude)
        timetable.describe(
            [Bay(one.id, one.kind, one.max_kw) for one in state.bays],
            state.power_kw if self.pool.strategy == "best" else math.inf,
            [Slot(one.bay, one.start, one.end, one.power_kw) for one in state.busy],
        )
        crowded = timetable.others_wait(utc)
        for progress in state.bookings:
            reservation = self.reservations.get(progress.id)
            if (
                reservation
                and reservation.is_open
                and reservation.visit.firm
                and reservation.station == station
            ):
                self._follow(reservation, progress, current, crowded, utc)

    def lose(self, station: str) -> None:
        self.pool.stations.pop(station, None)

    def review(self, utc: float, speed_kmh: float) -> None:
        """Expire offers, re-time the queues, and offer other stations to drivers who cannot start in time."""
        for one in list(self.reservations.values()):
            if one.state == "offered" and utc >= one.expires:
                self.close(one, "expired", utc)
            elif one.is_open and one.station not in self.pool.stations and utc > one.slot.end + _ABANDONED_S:
                self.close(one, "done" if one.visit.started else "failed", utc, "the station is out of touch")
            elif one.closed_at and utc > one.closed_at + (KEPT_S if one.visit.firm else _UNTAKEN_KEPT_S):
                del self.reservations[one.id]
                self.changes.reservations[one.id] = None
        stranded = [name for one in self.pool.stations.values() for name in one.retime(_minute(utc))]
        for reservation in (self.reservations[name] for name in stranded):
            if reservation.state in ("held", "reserved"):
                self._reoffer(reservation, self._legs_on(reservation, utc, speed_kmh), utc)
            self.close(reservation, "failed", utc, "no charger that fits the car is working there")
        for station, timetable in self.pool.stations.items():
            self._note_slots(station)
            for reservation in [self.reservations[name] for name in timetable.visits]:
                late = reservation.state in ("held", "reserved") and _is_late(reservation, utc)
                reservation.reason = "the station cannot start it in time" if late else None
                if late and not reservation.alternative:
                    self._offer_reroute(reservation, utc, speed_kmh)

    def _follow(
        self, reservation: Reservation, progress: Progress, current: bool, crowded: bool, utc: float
    ) -> None:
        timetable, visit = self.timetables[reservation.station], reservation.visit
        before = reservation.state, reservation.connector, visit.delivered_kwh
        reservation.connector, visit.due = progress.bay, progress.due
        if progress.state in ("charging", "done"):
            self._meter(reservation, progress, crowded, utc)
        elif progress.state in ("held", "reserved"):
            if progress.deferred_to > visit.not_before:
                timetable.put_off(visit.id, progress.deferred_to)
            if current and progress.bay:
                timetable.move(visit.id, timetable.slots[visit.id]._replace(bay=progress.bay))
        if reservation.state == "pending" and progress.state in ("held", "reserved"):
            if _is_late(reservation, utc):
                self.close(reservation, "failed", utc, "the bay was taken meanwhile: ask again")
            elif progress.bay:
                reservation.state = progress.state
        elif progress.state in ("held", "reserved", "charging"):
            reservation.state = progress.state
        else:
            reason = "no connector came free" if progress.state == "failed" else None
            self.close(reservation, progress.state, utc, reason)
        replaced = self.reservations.get(reservation.replaces or "")
        if replaced and reservation.state in ("held", "reserved") and replaced.state != "charging":
            self.close(replaced, "cancelled", utc, "the driver took the alternative")
        if before != (reservation.state, reservation.connector, visit.delivered_kwh):
            self._save(reservation)

    def _meter(self, reservation: Reservation, progress: Progress, crowded: bool, utc: float) -> None:
        timetable, name = self.timetables[reservation.station], progress.bay or reservation.slot.bay
        booked_kw = max(1.0, reservation.slot.power_kw)
        bay = next((one for one in timetable.bays if one.id == name), Bay(name, "dc", booked_kw))
        offered_kw = bay.max_kw
        if self.pool.strategy == "best":
            # The power of a car that is ramping up or paused does not predict the rest of its charge.
            offered_kw = progress.power_kw if progress.power_kw > booked_kw / 4 else booked_kw
        timetable.meter(reservation.id, bay, progress.delivered_kwh, offered_kw, _minute(utc), crowded)
        reservation.slot = timetable.slots[reservation.id]
        if progress.state == "done":
            reservation.slot = reservation.slot._replace(end=utc)
            # Earlier figures may be estimates. A final one of 0 means that the charger has no register.
            visit = reservation.visit
            visit.delivered_kwh = progress.delivered_kwh or visit.delivered_kwh
            tapered_kwh = max(0.0, visit.delivered_kwh - visit.vehicle.untapered_kwh)
            visit.surcharged_kwh = min(visit.surcharged_kwh, tapered_kwh)

    def _note_slots(self, station: str) -> None:
        for name, slot in self.timetables[station].slots.items():
            if (reservation := self.reservations[name]).slot != slot:
                reservation.slot = slot
                self._save(reservation)

    def _legs_on(self, reservation: Reservation, utc: float, speed_kmh: float) -> dict[str, Leg]:
        """We do not know where the driver is, so routes to other stations go via the booked one."""
        others = {name: self.positions[name] for name in self.pool.stations if name != reservation.station}
        legs = estimate_legs(self.positions[reservation.station], others, speed_kmh)
        left_s = max(0.0, reservation.visit.arrival - utc)
        return {name: Leg(left_s + leg.drive_s, leg.distance_km) for name, leg in legs.items()}

    def _offer_reroute(self, reservation: Reservation, utc: float, speed_kmh: float) -> None:
        """Offer a late reservation one other station, if that is quicker. It keeps its later slot too."""
        visit, legs = reservation.visit, self._legs_on(reservation, utc, speed_kmh)
        idle = {name for name in legs if is_idle(*self.timetables[name].occupancy(utc + legs[name].drive_s))}
        deferred = DeferredCar(
            drive_min=max(0.0, visit.arrival - utc) / 60,
            wait_min=(reservation.slot.start - max(visit.arrival, utc)) / 60,
            patience_min=(visit.latest_start - max(visit.arrival, utc)) / 60,
            range_km=visit.vehicle.range_km,
            legs=legs,
        )
        if station := reroute(deferred, idle, _INCENTIVE_MIN):
            self._reoffer(reservation, {station: legs[station]}, utc)

    def _reoffer(self, reservation: Reservation, legs: Mapping[str, Leg], utc: float) -> None:
        visit = reservation.visit
        request = Request(new_id(), visit.vehicle, legs, visit.latest_start - visit.arrival)
        self.offer([Inquiry(request, reservation.client, reservation.tag)], utc)
        if other := self.reservations.get(request.id):
            other.replaces, other.prices = reservation.id, reservation.prices
            other.expires = max(other.expires, utc + _ALTERNATIVE_LIFE_S)
            reservation.alternative = other.id
            self._save(reservation)

    def _save(self, reservation: Reservation) -> None:
        """Queue a reservation for writing. Offers that were never accepted are not stored."""
        if reservation.visit.firm:
            self.changes.reservations[reservation.id] = reservation


def _minute(utc: float) -> float:
    return utc // 60 * 60


def _is_late(reservation: Reservation, utc: float) -> bool:
    return reservation.slot.start > max(reservation.visit.latest_start, utc + 60)
