"""One run over MQTT: negotiate, then issue the bands, with reductions before increases."""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from typing import TypeVar

import numpy as np

from coordinator.negotiation import loop
from coordinator.negotiation.admm import Market, Outcome, Signal
from coordinator.negotiation.bid_check import BidCheck
from coordinator.settings.file import Runs
from coordinator.stations.issued_bands import Band, Lease, lowering, without_raises
from coordinator.stations.registry import StationRegistry, StationState
from drivers.clock import Clock
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus
from drivers.mqtt.coordination import Award, Bid, Offer, on_wire
from drivers.series import Array
from drivers.worker import Worker

#: How many times a message is sent within the reply timeout.
_ATTEMPTS = 20
#: Building load can exceed any limit, so a bid is refused only above this multiple of the connection.
_BID_SLACK = 2.0
_LEAST_RHO = 1e-12

T = TypeVar("T")
#: Takes the market, the signals, the run's id, the round's number and the deadline. Returns the bids.
_Ask = Callable[[Market, Mapping[str, Signal], str, int, float], Awaitable[dict[str, Array]]]


class _BusTransport:
    """One negotiation in the daemon: bids come over MQTT and are checked, and the worker solves."""

    def __init__(self, market: Market, ask: _Ask, worker: Worker, deadline_s: float) -> None:
        self._market, self._ask, self._worker, self._deadline_s = market, ask, worker, deadline_s
        self._run, self._deadline = secrets.token_hex(8), time.monotonic() + deadline_s
        self._check = BidCheck(market.hours)

    async def ask(self, signals: Mapping[str, Signal], number: int) -> dict[str, Array]:
        bids = await self._ask(self._market, signals, self._run, number, self._deadline)
        return {name: bid for name, bid in bids.items() if self._check.accepts(name, signals[name], bid)}

    async def compute(self, job: Callable[..., T], *arguments: object) -> T:
        return await self._worker.run(job, *arguments, deadline_s=self._deadline_s)

    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline


class Rounds:
    def __init__(
        self, settings: Runs, registry: StationRegistry, bus: Bus, worker: Worker, clock: Clock
    ) -> None:
        self._settings, self._registry, self._bus = settings, registry, bus
        self._worker, self._clock = worker, clock
        self._offers: dict[str, Offer] = {}
        self._bids: dict[str, Array] = {}
        self._answered = asyncio.Event()
        registry.listen(Bid.TOPIC, Bid, self._on_bid)
        registry.watchers.append(self._answered.set)

    async def negotiate(
        self, market: Market, invited: Collection[str], previous: Outcome | None
    ) -> Outcome | None:
        """The outcome as it stands at agreement or at the deadline. None if no station answered."""
        transport = _BusTransport(market, self._ask, self._worker, self._settings.deadline_s)
        return await loop.negotiate(market, invited, previous, transport)

    async def award(self, outcome: Outcome, expires: float, persist: Callable[[], Awaitable[None]]) -> None:
        """Issue the bands, lowering first and raising once the reductions are acknowledged.

        At every moment, each slot's bands are then all within the old set or all within the new one.
        """
        edges, stations = outcome.edges, self._registry.stations
        new = {
            name: Band(one.import_band_kw, one.export_band_kw)
            for name, one in outcome.stations.items()
            if one.heard
        }

        def held() -> dict[str, Band]:
            return {name: stations[name].budget(edges, alive=stations[name].issued.settled) for name in new}

        old = held()
        waiting = lowering(new, old) & (edges[:-1] < expires)
        first = {name: without_raises(band, old[name], waiting) for name, band in new.items()}
        await self._issue(outcome, first, expires, persist)
        old = held()
        second = {
            name: without_raises(band, old[name], waiting & lowering(new, old)) for name, band in new.items()
        }
        raises = {
            name: band
            for name, band in second.items()
            if stations[name].issued.settled and not np.array_equal(band, first[name])
        }
        if raises:
            if (waiting & (edges[:-1] < self._clock.utc() + self._settings.settle_s)).any():
                await self._clock.sleep(self._settings.settle_s)
            await self._issue(outcome, raises, expires, persist)

    async def _issue(
        self,
        outcome: Outcome,
        bands: Mapping[str, Band],
        expires: float,
        persist: Callable[[], Awaitable[None]],
    ) -> None:
        stations, awards = self._registry.stations, {}
        for name, band in bands.items():
            allocation, issued = outcome.stations[name], stations[name].issued
            awards[name] = Award(
                serial=issued.serial + 1,
                expires=expires,
                edges=outcome.edges.tolist(),
                import_kw=on_wire(allocation.import_kw.round(3)),
                price_per_kwh=on_wire(allocation.price_per_kwh.round(6)),
                max_import_kw=band.import_kw.tolist(),
                max_export_kw=band.export_kw.tolist(),
            )
            issued.issue(Lease.of(awards[name]), self._clock.utc())
            stations[name].award = None
        await persist()
        for name, award in awards.items():
            stations[name].award = award
        await self._ask_until_answered(
            lambda: [name for name in bands if stations[name].unanswered],
            lambda name: self._registry.send_award(stations[name]),
            _ATTEMPTS,
            time.monotonic() + self._settings.deadline_s,
        )

    async def _ask(
        self, market: Market, signals: Mapping[str, Signal], run: str, number: int, deadline: float
    ) -> dict[str, Array]:
        edges = market.edges.tolist()
        self._bids = {}
        self._offers = {
            name: Offer(
                run=run,
                round=number,
                edges=edges,
                price_per_kwh=on_wire(signal.price_per_kwh),
                target_kw=on_wire(signal.target_kw),
                rho=on_wire(np.fmax(signal.rho, _LEAST_RHO)),
            )
            for name, signal in signals.items()
        }
        await self._ask_until_answered(
            lambda: self._offers.keys() - self._bids.keys(),
            lambda name: self._bus.publish(topics.down(name, Offer.TOPIC), self._offers[name]),
            # For the first round a station builds its model, and may have to start its solver.
            _ATTEMPTS * (1 if number else 2),
            deadline,
        )
        self._offers = {}
        return self._bids

    async def _ask_until_answered(
        self,
        missing: Callable[[], Collection[str]],
        ask: Callable[[str], object],
        attempts: int,
        deadline: float,
    ) -> None:
        """Repeat a message until every station has answered, or the attempts or the deadline run out.

        The timeout counts attempts made while connected, and not elapsed time. A stall or a broker outage on
        our side therefore does not make a station look silent.
        """
        asked = 0
        while (names := missing()) and asked < attempts and time.monotonic() < deadline:
            asked = asked + 1 if self._bus.connected else 0
            for name in names if asked else ():
                ask(name)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.reply_timeout_s / _ATTEMPTS):
                    while missing():
                        self._answered.clear()
                        await self._answered.wait()

    def _on_bid(self, station: StationState, bid: Bid) -> None:
        offer = self._offers.get(station.settings.id)
        if offer is None or (bid.run, bid.round) != (offer.run, offer.round):
            return
        if len(bid.import_kw) != len(offer.target_kw):
            raise ValueError("import_kw should have one value per slot")
        if max(map(abs, bid.import_kw)) > _BID_SLACK * max(station.settings.limits_kw):
            raise ValueError("import_kw is far beyond the station's connection")
        self._bids.setdefault(station.settings.id, np.array(bid.import_kw))
        self._answered.set()
