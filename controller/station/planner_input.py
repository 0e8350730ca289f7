"""The station's state in the planner's terms."""

import math

from controller.chargers.connector import DISOBEDIENT_S, Connector
from controller.chargers.discharge import discharge_kw, spare_kwh
from controller.chargers.tags import pseudonym
from controller.guard.snapshot import Consumer
from controller.ledger.session import Session
from controller.planning.situation import Car, Visit
from controller.site.limits import Cause
from controller.site.wiring import TOTAL, Wiring


def planned_bounds(wiring: Wiring) -> dict[int, int]:
    """The index in `Situation.headroom` of each bound that is listed there."""
    bounds = [bound for bound, limit in enumerate(wiring.limits_a) if bound != TOTAL and limit < math.inf]
    return {bound: index for index, bound in enumerate(bounds)}


def is_steered(connector: Connector, now: float) -> bool:
    return connector.charger.online and now - connector.obedience.since < DISOBEDIENT_S


def is_planned(connector: Connector, now: float) -> bool:
    session = connector.session
    if session is None or session.paused or not session.authorized or not is_steered(connector, now):
        return False
    return connector.car.wants_current or spare_kwh(connector, session) > 0


def loads_per_kw(connector: Connector, bounds: dict[int, int]) -> tuple[tuple[int, float], ...]:
    loads = connector.loads_with(3) if connector.switch.on_one_phase else connector.loads
    return tuple(
        (bounds[bound], weight / full_kw_per_a(connector)) for bound, weight in loads if bound in bounds
    )


def full_kw_per_a(connector: Connector) -> float:
    """A plan counts on three phases where we have switched to one, or it would never ask for them again."""
    return connector.kw_per_a * (3 if connector.switch.on_one_phase else 1)


def able_a(connector: Connector, session: Session) -> float:
    """The charger's rating, unless the car has said or shown that it takes less."""
    declared_a = session.declared_kw / connector.step(0, 1).power_kw if session.declared_kw else math.inf
    most_a = min(connector.charger.rated_a, connector.car.able_a or declared_a)
    return max(most_a, connector.charger.settings.min_current_a)


def car_of(connector: Connector, session: Session, bounds: dict[int, int], consumer: Consumer | None) -> Car:
    settings, most_a = connector.charger.settings, able_a(connector, session)
    if consumer and consumer.most_reason and consumer.most_reason.cause in (Cause.BACKOFFICE, Cause.FAILSAFE):
        most_a = min(most_a, max(consumer.most_a, settings.min_current_a, consumer.step_a))
    room_kwh = None
    if session.soc is not None and session.capacity_kwh is not None:
        room_kwh = (1 - session.soc) * session.capacity_kwh
    return Car(
        id=str(session.id),
        arrival=session.started,
        max_kw=most_a * full_kw_per_a(connector),
        delivered_kwh=connector.delivered_kwh - session.discharged_kwh,
        energy_kwh=session.stated_kwh,
        departure=session.departure,
        certain=session.certain,
        driver=pseudonym(session.tag),
        priority=settings.priority,
        charge_now=session.charge_now,
        loads=loads_per_kw(connector, bounds),
        discharge_kw=discharge_kw(connector, session),
        spare_kwh=spare_kwh(connector, session),
        efficiency=settings.outlet_share(1),
        room_kwh=room_kwh,
        recruited_kwh=_recruited_kwh(connector, session),
    )


def _recruited_kwh(connector: Connector, session: Session) -> float | None:
    if session.recruited_kwh < 0:
        return min(0.0, session.recruited_kwh + session.discharged_kwh)
    return max(0.0, session.recruited_kwh - connector.delivered_kwh) if session.recruited_kwh else None


def visit_of(session: Session) -> Visit | None:
    """A car that was made to wait and left with nothing counts too, or the wait would never be unlearned."""
    if session.ended is None or session.orphan or not (session.energy_kwh or session.able_kw):
        return None
    hours = max(session.ended - session.started, 60.0) / 3600
    return Visit(
        arrival=session.started,
        departure=session.ended,
        delivered_kwh=session.energy_kwh,
        max_kw=max(session.max_kw, session.able_kw, session.energy_kwh / hours),
        satisfied=session.satisfied,
        stated_kwh=session.stated_kwh,
        stated_departure=session.departure,
        driver=pseudonym(session.tag),
    )
