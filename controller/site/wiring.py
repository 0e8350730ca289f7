"""The site's wiring as a list of bounds, and the fail-safe currents that fit them.

Every bound is in amperes. A limit in kW becomes a bound on the sum of the three phases' currents.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

from controller.site.file import MIN_CURRENT_A, Charger, Site
from controller.site.limits import Cause, Reason

#: A node has one bound for each phase, then this one for their sum.
TOTAL = 3
BOUNDS_PER_NODE = 4
#: (bound, amperes on it for each ampere of the connector)
Loads = tuple[tuple[int, int], ...]
_EPSILON = 1e-6


def bounds_of(node: int) -> range:
    return range(node * BOUNDS_PER_NODE, (node + 1) * BOUNDS_PER_NODE)


@dataclass(frozen=True)
class Node:
    """The grid connection, a circuit, or the common supply of one charger's connectors."""

    reason: Reason
    parent: int | None
    limits_a: tuple[float, ...]
    #: Load beside the chargers and the battery at its worst, the nodes below included where it is stated.
    worst_case_a: tuple[float, ...] = (0.0,) * BOUNDS_PER_NODE
    meter: str | None = None


class Wiring:
    """Node 0 is the grid connection, and a parent comes before its children."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.voltage_v = site.site.voltage_v
        self.nodes = [self._connection()]
        index: dict[str | None, int] = {None: 0}
        for circuit in sorted(site.circuits, key=lambda one: len(site.circuits_above(one.id))):
            index[circuit.id] = len(self.nodes)
            self.nodes.append(
                Node(
                    Reason(Cause.CIRCUIT, circuit.id),
                    index[circuit.parent],
                    self._limits(circuit.max_current_a, circuit.import_limit_kw),
                    tuple(self.spread_a(circuit.worst_case_load_a * site.site.phases)),
                    f"circuit:{circuit.id}" if circuit.meter else None,
                )
            )
        self._node_of = {charger.id: index[charger.circuit] for charger in site.chargers}
        for charger in site.chargers:
            if charger.shared_current_a is not None:
                limits = self._limits(charger.shared_current_a, None)
                self.nodes.append(Node(Reason(Cause.CIRCUIT, charger.id), self._node_of[charger.id], limits))
                self._node_of[charger.id] = len(self.nodes) - 1
        self.limits_a = [limit for node in self.nodes for limit in node.limits_a]

    def amps(self, power_kw: float) -> float:
        """The sum of phase currents that carries this power."""
        return power_kw * 1000 / self.voltage_v

    def kw(self, total_a: float) -> float:
        return total_a * self.voltage_v / 1000

    def spread_a(self, total_a: float) -> list[float]:
        """A balanced load on the four bounds of a node."""
        phases = self.site.site.phases
        return [*(total_a / phases if phase < phases else 0.0 for phase in range(3)), total_a]

    def reason(self, bound: int) -> Reason:
        return self.nodes[bound // BOUNDS_PER_NODE].reason

    def name(self, bound: int) -> str:
        cause, subject = self.reason(bound)
        phase = bound % BOUNDS_PER_NODE
        place = "the site" if cause is Cause.SITE else f"circuit {subject!r}"
        return f"the import limit of {place}" if phase == TOTAL else f"L{phase + 1} of {place}"

    def loads(
        self, charger: Charger, phases: Collection[int], every: bool = False, count: int | None = None
    ) -> Loads:
        """The bounds behind a connector on these grid phases: `every` one, or those that the guard needs.

        `count` is the number of phases in use, where it is not known which of `phases` they are.
        """
        loads = []
        node: int | None = self._node_of[charger.id]
        while node is not None:
            for phase, weight in (*((phase, 1) for phase in phases), (TOTAL, count or len(phases))):
                bound = node * BOUNDS_PER_NODE + phase
                if every or bound == TOTAL or self.nodes[node].meter or self.limits_a[bound] < math.inf:
                    loads.append((bound, weight))
            node = self.nodes[node].parent
        return tuple(loads)

    def other_load_a(self, measured: dict[int, list[float]]) -> list[float]:
        """Load beside the chargers on every bound: measured where a node is in `measured`, else the worst."""
        other = [0.0] * len(self.limits_a)
        for index in reversed(range(len(self.nodes))):
            node, first = self.nodes[index], index * BOUNDS_PER_NODE
            for phase in range(BOUNDS_PER_NODE):
                if index in measured:
                    other[first + phase] = measured[index][phase]
                else:
                    other[first + phase] = max(other[first + phase], node.worst_case_a[phase])
                if node.parent is not None:
                    other[node.parent * BOUNDS_PER_NODE + phase] += other[first + phase]
        return other

    def failsafe_currents_a(self) -> dict[str, float]:
        """Each charger's current per connector when nobody controls it. Raises ValueError if none is safe.

        Derived currents are the least that charges a car, because an offline charger is budgeted at
        its fail-safe current. Only where every charger fits at its rating do they get that.
        """
        free = self._worst_case_room_a()
        given = {one.id: one.failsafe_current_a for one in self.site.chargers}
        currents = {name: current for name, current in given.items() if current is not None}
        for charger in self.site.chargers:
            if currents.get(charger.id, 0) > charger.rated_a(self.voltage_v):
                raise ValueError(f"chargers[{charger.id}].failsafe_current_a is above the charger's rating")
            if (bound := self._take(free, charger, currents.get(charger.id, 0.0))) is not None:
                raise ValueError(
                    f"chargers[{charger.id}].failsafe_current_a: with worst-case other load, the fail-safe "
                    f"currents exceed {self.name(bound)}"
                )
        rest = [one for one in self.site.chargers if one.id not in currents]
        trial = list(free)
        if all(self._take(trial, one, one.rated_a(self.voltage_v)) is None for one in rest):
            return currents | {one.id: one.rated_a(self.voltage_v) for one in rest}
        rest.sort(key=lambda one: (-one.priority, not one.no_pause))
        for forgetful in (True, False):
            for charger in (one for one in rest if one.forgets_limits == forgetful):
                least = min(max(MIN_CURRENT_A, charger.min_current_a), charger.rated_a(self.voltage_v))
                currents[charger.id] = least if self._take(free, charger, least) is None else 0.0
            if forgetful:
                self._take_forgotten(free, currents)
        return currents

    def failsafe_free_a(self, currents_a: dict[str, float]) -> list[float]:
        """What is left on each bound when every charger is on its fail-safe current."""
        free = self._worst_case_room_a()
        for charger in self.site.chargers:
            self._take(free, charger, currents_a[charger.id])
        self._take_forgotten(free, currents_a)
        return free

    def battery_room_kw(self, free_a: list[float]) -> float:
        """The battery sits at the grid connection, balanced over its phases."""
        phases = self.site.site.phases
        return self.kw(min(free_a[TOTAL], min(free_a[:phases]) * phases))

    def _worst_case_room_a(self) -> list[float]:
        limits_a = list(self.limits_a)
        limits_a[TOTAL] = min(limits_a[TOTAL], self.amps(self.site.standing_cap_kw))
        return [max(0.0, limit - other) for limit, other in zip(limits_a, self.other_load_a({}), strict=True)]

    def _take(self, free: list[float], charger: Charger, current_a: float) -> int | None:
        """Subtract the charger's current from `free`, or return the bound that it would break."""
        loads = self.loads(charger, charger.grid_phases)
        for bound, weight in loads:
            if current_a * weight * charger.connectors > free[bound] + _EPSILON:
                return bound
        for bound, weight in loads:
            free[bound] -= current_a * weight * charger.connectors
        return None

    def _take_forgotten(self, free: list[float], currents_a: dict[str, float]) -> None:
        """Set aside the rest of the rating of each charger that may forget its limits, as far as it fits."""
        for charger in self.site.chargers:
            if charger.forgets_limits:
                rest_a = (charger.rated_a(self.voltage_v) - currents_a[charger.id]) * charger.connectors
                for bound, weight in self.loads(charger, charger.grid_phases):
                    free[bound] = max(0.0, free[bound] - rest_a * weight)

    def _connection(self) -> Node:
        connection, meter = self.site.site, self.site.meter
        limits = self._limits(connection.max_current_a, connection.limit_kw)
        if meter is None:
            return Node(Reason(Cause.SITE), None, limits)
        total_a = self.amps(meter.worst_case_load_kw)
        phase_a = max(meter.worst_case_load_a or 0.0, total_a / connection.phases)
        worst_case_a = *self.spread_a(phase_a * connection.phases)[:TOTAL], total_a
        return Node(Reason(Cause.SITE), None, limits, worst_case_a, "meter")

    def _limits(self, phase_a: float | None, total_kw: float | None) -> tuple[float, ...]:
        return (*(phase_a or math.inf,) * 3, self.amps(total_kw or math.inf))
