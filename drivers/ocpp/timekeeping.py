"""What a charger's clock reads, estimated from the timestamps that it sends.

Offsets are kept against our monotonic clock, so a step of our wall clock does not move them. An old timestamp
comes from either a replayed message or a slow clock. Only a slow clock keeps the same offset from message to
message.
"""

import math
from typing import NamedTuple

from drivers.clock import Now

#: Clocks before 2000 have not been set.
UNSET_BEFORE = 946_684_800
#: A reading this much older than the charger's present is history.
STALE_S = 30
_ZONE_STEP_S = 900


class _Sample(NamedTuple):
    stamped: float
    mono: float

    @property
    def offset_s(self) -> float:
        return self.stamped - self.mono


class Anchor(NamedTuple):
    """When something happened on the charger, on our monotonic clock."""

    mono: float
    #: Set if that is only when we heard of it, which is right if its clock turns out to have this offset.
    assumed_offset_s: float | None = None
    #: Its timestamp and when we heard of it, in case the clock turns out to stand still at that time.
    heard: _Sample | None = None


class ChargerClock:
    def __init__(self, tolerance_s: float) -> None:
        self.tolerance_s = tolerance_s
        #: The earliest time that it has shown. After a power cut, it may show that again.
        self.oldest = math.inf
        #: Its timestamps disagree with what we believed, and not yet with each other.
        self.in_doubt = False
        self._offset_s: float | None = None
        self._odd: _Sample | None = None
        self._stands_at: float | None = None
        self._booted = False
        self._had_our_time = False

    def rebooted(self) -> None:
        self._offset_s, self._odd, self.in_doubt, self._booted = None, None, False, True

    @property
    def measured(self) -> bool:
        return self._offset_s is not None

    def reads(self, now: Now) -> float:
        """The charger's time. Until it shows otherwise, it is taken to have ours."""
        return now.utc if self._offset_s is None else now.mono + self._offset_s

    def bounds(self, now: Now) -> tuple[float, float]:
        """The earliest and the latest time by which it may be running its schedules."""
        times = [self.reads(now)]
        if self.in_doubt or self.shows_local_time(now):
            times.append(now.utc)
        if self.in_doubt and self._odd:
            times += [self._odd.stamped, now.mono + self._odd.offset_s]
        return min(times), max(times)

    def shows_local_time(self, now: Now) -> bool:
        """Whether the clock is off by just a time zone.

        Then its timestamps may only be mislabelled, while its schedules run on the right time.
        """
        error_s = abs(self.reads(now) - now.utc)
        zones = round(error_s / _ZONE_STEP_S)
        return 4 <= zones <= 56 and abs(error_s - zones * _ZONE_STEP_S) <= 2 * self.tolerance_s

    def set(self, stamped: float, now: Now) -> None:
        """Take a time that is known to be the charger's present."""
        self._had_our_time = abs(stamped - now.utc) <= self.tolerance_s
        self._offset_s = (now.utc if self._had_our_time else stamped) - now.mono
        self._odd, self.in_doubt = None, False
        self.oldest = min(self.oldest, stamped)

    def told(self, now: Now) -> None:
        """Note that we are sending the charger our time.

        If ours has stepped, its clock may or may not follow.
        """
        if self._had_our_time and abs(self.reads(now) - now.utc) > self.tolerance_s:
            self.in_doubt = True

    def glance(self, stamped: float | None, now: Now) -> bool:
        """Like `observe`, for a timestamp that may rightly be old, such as that of a status."""
        if stamped is None:
            return True
        self.oldest = min(self.oldest, stamped)
        age_s = self.reads(now) - stamped
        if age_s <= self.tolerance_s:
            return self.observe(stamped, now)
        return age_s <= STALE_S or stamped < UNSET_BEFORE or self.in_doubt or self._offset_s is None

    def observe(self, stamped: float | None, now: Now) -> bool:
        """Learn from a timestamp that is fresh unless replayed. True if its message describes the present."""
        if stamped is None:
            self.in_doubt |= self._offset_s is None
            return True
        if abs(stamped - now.utc) <= self.tolerance_s:
            self.set(stamped, now)
            return True
        age_s = self.reads(now) - stamped
        if abs(age_s) <= self.tolerance_s:
            self._odd, self.in_doubt = None, False
            return True
        return self._observe_odd(_Sample(stamped, now.mono), age_s, now)

    def _observe_odd(self, sample: _Sample, age_s: float, now: Now) -> bool:
        earlier, unset = self._odd, sample.stamped < UNSET_BEFORE
        self.oldest = min(self.oldest, sample.stamped)
        self.in_doubt |= unset or age_s < 0 or self._offset_s is None
        recent = unset or age_s <= STALE_S
        if earlier is None:
            self._odd = sample
            return recent or (self.in_doubt and self._booted)
        long_enough = sample.mono - earlier.mono >= 2 * self.tolerance_s
        if sample.stamped == earlier.stamped:  # a repeat, or a clock that stands still
            self.in_doubt |= long_enough
            self._stands_at = sample.stamped if long_enough else self._stands_at
            return recent or self.in_doubt
        if abs(sample.offset_s - earlier.offset_s) > self.tolerance_s:  # a queue is being replayed
            self._odd = sample
            return recent
        if long_enough:
            self.set(now.mono + max(sample.offset_s, earlier.offset_s), now)
        return recent or long_enough or self.in_doubt

    def ours(self, stamped: float | None, now: Now) -> float | None:
        """A charger's timestamp converted to our clock. None if it is not believable."""
        if stamped is None or self.in_doubt:
            return None
        corrected = stamped + now.utc - self.reads(now)
        believable = UNSET_BEFORE <= corrected <= now.utc + self.tolerance_s
        return min(corrected, now.utc) if believable else None

    def anchor(self, stamped: float | None, live: bool, now: Now) -> Anchor | None:
        if stamped is not None and (at := self.ours(stamped, now)) is not None:
            return Anchor(now.mono - (now.utc - at), heard=_Sample(stamped, now.mono))
        return Anchor(now.mono, None if stamped is None else stamped - now.mono) if live else None

    def resolve(self, anchor: Anchor | None, now: Now) -> float | None:
        """The anchor's time, unless its message has turned out to be a replay."""
        if anchor is None:
            return None
        if self.in_doubt and anchor.heard and anchor.heard.stamped == self._stands_at:
            return anchor.heard.mono
        if anchor.assumed_offset_s is None or self.in_doubt:
            return anchor.mono
        held = abs(self.reads(now) - now.mono - anchor.assumed_offset_s) <= 2 * self.tolerance_s
        return anchor.mono if held else None
