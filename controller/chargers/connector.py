"""The live state of one connector: its session, its car, and what its limits and readings say it draws."""

import math
from dataclasses import dataclass, field

from controller.chargers.allowance import Allowance, Grant
from controller.chargers.auto_start import AutoStart
from controller.chargers.car import Car, CarState, Observation
from controller.chargers.charger import ChargerFacts, Habit
from controller.chargers.metering import CLEAR_READING_A, NOTHING, TRICKLE_A, Metering, Sample, Source
from controller.chargers.obedience import Conduct, Obedience
from controller.chargers.switching import PhaseSwitch, Switch
from controller.guard.meter import CLEAR_MOVE_A
from controller.guard.snapshot import Draw, Limit, Witness
from controller.guard.timing import Timing
from controller.ledger.session import Session
from controller.site.limits import Cause, Reason
from controller.site.wiring import BOUNDS_PER_NODE, Loads, Wiring
from drivers.charger import Measured, Outlet, Status, Step

RETRY_S = 5.0
#: A charger that has ignored its limit this long is reported, and planned around.
DISOBEDIENT_S = 30.0
#: A charger is asked for a reading this long after a start, a large change, or the request before.
READING_AFTER_S = 2.0
_READING_REQUESTS = 4
#: A reading that may be a spike is believed if no other has come by then.
_SECOND_READING_S = 2.0
#: An older reading is no evidence against a meter.
_WITNESS_S = 12.0
#: A charger has had time to apply a limit in watts to fewer phases, and to report the result.
_WATTS_TRIAL_S = 30.0
#: A charger that has given nothing on one phase by then cannot switch.
_SWITCH_TRIAL_S = 180.0
_ABSENT = (Status.SUSPENDED_EV, Status.SUSPENDED_EVSE, Status.AVAILABLE, Status.FINISHING, Status.FAULTED)


@dataclass(slots=True)
class ChargerState(ChargerFacts):
    connectors: list["Connector"] = field(default_factory=list)


