"""Describes a connector to the guard: what it draws now, what it may have, and how urgently."""

import math
from operator import itemgetter

from controller.chargers.car import HIGHEST_MINIMUM_A, ROOM_A, CarState
from controller.chargers.charger import Habit
from controller.chargers.connector import Connector
from controller.chargers.discharge import discharge_kw
from controller.chargers.metering import TRICKLE_A
from controller.chargers.switching import Switch
from controller.guard.directive import Directive
from controller.guard.sharing import round_down
from controller.guard.snapshot import Consumer, Draw, Phasing
from controller.ledger.session import Session
from controller.site.file import MIN_CURRENT_A
from controller.site.limits import Cause, Reason
from drivers.charger import Status
from drivers.clock import Now

#: The laxity of a car whose driver said nothing. Laxities within one step of each other share equally.
_UNKNOWN_LAXITY_H, _LAXITY_STEP_H = 1.0, 0.25
#: A new car stays on its fail-safe current this long, so that the plan can decide whether it starts.
_PLAN_WAIT_S = 3.0
_PREPARING_S = 20.0
#: With less laxity than this, a plan below the 6 A floor is rounded up at the cost of cars that can wait.
_LAST_CHANCE_H = 0.35
_OFFLINE = Reason(Cause.FAILSAFE, "charger offline")
_SILENT = Reason(Cause.FAILSAFE, "charger not answering")
_DISOBEYS = Reason(Cause.FAILSAFE, "charger ignores its limit")
_NO_SESSION = Reason(Cause.FAILSAFE, "no transaction")
_CHARGER = Reason(Cause.CHARGER)


def consumer_of(connector: Connector, now: Now, directive: Directive) -> Consumer | None:
    """None for a connector that is idle, and would tell us if that changed."""
    charger, session, mono = connector.charger, connector.session, now.mono
    if session is None:
        return _without_session(connector, mono)
    if charger.online:
        connector.review(mono)
    held_a, allowance = connector.held_a(mono), connector.allowance
    fixed = None
    if not charger.online:
        fixed = _OFFLINE
    elif allowance.silent(mono, connector.timing.answer_s):
        fixed = _SILENT
    elif any(one.ignores_limit for one in charger.connectors):
        fixed = _DISOBEYS  # its other connectors will not follow a reduction either
    if fixed in (_OFFLINE, _SILENT):
        # Its lease will run out before we can renew it.
        held_a = max(held_a, charger.rated_a if charger.settings.forgets_limits else allowance.fallback_a)
    if charger.link and not charger.link.keeps_time:
        held_a = max(held_a, allowance.fallback_a, allowance.accepted.current_a)
    consumer = _as_it_is(connector, mono, held_a, fixed)
    consumer.excess_a, consumer.disputed = connector.obedience.excess_a(held_a), fixed is _DISOBEYS
    if connector.ignores_limit and connector.metering.sample.is_mean:
        consumer.excess_a = max(consumer.excess_a, charger.rated_a - held_a)  # a mean is too old to go by
    if _awaits_plan(connector, session, mono, directive):
        consumer.fixed, consumer.disputed = Reason(Cause.FAILSAFE, "waiting for the plan"), False
    elif charger.online:
        consumer.reachable = True
        _add_bounds(consumer, connector, session, mono)
        _add_demand(consumer, connector, mono)
        _add_urgency(consumer, connector, session, now, directive)
        if _is_back_before_the_plan(connector, session, mono, directive) and consumer.useful_a:
            consumer.useful_a = consumer.planned_a = min(consumer.useful_a, consumer.limit_a)
            consumer.must_run = True
        if charger.settings.phase_switching:
            _add_phasing(consumer, connector, mono)
    return consumer


def laxity_h(connector: Connector, session: Session, utc: float) -> float:
    """How long the car could wait and still be charged in time."""
    if session.departure is None or session.stated_kwh is None:
        return _UNKNOWN_LAXITY_H
    needed_kwh = session.stated_kwh - connector.delivered_kwh + session.discharged_kwh
    if needed_kwh <= 0:
        return 1e3  # it has what it asked for, and gets more when the others have theirs
    return (session.departure - utc) / 3600 - needed_kwh / (connector.charger.rated_a * connector.kw_per_a)


def _as_it_is(connector: Connector, now: float, held_a: float, fixed: Reason | None) -> Consumer:
    consumer = Consumer(
        connector.loads, connector.phases, held_a, connector.draw(now, held_a), connector.sure_loads
    )
    consumer.fixed = fixed
    if connector.is_metered:
        consumer.plausible_a = connector.plausible_a(now, held_a)
        consumer.witness = connector.witness(now, held_a) if connector.timing.checks_devices else None
    return consumer


