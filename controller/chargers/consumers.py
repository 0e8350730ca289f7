"""Describes a connector to the guard: what it draws now, what it may have, and how urgently."""

import math

from controller.chargers.connector import Connector
from controller.chargers.usage import ROOM_A, TRICKLE_A
from controller.guard.directive import Directive
from controller.guard.sharing import round_down
from controller.guard.snapshot import Consumer
from controller.ledger.session import Session
from controller.site.limits import Cause, Reason
from drivers.charger import Status
from drivers.clock import Now

#: A car that has had this much and then stops by itself is full, not asleep.
CHARGED_KWH = 1.0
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


def consumer_of(connector: Connector, now: Now, directive: Directive) -> Consumer | None:
    """None for a connector that is idle, and would tell us if that changed."""
    charger, session, usage = connector.charger, connector.session, connector.usage
    if session is None:
        return _without_session(connector, now.mono)
    held_a, allowance = connector.held_a(now.mono), connector.allowance
    fixed = None
    if not charger.online:
        fixed = _OFFLINE
    elif allowance.silent(now.mono, connector.timing.answer_s):
        fixed = _SILENT
    elif any(one.disobeys_since is not None for one in charger.connectors):
        fixed = _DISOBEYS  # its other connectors will not follow a reduction either
    if fixed in (_OFFLINE, _SILENT):
        held_a = max(held_a, allowance.fallback_a)  # its lease will run out before we can renew it
    if charger.link and not charger.link.keeps_time:
        held_a = max(held_a, allowance.fallback_a, allowance.accepted.current_a)
    consumer = Consumer(
        connector.loads, len(usage.phases), held_a, connector.draw(now.mono, held_a), fixed=fixed
    )
    consumer.excess_a = connector.excess_a
    if _awaits_plan(connector, session, now.mono, directive):
        consumer.fixed = Reason(Cause.FAILSAFE, "waiting for the plan")
    elif charger.online:
        consumer.reachable = True
        _add_bounds(consumer, connector, session, now.mono)
        _add_demand(consumer, connector, session, now, directive)
    return consumer


def _without_session(connector: Connector, now: float) -> Consumer | None:
    charger, usage, stray = connector.charger, connector.usage, connector.stray
    stray_a = stray.current_a if stray and now < stray.expires else 0.0
    drawing = usage.high_a >= TRICKLE_A and usage.fresh(now, connector.timing)
    # Room is made for a car before it starts.
    starting = connector.status is Status.PREPARING and now - connector.status_since < _PREPARING_S
    if charger.online and not (stray_a or drawing or starting or connector.status is Status.CHARGING):
        return None
    held_a = max(charger.default_a, usage.high_a, stray_a)
    fixed = _NO_SESSION if charger.online else _OFFLINE
    return Consumer(connector.loads, len(usage.phases), held_a, connector.draw(now, held_a), fixed=fixed)


def laxity_h(connector: Connector, session: Session, utc: float) -> float:
    """How long the car could wait and still be charged in time."""
    if session.departure is None or session.stated_kwh is None:
        return _UNKNOWN_LAXITY_H
    needed_kwh = session.stated_kwh - connector.delivered_kwh + session.discharged_kwh
    if needed_kwh <= 0:
        return 1e3  # it has what it asked for, and gets more when the others have theirs
    return (session.departure - utc) / 3600 - needed_kwh / (connector.charger.rated_a * connector.kw_per_a)


def _awaits_plan(connector: Connector, session: Session, now: float, directive: Directive) -> bool:
    return (
        (directive.cars_kw is not None or bool(directive.rank))
        and connector.allowance.last is None
        and now - connector.began < min(_PLAN_WAIT_S, connector.timing.react_s)
        and str(session.id) not in directive.rank
        and connector.allowance.accepted.current_a <= 6
    )


