"""Admission's loop over five-minute intervals. It has no I/O, so the daemon and the study both run it."""

import math
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from typing import Protocol

from coordinator.admission.sorter import Exchange, Sorter
from drivers.mqtt.admission import Call, Sums

INTERVAL_S = 300.0
#: Sends each station its call, and returns the answers that came.
Ask = Callable[[dict[str, Call]], Awaitable[Mapping[str, Sums]]]


class Stations(Protocol):
    """What the loop needs to know about the stations, and how it reaches them."""

    def has_cars_before(self, end: float) -> bool:
        """Whether any car may want to start charging before `end`."""

    def limit_kw(self, stations: Collection[str], end: float) -> float:
        """What these stations may draw together in the interval that closes at `end`."""

    async def ask(self, calls: dict[str, Call]) -> Mapping[str, Sums]:
        """Send each station its call, and return the answers that came."""


def interval_of(drive_min: float, interval_min: float) -> int:
    """The interval in which a car arrives, counted from 1. An interval includes its end."""
    return max(1, math.ceil(drive_min / interval_min - 1e-9))


async def admit_intervals(
    stations: Stations, names: Collection[str], first_start: float, count: int, run: str = ""
) -> set[str]:
    """Admit cars in `count` intervals, earliest first. Returns the stations that answered throughout.

    If a station falls silent, the interval is run again without it, and without its part of the limit.
    """
    answering = list(names)
    for index in range(count):
        start = first_start + index * INTERVAL_S
        end = start + INTERVAL_S
        if not (answering and stations.has_cars_before(end)):
            continue
        while True:
            sorter = Sorter(stations.limit_kw(answering, end), run=run)
            silent = await run_exchange(sorter.admit(answering, start, end), stations.ask)
            if not silent:
                break
            answering = [name for name in answering if name not in silent]
    return set(answering)


async def run_exchange(exchange: Exchange, ask: Ask) -> set[str]:
    """Run one sort to its end, or until a round that some stations miss. Returns those stations."""
    calls = next(exchange)
    with suppress(StopIteration):
        while True:
            heard = await ask(calls)
            if silent := calls.keys() - heard.keys():
                return silent
            calls = exchange.send(heard)
    return set()
