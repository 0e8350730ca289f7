"""Admission over the bus: band by band, whenever there are new bookings and once in each band's time."""

import asyncio
import math
import secrets
from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np

from coordinator.admission.sorter import Sorter
from coordinator.negotiation.outcome import Outcome
from coordinator.routing.service import RoutingService
from drivers.mqtt import topics
from drivers.mqtt.admission import TOPIC, Call, Sums
from drivers.mqtt.bus import Bus, Delivery

BAND_S, BANDS = 300.0, 8
#: In real seconds: for a round's answers, and between runs.
_REPLY_S, _GAP_S = 3.0, 1.0


def feeder_limit_kw(outcome: Outcome | None, stations: Collection[str], utc: float) -> float:
    """The stations' import bands together. A power flow has shown that the feeder carries them."""
    if outcome is None or not outcome.edges[0] <= utc < outcome.edges[-1]:
        return math.inf
    slot = int(np.searchsorted(outcome.edges, utc, side="right")) - 1
    return float(sum(outcome.stations[name].import_band_kw[slot] for name in stations))


class AdmissionService:
    """Stations report who was put off with their bays, and the register then re-times or re-offers them."""

    def __init__(self, routing: RoutingService, bus: Bus, outcome: Callable[[], Outcome | None]) -> None:
        self._routing, self._bus, self._outcome = routing, bus, outcome
        self._calls: dict[str, Call] = {}
        self._heard: dict[str, Sums] = {}
        self._all_heard = asyncio.Event()
        bus.listen(topics.every_up(TOPIC), Sums, self._hear)

    async def run(self) -> None:
        routing = self._routing
        while True:
            await routing.clock.wait(routing.booked, BAND_S)
            now, run = routing.clock.utc() // 60 * 60, secrets.token_hex(8)
            stations = set(routing.register.pool.stations)
            for start in (now + band * BAND_S for band in range(BANDS)):
                if stations and self._anyone_before(start + BAND_S):
                    stations = await self._admit(run, stations, start)
            if stations != routing.register.pool.stations.keys():
                routing.booked.set()  # whoever was left out is not kept waiting for a whole band
            await asyncio.sleep(_GAP_S)

    def _anyone_before(self, end: float) -> bool:
        return any(
            visit.firm and not visit.started and timetable.slots[name].start < end
            for timetable in self._routing.register.pool.stations.values()
            for name, visit in timetable.visits.items()
        )

    async def _admit(self, run: str, stations: set[str], start: float) -> set[str]:
        """Starts again without any station that falls silent, and its band. Returns those that are left."""
        end, set_kw = start + BAND_S, self._routing.settings.feeder_limit_kw
        limit_kw = feeder_limit_kw(self._outcome(), stations, end - 1)
        sorter = Sorter(limit_kw if set_kw is None else min(limit_kw, set_kw), run=run)
        rounds = sorter.admit(stations, start, end)
        calls = next(rounds)
        with suppress(StopIteration):
            while True:
                heard = await self._ask(calls)
                if silent := calls.keys() - heard.keys():
                    return await self._admit(run, stations - silent, start)
                calls = rounds.send(heard)
        return stations

    async def _ask(self, calls: dict[str, Call]) -> dict[str, Sums]:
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
