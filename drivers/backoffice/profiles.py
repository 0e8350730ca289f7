"""A back office's charging profile, read as a limit over time. No I/O."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import Self

from drivers.ocpp import lenient
from drivers.ocpp.frames import Payload

MAX_PERIODS = 1024
TRANSACTION, DEFAULT = "TxProfile", "TxDefaultProfile"
EXTERNAL = "ChargingStationExternalConstraints"
MAXIMUMS = ("ChargePointMaxProfile", "ChargingStationMaxProfile")
_REPEATS_S = {"Daily": 86_400, "Weekly": 7 * 86_400}


@dataclass(frozen=True, slots=True)
class Profile:
    id: int
    purpose: str
    level: int
    in_watts: bool
    #: None counts from the start of charging.
    start: float | None
    repeat_s: float | None
    duration_s: float
    valid_from: float
    valid_to: float
    starts_s: tuple[float, ...]
    limits: tuple[float, ...]

    @classmethod
    def read(cls, wire: Payload) -> Self:
        """Parse a profile of any OCPP version. Raises ValueError if it is malformed, or is not a cap."""
        schedule = next(iter(lenient.records(wire.get("chargingSchedule"))), {})
        purpose, kind = wire.get("chargingProfilePurpose"), wire.get("chargingProfileKind")
        unit, periods = (
            schedule.get("chargingRateUnit"),
            lenient.records(schedule.get("chargingSchedulePeriod")),
        )
        start = None if kind == "Relative" else _time(schedule, "startSchedule")
        repeat_s = _REPEATS_S.get(lenient.text(wire.get("recurrencyKind"))) if kind == "Recurring" else None
        if (
            purpose not in (TRANSACTION, DEFAULT, EXTERNAL, *MAXIMUMS)
            or not (kind in ("Absolute", "Relative") or repeat_s)
            or unit not in ("A", "W")
            or not 0 < len(periods) <= MAX_PERIODS
        ):
            raise ValueError("not a cap")
        steps = sorted((_number(one.get("startPeriod")), _limit(one, unit == "W")) for one in periods)
        valid_from, valid_to = _time(wire, "validFrom"), _time(wire, "validTo")
        return cls(
            int(_number(wire.get("id", wire.get("chargingProfileId")))),
            str(purpose),
            int(_number(wire.get("stackLevel"))),
            unit == "W",
            start,
            repeat_s,
            math.inf if schedule.get("duration") is None else _number(schedule["duration"]),
            -math.inf if valid_from is None else valid_from,
            math.inf if valid_to is None else valid_to,
            tuple(start_s for start_s, _ in steps),
            tuple(limit for _, limit in steps),
        )

    def limit_at(self, utc: float, charging_since: float) -> float | None:
        """The limit at this time, in amperes or watts. None while the profile does not apply."""
        elapsed_s = max(0.0, utc - charging_since) if self.start is None else utc - self.start
        if elapsed_s < 0 or not self.valid_from <= utc < self.valid_to:
            return None
        elapsed_s = elapsed_s % self.repeat_s if self.repeat_s else elapsed_s
        period = bisect_right(self.starts_s, elapsed_s)
        return self.limits[period - 1] if period and elapsed_s < self.duration_s else None

    def is_over(self, utc: float) -> bool:
        ends = math.inf if self.start is None or self.repeat_s else self.start + self.duration_s
        return utc >= min(ends, self.valid_to)


def _number(value: object) -> float:
    if (number := lenient.number(value)) is None:
        raise ValueError("not a number")
    return number


def _time(record: Payload, key: str) -> float | None:
    moment = lenient.moment(record.get(key))
    if moment is None and record.get(key) is not None:
        if lenient.text(record[key])[:4].isdecimal() and lenient.text(record[key]) >= "2200":
            return math.inf  # a stand-in for "never"
        raise ValueError("not a time")
    return moment


def _limit(period: Payload, in_watts: bool) -> float:
    mode = period.get("operationMode", "ChargingOnly")
    if mode == "Idle":
        return 0.0
    if mode != "ChargingOnly":
        raise ValueError("not a cap")
    phases = [
        _number(period.get("limit")),
        *(_number(period[key]) for key in ("limit_L2", "limit_L3") if key in period),
    ]
    # We set one current for all phases, so the lowest phase decides.
    return max(0.0, min(phases) * (len(phases) if in_watts else 1))