def _without_session(connector: Connector, now: float) -> Consumer | None:
    charger, metering, stray, start = (
        connector.charger,
        connector.metering,
        connector.stray,
        connector.auto_start,
    )
    stray_a = stray.current_a if stray and now < stray.expires else 0.0
    drawing = metering.sample.high_a >= TRICKLE_A and metering.fresh(now)
    # Room is made for a car before it starts.
    starting = connector.status is Status.PREPARING and now - connector.status_since < _PREPARING_S
    starting |= start is not None and now - start.asked < _PREPARING_S / 2
    if charger.online and not (stray_a or drawing or connector.status is Status.CHARGING):
        if start and start.is_due(now) and Habit.ENDS_SESSION_AT_ZERO in charger.habits:
            return _waiting_to_start(connector)
        if not starting:
            return None
    held_a = max(charger.default_a, metering.sample.high_a, stray_a)
    if not charger.online and charger.settings.forgets_limits:
        held_a = max(held_a, charger.rated_a)
    return _as_it_is(connector, now, held_a, _NO_SESSION if charger.online else _OFFLINE)


def _waiting_to_start(connector: Connector) -> Consumer:
    """A session that 0 A would end at once is started only when the guard gives this stand-in its minimum."""
    charger = connector.charger
    consumer = Consumer(connector.loads, connector.phases, 0.0, Draw(0.0, 0.0, 0.0), reachable=True)
    least_a = max(MIN_CURRENT_A, charger.settings.min_current_a, charger.default_a)
    consumer.floor_a = consumer.most_a = consumer.useful_a = round_down(least_a + 0.09, consumer.step_a)
    consumer.tier, consumer.turn = (-charger.settings.priority, True, _UNKNOWN_LAXITY_H), (3, connector.began)
    consumer.probe_a, consumer.ignores_cost = consumer.floor_a, True
    return consumer


def _awaits_plan(connector: Connector, session: Session, now: float, directive: Directive) -> bool:
    return (
        connector.allowance.last is None
        and now - connector.began < min(_PLAN_WAIT_S, connector.timing.react_s)
        and _is_unplanned(session, directive)
        and connector.allowance.accepted.current_a <= 6
    )


def _is_back_before_the_plan(
    connector: Connector, session: Session, now: float, directive: Directive
) -> bool:
    """Plans leave out a car that is offline or full. When it is back, it keeps its limit until the next."""
    recently = now - connector.timing.react_s
    is_recent = connector.charger.link_changed > recently or connector.car.wanting_since > recently
    return is_recent and connector.is_on and _is_unplanned(session, directive)


def _is_unplanned(session: Session, directive: Directive) -> bool:
    return (directive.cars_kw is not None or bool(directive.rank)) and str(session.id) not in directive.rank


def _add_bounds(consumer: Consumer, connector: Connector, session: Session, now: float) -> None:
    charger, settings, allowance = connector.charger, connector.charger.settings, connector.allowance
    step_a = consumer.step_a = 1.0 if settings.whole_amps else 0.1
    least_a = max(settings.min_current_a, min(connector.car.minimum_a, charger.rated_a))
    consumer.floor_a = round_down(least_a + 0.99 * step_a, step_a) if least_a % 1 else least_a
    drawn_a = connector.metering.sample.high_a
    if allowance.last is not None and not allowance.failed:
        consumer.limit_a = max(0.0, allowance.last.current_a)
    elif allowance.confirmed or not connector.inherited:
        consumer.limit_a = allowance.most_a(now)
    elif drawn_a >= TRICKLE_A or connector.status is Status.CHARGING:
        consumer.limit_a = max(consumer.floor_a, round_down(drawn_a, step_a))
    elif connector.status is Status.UNKNOWN:
        consumer.limit_a = charger.failsafe_a
    most_a, consumer.most_reason = min(_ceilings(consumer, connector, session, now), key=itemgetter(0))
    consumer.most_a = round_down(most_a, step_a) if most_a >= consumer.floor_a else 0.0
    if settings.resumes_at_full and allowance.last is not None and not connector.is_on:
        consumer.floor_a = round_down(charger.rated_a, step_a)


def _ceilings(
    consumer: Consumer, connector: Connector, session: Session, now: float
) -> list[tuple[float, Reason]]:
    charger, state, switch = connector.charger, connector.car.state, connector.switch
    ceilings = [(charger.rated_a, _CHARGER)]
    if session.paused or not session.authorized:
        ceilings.append((0.0, Reason(Cause.PAUSED, "" if session.authorized else "not authorised")))
    if session.recruited_kwh < 0:
        ceilings.append((0.0, Reason(Cause.GRID_OPERATOR, "recruited to discharge")))
    if state is CarState.WAKING and not charger.avoids_pauses:
        ceilings.append((0.0, Reason(Cause.CAR, "waking")))
    if switch.state not in (Switch.THREE, Switch.ONE):
        least_a = max(consumer.floor_a, connector.car.probe_a(now, consumer.floor_a))
        ceilings.append((0.0 if switch.is_pausing else least_a, Reason(Cause.SWITCHING, "phases")))
    if consumer.floor_a and connector.ever_on and not connector.is_on:
        # A wake-up and a change of phases have their own pauses.
        is_exempt = state is CarState.RETRYING or switch.rested > connector.switched
        if now - connector.switched < connector.timing.min_off_s and not is_exempt:
            ceilings.append((0.0, Reason(Cause.SWITCHING)))
    if charger.link and not charger.link.keeps_time:
        ceilings.append((charger.endless_a, Reason(Cause.FAILSAFE, "charger cannot keep time")))
    for number in (0, connector.outlet.connector) if charger.caps else ():
        cap_a, cap_kw = charger.caps.get(number, (None, None))
        sharers = 1 if number else sum(one.session is not None for one in charger.connectors)
        by_power_a = math.inf if cap_kw is None else cap_kw / connector.step(0, 1).power_kw
        ceilings.append(
            (min(math.inf if cap_a is None else cap_a, by_power_a) / sharers, Reason(Cause.BACKOFFICE))
        )
    return ceilings


