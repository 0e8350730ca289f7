"""Alarms about chargers and cars that have misbehaved for a while."""

from controller.chargers.car import WAKE_ATTEMPTS
from controller.chargers.charger import Habit
from controller.chargers.connector import DISOBEDIENT_S, ChargerState, Connector
from controller.chargers.fleet import Fleet
from controller.chargers.metering import Source
from drivers.alarms import Alarms

#: A link that is back within this time is not worth an alarm.
_OFFLINE_S = 20.0
_HABITS = {
    Habit.FAILS_TO_SWITCH: "did not change to one phase when it was asked to: set phase_switching = false",
    Habit.ENDS_SESSION_AT_ZERO: "ends its session at 0 A, and then stays off: set auto_start = true",
}


def review_health(fleet: Fleet, alarms: Alarms, now: float) -> None:
    for name, charger in fleet.chargers.items():
        problem = _charger_problem(charger, now)
        alarms.set(f"charger:{name}", problem and f"charger {name} {problem}")
        if Habit.SPREADS_WATTS in charger.habits:
            charger.deviations["ignores_number_phases"] = "it divides a limit in watts by all its phases"
    for (name, number), connector in fleet.connectors.items():
        problem = _connector_problem(connector, now)
        alarms.set(f"connector:{name}:{number}", problem and f"charger {name}, connector {number} {problem}")


def _charger_problem(charger: ChargerState, now: float) -> str | None:
    if not charger.online and now - charger.link_changed >= _OFFLINE_S:
        if charger.settings.forgets_limits:
            return f"is offline, and is budgeted at its rating of {charger.rated_a:.3g} A"
        return f"is offline, and is budgeted at {charger.default_a:.3g} A or its lease"
    if charger.link and not charger.link.keeps_time:
        return f"may not end its leases, so it gets {charger.endless_a:.3g} A at most"
    handled = {Habit.ENDS_SESSION_AT_ZERO} if charger.settings.auto_start else set()
    return next((text for habit, text in _HABITS.items() if habit in charger.habits - handled), None)


def _connector_problem(connector: Connector, now: float) -> str | None:
    metering = connector.metering
    if now - connector.obedience.since >= DISOBEDIENT_S:
        return f"ignores its limit and reports {metering.sample.high_a:.0f} A; the others make room"
    if connector.charger.online and connector.allowance.failed:
        return "does not accept its limit; the others make room"
    if metering.source is Source.FROZEN:
        return "repeats the same readings while its energy register stands still; it is taken to obey"
    if metering.source is Source.REGISTER:
        return "reports a power that its energy register contradicts; the register is used"
    if connector.car.wake_attempts >= WAKE_ATTEMPTS:
        return "has a car that takes no current when offered; it may be asleep, or on a timer"
    return None
