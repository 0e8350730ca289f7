"""Time, real or accelerated. Times are seconds since the Unix epoch, in UTC."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple, Self

QUARTER_S = 900.0
DAY_S = 86_400.0


class Now(NamedTuple):
    """One moment on both clocks. Ages and timeouts use `mono`, because gateways boot with a wrong date."""

    utc: float
    mono: float


@dataclass(frozen=True)
class Clock:
    """The system's clock, or a faster one. Copies in other processes of one machine tell the same time."""

    speed: float = 1.0
    start_utc: float | None = None
    origin: float = field(default_factory=time.monotonic)

    @classmethod
    def accelerated(cls, speed: float, start_utc: float) -> Self:
        return cls(speed, start_utc)

    def mono(self) -> float:
        return (time.monotonic() - self.origin) * self.speed

    def utc(self) -> float:
        return time.time() if self.start_utc is None else self.start_utc + self.mono()

    def now(self) -> Now:
        return Now(self.utc(), self.mono())

    def real_s(self, seconds: float) -> float:
        """How long `seconds` on this clock really take."""
        return seconds / self.speed

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(self.real_s(seconds))

    async def wait(self, event: asyncio.Event, seconds: float) -> None:
        """Sleep until `event` is set, for at most `seconds`, and clear it."""
        try:
            async with asyncio.timeout(self.real_s(seconds)):
                await event.wait()
        except TimeoutError:
            return
        event.clear()

    async def periods(self, period_s: float) -> AsyncIterator[float]:
        """Yield the start of the present calendar period: at once, and whenever it changes.

        A clock step in either direction gives one prompt run, never a stall or a burst.
        """
        last = None
        while True:
            start = self.utc() // period_s * period_s
            if start != last:
                last = start
                yield start
            else:
                await self.sleep(min(5.0, max(0.0, start + period_s - self.utc())))


def iso(utc: float, zone: tzinfo = UTC) -> str:
    """ISO 8601 with an offset, to the second."""
    return datetime.fromtimestamp(utc, zone).isoformat(timespec="seconds")
