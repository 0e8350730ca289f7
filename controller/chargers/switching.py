"""Changing a charger between three phases and one, with the car paused."""

import math
from enum import Enum, auto

from controller.guard.timing import Timing

#: A contactor must not change over under load, and a car needs a break to notice the change.
_PAUSE_S = 20.0
#: Three phases must have had room for this long, so that a short lull causes no switch.
_ROOM_S = 30.0


class Switch(Enum):
    THREE = auto()
    PAUSED_FOR_ONE = auto()
    #: It has been asked for one phase, and no reading has shown that yet. The car gets only its minimum.
    UNCONFIRMED = auto()
    ONE = auto()
    PAUSED_FOR_THREE = auto()


class PhaseSwitch:
    """Lasts for one session. Times are monotonic."""

    def __init__(self, timing: Timing, on_one_phase: bool) -> None:
        self._timing = timing
        self.state = Switch.UNCONFIRMED if on_one_phase else Switch.THREE
        #: When it last changed its number of phases, and when it last did so after a pause.
        self._switched = self.rested = -math.inf
        self._better_since = math.inf

    @property
    def on_one_phase(self) -> bool:
        return self.state not in (Switch.THREE, Switch.PAUSED_FOR_ONE)

    @property
    def is_pausing(self) -> bool:
        return self.state in (Switch.PAUSED_FOR_ONE, Switch.PAUSED_FOR_THREE)

    def may_switch(self, now: float) -> bool:
        is_settled = self.state in (Switch.THREE, Switch.ONE)
        return is_settled and now - self._switched >= self._timing.phase_switch_s

    def advise(self, is_better: bool, now: float) -> None:
        """The guard has looked at whether the other number of phases would serve the car better."""
        self._better_since = min(self._better_since, now) if is_better else math.inf
        if is_better and self.state is Switch.THREE:
            self.state = Switch.PAUSED_FOR_ONE
        elif self.state is Switch.ONE and now - self._better_since >= _ROOM_S:
            self.state = Switch.PAUSED_FOR_THREE

    def complete(self, now: float, off_since: float) -> bool:
        """Change over if no current has flowed for long enough. Returns whether it did."""
        if not self.is_pausing or now - off_since < _PAUSE_S:
            return False
        self.state = Switch.UNCONFIRMED if self.state is Switch.PAUSED_FOR_ONE else Switch.THREE
        self._switched, self.rested, self._better_since = now, now, math.inf
        return True

    def confirm(self) -> None:
        if self.state is Switch.UNCONFIRMED:
            self.state = Switch.ONE

    def give_up(self, now: float) -> None:
        self.state, self._switched = Switch.THREE, now
