"""One car as a state machine: whether it wants current, and what it has shown about how it takes it."""

import math
from enum import Enum, auto
from typing import NamedTuple

from controller.chargers.metering import TRICKLE_A
from controller.guard.timing import Timing
from controller.site.file import MIN_CURRENT_A
from drivers.charger import Status


class CarState(Enum):
    #: It wants current as far as we know, and has no offer.
    WAITING = auto()
    #: It has an offer, and has yet to take it.
    STARTING = auto()
    CHARGING = auto()
    #: It took nothing, so its offer goes to 0 A and back. That wakes a car that sleeps.
    WAKING = auto()
    RETRYING = auto()
    #: It took nothing even then. It may be on a timer.
    IDLE = auto()
    #: It has charged, and stopped by itself.
    FINISHED = auto()
    #: It is offered current again, as it may want some to heat or cool itself.
    RECHECKING = auto()


class Event(Enum):
    OFFERED = auto()
    WITHDRAWN = auto()
    DRAWS = auto()
    #: It stops under an offer, and has not had enough energy to be full, or we have just lowered its offer.
    STALLS = auto()
    FINISHES = auto()
    TIME_IS_UP = auto()


#: In every state, a car that draws is CHARGING, and one that gives energy back is WAITING.
_TRANSITIONS = {
    (CarState.WAITING, Event.OFFERED): CarState.STARTING,
    (CarState.STARTING, Event.WITHDRAWN): CarState.WAITING,
    (CarState.STARTING, Event.TIME_IS_UP): CarState.WAKING,
    (CarState.CHARGING, Event.WITHDRAWN): CarState.WAITING,
    (CarState.CHARGING, Event.STALLS): CarState.STARTING,
    (CarState.CHARGING, Event.FINISHES): CarState.FINISHED,
    (CarState.WAKING, Event.TIME_IS_UP): CarState.RETRYING,
    (CarState.RETRYING, Event.TIME_IS_UP): CarState.IDLE,
    (CarState.IDLE, Event.TIME_IS_UP): CarState.WAKING,
    (CarState.FINISHED, Event.TIME_IS_UP): CarState.RECHECKING,
    (CarState.RECHECKING, Event.TIME_IS_UP): CarState.FINISHED,
}
_WANTING = (CarState.WAITING, CarState.STARTING, CarState.CHARGING)
_ON_TRIAL = (CarState.STARTING, CarState.RETRYING, CarState.RECHECKING)

#: A car that has had this much and then stops by itself is full, not asleep.
CHARGED_KWH = 1.0
#: A car that takes less than it is offered keeps this much room to grow into.
ROOM_A = 2.0
#: After this many wake-ups in vain, the operator is told.
WAKE_ATTEMPTS = 3
#: A car that takes nothing is tried on its minimum and then on each of these, in case that is too little.
_PROBES_A = (10.0, 14.0)
_PROBE_S = 25.0
_TRIES_S = _PROBE_S * (1 + len(_PROBES_A))
#: A first offer stands this long, or much longer while it is the charger that holds the current back.
_START_S, _CHARGER_START_S = 180.0, 600.0
_WAKE_S = 10.0
#: No car needs as much as this to charge at all.
HIGHEST_MINIMUM_A = 16.0
#: What a car does within this time of a cut is put down to the cut.
_AFTER_CUT_S = 25.0
_MOST_OFFSET_A, _MOST_OFFSET_SHARE = 5.0, 0.35


class Observation(NamedTuple):
    #: The limit that the charger has accepted.
    offered_a: float
    #: None without a recent reading.
    drawn_a: float | None
    #: The offer that the car had when that reading was taken.
    offered_then_a: float
    power_kw: float
    status: Status
    delivered_kwh: float


class _Cut(NamedTuple):
    at: float
    offered_a: float
    drawn_a: float
    power_kw: float


