"""Why a car gets what it gets, in plain words. Drivers read them too, so they name no other session."""

from datetime import datetime
from itertools import chain
from typing import NamedTuple

import numpy as np

from controller.chargers.car import CarState
from controller.chargers.connector import Connector
from controller.chargers.switching import Switch
from controller.ledger.session import Session
from controller.site.limits import Cause, Reason
from controller.station.core import Station
from controller.web.views import State
from drivers.charger import Status

_STARTS_KW = 0.1
_NEAR_CAP = 0.7
#: The plan knows of these, so it can say when they end.
_PLANNED = (Cause.PRICE, Cause.PEAK, Cause.FEEDER, Cause.GRID_OPERATOR, Cause.CIRCUIT, Cause.SITE, Cause.TURN)


class Why(NamedTuple):
    label: str
    sentence: str


class _Rise(NamedTuple):
    utc: float
    cheaper: float  # as a share of the present price


#: `{}` is the reason's subject.
_CAUSES = {
    Cause.CHARGER: Why("Full speed", "Nothing holds it back: this is the charger's full current."),
    Cause.CAR: Why("Car's own limit", "The car itself takes less than the charger can give."),
    Cause.CIRCUIT: Why("Circuit full", "Circuit “{}” is at its limit, and the most urgent cars go first."),
    Cause.SITE: Why("Site limit", "The grid connection is at its limit, and the most urgent cars go first."),
    Cause.PRICE: Why("Cheaper later", "Power is cheaper later, and the plan expects enough time."),
    Cause.PEAK: Why("Avoiding a peak", "More power now would raise this month's peak, which is billed."),
    Cause.GRID_OPERATOR: Why("Grid operator", "The grid operator has asked the site to hold its power."),
    Cause.FEEDER: Why("Local grid", "The site keeps to the schedule agreed for the local grid."),
    Cause.BACKOFFICE: Why("Back office", "The operator's back office has capped this charger."),
    Cause.FAILSAFE: Why("Fail-safe", "The charger is on its safe fallback current."),
    Cause.PAUSED: Why("Paused", "The operator has paused this session."),
    Cause.TURN: Why("Taking turns", "The supply cannot give every car its minimum, so they take turns."),
    Cause.SWITCHING: Why("Short rest", "It has just been switched off, and rests briefly to spare the car."),
    Cause.SETTLING: Why("Speeding up", "It gets more as soon as other load has been seen to drop."),
}
_SPECIAL = {
    Reason(Cause.PAUSED, "not authorised"): Why("Not authorised", "Its tag is not allowed to charge here."),
    Reason(Cause.FEEDER, "default band"): Why(
        "Local grid", "With no word from the local grid's coordinator, the site keeps to its default power."
    ),
    Reason(Cause.FAILSAFE, "waiting for the plan"): Why(
        "Starting", "It has just arrived, and is being planned."
    ),
    Reason(Cause.FAILSAFE, "restarting"): Why(
        "Restarting",
        "The controller has just restarted, and keeps to the minimum until all chargers have reported.",
    ),
    Reason(Cause.CAR, "waking"): Why(
        "Waking the car", "The car took no power, so the offer is switched off and on to wake it."
    ),
    Reason(Cause.SWITCHING, "phases"): Why(
        "Changing phases", "The charger is changing between three phases and one."
    ),
    Reason(Cause.FAILSAFE, "charger offline"): Why(
        "Charger offline", "The charger is offline, and falls back to its safe current by itself."
    ),
    Reason(Cause.FAILSAFE, "charger not answering"): Why(
        "Not answering", "The charger does not answer, so its limit cannot be changed."
    ),
    Reason(Cause.FAILSAFE, "charger ignores its limit"): Why(
        "Over its limit", "The charger draws more than it was told, so other cars make room."
    ),
    Reason(Cause.FAILSAFE, "charger cannot keep time"): Why(
        "Fail-safe", "The charger cannot be trusted to end a limit on time, so it gets only what is safe."
    ),
    Reason(Cause.FAILSAFE, "no transaction"): Why(
        "Fail-safe", "Current flows with no session to put a limit on, so the safe current applies."
    ),
}
_SILENT_METER = Why(
    "Meter silent", "A meter gives no new readings, so room is kept for the highest possible other load."
)
_DOUBTED_METER = Why(
    "Meter in doubt", "A meter cannot be trusted, so room is kept for the highest possible other load."
)
_SHARE = Why("Fair share", "It has its share of the site's power.")
_GIVING = Why("Giving back", "It lends power from its battery, as its driver agreed.")
_FULL = Why("Car stopped", "The car has stopped by itself: it is full, or has reached its own limit.")
_ASLEEP = Why(
    "Car not drawing", "Power is on offer, but the car takes none. It may have a timer, or be asleep."
)
_RESTING = Why(
    "Car not drawing", "The car took no power when it was offered. It will be offered some again soon."
)
_CHARGER_STARTING = Why(
    "Charger starting", "The charger has its limit, but has not yet switched the power on."
)
_SHORTFALLS = {
    Cause.CHARGER: "There is not enough time, even at full speed.",
    Cause.CIRCUIT: "Circuit “{}” cannot carry more in that time.",
    Cause.SITE: "The grid connection cannot carry more in that time.",
    Cause.PRICE: "Power in that time costs more than the site will pay.",
}
_IDLE = {
    State.OFFLINE: "The charger is not connected.",
    State.FAULTED: "The charger reports a fault.",
    State.UNAVAILABLE: "It is out of service.",
    State.AVAILABLE: "Ready for a car.",
    State.RESERVED: "It is kept for a booking.",
    State.PLUGGED_IN: "Waiting for a tag, a plug or a remote start.",
    State.FINISHED: "The session has ended, and the car is still plugged in.",
}


