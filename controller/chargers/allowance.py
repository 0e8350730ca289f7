"""What one connector's charging profiles allow, as far as we can know."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from drivers.charger import Outcome

#: A lease's clock starts when it is sent; this covers delivery and the charger's rounding.
_EXPIRY_SLACK_S = 5.0


class Grant(NamedTuple):
    current_a: float
    sent: float
    expires: float


@dataclass(slots=True)
class Allowance:
    """Times are monotonic. Once a grant has expired, the charger is on `fallback_a`."""

    fallback_a: float
    accepted: Grant
    #: False until the charger accepts a lease of this run: `accepted` is then only an upper bound.
    confirmed: bool = False
    changed: float = -math.inf  # when a different limit was last accepted
    #: The limit before that change.
    earlier_a: float = 0.0
    lowered: float = -math.inf
    #: An earlier, higher limit: the car is budgeted at it until its drop has been seen.
    former_a: float = 0.0
    #: Sent but not accepted, by serial number. Any of these may be in force.
    open: dict[int, Grant] = field(default_factory=dict)
    last: Grant | None = None
    serial: int = 0
    failed: bool = False

    @property
    def latest(self) -> Grant:
        """The grant that was sent last, or the one in force if none has been sent."""
        return self.last or self.accepted

    def send(self, current_a: float, now: float, lease_s: float) -> int:
        self.serial += 1
        self.open = {serial: grant for serial, grant in self.open.items() if grant.expires > now}
        self.last = self.open[self.serial] = Grant(current_a, now, now + lease_s + _EXPIRY_SLACK_S)
        return self.serial

    def answer(self, serial: int, outcome: Outcome, now: float) -> None:
        if serial not in self.open:
            return
        if outcome is not Outcome.ACCEPTED:
            self.failed |= serial == self.serial
            if outcome is Outcome.REJECTED:
                del self.open[serial]
            return
        grant = self.open[serial]
        replaced = [self.accepted, *(self.open.pop(older) for older in list(self.open) if older <= serial)]
        before_a = max(self._allows_a(one, now) for one in replaced)
        if max(grant.current_a, 0.0) < before_a:
            self.former_a = max(self.former_a, before_a)
            self.lowered = now
        if grant.current_a != self.accepted.current_a or not self.confirmed:
            self.changed, self.earlier_a = now, self.accepted.current_a if self.confirmed else 0.0
        self.accepted, self.confirmed, self.failed = grant, True, False

    def forget(self, rated_a: float, now: float) -> None:
        """The charger may have lost its profiles."""
        self.accepted = Grant(rated_a, now, math.inf)
        self.confirmed = self.failed = False
        self.open.clear()

    def most_a(self, now: float) -> float:
        """The most that the profiles allow now, counting raises that have not been answered."""
        most_a = self._allows_a(self.accepted, now)
        for grant in self.open.values():
            most_a = max(most_a, self._allows_a(grant, now))
        return most_a

    def silent(self, now: float, answer_s: float) -> bool:
        return self.failed or (
            bool(self.open) and any(now - one.sent > answer_s for one in self.open.values())
        )

    def _allows_a(self, grant: Grant, now: float) -> float:
        return max(0.0, grant.current_a) if now < grant.expires else self.fallback_a