class Car:
    """Times are monotonic, and currents are per phase."""

    def __init__(self, timing: Timing, is_ac: bool, now: float) -> None:
        self._timing, self._is_ac = timing, is_ac
        self.state, self._since = CarState.WAITING, now
        self.wants_current = True
        #: When it last came back from a rest.
        self.wanting_since = -math.inf
        #: The least offer at which it charges, if it has stalled on a lower one.
        self.minimum_a = 0.0
        #: How much less than its offer it always takes.
        self.offset_a = 0.0
        #: What it takes when it is offered more. None: all that it is offered.
        self.takes_a: float | None = None
        #: The most that it has shown it can take, kept through pauses. None until an offer has shown that.
        self.able_a: float | None = None
        self.wake_attempts = 0
        self._start_s = self._offered_a = 0.0
        #: The offer that it was charging on before it last stalled, which is sure to start it again.
        self._stalled_from_a = 0.0
        self._status, self._lowest_working_a = Status.UNKNOWN, math.inf
        self._short_since: float | None = None
        self._cut: _Cut | None = None

    @property
    def is_steady(self) -> bool:
        """Whether only news can change its state, and not time alone."""
        if self.state is CarState.WAITING:
            return not (self._offered_a or self.minimum_a)
        is_waiting_to_cut = self._short_since is not None and self.takes_a is None
        return self.state is CarState.CHARGING and self._offered_a > 0 and not is_waiting_to_cut

    @property
    def is_finished(self) -> bool:
        return self.state in (CarState.FINISHED, CarState.RECHECKING)

    def useful_a(self, now: float, floor_a: float) -> float:
        """The offer that it can make use of. Infinite if it takes all that it gets."""
        if not self.wants_current:
            return 0.0
        if self.state is CarState.STARTING and now - self._since >= _PROBE_S:
            return max(floor_a, MIN_CURRENT_A)
        if self.takes_a is None:
            return math.inf
        return max(floor_a, math.ceil(self.takes_a * 1.03 + self.offset_a + ROOM_A - 0.5))

    def probe_a(self, now: float, floor_a: float) -> float:
        """The offer to try on a car that takes nothing, or 0."""
        if self.state not in _ON_TRIAL:
            return 0.0
        least_a = max(floor_a, MIN_CURRENT_A)
        if self.state is CarState.RECHECKING:
            return max(least_a, min(self._lowest_working_a, _PROBES_A[-1]))
        if self.state is CarState.STARTING and self._stalled_from_a:
            return max(least_a, self._stalled_from_a)
        if self.state is CarState.RETRYING and self._is_patient and self._is_ac:
            return max(least_a, _PROBES_A[-1])  # it may be both slow and in need of more
        attempt = int((now - self._since) // _PROBE_S)
        if self._is_ac and 1 <= attempt <= len(_PROBES_A):
            return max(least_a, _PROBES_A[attempt - 1])
        return least_a if self.state is CarState.RETRYING else 0.0

    def observe(self, now: float, seen: Observation, may_wake: bool) -> None:
        """Take one tick. `may_wake` is False for a charger that must not be sent 0 A without need."""
        if 0 < seen.offered_a < self._offered_a and self.state is CarState.CHARGING:
            self._note_cut(now, seen)
        if self.state in _ON_TRIAL and self._status is Status.SUSPENDED_EVSE is not seen.status:
            self._since = now  # the charger has only now passed the offer on
        self._offered_a, self._status = seen.offered_a, seen.status
        if seen.drawn_a is not None and seen.drawn_a <= -TRICKLE_A:
            self._enter(CarState.WAITING, now)
            return
        event = self._event(now, seen, may_wake)
        if event is Event.DRAWS:
            self._charges(now, seen)
        elif event is not None and (state := _TRANSITIONS.get((self.state, event))):
            if event is Event.STALLS:
                self._learn_minimum(now, seen)
            self._enter(state, now)

    def _event(self, now: float, seen: Observation, may_wake: bool) -> Event | None:
        is_offered = seen.offered_a > 0
        if is_offered and self._flows(now, seen):
            return Event.DRAWS
        if self.state is CarState.WAITING:
            if now - self._since >= self._timing.retry_s:
                self.minimum_a = 0.0  # it may be too high, and only an offer can show that
            return Event.OFFERED if is_offered else None
        if self.wants_current and not is_offered:
            return Event.WITHDRAWN
        if self.state is CarState.CHARGING:
            return self._why_stopped(now, seen)
        # A trial counts from when it has its offer, and a wake-up from when it has none.
        if (self.state in _ON_TRIAL and not is_offered) or (
            self.state is CarState.WAKING and is_offered and may_wake
        ):
            self._since = now
        return Event.TIME_IS_UP if now - self._since >= self._lasts_s(seen.status) else None

    @property
    def _is_patient(self) -> bool:
        return self.wake_attempts % 2 == 0

    def _flows(self, now: float, seen: Observation) -> bool:
        """A charger that measures nothing is taken at its word. If it says nothing either, it is charging."""
        if seen.drawn_a is not None:
            return seen.drawn_a >= min(TRICKLE_A, seen.offered_a / 2)
        if seen.status in (Status.UNKNOWN, Status.PREPARING, Status.AVAILABLE):
            return self.state is CarState.CHARGING or now - self._since >= self._timing.reading_s
        return seen.status is Status.CHARGING

    def _lasts_s(self, status: Status) -> float:
        if self.state is CarState.WAKING:
            return _WAKE_S
        if self.state not in _ON_TRIAL:
            return self._timing.retry_s
        if status is Status.SUSPENDED_EVSE:
            return _CHARGER_START_S
        if self.state is CarState.STARTING:
            # A car that has started before has shown how long that takes it.
            patience_s = _START_S if self._lowest_working_a == math.inf else 2 * self._start_s + _PROBE_S
            return max(_TRIES_S, min(patience_s, self._timing.retry_s))
        if self.state is CarState.RECHECKING:
            return _PROBE_S + self._start_s
        # Every second try is as patient as the first offer was.
        return max(
            _TRIES_S + self._start_s,
            min(_START_S, self._timing.retry_s) * self._is_patient,
        )

    def _why_stopped(self, now: float, seen: Observation) -> Event | None:
        """One reading of 0 A proves nothing, unless the charger's status agrees."""
        if self._short_since is None or self.takes_a is not None:
            self._short_since, self.takes_a = now, None
        is_suspended = seen.status in (Status.SUSPENDED_EV, Status.SUSPENDED_EVSE)
        if not is_suspended and now - self._short_since < self._timing.unused_s:
            return None
        by_itself = seen.status is not Status.SUSPENDED_EVSE and not self._was_cut_too_far(now, seen)
        return Event.FINISHES if by_itself and seen.delivered_kwh >= CHARGED_KWH else Event.STALLS

    def _enter(self, state: CarState, now: float) -> None:
        if state is CarState.WAKING:
            self.wake_attempts += 1
            self.minimum_a = self._stalled_from_a = (
                0.0  # it took nothing above that either, so the stall had another cause
            )
        if state in _WANTING and not self.wants_current:
            self.wanting_since = now
        self.state, self._since, self.wants_current = state, now, state in _WANTING
        self.takes_a = self._short_since = self._cut = None

    def _charges(self, now: float, seen: Observation) -> None:
        if self.state is not CarState.CHARGING:
            if self.state in (CarState.STARTING, CarState.RETRYING):
                self._start_s = now - self._since
            self._enter(CarState.CHARGING, now)
            self.wake_attempts, self._stalled_from_a = 0, 0.0
        if seen.drawn_a is None:
            self.takes_a = self._short_since = None
        elif seen.offered_then_a > 0:
            self._learn_intake(now, seen, seen.drawn_a)

    def _learn_intake(self, now: float, seen: Observation, drawn_a: float) -> None:
        unused_a = seen.offered_then_a - drawn_a
        if unused_a < self.offset_a + min(ROOM_A - 0.5, seen.offered_then_a / 2):
            self._short_since = None
            if self.takes_a is not None and drawn_a > self.takes_a + ROOM_A / 2:
                self.takes_a = None
        elif self._follows_cut(now, seen, unused_a):
            # Rule 7: it leaves this much of any offer, so the cut is undone.
            self.offset_a = unused_a
            self.takes_a = self.able_a = self._short_since = self._cut = None
        elif self._short_since is None:
            self._short_since = now
        if self._short_since is not None and now - self._short_since >= self._timing.unused_s:
            self.takes_a = self.able_a = drawn_a
            if unused_a > self.offset_a + 2 * ROOM_A:
                self.offset_a = 0.0  # it does not follow this offer, so the gap may have been a coincidence
        elif self.able_a is not None and drawn_a > self.able_a + ROOM_A / 2:
            self.able_a = None if unused_a < self.offset_a + ROOM_A else drawn_a
        if self._cut is None or now - self._cut.at > _AFTER_CUT_S:
            self._lowest_working_a = min(self._lowest_working_a, seen.offered_a)

    def _note_cut(self, now: float, seen: Observation) -> None:
        if self._is_ac:
            earlier = self._cut if self._cut and now - self._cut.at <= _AFTER_CUT_S else None
            power_kw = max(seen.power_kw, earlier.power_kw if earlier else 0.0)
            self._cut = _Cut(now, self._offered_a, seen.drawn_a or 0.0, power_kw)

    def _follows_cut(self, now: float, seen: Observation, unused_a: float) -> bool:
        """It takes less since its offer was cut, although the offer is still well above what it takes."""
        cut = self._cut
        if cut is None or now - cut.at > _AFTER_CUT_S or seen.offered_then_a >= cut.offered_a:
            return False
        is_plausible = unused_a <= max(_MOST_OFFSET_A, _MOST_OFFSET_SHARE * seen.offered_then_a)
        return is_plausible and seen.power_kw < 0.975 * cut.power_kw

    def _was_cut_too_far(self, now: float, seen: Observation) -> bool:
        is_recent = self._cut is not None and now - self._cut.at <= _AFTER_CUT_S
        return is_recent and seen.offered_a < HIGHEST_MINIMUM_A

    def _learn_minimum(self, now: float, seen: Observation) -> None:
        """Minimums are whole amperes. The next guess is 2 A up, but no more than an offer that has worked."""
        if self._cut is not None and self._was_cut_too_far(now, seen):
            self._stalled_from_a = min(self._cut.offered_a, HIGHEST_MINIMUM_A)
            worked_a = self._lowest_working_a if self._lowest_working_a > seen.offered_a else math.inf
            self.minimum_a = max(self.minimum_a, min(math.floor(seen.offered_a) + 2.0, worked_a))
            if (unused_a := self._cut.offered_a - self._cut.drawn_a) <= _MOST_OFFSET_A:
                self.offset_a = max(self.offset_a, unused_a)
