"""Reservations and refusals as their drivers see them."""

from collections.abc import Mapping
from datetime import UTC, datetime

from coordinator.routing.bookings import Bookings
from coordinator.routing.pool import Refusal
from coordinator.routing.reservation import Reservation
from coordinator.routing.schemas import Alternative, NoOffer, Status
from coordinator.routing.travel import Leg

#: How far ahead anything is booked.
HORIZON_S = 7 * 86_400.0


def _time(utc: float) -> datetime:
    return datetime.fromtimestamp(round(utc), UTC)


def status_of(bookings: Bookings, reservation: Reservation, currency: str, utc: float) -> Status:
    visit, slot, prices = reservation.visit, reservation.slot, reservation.prices
    latitude, longitude = bookings.positions.get(reservation.station, (None, None))
    delivered_kwh, paid = bookings.bill(reservation)
    tapering = reservation.state == "charging" and visit.delivered_kwh > visit.vehicle.untapered_kwh
    crowded = tapering and bookings.timetables[reservation.station].others_wait(utc)
    alternative = bookings.reservations.get(reservation.alternative or "")
    return Status(
        id=reservation.id,
        state=reservation.state,
        reason=reservation.reason,
        station=reservation.station,
        latitude=latitude,
        longitude=longitude,
        connector=reservation.connector,
        arrival=_time(visit.arrival),
        start=_time(slot.start),
        latest_start=_time(visit.latest_start),
        finish=_time(slot.end),
        wait_min=max(0.0, slot.start - visit.arrival) / 60,
        energy_kwh=round(visit.vehicle.energy_kwh, 3),
        price=round(visit.vehicle.energy_kwh * prices.per_kwh, 2),
        price_per_kwh=prices.per_kwh,
        surcharge_per_kwh=prices.surcharge_per_kwh,
        currency=currency,
        expires=_time(reservation.expires) if reservation.state == "offered" else None,
        delivered_kwh=delivered_kwh,
        paid=paid,
        surcharged=crowded and prices.surcharge_per_kwh > 0,
        alternative=alternative.id if alternative and alternative.is_open else None,
    )


def no_offer(refusal: Refusal, legs: Mapping[str, Leg]) -> NoOffer:
    if refusal.station is None:
        return NoOffer(reason="no_station", message="No station with a connector for this car is in service.")
    alternative = Alternative(
        station=refusal.station, distance_km=round(legs[refusal.station].distance_km, 1)
    )
    if refusal.reason == "unreachable":
        message = (
            f"No station is in range. The nearest is {refusal.station}, {alternative.distance_km} km away."
        )
    elif refusal.offer and refusal.offer.wait_s < HORIZON_S:
        alternative.wait_min, alternative.start = (
            refusal.offer.wait_s / 60,
            _time(refusal.offer.placement.slot.start),
        )
        message = (
            f"No bay is free in time. {refusal.station} has one after a wait of {alternative.wait_min:g} min."
        )
    else:
        message = f"No bay is free. The nearest station is {refusal.station}."
    return NoOffer(reason=refusal.reason, message=message, alternative=alternative)
