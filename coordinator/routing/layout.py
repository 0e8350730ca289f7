"""A station's bays and power over time, and the earliest place in them for one more car."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coordinator.routing.vehicle import Vehicle

#: A car waits for more power, rather than block a bay at less than this share of what it could take.
_LEAST_POWER_SHARE = 0.25


def next_minute(seconds: float) -> float:
    """Round up to a whole minute, which is the unit of timetables."""
    return math.ceil(seconds / 60 - 1e-9) * 60.0


class Bay(NamedTuple):
    id: str
    kind: str
    max_kw: float


class Slot(NamedTuple):
    bay: str
    start: float
    end: float
    #: The mean over the slot.
    power_kw: float


@dataclass(slots=True)
class Visit:
    """One car's planned or running charge at a station. `vehicle` is its state on arrival."""

    id: str
    vehicle: Vehicle
    arrival: float
    latest_start: float
    #: Later than `arrival` once admission has deferred it.
    not_before: float = 0.0
    #: False while it is only an offer.
    firm: bool = True
    #: Its connector is ready for it, so no other car is moved ahead of it.
    due: bool = False
    started: bool = False
    delivered_kwh: float = 0.0
    surcharged_kwh: float = 0.0
    _durations_s: dict[tuple[str, float], float] = field(default_factory=dict, init=False, repr=False)

    def duration_s(self, bay: Bay, offered_kw: float | None = None) -> float:
        """How long the charge takes on this bay. Infinite if the car cannot use it."""
        key = bay.kind, bay.max_kw
        if offered_kw is None and key in self._durations_s:
            return self._durations_s[key]
        inlet_kw = self.vehicle.inlet_kw(*key)
        power_kw = min(bay.max_kw, offered_kw or math.inf)
        seconds = max(60.0, next_minute(self.vehicle.charge_s(power_kw, inlet_kw))) if inlet_kw else math.inf
        if offered_kw is None:
            self._durations_s[key] = seconds
        return seconds

    def slot(self, bay: str, start: float, duration_s: float) -> Slot:
        return Slot(bay, start, start + duration_s, self.vehicle.energy_kwh * 3600 / duration_s)


class Layout:
    """Finds free slots: none overlaps another on its bay, or takes the total above `power_kw`."""

    def __init__(self, bays: Sequence[Bay], power_kw: float, slots: Iterable[Slot] = ()) -> None:
        self._bays, self._power_kw = bays, power_kw
        self._taken: dict[str, list[Slot]] = {bay.id: [] for bay in bays}
        #: The load from each of `_times` until the next.
        self._times, self._loads_kw = [-math.inf], [0.0]
        for slot in slots:
            self.add(slot)

    def copy(self) -> "Layout":
        twin = Layout(self._bays, self._power_kw)
        twin._taken = {bay: slots.copy() for bay, slots in self._taken.items()}
        twin._times, twin._loads_kw = self._times.copy(), self._loads_kw.copy()
        return twin

    def add(self, slot: Slot) -> None:
        if slot.bay in self._taken:
            insort(self._taken[slot.bay], slot)
        if self._power_kw < math.inf:
            for index in range(self._step_at(slot.start), self._step_at(slot.end)):
                self._loads_kw[index] += slot.power_kw

    def fit(self, visit: Visit, now: float, present_bay: str | None = None) -> Slot | None:
        """The slot that ends first, among those that start in time if there are any."""
        ready = max(visit.arrival, visit.not_before, now)
        best, earliest = None, math.inf
        for bay in self._bays:
            duration_s = visit.duration_s(bay)
            start, free_since = self._gap(bay, ready, duration_s)
            earliest = min(earliest, start)
            # Among equals a car keeps its bay, or else leaves the shortest gap before it.
            key = (start > visit.latest_start, start + duration_s, bay.id != present_bay, -free_since)
            if duration_s < math.inf and (best is None or key < best[0]):
                best = key, bay.id, start, duration_s
        if best is None:
            return None
        slot = visit.slot(*best[1:])
        if self._power_kw == math.inf or slot.power_kw <= self._spare_kw(slot.start, slot.end):
            return slot
        return self._fit_power(visit, earliest, present_bay)

    def _gap(self, bay: Bay, start: float, duration_s: float) -> tuple[float, float]:
        free_since = 0.0
        for _, taken_from, taken_until, _ in self._taken[bay.id]:
            if start + duration_s <= taken_from:
                break
            free_since = taken_until
            if taken_until > start:
                start = taken_until
        return start, free_since

    def _fit_power(self, visit: Visit, ready: float, present_bay: str | None) -> Slot | None:
        """Try each moment at which a bay or some power comes free."""
        bays = sorted(
            (bay for bay in self._bays if visit.duration_s(bay) < math.inf), key=lambda b: b.id != present_bay
        )
        shortest_s = min(visit.duration_s(bay) for bay in bays)
        ratings_kw = (min(bay.max_kw, visit.vehicle.inlet_kw(bay.kind, bay.max_kw)) for bay in bays)
        slowest_kw = min(visit.slot("", 0, visit.duration_s(bay)).power_kw for bay in bays)
        least_kw = min(slowest_kw, _LEAST_POWER_SHARE * min(self._power_kw, *ratings_kw))
        best: Slot | None = None
        for step in range(bisect_right(self._times, ready) - 1, len(self._times)):
            start = max(ready, self._times[step])
            if best and (start + shortest_s >= best.end or best.start <= visit.latest_start < start):
                break
            if self._power_kw - self._loads_kw[step] < least_kw - 1e-9:
                continue
            durations_s: dict[tuple[str, float], float] = {}
            for bay in bays:
                if (rating := (bay.kind, bay.max_kw)) not in durations_s:
                    durations_s[rating] = self._slowed_s(visit, bay, start)
                duration_s = durations_s[rating]
                sooner = start + duration_s < (best.end if best else math.inf)
                if sooner and self._gap(bay, start, duration_s)[0] == start:
                    best = visit.slot(bay.id, start, duration_s)
        return best

    def _slowed_s(self, visit: Visit, bay: Bay, start: float) -> float:
        """How long the charge takes on the power that stays free for all of it."""
        full_kw = min(bay.max_kw, visit.vehicle.inlet_kw(bay.kind, bay.max_kw), self._power_kw)
        duration_s = visit.duration_s(bay)
        while True:
            spare_kw = self._spare_kw(start, start + duration_s)
            if visit.vehicle.energy_kwh * 3600 / duration_s <= spare_kw + 1e-9:
                return duration_s
            if spare_kw <= _LEAST_POWER_SHARE * full_kw:
                return math.inf
            duration_s = max(duration_s + 60, visit.duration_s(bay, spare_kw))

    def _spare_kw(self, start: float, end: float) -> float:
        steps = slice(bisect_right(self._times, start) - 1, bisect_left(self._times, end))
        return self._power_kw - max(self._loads_kw[steps])

    def _step_at(self, time: float) -> int:
        index = bisect_left(self._times, time)
        if index == len(self._times) or self._times[index] != time:
            self._times.insert(index, time)
            self._loads_kw.insert(index, self._loads_kw[index - 1])
        return index