def _add_demand(consumer: Consumer, connector: Connector, now: float) -> None:
    car, most_a = connector.car, consumer.most_a
    if car.state is CarState.CHARGING and car.takes_a is None:
        consumer.useful_a = most_a
        return
    consumer.useful_a = min(most_a, car.useful_a(now, consumer.floor_a))
    consumer.probe_a = min(most_a, car.probe_a(now, consumer.floor_a))
    # A car that is at rest needs only enough to start on, but no offer is taken back for nothing.
    consumer.spare_a = most_a if car.wants_current else min(most_a, max(HIGHEST_MINIMUM_A, consumer.limit_a))
    if car.takes_a is not None:
        consumer.unused_a = max(0.0, min(consumer.useful_a, consumer.limit_a) - car.takes_a)
    if connector.charger.avoids_pauses:
        consumer.useful_a = max(consumer.useful_a, min(most_a, consumer.floor_a))


def _add_urgency(
    consumer: Consumer, connector: Connector, session: Session, now: Now, directive: Directive
) -> None:
    settings, timing, name = connector.charger.settings, connector.timing, str(session.id)
    consumer.planned_a = directive.car_kw.get(name, 0.0) / connector.kw_per_a
    if consumer.planned_a < 0:
        consumer.planned_a = max(consumer.planned_a, -discharge_kw(connector, session) / connector.kw_per_a)
        if consumer.fixed or -consumer.planned_a < consumer.step_a:
            consumer.planned_a = 0.0
        else:
            consumer.useful_a = consumer.probe_a = 0.0
    rank = directive.rank.get(name)
    if rank is None:
        rank = laxity_h(connector, session, now.utc) // _LAXITY_STEP_H * _LAXITY_STEP_H
    if consumer.planned_a > 0 and rank < _LAST_CHANCE_H:
        consumer.planned_a = max(consumer.planned_a, consumer.floor_a)
    consumer.ignores_cost = session.charge_now
    if _is_on_trial(connector, session, now.mono, directive) and consumer.planned_a >= 0:
        consumer.ignores_cost, consumer.planned_a = True, consumer.most_a
    consumer.tier = (-settings.priority, not session.charge_now, 0.0 if session.charge_now else rank)
    # A car keeps its turn for `turn_s`, and then gives way to one that has waited as long.
    overdue = now.mono - connector.switched >= timing.turn_s
    if connector.is_on:
        consumer.turn = (2 if overdue else 0, -connector.switched)
        # An offer that a car has yet to take stands, because a pause would make it start all over again.
        is_starting = connector.car.state is CarState.STARTING
        consumer.must_run = is_starting or now.mono - connector.switched < timing.min_on_s
    else:
        consumer.turn = (1 if overdue else 3, connector.switched)
    consumer.must_run |= connector.charger.avoids_pauses


def _add_phasing(consumer: Consumer, connector: Connector, now: float) -> None:
    switch, all_phases = connector.switch, connector.charger.settings.phases
    if switch.state is Switch.UNCONFIRMED:
        loaded = dict(consumer.loads)
        more = ((bound, weight - loaded.get(bound, 0)) for bound, weight in connector.loads_with(all_phases))
        consumer.unswitched_loads = tuple(load for load in more if load[1])
        consumer.spare_a = consumer.useful_a  # an offer would hold back the raises of other cars
    if not switch.may_switch(now) or Habit.FAILS_TO_SWITCH in connector.charger.habits:
        return
    phases = all_phases if switch.on_one_phase else 1
    is_hungry = connector.car.state is CarState.CHARGING or not switch.on_one_phase
    if phases != consumer.phases and consumer.useful_a and is_hungry and not consumer.fixed:
        consumer.other_phasing = Phasing(connector.loads_with(phases), phases)


def _is_on_trial(connector: Connector, session: Session, now: float, directive: Directive) -> bool:
    """Before a plan may make a car wait, it must know how fast the car can catch up."""
    return (
        now - connector.began < connector.timing.trial_s
        and (directive.cars_kw is not None or directive.peak_kw is not None)
        and directive.reason.cause is not Cause.GRID_OPERATOR
        and not connector.inherited
        and session.declared_kw is None
        and connector.car.able_a is None
        and session.max_kw < (connector.charger.rated_a - ROOM_A) * connector.step(0, 1).power_kw
    )
