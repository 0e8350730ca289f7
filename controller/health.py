"""Alarms about chargers and cars that have misbehaved for a while."""

from controller.alarms import Alarms
from controller.fleet import Fleet
from controller.guard.usage import WAKE_ATTEMPTS
from controller.outlook import DISOBEDIENT_S


def review_health(fleet: Fleet, alarms: Alarms, now: float) -> None:
    for name, charger in fleet.chargers.items():
        problem = None
        if not charger.online:
            problem = f"charger {name} is offline, and is budgeted at {charger.default_a:.3g} A or its lease"
        elif charger.link and not charger.link.keeps_time:
            problem = f"charger {name} cannot be trusted to end a lease, so it stays on its fail-safe current"
        alarms.set(f"charger:{name}", problem)
    for (name, number), connector in fleet.connectors.items():
        since, problem = connector.disobeys_since, None
        if since is not None and now - since >= DISOBEDIENT_S:
            problem = f"ignores its limit and draws {connector.usage.high_a:.0f} A; the others make room"
        elif connector.charger.online and connector.allowance.failed:
            problem = "does not accept its limit; the others make room"
        elif connector.usage.wake_attempts >= WAKE_ATTEMPTS:
            problem = "has a car that takes no current when offered; it may be asleep"
        alarms.set(f"connector:{name}:{number}", problem and f"charger {name}, connector {number} {problem}")
