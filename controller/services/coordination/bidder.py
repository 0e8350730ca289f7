"""Answers the coordinator's offers, however often and in whatever order they arrive."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

import numpy as np

from controller.planning.problem import Problem
from controller.planning.respond import respond
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus, Delivery
from drivers.mqtt.coordination import Bid, Offer
from drivers.series import Array
from drivers.worker import Worker, WorkerError

log = logging.getLogger(__name__)

DEADLINE_S = 20.0
_LONGEST_HORIZON_S = 3 * 86400
_RUNS_KEPT = 2


class Bidder:
    """Bids the import that suits the station at each offer's prices.

    `frame` builds the station's problem on the given slot edges. The problem is cached, because all rounds of
    a run must use the same one.
    """

    def __init__(
        self, station_id: str, bus: Bus, worker: Worker, frame: Callable[[Array], Awaitable[Problem]]
    ) -> None:
        self._topic, self._bus, self._worker, self._frame = (
            topics.up(station_id, Bid.TOPIC),
            bus,
            worker,
            frame,
        )
        self._problems: dict[tuple[str, tuple[float, ...]], Problem] = {}
        self._offer: Offer | None = None
        self._bid: Bid | None = None
        self._asked = asyncio.Event()
        bus.listen(topics.down(station_id, Offer.TOPIC), Offer, self._on_offer)

    async def run(self) -> None:
        while True:
            await self._asked.wait()
            self._asked.clear()
            if offer := self._offer:
                try:
                    bid = await self._answer(offer)
                except (WorkerError, ValueError) as error:
                    log.warning("cannot answer the coordinator: %s", error)
                    # The solver is not tried again for this round, since the planner needs the worker too.
                    if self._bid is None or self._bid.run != offer.run:
                        continue
                    bid = self._bid.model_copy(update={"round": offer.round})
                self._bid = bid
                self._bus.publish(self._topic, bid)

    def _on_offer(self, offer: Offer, delivery: Delivery) -> None:
        last, bid = self._offer, self._bid
        if offer.edges[-1] - offer.edges[0] > _LONGEST_HORIZON_S:
            raise ValueError("edges: the horizon is longer than three days")
        if delivery.retained:
            return
        if bid and (bid.run, bid.round) == (offer.run, offer.round):
            self._bus.publish(self._topic, bid)
        elif last is None or last.run != offer.run or last.round < offer.round:
            self._offer = offer
            self._asked.set()

    async def _answer(self, offer: Offer) -> Bid:
        key = offer.run, tuple(offer.edges)
        problem = self._problems.pop(key, None) or await self._frame(np.array(offer.edges))
        self._problems = dict([*self._problems.items(), (key, problem)][-_RUNS_KEPT:])
        signal = (np.array(values) for values in (offer.price_per_kwh, offer.target_kw, offer.rho))
        import_kw = await self._worker.run(respond, problem, *signal, deadline_s=DEADLINE_S)
        return Bid(run=offer.run, round=offer.round, import_kw=import_kw.tolist())
