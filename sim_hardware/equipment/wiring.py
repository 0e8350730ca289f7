"""The currents at each point of the wiring, and a record of the overloads."""

import math
from collections import deque
from dataclasses import dataclass, field

#: An overload is more than 1% over the limit, and more than 0.1 A or 0.1 kW over it.
TOLERANCE_SHARE, TOLERANCE_FLOOR = 0.01, 0.1
VIOLATION_S = 10.0
MEASURES = ("L1", "L2", "L3", "import", "export")
KEPT = 100_000
#: One value for each of three phases.
Phases = tuple[float, float, float]


@dataclass(slots=True)
class Overload:
    """One unbroken time over one limit. A phase's limit and peak are in A, the others in kW."""

    place: str  # "site", "circuit:ID" or "charger:ID"
    measure: str
    limit: float
    start: float
    end: float
    peak: float

    @property
    def duration_s(self) -> float:
        return self.end - self.start


@dataclass(slots=True, eq=False)
class Node:
    """A place that a meter could measure. Currents are by grid phase, positive towards the loads."""

    place: str
    max_current_a: float
    import_limit_kw: float = math.inf
    export_limit_kw: float = math.inf
    currents_a: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    power_kw: float = 0
    import_kwh: float = 0
    export_kwh: float = 0


class Monitor:
    def __init__(self) -> None:
        #: Oldest first, with those that still last.
        self.overloads: deque[Overload] = deque(maxlen=KEPT)
        self.lasting: dict[tuple[str, str], Overload] = {}
        self.violations = 0

    def watch(self, nodes: list[Node], start: float, end: float) -> None:
        """Record the overloads, given that the nodes' currents were constant from `start` to `end`."""
        before, self.lasting = self.lasting, {}
        for node in nodes:
            first, second, third = node.currents_a
            fuse_a = node.max_current_a
            if (
                max(first, second, third, -first, -second, -third) <= fuse_a
                and -node.export_limit_kw <= node.power_kw <= node.import_limit_kw
            ):
                continue
            values = (abs(first), abs(second), abs(third), node.power_kw, -node.power_kw)
            limits = (fuse_a, fuse_a, fuse_a, node.import_limit_kw, node.export_limit_kw)
            for measure, value, limit in zip(MEASURES, values, limits, strict=True):
                if value > limit + max(limit * TOLERANCE_SHARE, TOLERANCE_FLOOR):
                    overload = before.get((node.place, measure))
                    if overload is None:
                        overload = Overload(node.place, measure, limit, start, start, value)
                        self.overloads.append(overload)
                    self._extend(overload, end, value)

    def _extend(self, overload: Overload, end: float, value: float) -> None:
        self.violations += overload.duration_s <= VIOLATION_S < end - overload.start
        overload.end, overload.peak = end, max(overload.peak, value)
        self.lasting[overload.place, overload.measure] = overload