def _add_bounds(consumer: Consumer, connector: Connector, session: Session, now: float) -> None:
    charger, settings, allowance = connector.charger, connector.charger.settings, connector.allowance
    consumer.step_a = 1.0 if settings.whole_amps else 0.1
    consumer.floor_a = settings.min_current_a
    if allowance.last is not None and not allowance.failed:
        consumer.limit_a = max(0.0, allowance.last.current_a)
    elif allowance.confirmed or not connector.inherited:
        consumer.limit_a = allowance.most_a(now)
    elif connector.usage.high_a >= TRICKLE_A or connector.status is Status.CHARGING:
        consumer.limit_a = max(consumer.floor_a, round_down(connector.usage.high_a, consumer.step_a))
    elif connector.status is Status.UNKNOWN:
        consumer.limit_a = charger.failsafe_a

    ceilings = [(charger.rated_a, Reason(Cause.CHARGER))]
    if session.paused or not session.authorized:
        ceilings.append((0.0, Reason(Cause.PAUSED, "" if session.authorized else "not authorised")))
    if session.recruited_kwh < 0:
        ceilings.append((0.0, Reason(Cause.GRID_OPERATOR, "recruited to discharge")))
    resting = now - connector.switched < connector.timing.min_off_s
    if consumer.floor_a and connector.ever_on and not connector.is_on and resting:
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
    most_a, consumer.most_reason = min(ceilings, key=lambda ceiling: ceiling[0])
    consumer.most_a = round_down(most_a, consumer.step_a) if most_a >= consumer.floor_a else 0.0
    if settings.resumes_at_full and allowance.last is not None and not connector.is_on:
        consumer.floor_a = round_down(charger.rated_a, consumer.step_a)


def _add_demand(
    consumer: Consumer, connector: Connector, session: Session, now: Now, directive: Directive
) -> None:
    settings, usage, timing = connector.charger.settings, connector.usage, connector.timing
    offered_a = max(0.0, connector.allowance.accepted.current_a) if connector.allowance.confirmed else 0.0
    suspended = connector.status is Status.SUSPENDED_EV
    usage.review(now.mono, offered_a, suspended, connector.delivered_kwh >= CHARGED_KWH, timing)
    consumer.useful_a = consumer.most_a
    if usage.idle_since is not None:
        consumer.useful_a = 0.0
    elif usage.takes_a is not None:
        grown_a = math.ceil(usage.takes_a * 1.03 + ROOM_A - 0.5)
        consumer.useful_a = min(consumer.most_a, max(consumer.floor_a, grown_a))
        consumer.unused_a = max(0.0, min(consumer.useful_a, consumer.limit_a) - usage.takes_a)

    name = str(session.id)
    consumer.planned_a = directive.car_kw.get(name, 0.0) / connector.kw_per_a
    if consumer.planned_a < 0:
        consumer.planned_a = max(consumer.planned_a, -discharge_kw(connector, session) / connector.kw_per_a)
        if consumer.fixed or -consumer.planned_a < consumer.step_a:
            consumer.planned_a = 0.0
        else:
            consumer.useful_a = 0.0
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
        consumer.must_run = now.mono - connector.switched < timing.min_on_s
    else:
        consumer.turn = (1 if overdue else 3, connector.switched)
    consumer.must_run |= settings.no_pause


def _is_on_trial(connector: Connector, session: Session, now: float, directive: Directive) -> bool:
    """Before a plan may make a car wait, it must know how fast the car can catch up."""
    usage = connector.usage
    return (
        now - connector.began < connector.timing.trial_s
        and (directive.cars_kw is not None or directive.peak_kw is not None)
        and directive.reason.cause is not Cause.GRID_OPERATOR
        and not connector.inherited
        and session.declared_kw is None
        and usage.able_a is None
        and session.max_kw < (connector.charger.rated_a - ROOM_A) * connector.step(0, 1).power_kw
    )


def spare_kwh(connector: Connector, session: Session) -> float:
    """What the car may give back: nothing unless it can, its driver agreed, and it is above its floor."""
    link = connector.charger.link
    if not (link and link.can_discharge and session.discharge_kw and session.authorized) or session.paused:
        return 0.0
    if session.discharge_floor is None or session.soc is None or session.capacity_kwh is None:
        return 0.0
    return max(0.0, (session.soc - session.discharge_floor) * session.capacity_kwh)


def discharge_kw(connector: Connector, session: Session) -> float:
    """The most that it can give the grid for a whole lease without passing its floor."""
    lease_h = min(connector.timing.lease_s, 3600) / 3600
    rated_kw = min(session.discharge_kw, connector.step(0, connector.charger.rated_a).power_kw)
    at_car_kw = min(rated_kw, 0.9 * spare_kwh(connector, session) / lease_h)
    return at_car_kw / connector.charger.settings.outlet_share(-1)
