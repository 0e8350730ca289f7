"""Runs admission over MQTT, after each new booking and at least once per interval."""

import asyncio
import math
import secrets
from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np

from coordinator.admission.intervals import INTERVAL_S, admit_intervals
from coordinator.negotiation.outcome import Outcome
from coordinator.routing.service import RoutingService
from drivers.mqtt import topics
from drivers.mqtt.admission import TOPIC, Call, Sums
from drivers.mqtt.bus import Bus, Delivery

#: How many intervals ahead each run admits.
_INTERVALS = 8
#: Real seconds to wait for a round's answers, and to pause between runs.
_REPLY_S, _GAP_S = 3.0, 1.0


def feeder_limit_kw(outcome: Outcome | None, stations: Collection[str], utc: float) -> float:
    """The sum of the stations' import bands, which a power flow has shown the feeder can carry."""
    if outcome is None or not outcome.edges[0] <= utc < outcome.edges[-1]:
        return math.inf
    slot = int(np.searchsorted(outcome.edges, utc, side="right")) - 1
    return float(sum(outcome.stations[name].import_band_kw[slot] for name in stations))


class AdmissionService:
    """Gives `admit_intervals` the live stations.

    The result does not come back here. Each station reports its deferred cars along with its bays, and
    `Bookings` then gives those cars a later slot or an offer elsewhere.
    """

    def __init__(self, routing: RoutingService, bus: Bus, outcome: Callable[[], Outcome | None]) -> None:
        self._routing, self._bus, self._outcome = routing, bus, outcome
        self._calls: dict[str, Call] = {}
        self._heard: dict[str, Sums] = {}
        self._all_heard = asyncio.Event()
        bus.listen(topics.every_up(TOPIC), Sums, self._hear)

    async def run(self) -> None:
        routing = self._routing
        while True:
            await routing.clock.wait(routing.booked, INTERVAL_S)
            now, run = routing.clock.utc() // 60 * 60, secrets.token_hex(8)
            stations = await admit_intervals(self, routing.bookings.pool.stations, now, _INTERVALS, run)
            if stations != routing.bookings.pool.stations.keys():
                routing.booked.set()  # run again soon, so that a station left out need not wait an interval
            await asyncio.sleep(_GAP_S)

    def has_cars_before(self, end: float) -> bool:
        return any(
            visit.firm and not visit.started and timetable.slots[name].start < end
            for timetable in self._routing.bookings.pool.stations.values()
            for name, visit in timetable.visits.items()
        )

    def limit_kw(self, stations: Collection[str], end: float) -> float:
        configured_kw = self._routing.settings.feeder_limit_kw
        limit_kw = feeder_limit_kw(self._outcome(), stations, end - 1)
        return limit_kw if configured_kw is None else min(limit_kw, configured_kw)

    async def ask(self, calls: dict[str, Call]) -> dict[str, Sums]:
        self._calls, self._heard = calls, {}
        self._all_heard.clear()
        for station, call in calls.items():
            self._bus.publish(topics.down(station, TOPIC), call)
        with suppress(TimeoutError):
            async with asyncio.timeout(_REPLY_S if calls else 0):
                await self._all_heard.wait()
        self._calls = {}
        return self._heard

    def _hear(self, sums: Sums, delivery: Delivery) -> None:
        station = delivery.station or ""
        call = self._calls.get(station)
        if call and (call.run, call.number) == (sums.run, sums.number):
            self._heard[station] = sums
            if len(self._heard) == len(self._calls):
                self._all_heard.set()
