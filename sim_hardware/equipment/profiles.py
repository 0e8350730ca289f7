"""A charger's store of charging profiles, and which period of which profile is in force."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Literal, NamedTuple

from sim_hardware.site.faults import Quirk

TOP_STACK_LEVEL = 8


class Purpose(StrEnum):
    MAXIMUM = "maximum"
    DEFAULT = "default"
    TRANSACTION = "transaction"


class Period(NamedTuple):
    """`limit` is A on each phase, or W in all. The OCPP 2.1 fields are sums of all phases in either unit."""

    start_s: float
    limit: float = math.inf
    phases: int | None = None
    setpoint: float | None = None  # negative discharges
    discharge_limit: float = -math.inf


@dataclass(frozen=True, slots=True)
class Profile:
    """Times are on the charger's clock. Without `start`, periods count from the start of the transaction."""

    id: int
    connector: int
    purpose: Purpose
    periods: tuple[Period, ...]
    unit: Literal["A", "W"] = "A"
    stack_level: int = 0
    start: float | None = None
    duration_s: float = math.inf
    repeat_s: float | None = None
    valid_from: float = -math.inf
    valid_to: float = math.inf
    transaction: str | None = None
    #: True time at which the store took it.
    received: float = -math.inf

    def period_at(self, now: float, offset_s: float, began: float) -> tuple[Period | None, float]:
        """The period in force at the true time `now`, if any, and until when that answer holds."""
        opens, closes = self.valid_from - offset_s, self.valid_to - offset_s
        if not opens <= now < closes:
            return None, opens if now < opens else math.inf
        start = began if self.start is None else self.start - offset_s
        if self.repeat_s and now >= start:
            start += (now - start) // self.repeat_s * self.repeat_s
            start += self.repeat_s if start + self.repeat_s <= now else 0
            closes = min(closes, start + self.repeat_s)
        if now >= start + self.duration_s:
            return None, closes
        found, until = None, min(closes, start + self.duration_s)
        for period in self.periods:
            if start + period.start_s > now:
                return found, min(until, start + period.start_s)
            found = period
        return found, until


class Ruling(NamedTuple):
    profile: Profile
    period: Period


class ProfileStore:
    def __init__(self, quirks: set[Quirk]) -> None:
        self.quirks = quirks
        self.held: list[Profile] = []

    @property
    def max_periods(self) -> int:
        return 3 if Quirk.SMALL_PROFILE_STORE in self.quirks else 96

    @property
    def max_profiles(self) -> int:
        return 4 if Quirk.SMALL_PROFILE_STORE in self.quirks else 256

    def add(self, profile: Profile, now: float) -> bool:
        """Replace the profile with the same id, and that with the same connector, purpose and level."""
        slot = (profile.connector, profile.purpose, profile.stack_level)
        kept = [
            one
            for one in self.held
            if one.id != profile.id and (one.connector, one.purpose, one.stack_level) != slot
        ]
        if len(kept) >= self.max_profiles or not self._well_formed(profile) or self._refused(profile):
            return False
        self.held = [*kept, replace(profile, received=now)]
        self.held.sort(key=lambda one: (one.connector != 0, one.stack_level), reverse=True)
        return True

    def remove(self, profiles: Iterable[Profile]) -> None:
        ids = {profile.id for profile in profiles}
        self.held = [one for one in self.held if one.id not in ids]

    def ruling(
        self, purpose: Purpose, connector: int, now: float, offset_s: float, began: float
    ) -> tuple[Ruling | None, float]:
        """The leading profile of one purpose, and until when. A connector's own beats the whole charger's."""
        until = math.inf
        for profile in self.held:
            if profile.purpose != purpose or profile.connector not in (0, connector):
                continue
            if self.quirks and self._ignored(profile, began):
                continue
            origin = profile.received if Quirk.RELATIVE_FROM_RECEIPT in self.quirks else began
            period, change = profile.period_at(now, offset_s, origin)
            until = min(until, change)
            if period:
                return Ruling(profile, period), until
        return None, until

    def _well_formed(self, profile: Profile) -> bool:
        starts = [period.start_s for period in profile.periods]
        return (
            0 < len(starts) <= self.max_periods
            and starts[0] == 0
            and starts == sorted(set(starts))
            and all(period.limit >= 0 and period.phases in (None, 1, 2, 3) for period in profile.periods)
            and 0 <= profile.stack_level <= TOP_STACK_LEVEL
            and (profile.purpose != Purpose.MAXIMUM or profile.connector == 0)
        )

    def _refused(self, profile: Profile) -> bool:
        relative = profile.start is None
        refusals = {
            Quirk.REJECTS_TOP_STACK_LEVEL: profile.stack_level == TOP_STACK_LEVEL,
            Quirk.ABSOLUTE_ONLY: relative,
            Quirk.RELATIVE_ONLY: not relative,
            Quirk.NO_RELATIVE_MAXIMUM: relative and profile.purpose == Purpose.MAXIMUM,
            Quirk.NEEDS_TRANSACTION_ID: profile.purpose == Purpose.TRANSACTION
            and profile.transaction is None,
            # The test for a multiple of 0.1 as a floating-point validator makes it.
            Quirk.REJECTS_DECIMALS: any(
                one.limit % 1 > 0 and one.limit / 0.1 % 1 > 0 for one in profile.periods
            ),
        }
        return any(refusals.get(quirk) for quirk in self.quirks)

    def _ignored(self, profile: Profile, began: float) -> bool:
        ignored = {
            Quirk.IGNORES_LIMITS: True,
            Quirk.AMPS_ONLY: profile.unit == "W",
            Quirk.WATTS_ONLY: profile.unit == "A",
            Quirk.IGNORES_STATION_MAXIMUM: profile.purpose == Purpose.MAXIMUM,
            Quirk.DEFAULT_MISSES_RUNNING: profile.purpose == Purpose.DEFAULT and profile.received > began,
        }
        return any(ignored.get(quirk) for quirk in self.quirks)