def why_of(reason: Reason) -> Why:
    if special := _SPECIAL.get(reason):
        return special
    if reason.cause is Cause.FAILSAFE and reason.subject.endswith(" silent"):
        return _SILENT_METER
    if reason.cause is Cause.FAILSAFE and reason.subject.endswith(" doubted"):
        return _DOUBTED_METER
    label, sentence = _CAUSES[reason.cause]
    return Why(label, sentence.format(reason.subject))


def real_reason(station: Station, reason: Reason, utc: float) -> Reason:
    """The reason to show.

    A feeder band as wide as the connection is not blamed when the connection is full.
    """
    plan, limit_kw = station.plan, station.site.site.limit_kw
    if reason != Reason(Cause.FEEDER) or plan is None or (slot := plan.slot(utc)) is None:
        return reason
    binds = min(plan.import_kw[slot], _lowest_cap_kw(station, utc)) > limit_kw - _STARTS_KW
    return Reason(Cause.SITE) if binds and station.quarters.flows.import_kw > _NEAR_CAP * limit_kw else reason


def why_short(reason: Reason) -> str:
    """Why a car will not have all that it asked for."""
    text = _SHORTFALLS.get(reason.cause)
    return text.format(reason.subject) if text else why_of(reason).sentence


def why_idle(state: State, error: str | None) -> str:
    return (
        f"The charger reports a fault: {error}." if state is State.FAULTED and error else _IDLE.get(state, "")
    )


def why_limited(station: Station, connector: Connector, session: Session, utc: float) -> Why:
    """The limit's reason, with what the car's readings and the plan add to it."""
    current_a, reason = connector.limit.current_a, real_reason(station, connector.limit.reason, utc)
    if current_a < 0:
        return _GIVING
    leaves_its_offer = connector.is_on and current_a > 0 and reason.cause in _PLANNED
    if (reason == Reason(Cause.CAR) or leaves_its_offer) and connector.car.state is not CarState.CHARGING:
        return _why_not_drawing(connector)
    if reason.cause is Cause.PRICE and (station.plan is None or station.site.tariff is None):
        return _SHARE
    label, sentence = why_of(reason)
    if reason.cause in _PLANNED and (rise := _next_rise(station, connector, session, utc)):
        moment = datetime.fromtimestamp(rise.utc, station.site.site.zone)
        saving = ""
        if rise.cheaper >= 0.01 and _waits_for_price(station, reason, utc):
            label, sentence = _CAUSES[Cause.PRICE]
            saving = f", when power costs {rise.cheaper:.0%} less"
        sentence += f" It {'speeds up' if current_a else 'starts'} at about {moment:%H:%M}{saving}."
    used, phases = connector.phases, connector.charger.settings.phases
    if connector.switch.state is Switch.ONE and current_a > 0:
        sentence += " The charger has been switched to one phase, as three would need more power."
    elif used < phases and current_a > 0:
        sentence += f" The car uses {used} of {phases} phases."
    if reason.cause in (Cause.CIRCUIT, Cause.TURN) and station.installation.has_unconfirmed_chargers:
        sentence += " Extra room is kept until some chargers' phases have been confirmed."
    return Why(label, sentence)


def _why_not_drawing(connector: Connector) -> Why:
    if connector.car.is_finished:
        return _FULL
    if not connector.is_on:
        return _RESTING
    return _CHARGER_STARTING if connector.status is Status.SUSPENDED_EVSE else _ASLEEP


def _waits_for_price(station: Station, reason: Reason, utc: float) -> bool:
    """Whether the car is really waiting for a lower price.

    A schedule agreed on the feeder counts as that while no cap is near, since the site chose it by price.
    """
    if reason != Reason(Cause.FEEDER):
        return reason.cause is Cause.PRICE
    return station.quarters.flows.import_kw < _NEAR_CAP * _lowest_cap_kw(station, utc)


def _lowest_cap_kw(station: Station, utc: float) -> float:
    caps = chain(*station.caps.values())
    return min((cap.import_kw for cap in caps if cap.start <= utc < cap.end), default=np.inf)


def _next_rise(station: Station, connector: Connector, session: Session, utc: float) -> _Rise | None:
    plan = station.plan
    if plan is None or (slot := plan.slot(utc)) is None or str(session.id) not in plan.car_kw:
        return None
    now_kw = connector.limit.current_a * connector.kw_per_a
    least_kw = connector.charger.settings.min_current_a * connector.kw_per_a
    if least_kw > station.site.site.limit_kw:
        return None  # the plan knows no minimum, but the car will never have it
    higher = np.flatnonzero(plan.car_kw[str(session.id)][slot + 1 :] > 1.2 * now_kw + _STARTS_KW)
    if not len(higher):
        return None
    later = slot + 1 + int(higher[0])
    price, later_price = float(plan.price_per_kwh[slot]), float(plan.price_per_kwh[later])
    return _Rise(float(plan.edges[later]), 1 - later_price / price if 0 <= later_price < price else 0.0)
