"""The live state of chargers and their connectors, and the leases that they are sent."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.chargers.allowance import Allowance, Grant
from controller.chargers.usage import TRICKLE_A, Usage, tolerance_a
from controller.guard.snapshot import Draw, Limit
from controller.guard.timing import Timing
from controller.ledger.session import Session
from controller.site.file import Charger
from controller.site.limits import Cause, Reason
from controller.site.wiring import Wiring
from drivers.charger import Connected, Lease, Measured, Outcome, Outlet, Status, Step

RETRY_S = 5.0
#: A charger that has ignored its limit this long is reported, and planned around.
DISOBEDIENT_S = 30.0
_READING_AFTER_S = 2.0
_READING_REQUESTS = 4
_ABSENT = (Status.SUSPENDED_EV, Status.SUSPENDED_EVSE, Status.AVAILABLE, Status.FINISHING, Status.FAULTED)


class Order(NamedTuple):
    """A lease to send. Its outcome goes back to `Station.answered`."""

    lease: Lease
    allowance: Allowance
    serial: int


@dataclass(slots=True)
class ChargerState:
    settings: Charger
    rated_a: float
    failsafe_a: float
    #: The most that its stored default profile allows.
    default_a: float
    link: Connected | None = None  # the latest, kept while it is offline
    online: bool = False
    default_due: float | None = None
    #: The most that it may hold with no end, beside the others' fail-safe currents.
    endless_a: float = 0.0
    deviations: dict[str, str] = field(default_factory=dict)
    #: The back office's caps by connector, 0 for all together: (A, kW).
    caps: dict[int, tuple[float | None, float | None]] = field(default_factory=dict)
    connectors: list["Connector"] = field(default_factory=list)


class Connector:
    """Times are monotonic."""

    def __init__(self, charger: ChargerState, number: int, wiring: Wiring, timing: Timing) -> None:
        self.charger, self._wiring, self.timing = charger, wiring, timing
        self.outlet = Outlet(charger.settings.id, number)
        self.status, self.status_since = Status.UNKNOWN, -math.inf
        self.error: str | None = None
        self.begin(None, -math.inf)

    def begin(
        self, session: Session | None, now: float, inherited: bool = False, utc: float | None = None
    ) -> None:
        """Start afresh. `inherited`: the session may hold a lease that we know nothing of."""
        charger = self.charger
        self.session, self.began = session, now
        #: When the transaction started, if its start was seen.
        self._started: float | None = None
        if session is not None and session.start_key and utc is not None and utc >= session.started:
            self._started = now - (utc - session.started)
        self.usage = Usage(tuple(range(charger.settings.phases)))
        self.loads = self._wiring.loads(charger.settings, charger.settings.grid_phases)
        fallback_a = max(charger.default_a, charger.failsafe_a)
        self.allowance = Allowance(fallback_a, Grant(charger.default_a, now, math.inf))
        if inherited:
            self.allowance.accepted = Grant(charger.rated_a, now, now + self.timing.lease_s + RETRY_S)
        self.inherited = inherited
        #: What a lease may still allow although we know of no session.
        self.stray: Grant | None = None
        self.limit = Limit(0.0, Reason(Cause.FAILSAFE))
        self.switched = now  # when it was last turned on or off
        self.ever_on = self.resend = False
        #: Since when it has drawn more than its profiles allow.
        self.disobeys_since: float | None = None
        #: What it last drew beyond its limit, within the tolerance.
        self.excess_a = 0.0
        #: Energy from power over time, for a charger that has no register.
        self.integrated_kwh = 0.0
        self._reading_due, self._requests_left = now + _READING_AFTER_S, 1

    @property
    def kw_per_a(self) -> float:
        """Power from the grid for each ampere of limit."""
        return self._wiring.kw(len(self.usage.phases))

    @property
    def is_on(self) -> bool:
        return self.allowance.last is not None and self.allowance.last.current_a > 0

    @property
    def delivered_kwh(self) -> float:
        if self.session is None:
            return 0.0
        return self.session.energy_kwh if len(self.session.baselines_kwh) else self.integrated_kwh

    def set_status(self, status: Status, error: str | None, now: float) -> None:
        if status is not self.status:
            self.status_since = now
        self.status, self.error = status, error
        if status is Status.CHARGING:
            self.usage.resumed()
        elif status in _ABSENT:
            self.usage.stopped(now)
            self._judge(now)

    def record(self, reading: Measured, now: float) -> None:
        settings, phases = self.charger.settings, self.usage.phases
        offered_a = self.allowance.most_a(now)
        if now - self.allowance.lowered < self.timing.react_s:
            offered_a = max(offered_a, self.allowance.former_a)
        self.usage.record(reading, now, settings, self._wiring.voltage_v, offered_a)
        if self.usage.phases != phases:
            grid_phases = settings.grid_phases
            self.loads = self._wiring.loads(settings, tuple(grid_phases[one] for one in self.usage.phases))
            self.resend = True  # a limit in watts means another current now
        if self.usage.at == now:
            self._judge(now)

    def held_a(self, now: float) -> float:
        """The current that nobody else may be given."""
        allowance, usage = self.allowance, self.usage
        settled = now - allowance.lowered >= self.timing.settle_s
        if allowance.former_a and settled and not usage.fresh(now, self.timing):
            allowance.former_a = 0.0
        held_a = max(allowance.most_a(now), allowance.former_a)
        return max(held_a, usage.high_a) if self.disobeys_since is not None else held_a

    def draw(self, now: float, held_a: float) -> Draw:
        allowance, usage, timing = self.allowance, self.usage, self.timing
        limit_a = allowance.accepted.current_a
        if not self.charger.online:
            return Draw(0.0, min(max(0.0, usage.low_a), held_a), held_a)
        if not usage.fresh(now, timing):
            likely_a = limit_a if self.session and self.status not in _ABSENT else 0.0
            return Draw(likely_a if allowance.confirmed else 0.0, likely_a, held_a)
        if self.disobeys_since is not None:
            return Draw(usage.low_a, usage.low_a, held_a)
        likely_a = usage.low_a
        if usage.at < allowance.changed + timing.react_s <= now and usage.idle_since is None:
            likely_a = limit_a if usage.takes_a is None else min(limit_a, usage.takes_a)
        return Draw(min(usage.low_a, limit_a), likely_a, max(held_a, usage.high_a))

    def order(self, now: float) -> Order | None:
        """The lease that puts `limit` in force, if one is due."""
        limit, allowance, timing = self.limit, self.allowance, self.timing
        if self.session is None or not self._due(limit, now):
            return None
        before_a = self.allowance.most_a(now)
        if (limit.current_a > 0) != self.is_on:
            self.switched, self.ever_on = now, True
        failsafe_a = self.charger.failsafe_a
        steps = [self.step(0, limit.current_a)]
        if limit.current_a < 0:
            steps.append(self.step(timing.lease_s, 0.0))
        if steps[-1].current_a != failsafe_a:
            falls = limit.current_a > failsafe_a
            steps.append(self.step(timing.lease_s if falls else timing.rise_s, failsafe_a))
        phases, urgent = len(self.usage.phases), limit.current_a < before_a
        age_s = None if self._started is None else now - self._started
        lease = Lease(self.outlet, self.session.transaction, tuple(steps), phases, urgent, age_s)
        self.resend = False
        return Order(lease, allowance, allowance.send(limit.current_a, now, timing.lease_s))

    def answered(self, order: Order, outcome: Outcome, now: float) -> None:
        if order.allowance is not self.allowance:
            return  # that session has ended
        before_a, first = self.allowance.accepted.current_a, not self.allowance.confirmed
        self.allowance.answer(order.serial, outcome, now)
        if outcome is Outcome.ACCEPTED:
            self.allowance.fallback_a = self.charger.failsafe_a
            if first or abs(self.allowance.accepted.current_a - before_a) >= 2:
                self._reading_due, self._requests_left = now + _READING_AFTER_S, _READING_REQUESTS

    def wants_reading(self, now: float) -> bool:
        """Ask after a large change, and again while a drop is awaited or the car has yet to start."""
        if now < self._reading_due or not self._requests_left:
            return False
        self._reading_due, self._requests_left = now + _READING_AFTER_S, self._requests_left - 1
        following = self.usage.at >= self.allowance.changed + self.timing.react_s
        return bool(self.allowance.former_a) or not following

    def step(self, after_s: float, current_a: float) -> Step:
        return Step(
            after_s, current_a, current_a * self.kw_per_a * self.charger.settings.outlet_share(current_a)
        )

    def _judge(self, now: float) -> None:
        """Hold a new reading against the profiles: `Accepted` alone proves nothing."""
        allowance = self.allowance
        most_a = allowance.most_a(now)
        if self.usage.high_a <= (most_a + tolerance_a(most_a) if most_a else TRICKLE_A):
            allowance.former_a, self.disobeys_since = 0.0, None
            self.excess_a = max(0.0, self.usage.high_a - most_a)
        elif self.disobeys_since is None and (
            now - allowance.lowered >= self.timing.react_s
            or self.usage.high_a > allowance.former_a + tolerance_a(allowance.former_a)
        ):
            self.disobeys_since, self.excess_a = now, 0.0

    def _due(self, limit: Limit, now: float) -> bool:
        allowance, timing, last = self.allowance, self.timing, self.allowance.last
        if last is None or self.resend:
            return True
        age_s, change_a = now - last.sent, limit.current_a - last.current_a
        if age_s >= timing.renew_s:
            return True
        if allowance.failed and age_s >= RETRY_S:
            return True
        # Some chargers ignore the first limit after a pause, and take the same one when it comes again.
        if self.disobeys_since is not None and (self.disobeys_since > last.sent or age_s >= timing.lazy_s):
            return True
        if change_a == 0:
            return False
        worthwhile = abs(change_a) >= timing.deadband_a or age_s >= timing.lazy_s
        if change_a < 0:
            return limit.urgent or worthwhile or limit.current_a == 0
        return worthwhile and age_s >= timing.raise_gap_s and not allowance.silent(now, 0)


def orders_due(connectors: list[Connector], now: float, most_routine: float) -> list[Order]:
    """Reductions first. All that a limit needs go out now; of the rest, those that have waited longest."""
    orders, routine = [], 0
    for connector in sorted(
        connectors, key=lambda one: one.allowance.last.sent if one.allowance.last else -math.inf
    ):
        if (connector.limit.urgent or routine < most_routine) and (order := connector.order(now)):
            orders.append(order)
            routine += not connector.limit.urgent
    return sorted(orders, key=lambda order: not order.lease.urgent)
