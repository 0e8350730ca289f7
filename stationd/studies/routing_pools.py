"""A day of pooled stations: the service's own routing code, driven by the study's world."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from coordinator.routing.billing import Prices
from coordinator.routing.handover import Quote, choose
from coordinator.routing.layout import Bay
from coordinator.routing.pool import Offer, Pool, Request, Strategy
from coordinator.routing.timetable import Timetable
from stationd.studies import routing_city as city
from stationd.studies.routing_city import Driver
from stationd.studies.routing_world import TICK_S, Site, Trip

_PRICES = Prices(city.PRICE_PER_KWH, city.SURCHARGE_PER_KWH)


@dataclass(frozen=True)
class Rules:
    strategy: Strategy = "pooled"
    max_wait_s: float = math.inf
    federated: bool = False
    #: The share of drivers who stop when the surcharge begins. None: there is no surcharge.
    stopping_share: float | None = None


class Day:
    """Drivers accept every offer, and nobody takes an alternative past the waiting cap."""

    def __init__(self, sites: Mapping[str, Site], rules: Rules) -> None:
        self._sites, self._rules = sites, rules
        self._pools: dict[str, Pool] = {}
        self._timetables: dict[str, Timetable] = {}
        self._trips: dict[str, Trip] = {}
        for name, site in sites.items():
            bays = [Bay(bay, "dc", city.CHARGER_KW) for bay in site.bays]
            counted = rules.strategy == "best" and site.power_kw < len(bays) * city.CHARGER_KW
            self._timetables[name] = Timetable(bays, site.power_kw if counted else math.inf)
            pool = self._pools.setdefault(city.operator_of(name), Pool(rules.strategy))
            pool.stations[name] = self._timetables[name]

    def play(self, drivers: Sequence[Driver]) -> list[Trip]:
        asking = {at: list(group) for at, group in groupby(drivers, lambda driver: driver.asks_at)}
        now = 0.0
        while now <= drivers[-1].asks_at or any(one.visits for one in self._timetables.values()):
            for name in self._sites:
                self._follow(name, now)
            for operator in self._pools:
                self._route([one for one in asking.get(now, ()) if one.operator == operator], operator, now)
            for name, site in self._sites.items():
                self._start(name, now)
                site.tick()
            now += TICK_S
        return list(self._trips.values())

    def _follow(self, name: str, now: float) -> None:
        site, timetable = self._sites[name], self._timetables[name]
        stopping_share = self._rules.stopping_share
        crowded = stopping_share is not None and timetable.others_wait(now)
        offered_kw = site.offered_kw() if timetable.power_kw < math.inf else city.CHARGER_KW
        for bay, trip in list(site.charging.items()):
            visit = timetable.visits[trip.driver.id]
            timetable.meter(visit.id, timetable.bays[int(bay)], trip.delivered_kwh, offered_kw, now, crowded)
            if trip.done or (visit.surcharged_kwh > 0 and trip.driver.thrift < (stopping_share or 0)):
                site.unplug(bay, now).paid = _PRICES.bill(visit)
                timetable.release(visit.id)
        timetable.retime(now)

    def _start(self, name: str, now: float) -> None:
        timetable = self._timetables[name]
        for visit in timetable.visits.values():
            if not visit.started and (slot := timetable.slots[visit.id]).start <= now:
                self._sites[name].plug_in(slot.bay, self._trips[visit.id], now)
                visit.started = True

    def _route(self, drivers: list[Driver], operator: str, now: float) -> None:
        requests = [Request(one.id, one.vehicle, one.legs, self._rules.max_wait_s) for one in drivers]
        answers = self._pools[operator].assign(requests, now)
        for driver, request in zip(drivers, requests, strict=True):
            answer = answers[driver.id]
            offer = answer if isinstance(answer, Offer) else None
            if self._rules.federated:
                offer = self._best_offer(operator, request, offer, now)
            if offer:
                trip = self._trips[driver.id] = Trip.to(offer.station, driver, city.PRICE_PER_KWH)
                trip.promised_end = offer.placement.slot.end

    def _best_offer(self, operator: str, request: Request, own: Offer | None, now: float) -> Offer | None:
        """Ask the peers too. If one of theirs wins, book it and release the operator's own."""
        asked = replace(request, beat_s=own.cost_s if own else math.inf)
        theirs = (pool.quote(asked, now) for name, pool in self._pools.items() if name != operator)
        offers = [one for one in (own, *theirs) if isinstance(one, Offer)]
        if not offers:
            return None
        quotes = [
            Quote(
                one.cost_s, one.visit.vehicle.energy_kwh * city.PRICE_PER_KWH, 1 if one is own else city.SHARE
            )
            for one in offers
        ]
        best = offers[choose(quotes, self._rules.strategy, city.VALUE_OF_TIME_PER_H)]
        if best is not own:
            self._timetables[best.station].book(best.visit, best.placement)
            if own:
                self._timetables[own.station].release(request.id)
                self._timetables[own.station].retime(now)
        return best
