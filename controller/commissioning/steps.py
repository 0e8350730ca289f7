"""Finds steps in ordinary charging: a change in what cars draw, and the change that a meter shows for it."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from drivers.charger import Outlet, Phases

#: A car whose total has changed by less than this is steady.
_STEADY_A = 1.0
#: The longer a step takes, the more else happens in a building. Only a short one can be held against a meter.
_SHORT_S, _LONGEST_S = 45.0, 120.0
_HISTORY_S = 180.0
_NOISE_READINGS = 40
#: Readings that are further apart differ by the building's drift, and not by its jumps.
_NEIGHBOURS_S = 3.0


class CarReading(NamedTuple):
    """What a charger says about one car."""

    #: Summed over the phases. None if it is not measured, or not believed.
    total_a: float | None
    #: By the charger's terminals. None if only the total is known.
    terminals_a: Phases | None
    #: It takes nothing or just its limit, so the limit vouches for the reading.
    is_at_limit: bool
    #: It may be changing, and no reading has shown the result.
    is_moving: bool
    #: Its latest change began no earlier than this.
    since: float
    #: What its limit allows on the phases that it is using.
    allowed_a: float = 0.0


class Change(NamedTuple):
    charger: str
    total_a: float
    terminals_a: Phases | None
    is_at_limit: bool


class Step(NamedTuple):
    """Lists have the three phases, then their sum."""

    meter_a: list[float]
    #: The change in the battery's and PV's current, summed over the phases.
    sources_a: float
    changes: list[Change]
    #: How much the meter's phases jump by themselves, from one reading to the next.
    noise_a: float
    #: The cars fell back at once, so the meter may have missed a part of it.
    is_brief: bool = False
    is_long: bool = False


class _Moment(NamedTuple):
    at: float
    meter_a: Sequence[float]
    sources_a: float


@dataclass(slots=True)
class _Opening:
    moment: _Moment
    cars: dict[Outlet, CarReading]
    noise_a: float
    #: A car has changed that does not say by how much.
    is_spoiled: bool = False
    #: The cars when together they were allowed the most.
    peak: dict[Outlet, CarReading] | None = None


_NO_CAR = CarReading(0.0, (0.0, 0.0, 0.0), True, False, math.inf)


class StepFinder:
    """Watches one meter and the cars behind it. Times are monotonic."""

    def __init__(self) -> None:
        self._history: deque[_Moment] = deque()
        self._cars: dict[Outlet, CarReading] | None = None
        self._opening: _Opening | None = None
        self._moved = -math.inf
        self._jumps_a: deque[float] = deque(maxlen=_NOISE_READINGS)

    @property
    def is_open(self) -> bool:
        return self._opening is not None

    def interrupt(self) -> None:
        self._history.clear()
        self._cars = self._opening = None

    def watch(
        self,
        at: float,
        meter_a: Sequence[float],
        sources_a: float,
        cars: Mapping[Outlet, CarReading],
        settle_s: float,
    ) -> Step | None:
        """Take a new reading of the meter. A step ends when the cars have been steady for `settle_s`."""
        history, before, self._cars = self._history, self._cars, dict(cars)
        history.append(_Moment(at, meter_a, sources_a))
        while len(history) > 1 and history[1].at < at - _HISTORY_S:
            history.popleft()
        if before is None:
            # Cars that are on the move already have no known starting point.
            self._opening, self._moved = _Opening(history[-1], dict(cars), 0.0, is_spoiled=True), at
            return None
        pairs = [
            (before.get(outlet, _NO_CAR), cars.get(outlet, _NO_CAR)) for outlet in before.keys() | cars.keys()
        ]
        if moving := [(was, now) for was, now in pairs if now.is_moving or _differ(was, now)]:
            self._moved = at
            self._opening = self._opening or self._open(moving, before)
            self._opening.is_spoiled |= any(now.total_a is None and now.is_moving for _, now in moving)
        opening = self._opening
        if opening is None and len(history) > 1 and at - history[-2].at <= _NEIGHBOURS_S:
            self._jumps_a.append(max(abs(meter_a[one] - history[-2].meter_a[one]) for one in range(3)))
        if opening and moving and _allowed_a(cars) > _allowed_a(opening.peak or opening.cars):
            opening.peak = dict(cars)
        if opening is None or moving or at - self._moved < settle_s:
            return None
        self._opening = None
        took_s = self._moved - opening.moment.at
        if opening.is_spoiled or took_s > _LONGEST_S:
            return None
        step = _step(opening, history[-1], cars) or self._excursion(opening)
        return step and step._replace(is_long=took_s > _SHORT_S)

    def _excursion(self, opening: _Opening) -> Step | None:
        """A meter that reads far too much has each car paused as soon as it starts, which leaves no step.

        The meter's peak is then held against the most that the cars can have drawn.
        """
        if opening.peak is None:
            return None
        peak = {
            outlet: car if car.total_a is None else CarReading(car.allowed_a, None, True, False, car.since)
            for outlet, car in opening.peak.items()
        }
        during = (moment for moment in self._history if moment.at >= opening.moment.at)
        step = _step(opening, max(during, key=lambda one: one.meter_a[-1]), peak)
        return step and step._replace(is_brief=True)

    def _open(
        self, moving: list[tuple[CarReading, CarReading]], before: dict[Outlet, CarReading]
    ) -> _Opening:
        """Go back to the last reading of the meter from before any of the cars can have changed."""
        history = self._history
        began = min(history[-2].at - 1 if now is _NO_CAR else now.since for _, now in moving)
        earlier = [moment for moment in history if moment.at <= began]
        # The two largest may be the cars' own start, or the load that they are now making room for.
        noise_a = sorted(self._jumps_a)[-3] if len(self._jumps_a) > 2 else 0.0
        return _Opening(earlier[-1] if earlier else history[0], before, noise_a, is_spoiled=not earlier)


def _allowed_a(cars: Mapping[Outlet, CarReading]) -> float:
    return sum(car.allowed_a for car in cars.values())


def _differ(was: CarReading, now: CarReading) -> bool:
    if was.total_a is None or now.total_a is None:
        return was.total_a is not now.total_a
    return abs(now.total_a - was.total_a) >= _STEADY_A


def _step(opening: _Opening, end: _Moment, cars: Mapping[Outlet, CarReading]) -> Step | None:
    changes = []
    for outlet in opening.cars.keys() | cars.keys():
        was, now = opening.cars.get(outlet, _NO_CAR), cars.get(outlet, _NO_CAR)
        if was.total_a is None or now.total_a is None:
            if _differ(was, now):
                return None
        elif _differ(was, now):
            terminals_a = None
            if was.terminals_a and now.terminals_a:
                first, second, third = (
                    one - other for one, other in zip(now.terminals_a, was.terminals_a, strict=True)
                )
                terminals_a = first, second, third
            changes.append(
                Change(
                    outlet.charger,
                    now.total_a - was.total_a,
                    terminals_a,
                    was.is_at_limit and now.is_at_limit,
                )
            )
    start = opening.moment
    meter_a = [one - other for one, other in zip(end.meter_a, start.meter_a, strict=True)]
    return (
        Step(
            meter_a,
            end.sources_a - start.sources_a,
            sorted(changes, key=lambda one: one.charger),
            opening.noise_a,
        )
        if changes
        else None
    )
