"""One task as the station keeps it."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Literal

from controller.site.limits import Cause, Reason
from drivers.mqtt.tasks import Kind, State

Source = Literal["rest", "mqtt", "openadr", "contact"]
BaselineFrom = Literal["operator", "history", "present"]


@dataclass(slots=True)
class Tally:
    """Sums over the time in which the meter was read."""

    seconds: float = 0.0
    import_kwh: float = 0.0
    baseline_kwh: float = 0.0
    #: Over finished minutes: their length, the part that held, and the distance from the goal or the cap.
    judged_s: float = 0.0
    held_s: float = 0.0
    error_kwh: float = 0.0
    #: The running minute: its number, its measured length, and its import less the baseline.
    minute: float = 0.0
    minute_s: float = 0.0
    minute_kws: float = 0.0


@dataclass(slots=True)
class Task:
    """Times are UTC. The fields are the stored format: add to them only with defaults."""

    id: str
    source: Source
    kind: Kind
    start: float
    end: float  # infinite if none was named
    #: Tells a repeated order from another with the same id.
    key: str = ""
    #: The change from the baseline: negative for less import. 0 for a cap.
    change_kw: float = 0.0
    #: (from when, import in kW), in order.
    baseline: list[tuple[float, float]] = field(default_factory=list)
    baseline_from: BaselineFrom | None = None
    tolerance: float = 0.0
    subsidy_per_kwh: float = 0.0
    penalty_per_kwh: float = 0.0
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    cancelled: bool = False
    #: Added to the goal, to make up for what it lacks so far.
    catch_up_kw: float = 0.0
    paid_to_drivers: float = 0.0
    tally: Tally = field(default_factory=Tally)

    @property
    def reason(self) -> Reason:
        return Reason(Cause.GRID_OPERATOR, self.id)

    @property
    def direction(self) -> int:
        return 1 if self.change_kw > 0 else -1

    @property
    def limits_kw(self) -> tuple[float, float]:
        """On import and on export."""
        import_kw, export_kw = self.import_limit_kw, self.export_limit_kw
        return math.inf if import_kw is None else import_kw, math.inf if export_kw is None else export_kw

    def state(self, utc: float) -> State:
        if self.cancelled:
            return "cancelled"
        return "scheduled" if utc < self.start else "running" if utc < self.end else "done"

    def is_open(self, utc: float) -> bool:
        return not self.cancelled and utc < self.end

    def baseline_kw(self, utc: float) -> float:
        if not self.baseline:
            return 0.0
        return self.baseline[max(0, bisect_right(self.baseline, utc, key=lambda step: step[0]) - 1)][1]

    def target_kw(self, utc: float) -> float:
        return self.baseline_kw(utc) + self.change_kw + self.direction * self.catch_up_kw
