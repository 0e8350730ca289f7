"""A connector and its session, as people see them."""

from controller.chargers.connector import Connector
from controller.ledger.session import Session
from controller.site.limits import Cause
from controller.station.core import Station
from controller.web.explain import real_reason, why_idle, why_limited, why_of, why_short
from controller.web.views import ConnectorView, Promise, RunningSession, State
from drivers.charger import Status
from drivers.clock import Now, iso

_FLOWING_KW = 0.2
_WITHOUT_SESSION = {
    Status.AVAILABLE: State.AVAILABLE,
    Status.RESERVED: State.RESERVED,
    Status.UNAVAILABLE: State.UNAVAILABLE,
    Status.UNKNOWN: State.AVAILABLE,
    Status.FINISHING: State.FINISHED,
}


def connector_view(station: Station, connector: Connector, now: Now) -> ConnectorView:
    charger, session, limit = connector.charger, connector.session, connector.limit
    power_kw = station.power_kw(connector.outlet, now.mono)
    state = _state(connector, power_kw)
    label, why = None, why_idle(state, connector.error)
    if session is not None and state is not State.FAULTED:
        label, why = why_limited(station, connector, session, now.utc)
    elif state is State.CHARGING:
        label, why = why_of(limit.reason)
    limited = label is not None
    return ConnectorView(
        charger=connector.outlet.charger,
        connector=connector.outlet.connector,
        simulated=charger.settings.simulated,
        status=connector.status,
        state=state,
        power_kw=round(power_kw, 2) if charger.online else None,
        power_estimated=charger.online and station.is_power_estimated(connector.outlet, now.mono),
        energy_kwh=round(connector.delivered_kwh, 3),
        limit_a=round(limit.current_a, 1) if limited else None,
        cause=real_reason(station, limit.reason, now.utc).cause if limited else None,
        why=why,
        limit_kw=round(limit.current_a * connector.kw_per_a, 2) if limited else None,
        rated_kw=round(station.wiring.kw(charger.rated_a * charger.settings.phases), 2),
        label=label,
        held_back=limited and limit.current_a >= 0 and limit.reason.cause not in (Cause.CHARGER, Cause.CAR),
        session=_session_view(station, connector, session, now.utc) if session else None,
    )


def can_discharge(connector: Connector, session: Session) -> bool:
    link = connector.charger.link
    return bool(link and link.can_discharge and session.discharge_kw)


def _state(connector: Connector, power_kw: float) -> State:
    if not connector.charger.online:
        return State.OFFLINE
    if connector.status is Status.FAULTED:
        return State.FAULTED
    if abs(power_kw) >= _FLOWING_KW:
        return State.CHARGING if power_kw > 0 else State.DISCHARGING
    if connector.session is None:
        return _WITHOUT_SESSION.get(connector.status, State.PLUGGED_IN)
    if connector.session.paused:
        return State.PAUSED
    return State.FINISHED if connector.session.satisfied else State.WAITING


def _session_view(station: Station, connector: Connector, session: Session, utc: float) -> RunningSession:
    zone = station.site.site.zone
    return RunningSession(
        id=session.id,
        started=iso(session.started, zone),
        stated_kwh=None if session.stated_kwh is None else round(session.stated_kwh, 2),
        departure=None if session.departure is None else iso(session.departure, zone),
        charge_now=session.charge_now,
        paused=session.paused,
        cost=round(session.cost, 2) if station.site.tariff else None,
        soc=session.soc,
        can_discharge=can_discharge(connector, session),
        discharge_floor=session.discharge_floor,
        claimed=session.claim is not None,
        promise=_promise(station, connector, session, utc),
    )


def _promise(station: Station, connector: Connector, session: Session, utc: float) -> Promise | None:
    plan, zone = station.plan, station.site.site.zone
    if plan is None or (forecast := plan.forecasts.get(str(session.id))) is None:
        return None
    wants_more = (session.stated_kwh or 0.0) > connector.delivered_kwh
    if wants_more and abs(forecast.wanted_kwh - (session.stated_kwh or 0.0)) > 0.01:
        return None
    if (session.departure or 0.0) > utc and forecast.departure != session.departure:
        return None
    # What was drawn since the plan was made is in the session's cost already.
    since = float(plan.car_kw[str(session.id)][0] * plan.price_per_kwh[0]) * (utc - plan.made_at) / 3600
    return Promise(
        energy_kwh=round(max(forecast.energy_kwh, connector.delivered_kwh), 2),
        wanted_kwh=round(forecast.wanted_kwh, 2),
        departure=iso(forecast.departure, zone),
        done_at=None if forecast.done_at is None else iso(forecast.done_at, zone),
        cost=round(session.cost + forecast.cost - since, 2) if station.site.tariff else None,
        shortfall=forecast.shortfall and why_short(real_reason(station, forecast.shortfall, utc)),
    )