class Connector:
    """Times are monotonic."""

    def __init__(self, charger: ChargerState, number: int, wiring: Wiring, timing: Timing) -> None:
        self.charger, self._wiring, self.timing = charger, wiring, timing
        self.outlet = Outlet(charger.settings.id, number)
        self.status, self.status_since = Status.UNKNOWN, -math.inf
        self.error: str | None = None
        self.auto_start = AutoStart(timing.retry_s) if charger.settings.auto_start else None
        self.begin(None, -math.inf)

    def begin(
        self, session: Session | None, now: float, inherited: bool = False, utc: float | None = None
    ) -> None:
        """Start afresh. `inherited`: the session may hold a lease that we know nothing of."""
        charger, settings, timing = self.charger, self.charger.settings, self.timing
        self.session, self.began, self.inherited = session, now, inherited
        #: When the transaction started, if its start was seen.
        self.started: float | None = None
        if session is not None and session.start_key and utc is not None and utc >= session.started:
            self.started = now - (utc - session.started)
        fallback_a = max(charger.default_a, charger.failsafe_a)
        self.allowance = Allowance(fallback_a, Grant(charger.default_a, now, math.inf))
        if inherited:
            self.allowance.accepted = Grant(charger.rated_a, now, now + timing.lease_s + RETRY_S)
        self.metering = Metering(settings, self._wiring.voltage_v, timing)
        self.obedience = Obedience(self.allowance, timing)
        self.car = Car(timing, settings.kind == "ac", now)
        self.switch = PhaseSwitch(timing, settings.phase_switching and bool(session and session.on_one_phase))
        self.place()
        #: What a lease may still allow although we know of no session.
        self.stray: Grant | None = None
        self.limit = Limit(0.0, Reason(Cause.FAILSAFE))
        self.switched = now  # when it was last turned on or off
        self.ever_on = self.resend = False
        #: Energy from power over time, for a charger that has no register.
        self.integrated_kwh = 0.0
        self._reading_due, self._requests_left = now + READING_AFTER_S, 1
        #: Since when a jump has been believed that no second reading has confirmed.
        self.unrepeated_since = -math.inf
        self._news: object = None
        self._possible_spike: tuple[Sample, float] | None = None
        self._offered_then_a, self._off_since, self._fewer_phases_since = 0.0, -math.inf, -math.inf
        #: The total that the meters were last told of. None while it is unknown.
        self._witnessed_a: float | None = None if inherited else 0.0

    def place(self) -> None:
        """Work out which bounds the car loads."""
        labels = self.metering.labels
        if self.switch.on_one_phase and len(labels) > 1:
            labels = (0,)
        self.phases = len(labels)
        #: Power from the grid for each ampere of limit.
        self.kw_per_a = self._wiring.kw(self.phases)
        self.grid_phases, sure = self.charger.grid_phases(labels)
        self.loads = self._loads_on(self.grid_phases, self.phases)
        self.is_metered = any(self._wiring.nodes[bound // BOUNDS_PER_NODE].meter for bound, _ in self.loads)
        self.sure_loads = None if sure == self.grid_phases else self._loads_on(sure, self.phases)
        if self.charger.is_unconfirmed:
            # Where there is a meter, it shows an overload on whichever phase the car really is.
            self.sure_loads, nodes = self._loads_on(sure, self.phases), self._wiring.nodes
            self.loads = tuple(
                load
                for load in self._loads_on({0, 1, 2}, self.phases)
                if load in self.loads or not nodes[load[0] // BOUNDS_PER_NODE].meter
            )

    def loads_with(self, phases: int) -> Loads:
        """The bounds that the car would load on its charger's first `phases` terminals."""
        return self._loads_on(self.charger.grid_phases(tuple(range(phases)))[0], phases)

    @property
    def is_on(self) -> bool:
        return self.allowance.last is not None and self.allowance.last.current_a > 0

    @property
    def ignores_limit(self) -> bool:
        return self.obedience.conduct is Conduct.IGNORES

    @property
    def awaits_reading(self) -> bool:
        """The next reading may free current for others, or show that they must make room."""
        return self.allowance.former_a > 0 or self._possible_spike is not None

    @property
    def delivered_kwh(self) -> float:
        if self.session is None:
            return 0.0
        return self.session.energy_kwh if len(self.session.baselines_kwh) else self.integrated_kwh

    def step(self, after_s: float, current_a: float, phases: int | None = None) -> Step:
        power_kw = self._wiring.kw(current_a * (phases or self.phases))
        return Step(after_s, current_a, power_kw * self.charger.settings.outlet_share(current_a))

    # What the charger tells us.

    def set_status(self, status: Status, error: str | None, now: float) -> None:
        if status is not self.status:
            self.status_since = now
        self.status, self.error = status, error
        if self.auto_start:
            self.auto_start.status_changed(status, now)
        if status is Status.CHARGING:
            self.metering.resumed(now)
            if not self.metering.fresh(now):
                self.ask_for_readings(now)
        elif status in _ABSENT:
            self.metering.stopped(now)
            self._possible_spike = None
            self._judge(NOTHING, now)

    def record(self, reading: Measured, now: float) -> None:
        allowance, metering, source = self.allowance, self.metering, self.metering.source
        offered_a = allowance.most_a(now)
        if now - allowance.lowered < self.timing.react_s:
            offered_a = max(offered_a, allowance.former_a)
        sample = metering.interpret(reading, now, offered_a)
        if metering.source not in (source, Source.READINGS):
            self.obedience.forget()
            self._possible_spike = None
        if sample is None:
            return
        is_first = self._possible_spike is None and not sample.is_mean and self.timing.checks_devices
        if is_first and self.session and self.obedience.is_surprised_by(sample.high_a, now):
            self._possible_spike = sample, now
            self.ask_for_readings(now)
        else:
            self._believe(sample, now)

    def ask_for_readings(self, due: float) -> None:
        self._reading_due, self._requests_left = due, _READING_REQUESTS

    def wants_reading(self, now: float) -> bool:
        """Ask after a large change, and again while a drop is awaited or the car has yet to follow."""
        if now < self._reading_due or not self._requests_left:
            return False
        self._reading_due, self._requests_left = now + READING_AFTER_S, self._requests_left - 1
        has_begun = self.status is Status.CHARGING and self.metering.at < self.status_since
        return self.awaits_reading or self.is_moving or has_begun

    # What follows from that.

    def review(self, now: float) -> None:
        """Bring the car's state up to date. Call it once a tick for a session whose charger is online."""
        if self._possible_spike and now - self._possible_spike[1] >= _SECOND_READING_S:
            self._believe(self._possible_spike[0], now)
            self.unrepeated_since = now
        allowance, metering = self.allowance, self.metering
        offered_a = max(0.0, allowance.accepted.current_a) if allowance.confirmed else 0.0
        drawn_a = metering.sample.high_a if metering.fresh(now) else None
        # Most ticks bring no news about most cars, and a large site cannot afford to look at them all.
        news = offered_a, drawn_a, metering.at, self.status
        if news != self._news or not self.car.is_steady:
            self._news, power_kw = news, metering.sample.power_kw
            seen = Observation(
                offered_a, drawn_a, self._offered_then_a, power_kw, self.status, self.delivered_kwh
            )
            self.car.observe(now, seen, not self.charger.avoids_pauses)
        if self.charger.settings.phase_switching:
            self._review_switch(now)

    @property
    def is_moving(self) -> bool:
        """Its limit has changed, and no reading has yet shown what the car makes of that."""
        allowance, metering = self.allowance, self.metering
        if allowance.former_a or allowance.latest.current_a != allowance.accepted.current_a:
            return True
        if metering.at >= allowance.changed + self.timing.react_s:
            return False
        is_at_limit = abs(metering.sample.high_a - allowance.accepted.current_a) < TRICKLE_A
        return not (
            is_at_limit
            and metering.at > allowance.changed
            and len(metering.labels) == metering.sample.least_phases
        )

    def held_a(self, now: float) -> float:
        """The current that its limits may be letting it draw, so that nobody else may be given it."""
        allowance, metering = self.allowance, self.metering
        has_settled = allowance.former_a and now - allowance.lowered >= self.timing.settle_s
        if has_settled and (metering.relies_on_register or not metering.fresh(now)):
            allowance.former_a = 0.0
        return max(allowance.most_a(now), allowance.former_a)

    def draw(self, now: float, held_a: float) -> Draw:
        allowance, metering, timing = self.allowance, self.metering, self.timing
        limit_a = min(allowance.accepted.current_a, allowance.latest.current_a)
        if not self.charger.online:
            return Draw(0.0, min(max(0.0, metering.low_a), held_a), held_a)
        following = now < allowance.changed + timing.react_s
        if not metering.fresh(now):
            likely_a = limit_a if self.session and self.status not in _ABSENT else 0.0
            low_a = min(likely_a, allowance.earlier_a) if following else likely_a
            return Draw(low_a if allowance.confirmed else 0.0, likely_a, held_a)
        likely_a = read_a = metering.low_a
        is_outdated = metering.at < allowance.changed + timing.react_s and not following
        if is_outdated and self.car.state is CarState.CHARGING and not self.ignores_limit:
            likely_a = limit_a if self.car.takes_a is None else min(limit_a, self.car.takes_a)
        return Draw(min(read_a, limit_a), likely_a, max(held_a, metering.sample.high_a))

    def plausible_a(self, now: float, held_a: float) -> float:
        """The most that the car draws if it keeps to its habits."""
        metering = self.metering
        if not (self.charger.online and metering.fresh(now)):
            return 0.0 if self.charger.online and self.status in _ABSENT else held_a
        takes_all = self.car.wants_current and self.car.takes_a is None
        return held_a if takes_all and self.is_moving else min(held_a, max(0.0, metering.sample.high_a))

    def witness(self, now: float, held_a: float) -> Witness | None:
        """What it has measured, for the meters to be held against. Each rise is told once."""
        metering, sample, before_a = self.metering, self.metering.sample, self._witnessed_a
        if not self.charger.online or sample.is_mean or self.ignores_limit:
            self._witnessed_a = None
            return None
        if not metering.fresh(now):
            if now - max(metering.at, metering.earlier_at, self.began) > _WITNESS_S:
                self._witnessed_a = None
            return None
        self._witnessed_a = sample.total_a
        has_risen = before_a is not None and sample.total_a - before_a >= CLEAR_MOVE_A
        rose_after = max(metering.earlier_at, self.began) if has_risen else None
        if now - metering.at > _WITNESS_S:
            return Witness(0.0, 0.0, rose_after)
        limit_a = max(0.0, min(held_a, self.allowance.latest.current_a))
        phase_a = min(metering.low_a, limit_a) if sample.currents_a else 0.0
        return Witness(phase_a, min(sample.total_a, limit_a * self.phases), rose_after)

    def _loads_on(self, grid_phases: set[int], count: int) -> Loads:
        return self._wiring.loads(self.charger.settings, sorted(grid_phases), count=count)

    def _believe(self, sample: Sample, now: float) -> None:
        metering, labels = self.metering, self.metering.labels
        self._possible_spike, self.unrepeated_since = None, -math.inf
        metering.accept(sample, now)
        if self.switch.on_one_phase and sample.total_a >= (
            2 * TRICKLE_A if sample.currents_a else CLEAR_READING_A
        ):
            self._check_switch(sample, now)
        if metering.labels != labels:
            self.place()
            self.resend = True  # a limit in watts means another current now
            self._fewer_phases_since = now if len(metering.labels) < len(labels) else -math.inf
        self._judge(sample, now)

    def _judge(self, sample: Sample, now: float) -> None:
        allowance = self.allowance
        self._offered_then_a = allowance.accepted.current_a
        if now < allowance.changed + self.timing.react_s:
            self._offered_then_a = min(self._offered_then_a, allowance.earlier_a)
        self.obedience.judge(sample.high_a, now)
        if self._has_watts_for_fewer_phases:
            self._check_watts(sample, now)

    @property
    def _has_watts_for_fewer_phases(self) -> bool:
        link, settings = self.charger.link, self.charger.settings
        return (
            self.phases < settings.phases and bool(link and link.takes_watts) and not settings.phase_switching
        )

    def _check_watts(self, sample: Sample, now: float) -> None:
        """Notice a charger that spreads the watts for this car's phases over all of its own."""
        habits, limit_a = self.charger.habits, self.allowance.accepted.current_a
        if Habit.SPREADS_WATTS in habits:
            if self.ignores_limit:
                habits.discard(Habit.SPREADS_WATTS)
                self.resend = True
            return
        spread_a = limit_a * self.phases / self.charger.settings.phases
        is_spread = self._offered_then_a == limit_a and abs(sample.high_a - spread_a) < 0.1 * spread_a
        is_cut_off = self.status is Status.SUSPENDED_EVSE and self.is_on and limit_a > 0
        if is_spread or (is_cut_off and now - self._fewer_phases_since < _WATTS_TRIAL_S):
            habits.add(Habit.SPREADS_WATTS)
            self.resend = True
        elif is_cut_off and now - max(self.status_since, self.switched) > _WATTS_TRIAL_S:
            # It may only be slow to start. Begin again from all phases, on which any charger gives enough.
            self.metering.forget_phases()
            self.place()
            self.resend = True

    def _check_switch(self, sample: Sample, now: float) -> None:
        if sample.least_phases == 1:
            self.charger.habits.add(Habit.SWITCHES)
            self.switch.confirm()
            self.metering.settle_on_one_phase()
        elif sample.high_a > 1.2 * self.held_a(now) + 1:
            self.switch.give_up(now)  # it ignores its whole limit, not just the phases
            self.place()
        else:
            self._give_up_switching(now)

    def _review_switch(self, now: float) -> None:
        self._off_since = math.inf if self.held_a(now) or self.ignores_limit else min(self._off_since, now)
        if self.switch.complete(now, self._off_since):
            self.metering.forget_phases()
            self.place()
            self.resend = True
        gives_nothing = self.is_on and self.status is Status.SUSPENDED_EVSE
        is_late = now - max(self.status_since, self.switched) > _SWITCH_TRIAL_S
        if self.switch.state is Switch.UNCONFIRMED and gives_nothing and is_late:
            self._give_up_switching(now)

    def _give_up_switching(self, now: float) -> None:
        if Habit.SWITCHES not in self.charger.habits:  # otherwise it has only lost this limit
            self.charger.habits.add(Habit.FAILS_TO_SWITCH)
        self.switch.give_up(now)
        self.place()
        self.resend = True
