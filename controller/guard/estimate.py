"""The load beside the chargers on one metered bound.

A reading is the sum of that load and the cars, at some moment in the last few seconds. What the cars drew
in those seconds is known only as a range, so the reading gives a range for the other load too. The estimate
stays where it is while it lies in that range. The guard therefore never chases its own commands, and never
takes a raise that the meter has yet to show for a drop in the building's load.

The numbered rules are those of "What the guard believes" in docs/safety.md.
"""

import math
from collections import deque
from typing import NamedTuple

from controller.guard.timing import Timing

#: Ticks that are closer together than this share one entry of the history.
_ENTRY_S = 1.0
#: The history reaches this far back, which bounds the lag that can be allowed for.
HISTORY_S = 240.0


class Steered(NamedTuple):
    """What the chargers and the battery draw on one bound.

    No car counts for more than its limit. If it takes more, the meter shows that as other load (rule 4).
    """

    low_a: float = 0.0
    #: The most that they draw if each car keeps to its habits.
    plausible_a: float = 0.0
    high_a: float = 0.0
    #: What they would draw with every running car at its minimum.
    minimum_a: float = 0.0
    #: The part of `low_a` that is measured and not assumed.
    measured_a: float = 0.0
    #: The least that a working meter can show: what the chargers measure, less all that sources may give.
    physical_a: float = 0.0

    def joined(self, later: "Steered") -> "Steered":
        """The range that covers both moments."""
        return Steered(
            min(self.low_a, later.low_a),
            max(self.plausible_a, later.plausible_a),
            max(self.high_a, later.high_a),
            later.minimum_a,
            min(self.measured_a, later.measured_a),
            min(self.physical_a, later.physical_a),
        )


class Sighting(NamedTuple):
    """One reading of the bound, and the times that it may describe."""

    current_a: float
    at: float
    lag_s: float
    #: It may describe a moment as early as this, because it has not changed or has yet to show a move.
    earliest: float


class Estimate:
    """Times are monotonic."""

    def __init__(self, worst_case_a: float, timing: Timing) -> None:
        self._worst_case_a, self._timing = worst_case_a, timing
        self._present: Steered | None = None
        #: What was steered earlier, each with the time at which that ended. The oldest comes first.
        self._history: deque[tuple[float, Steered]] = deque()
        self._ceilings: deque[tuple[float, float]] = deque()
        self._entry_began = -math.inf
        #: None until the first reading.
        self.other_a: float | None = None
        self.over_since: float | None = None

    def note(self, now: float, steered: Steered) -> None:
        """Record what is steered now. Call it at every tick."""
        before, self._present, history = self._present, steered, self._history
        if before is None or before == steered:
            return
        if history and now - self._entry_began < _ENTRY_S:
            history[-1] = now, history[-1][1].joined(before)
        else:
            history.append((now, before))
            self._entry_began = now
        while history[0][0] < now - HISTORY_S:
            history.popleft()

    def since(self, time: float) -> Steered:
        """The range of what has been steered from `time` until now."""
        steered = self._present or Steered()
        for until, earlier in reversed(self._history):
            if until <= time:
                break
            steered = earlier.joined(steered)
        return steered

    def unseen_a(self, meter_a: float) -> float:
        """Current that cars should have given back, and that the meter still shows."""
        return max(0.0, meter_a - (self.other_a or 0.0) - (self._present or Steered()).high_a)

    def forget(self) -> None:
        self.other_a = self.over_since = None
        self._ceilings.clear()

    def update(self, sighting: Sighting, limit_a: float, margin_a: float) -> None:
        """Take a new reading."""
        meter_a, recent = sighting.current_a, self.since(sighting.at - sighting.lag_s)
        # Rule 2: the estimate falls only as far as the meter has proved, against the least that cars drew.
        ceilings = self._ceilings
        while ceilings and ceilings[0][0] <= sighting.at - self._timing.hold_s:
            ceilings.popleft()
        ceilings.append((sighting.at, meter_a - self.since(sighting.earliest).low_a))
        at_most_a = max(ceiling_a for _, ceiling_a in ceilings)
        other_a = min(at_most_a, self._worst_case_a if self.other_a is None else self.other_a)
        self.other_a = max(other_a, meter_a - recent.high_a)
        if meter_a <= limit_a + 1e-6:
            self.over_since = None
            return
        if self.over_since is None:
            self.over_since = sighting.at
        cutting_a = self._to_end_overload_a(
            sighting, sighting.at - self.over_since, recent, limit_a - margin_a
        )
        self.other_a = max(self.other_a, cutting_a)

    def _to_end_overload_a(
        self, sighting: Sighting, lasted_s: float, recent: Steered, usable_a: float
    ) -> float:
        """Rule 6: the other load to assume so that cars are first lowered, then held to their minimum, then
        paused. Each step gets the time that a car may take to follow, and the meter to show it.
        """
        step_s = self._timing.react_s + sighting.lag_s
        at_minimum_a = usable_a - recent.minimum_a
        if lasted_s <= step_s:
            return min(sighting.current_a - recent.plausible_a, at_minimum_a)
        if lasted_s <= 2 * step_s:
            return at_minimum_a
        return sighting.current_a
