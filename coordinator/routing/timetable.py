"""Who charges on which bay of one station, and when."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from coordinator.routing.layout import Bay, Layout, Slot, Visit, next_minute

#: Slots that start later than this stay where they are, which bounds the work of re-timing.
_RETIME_HORIZON_S = 2 * 3600.0
#: A newcomer is tried at no more places in the queue, counted from its end.
_MAX_OVERTAKEN = 6


class Placement(NamedTuple):
    """A slot for a newcomer, with the slots of those who make room for it."""

    slot: Slot
    moved: dict[str, Slot]
    #: What that costs the others, in all.
    delay_s: float = 0.0


class Timetable:
    """Changes take effect in `retime`, which moves everybody who waits to the earliest slot, in order."""

    def __init__(self, bays: Sequence[Bay] = (), power_kw: float = math.inf) -> None:
        self.bays = tuple(bays)
        self.power_kw = power_kw
        self.visits: dict[str, Visit] = {}
        self.slots: dict[str, Slot] = {}
        self._others: tuple[Slot, ...] = ()
        self._layout: Layout | None = None
        self._stale = False

    def describe(self, bays: Sequence[Bay], power_kw: float, others: Iterable[Slot]) -> None:
        """Apply the station's report of its working bays, its power, and the cars that we did not send."""
        news = tuple(bays), power_kw, tuple(others)
        if news != (self.bays, self.power_kw, self._others):
            self.bays, self.power_kw, self._others = news
            self._changed()

    def shortest_s(self, visit: Visit) -> float:
        return min((visit.duration_s(bay) for bay in self.bays), default=math.inf)

    def append(self, visit: Visit, now: float) -> Placement | None:
        """The best slot that moves nobody."""
        if self._layout is None:
            self._layout = self._around(())
        slot = self._layout.fit(visit, now)
        return Placement(slot, {}) if slot else None

    def improve(self, visit: Visit, appended: Placement, now: float) -> Placement:
        """The place in the queue that costs all drivers together least, and breaks no promise."""
        best = appended
        if best.slot.start <= max(visit.arrival, now):
            return best
        queue = [one for one in self._queue(now) if not one.due and self.slots[one.id].end > visit.arrival]
        queue = queue[-_MAX_OVERTAKEN:]
        if not queue or self.slots[queue[0].id].start > visit.latest_start:
            return best
        layout = self._around(queue)
        for index, overtaken in enumerate(queue):
            tried = self._ahead_of(queue[index:], visit, layout.copy(), now)
            if tried and _rank(tried, visit) < _rank(best, visit):
                best = tried
            layout.add(self.slots[overtaken.id])
        return best

    def book(self, visit: Visit, placement: Placement) -> None:
        self.visits[visit.id] = visit
        self.slots |= placement.moved | {visit.id: placement.slot}
        if placement.moved:
            self._layout = None
        elif self._layout:
            self._layout.add(placement.slot)

    def restore(self, visit: Visit, slot: Slot) -> None:
        self.book(visit, Placement(slot, {}))
        self._changed()

    def release(self, visit_id: str) -> None:
        if self.visits.pop(visit_id, None):
            del self.slots[visit_id]
            self._changed()

    def put_off(self, visit_id: str, until: float) -> None:
        self.visits[visit_id].not_before = next_minute(until)
        self._changed()

    def move(self, visit_id: str, slot: Slot) -> None:
        if self.slots[visit_id][:3] != slot[:3]:
            self._changed()
        self.slots[visit_id] = slot

    def others_wait(self, now: float) -> bool:
        """Whether a booked car has arrived, or could have, and is still waiting for a bay."""
        return any(
            one.firm
            and not one.started
            and max(one.arrival, one.not_before) <= now < self.slots[one.id].start
            for one in self.visits.values()
        )

    def occupancy(self, time: float) -> tuple[int, int]:
        """How many cars are booked for the next half-hour, and how many bays are free at that time."""
        slots = (*self._others, *self.slots.values())
        taken = {slot.bay for slot in slots if slot.start <= time < slot.end}
        coming = sum(time < slot.start < time + 1800 for slot in self.slots.values())
        return coming, sum(bay.id not in taken for bay in self.bays)

    def meter(
        self, visit_id: str, bay: Bay, delivered_kwh: float, offered_kw: float, now: float, crowded: bool
    ) -> None:
        """Follow a running charge. Energy past the taper point costs more while the station is `crowded`."""
        visit, slot = self.visits[visit_id], self.slots[visit_id]
        vehicle = visit.vehicle
        if crowded:
            visit.surcharged_kwh += max(0.0, delivered_kwh - max(visit.delivered_kwh, vehicle.untapered_kwh))
        visit.delivered_kwh = max(visit.delivered_kwh, delivered_kwh)
        inlet_kw = vehicle.inlet_kw(bay.kind, bay.max_kw) or bay.max_kw
        left_s = max(60.0, next_minute(vehicle.charge_s(offered_kw, inlet_kw, delivered_kwh)))
        power_kw = max(0.0, vehicle.energy_kwh - delivered_kwh) * 3600 / left_s
        self.move(visit_id, Slot(bay.id, slot.start if visit.started else now, now + left_s, power_kw))
        visit.started = True

    def retime(self, now: float) -> list[str]:
        """Returns the visits that no working bay can serve. They are released."""
        waiting = (self.slots[one.id] for one in self.visits.values() if not one.started)
        working, horizon = {bay.id for bay in self.bays}, now + _RETIME_HORIZON_S
        sound = (slot.start >= now and (slot.bay in working or slot.start >= horizon) for slot in waiting)
        if not self._stale and all(sound):
            return []
        queue = self._queue(now)
        layout, stranded = self._around(queue), []
        for visit in queue:
            if slot := layout.fit(visit, now, self.slots[visit.id].bay):
                self.slots[visit.id] = slot
                layout.add(slot)
            else:
                stranded.append(visit.id)
                self.release(visit.id)
        self._layout, self._stale = layout, False
        return stranded

    def _changed(self) -> None:
        self._layout, self._stale = None, True

    def _queue(self, now: float) -> list[Visit]:
        """The waiting visits that may be moved: those that start soon, and any whose bay was taken."""
        fixed = [*self._others, *(self.slots[one.id] for one in self.visits.values() if one.started)]

        def movable(slot: Slot) -> bool:
            return slot.start < now + _RETIME_HORIZON_S or any(
                o.bay == slot.bay and o.start < slot.end and slot.start < o.end for o in fixed
            )

        queue = [one for one in self.visits.values() if not one.started and movable(self.slots[one.id])]
        return sorted(queue, key=lambda one: (not one.due, min(self.slots[one.id].start, one.latest_start)))

    def _around(self, lifted: Sequence[Visit]) -> Layout:
        names = {one.id for one in lifted}
        kept = (slot for name, slot in self.slots.items() if name not in names)
        return Layout(self.bays, self.power_kw, (*self._others, *kept))

    def _ahead_of(self, rest: Sequence[Visit], visit: Visit, layout: Layout, now: float) -> Placement | None:
        own = layout.fit(visit, now)
        if own is None:
            return None
        layout.add(own)
        moved, delay_s = {}, 0.0
        for other in rest:
            old = self.slots[other.id]
            new = layout.fit(other, now, old.bay)
            if new is None or new.start > max(other.latest_start, old.start):
                return None
            layout.add(new)
            moved[other.id] = new
            delay_s += new.end - old.end
        return Placement(own, moved, delay_s)


def _rank(placement: Placement, visit: Visit) -> tuple[bool, float]:
    return placement.slot.start > visit.latest_start, placement.slot.end + placement.delay_s
