"""What one car really draws: its current, its phases, and how much of an offer it takes."""

import math
from dataclasses import dataclass

from controller.guard.timing import Timing
from controller.site.file import Charger
from drivers.charger import Measured

#: A phase with less than this is not in use, and a car with less is not charging.
TRICKLE_A = 0.8
#: A car that takes less than it is offered keeps this much room to grow into.
ROOM_A = 2.0
_CLEAR_READING_A = 4.0
_WAKE_S = 900.0
WAKE_ATTEMPTS = 3


def tolerance_a(limit_a: float) -> float:
    """How far above its limit an obedient charger's reading may be."""
    return 0.5 + 0.03 * limit_a


@dataclass(slots=True)
class Usage:
    """Times are monotonic. Currents are per phase, and negative while the car discharges."""

    phases: tuple[int, ...]  # of the charger; all of them until readings show fewer
    at: float = -math.inf
    interval_s: float = 0.0
    high_a: float = 0.0
    low_a: float = 0.0
    power_kw: float = 0.0
    #: What the car takes when offered more. None: all that it is offered.
    takes_a: float | None = None
    #: The most that it has shown it can take, kept through pauses. None until an offer has shown that.
    able_a: float | None = None
    idle_since: float | None = None
    #: It stopped by itself in mid-charge, so it is full. An idle car that did not may be asleep.
    finished: bool = False
    wake_attempts: int = 0
    _drew: bool = False  # since it was last paused
    _short_since: float | None = None
    _fewer_phases: tuple[int, ...] | None = None
    _phases_implied: int = 1

    def fresh(self, now: float, timing: Timing) -> bool:
        return now - self.at < max(timing.reading_s, 3 * self.interval_s)

    def record(self, reading: Measured, now: float, charger: Charger, volts: float, offered_a: float) -> None:
        currents = reading.currents_a if charger.kind == "ac" else None
        if currents is None and reading.power_kw is None:
            return
        if self.at > -math.inf:
            # Readings that we asked for come early, so the estimate only shrinks slowly.
            self.interval_s = min(120.0, max(now - self.at, 0.9 * self.interval_s))
        self.at = now
        total_a = None if reading.power_kw is None else reading.power_kw * 1000 / volts
        if currents is not None and (total_a or 0.0) >= 0:
            self._from_currents([abs(one) for one in currents], total_a, charger.phases)
        elif total_a is not None:
            self._from_power(total_a, charger, offered_a)
        self._drew |= self.high_a >= TRICKLE_A
        if reading.power_kw is None:
            self.power_kw = (self.high_a + self.low_a) / 2 * len(self.phases) * volts / 1000
        else:
            self.power_kw = reading.power_kw

    def stopped(self, now: float) -> None:
        """The charger says that no energy flows."""
        self.at, self.high_a, self.low_a, self.power_kw = now, 0.0, 0.0, 0.0

    def resumed(self) -> None:
        """The charger says that energy flows, so an earlier zero is out of date."""
        if abs(self.high_a) < TRICKLE_A:
            self.at = -math.inf
            self._reopen()
        self._drew = True

    def review(self, now: float, offered_a: float, suspended: bool, charged: bool, timing: Timing) -> None:
        """Notice a car that leaves its offer unused. `charged`: it has had energy, so a stop is its end."""
        if offered_a == 0:
            self._drew, self._short_since = False, None
        if not (suspended or self.fresh(now, timing)):
            if self.idle_since is None:
                self._reopen()
        elif offered_a > 0 and self.high_a < offered_a - min(ROOM_A - 0.5, offered_a / 2):
            self._fall_short(now, suspended, charged and self._drew, timing)
        elif offered_a > 0:
            self._short_since = None
            if self.takes_a is not None and self.high_a > self.takes_a + ROOM_A / 2:
                self._reopen()
        if (self.takes_a or 0.0) >= TRICKLE_A:
            self.able_a = self.takes_a
        elif self.able_a is not None and self.high_a > self.able_a + ROOM_A / 2:
            self.able_a = None if self.high_a > offered_a - ROOM_A else self.high_a
        if self.high_a <= -TRICKLE_A:
            self._reopen()  # a car that was full has room again
        elif self.high_a >= TRICKLE_A:
            self.idle_since, self.wake_attempts, self.finished = None, 0, False
        elif self.idle_since is not None and not self.finished:
            wait_s = _WAKE_S if self.wake_attempts < WAKE_ATTEMPTS else 4 * _WAKE_S
            if now - self.idle_since >= wait_s:
                self.wake_attempts += 1
                self._reopen()

    def _fall_short(self, now: float, suspended: bool, by_itself: bool, timing: Timing) -> None:
        if self._short_since is None:
            self._short_since = now
        short_s = math.inf if suspended and by_itself else now - self._short_since
        if short_s >= timing.unused_s:
            self.takes_a = max(0.0, self.high_a)
        if self.high_a < TRICKLE_A and self.idle_since is None and short_s >= 4 * timing.unused_s:
            self.idle_since, self.finished = now, by_itself

    def _reopen(self) -> None:
        self.takes_a = self.idle_since = self._short_since = None
        self.finished = False

    def _from_currents(self, currents: list[float], total_a: float | None, count: int) -> None:
        self.high_a = max(currents)
        if count == 1 or (total_a or 0.0) > 1.3 * sum(currents) + 2:
            # The labels do not name the charger's phases, or the power shows that some went unreported.
            currents = [self.high_a] * count
        used = tuple(phase for phase in range(count) if currents[phase] >= TRICKLE_A)
        if not set(used) <= set(self.phases):
            self.phases, self._fewer_phases = tuple(sorted({*used, *self.phases})), None
        elif used and self.high_a >= _CLEAR_READING_A:
            # Some cars start on one phase and add the others, so one reading is not enough.
            if used == self._fewer_phases:
                self.phases = used
            self._fewer_phases = used
        self.low_a = min(currents[phase] for phase in self.phases)

    def _from_power(self, total_a: float, charger: Charger, offered_a: float) -> None:
        self.low_a = self.high_a = total_a / len(self.phases)
        if charger.kind == "dc":
            self.low_a = self.high_a = self.high_a / charger.outlet_share(total_a)
        if total_a <= 0 or charger.kind == "dc":
            return
        # The phases are unknown: take the fewest that could carry this power within the offer.
        while self._phases_implied < len(self.phases) and total_a / self._phases_implied > 1.1 * offered_a:
            self._phases_implied += 1
        self.high_a = total_a / self._phases_implied
        if self.high_a <= 1.1 * offered_a:  # the voltage may be 10% over nominal
            self.high_a = min(self.high_a, offered_a)
