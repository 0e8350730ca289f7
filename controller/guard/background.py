"""The load beside the chargers, worked out from a meter that is read far more often than they report."""

import math
from dataclasses import dataclass

from controller.guard.snapshot import Draw
from controller.guard.timing import Timing

#: After an overload that needed escalation, the estimate stays up this long, so that it does not return.
_CAUTION_S = 20.0
_ESCALATION = 0.1
_CLEAR_MOVE_A = 4.0


@dataclass(slots=True)
class Pulse:
    """Tells a frozen meter from a steady load: its values stay the same while what we steer has moved."""

    _values: object = None
    _then: Draw | None = None
    _moved: float = math.inf

    def frozen(self, now: float, values: object, known: Draw, timing: Timing) -> bool:
        if values != self._values or self._then is None:
            self._values, self._then, self._moved = values, known, math.inf
        elif max(known.low_a - self._then.high_a, self._then.low_a - known.high_a) > _CLEAR_MOVE_A:
            self._moved = min(self._moved, now)
        return now - self._moved > timing.meter_stale_s + timing.react_s


@dataclass(slots=True)
class Background:
    """The estimate for one metered bound.

    A change on the meter that the cars' limits can explain is put down to the cars. Otherwise each ramp
    would look like the building, and the guard would chase its own commands.
    """

    current_a: float | None = None
    over_since: float | None = None
    _escalated: float = -math.inf
    _known: Draw | None = None

    def update(self, now: float, meter_a: float, limit_a: float, known: Draw, timing: Timing) -> float:
        """Take one new reading. `known` is what the chargers and the battery draw."""
        likely_a, before_a = meter_a - known.likely_a, self.current_a
        # The meter may still show the second before.
        earlier, self._known = self._known if timing.react_s and self._known else known, known
        low_a, high_a = min(known.low_a, earlier.low_a), max(known.high_a, earlier.high_a)
        if before_a is None:
            estimate_a = likely_a
        else:
            estimate_a = min(max(before_a, meter_a - high_a), meter_a - low_a)
            if now - self._escalated < _CAUTION_S:
                estimate_a = max(estimate_a, before_a)
        if meter_a <= limit_a + 1e-6:
            self.over_since = None
        elif self.over_since is None:
            self.over_since = now
        if self.over_since is not None:
            estimate_a = max(estimate_a, likely_a)
            if now - self.over_since >= timing.escalate_s and now - self._escalated >= 1:
                # No more than the meter shows can be other load, apart from what a source hides.
                harder_a = estimate_a + max(meter_a - limit_a, _ESCALATION * limit_a)
                estimate_a, self._escalated = max(estimate_a, min(harder_a, meter_a)), now
        self.current_a = estimate_a
        return estimate_a
