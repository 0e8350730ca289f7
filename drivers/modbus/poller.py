"""When one device is read and written."""

import asyncio
import logging
import math
from collections.abc import Callable

from drivers.clock import Clock
from drivers.devices import Reading
from drivers.modbus.link import DeviceError, Link, SilentError, UnreachableError
from drivers.modbus.roles import ControlledRole, Role, SetPoint

log = logging.getLogger(__name__)

POLL_S = 1.0
REFRESH_S = 5.0
#: A set-point that could not be written for this long is no longer the controller's word.
STALE_S = 10.0
#: On a fast clock, a second in the three periods above lasts at least this many real seconds.
MIN_REAL_S = 0.05
#: A refusal is forgotten if no write has been tried for this long, so that the controller tries again.
FORGIVE_S = 60.0
#: Of the rating. A smaller change waits for the next refresh.
DEADBAND = 0.005
MAX_BACKOFF_S = 5.0
#: For a silent unit that holds up others each time it is asked.
MAX_SHARED_BACKOFF_S = 30.0
#: One lost frame is not an outage.
FAILURES_TO_REPORT = 2


class Poller:
    def __init__(
        self,
        name: str,
        role: Role,
        link: Link,
        clock: Clock,
        on_reading: Callable[[str, Reading], None],
        on_health: Callable[[str, str | None], None],
    ) -> None:
        self.name, self.role = name, role
        self._link, self._clock, self._on_reading, self._on_health = link, clock, on_reading, on_health
        self._second = max(1.0, MIN_REAL_S * clock.speed)
        self._wake = asyncio.Event()
        self._writing = asyncio.Lock()
        self._wanted: SetPoint | None = None
        self._tried: SetPoint | None = None
        self._is_released = False
        self._failures = self._write_failures = 0
        self._health: str | None = None

    def want(self, power_kw: float | None) -> None:
        if power_kw is not None and not math.isfinite(power_kw):
            raise ValueError(f"{self.name}: a set-point must be a finite number")
        self._wanted = SetPoint(self._clock.mono(), power_kw)
        if isinstance(self.role, ControlledRole) and self._is_due(self.role):
            self._wake.set()

    async def run(self) -> None:
        next_poll = self._clock.mono()
        while True:
            started = self._clock.mono()
            try:
                if isinstance(self.role, ControlledRole):
                    await self._write(self.role)
                if started >= next_poll:
                    next_poll = started + POLL_S * self._second
                    await self._poll()
            except Exception as error:  # whatever one device does, the others go on
                await self._clock.sleep(self._failed(error))
            else:
                await self._clock.wait(self._wake, max(0.0, next_poll - self._clock.mono()))

    async def release(self) -> None:
        """Give up control of the device. One that was never given a set-point is left alone."""
        self._is_released = True
        if isinstance(self.role, ControlledRole) and self._wanted:
            async with self._writing:
                await self.role.release()

    async def _poll(self) -> None:
        reading = await self.role.read()
        self._failures = 0
        self._report(self.role.warning)
        if reading:
            self._on_reading(self.name, reading)

    async def _write(self, role: ControlledRole) -> None:
        async with self._writing:
            now = self._clock.mono()
            if self._tried and now - self._tried.at > FORGIVE_S * self._second:
                role.write_problem = None
            if not self._is_due(role):
                return
            try:
                await role.layout()
            except DeviceError:
                return  # the poll that follows reports it
            if not self._is_due(role) or self._wanted is None:  # discovery takes time
                return
            self._tried = SetPoint(now, self._wanted.power_kw)
            try:
                await role.write(self._tried.power_kw)
            except DeviceError as error:
                self._write_failures += 1
                if self._write_failures >= FAILURES_TO_REPORT or not isinstance(error, UnreachableError):
                    role.write_problem = str(error)
            else:
                role.write_problem, self._write_failures = None, 0

    def _is_due(self, role: ControlledRole) -> bool:
        wanted, tried, now = self._wanted, self._tried, self._clock.mono()
        if wanted is None or self._is_released or now - wanted.at > STALE_S * self._second:
            return False
        if tried is None:
            return True
        if self._write_failures:
            return now - tried.at >= min(self._write_failures, REFRESH_S) * self._second
        if wanted.power_kw != tried.power_kw and (
            not wanted.power_kw
            or tried.power_kw is None
            or abs(wanted.power_kw - tried.power_kw) > DEADBAND * role.rated_kw
        ):
            return True
        # Only a controller that has spoken since the last write keeps the timer running.
        refresh_s = min(REFRESH_S * self._second, (role.revert_s or math.inf) / 3)
        return wanted.at > tried.at and now - tried.at >= refresh_s

    def _failed(self, error: Exception) -> float:
        """Note a failure, and say how long to wait."""
        self._failures += 1
        if not isinstance(error, DeviceError) and self._failures == 1:
            log.error("%r: unexpected error", self.name, exc_info=error)
        if self._failures >= FAILURES_TO_REPORT:
            self._report(str(error) if isinstance(error, DeviceError) else "internal error: see the log")
            self.role.forget()
            if isinstance(error, UnreachableError) and isinstance(self.role, ControlledRole):
                self.role.write_problem = None  # the outage explains it, and it ends with the outage
        is_costly = isinstance(error, SilentError) and len(self._link.units) > 1
        most_s = MAX_SHARED_BACKOFF_S if is_costly else MAX_BACKOFF_S
        return max(self._second, min(most_s, 2.0 ** min(self._failures - 2, 5)))

    def _report(self, problem: str | None) -> None:
        if problem != self._health:
            self._health = problem
            self._on_health(self.name, problem)
