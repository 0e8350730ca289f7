"""Remote starts for a charger that does not begin a session by itself, or that ends one at 0 A."""

import math
from enum import Enum, auto

from controller.ledger.session import Session
from drivers.charger import Status

#: The tag of a session that nobody has shown a card for.
TAG = "auto-start"
#: Some chargers start by themselves after all, a moment after the plug goes in.
_PLUG_IN_S = 3.0
#: A start that brings no lasting session is tried again after this long, and then after twice as long.
_AGAIN_S = 15.0
_LASTING_S = 60.0


class Start(Enum):
    #: The next car to be plugged in is started.
    ARMED = auto()
    DUE = auto()
    #: This car has had its session. If somebody ends that, it stays ended.
    DONE = auto()


class AutoStart:
    """Lasts as long as its connector. Times are monotonic."""

    def __init__(self, longest_wait_s: float) -> None:
        self._longest_wait_s = longest_wait_s
        self.state = Start.ARMED
        #: The session that our own 0 A ended, which the next one continues.
        self.interrupted: Session | None = None
        self.asked = self._due = -math.inf
        self._attempts = 0

    @property
    def tag(self) -> str:
        return (self.interrupted and self.interrupted.tag) or TAG

    def is_due(self, now: float) -> bool:
        return self.state is Start.DUE and now >= self._due

    def status_changed(self, status: Status, now: float) -> None:
        if status is Status.AVAILABLE:
            self.state, self.interrupted = Start.ARMED, None
            if now - self.asked > _LASTING_S:
                self._attempts, self._due = 0, -math.inf
        elif status is Status.PREPARING and self.state is Start.ARMED:
            self.state, self._due = Start.DUE, max(self._due, now + _PLUG_IN_S)

    def ask(self, now: float) -> None:
        self.asked, self._due = now, now + min(_AGAIN_S * 2 ** min(self._attempts, 20), self._longest_wait_s)
        self._attempts += 1

    def began(self, session: Session) -> None:
        """Carry over what the driver had asked for."""
        if before := self.interrupted:
            if before.stated_kwh is not None:
                session.stated_kwh = max(0.0, before.stated_kwh - before.energy_kwh + before.discharged_kwh)
            session.departure, session.certain = before.departure, before.certain
            session.charge_now, session.discharge_floor = before.charge_now, before.discharge_floor
        self.state, self.interrupted = Start.DONE, None

    def resume(self, session: Session, now: float, rest_s: float) -> None:
        """Our own 0 A has ended this session."""
        if now - self.asked > _LASTING_S:
            self._attempts = 0
        self.state, self.interrupted, self._due = Start.DUE, session, max(self._due, now + rest_s)
