"""Stations that act as one: which of them a request is sent to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from coordinator.routing.layout import Visit, next_minute
from coordinator.routing.timetable import Placement, Timetable
from coordinator.routing.travel import Leg
from coordinator.routing.vehicle import Vehicle

Strategy = Literal["pooled", "best"]
#: Places in the queue are tried at this many of the most promising stations.
_REORDERED = 3


@dataclass(frozen=True, slots=True)
class Request:
    id: str
    vehicle: Vehicle
    legs: Mapping[str, Leg]
    max_wait_s: float = math.inf
    #: For a booking ahead. The driver sets off in time for it.
    arrive_at: float = 0.0
    #: The time cost of an offer that the driver already has. Only a quicker one is of use.
    beat_s: float = math.inf


class Offer(NamedTuple):
    station: str
    leg: Leg
    visit: Visit
    placement: Placement

    @property
    def wait_s(self) -> float:
        return self.placement.slot.start - self.visit.arrival

    @property
    def in_time(self) -> bool:
        return self.placement.slot.start <= self.visit.latest_start

    @property
    def cost_s(self) -> float:
        """Driving, waiting and charging, and the delay to others."""
        return self.leg.drive_s + self.placement.slot.end - self.visit.arrival + self.placement.delay_s


def _rank(offer: Offer) -> tuple[bool, float]:
    return not offer.in_time, offer.cost_s


class Refusal(NamedTuple):
    """`station` is the nearest alternative: out of range, or with `offer` past the waiting cap."""

    reason: Literal["no_station", "unreachable", "none_free"]
    station: str | None = None
    offer: Offer | None = None


@dataclass
class Pool:
    """`pooled` gives each request in turn its own quickest station, and moves nobody.

    `best` minimises the time of all drivers together. It orders a batch of requests by how much each
    would lose at its second choice, and may put a newcomer ahead of others within their waiting caps.
    """

    strategy: Strategy = "best"
    stations: dict[str, Timetable] = field(default_factory=dict)

    def assign(self, requests: Sequence[Request], now: float) -> dict[str, Offer | Refusal]:
        """Answer each request, and book each offer. `now` is a whole minute."""
        if self.strategy == "best" and len(requests) > 1:
            requests = sorted(requests, key=lambda request: self._urgency(request, now))
        answers: dict[str, Offer | Refusal] = {}
        for request in requests:
            answer = answers[request.id] = self.quote(request, now)
            if isinstance(answer, Offer):
                self.stations[answer.station].book(answer.visit, answer.placement)
        return answers

    def quote(self, request: Request, now: float) -> Offer | Refusal:
        if self.strategy == "best":
            offers = sorted(
                (self._reorder(one, now) for one in self._offers(request, now, _REORDERED)), key=_rank
            )
        else:
            offers = self._offers(request, now, 1)
        if offers and offers[0].in_time and offers[0].cost_s < request.beat_s:
            return offers[0]
        if offers:
            return Refusal("none_free", offers[0].station, offers[0])
        visit = Visit(request.id, request.vehicle, now, now)
        for name, leg in sorted(request.legs.items(), key=lambda item: item[1].distance_km):
            if name in self.stations and self.stations[name].shortest_s(visit) < math.inf:
                reachable = leg.distance_km <= request.vehicle.range_km
                return Refusal("none_free" if reachable else "unreachable", name)
        return Refusal("no_station")

    def _reorder(self, offer: Offer, now: float) -> Offer:
        return offer._replace(
            placement=self.stations[offer.station].improve(offer.visit, offer.placement, now)
        )

    def _urgency(self, request: Request, now: float) -> tuple[float, float]:
        costs_s = [offer.cost_s for offer in self._offers(request, now, 2) if offer.in_time]
        regret_s = costs_s[1] - costs_s[0] if len(costs_s) == 2 else math.inf
        return -regret_s, request.vehicle.energy_kwh

    def _offers(self, request: Request, now: float, count: int) -> list[Offer]:
        """The `count` best offers. Stations are tried nearest first, until no farther one can do better."""
        range_km, bound_s = request.vehicle.range_km, request.beat_s
        offers: list[Offer] = []
        for name, leg in sorted(request.legs.items(), key=lambda item: item[1]):
            if leg.drive_s >= bound_s:
                break
            if leg.distance_km > range_km or (station := self.stations.get(name)) is None:
                continue
            arrival = next_minute(max(now + leg.drive_s, request.arrive_at))
            visit = Visit(request.id, request.vehicle.driven(leg.distance_km), arrival, arrival)
            visit.latest_start += request.max_wait_s
            if leg.drive_s + station.shortest_s(visit) >= bound_s:
                continue
            if placement := station.append(visit, now):
                offers.append(Offer(name, leg, visit, placement))
                offers = sorted(offers, key=_rank)[:count]
                if len(offers) == count and offers[-1].in_time:
                    bound_s = min(bound_s, offers[-1].cost_s)
        return offers
