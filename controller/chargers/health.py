"""Alarms about chargers and cars that have misbehaved for a while."""

from collections import defaultdict

from controller.chargers.connector import DISOBEDIENT_S, Connector
from controller.chargers.fleet import Fleet
from controller.chargers.usage import WAKE_ATTEMPTS
from controller.guard.snapshot import Consumer, Snapshot
from controller.site.limits import Cause
from controller.site.wiring import TOTAL, Wiring
from drivers.alarms import Alarms
from drivers.charger import Outlet

#: Long enough for a slow car, and for the limit to have been sent again.
_STOP_AFTER_S = 12.0


def beyond_cure(
    connectors: dict[Outlet, Connector],
    consumers: dict[Outlet, Consumer],
    snapshot: Snapshot,
    wiring: Wiring,
    now: float,
) -> Outlet | None:
    """The largest charger of those that have long ignored their limits and alone overload the wiring."""
    culprits = {one: since for one in consumers if (since := connectors[one].disobeys_since) is not None}
    drawn_a: dict[int, float] = defaultdict(float)
    for outlet in culprits:
        for bound, weight in consumers[outlet].loads:
            drawn_a[bound] += consumers[outlet].draw.low_a * weight
    help_a = wiring.spread_a(wiring.amps(snapshot.battery.discharge_kw if snapshot.battery else 0.0))
    overloaded = {
        bound
        for bound, current_a in drawn_a.items()
        if snapshot.reasons[bound].cause in (Cause.SITE, Cause.CIRCUIT)
        and current_a
        > snapshot.room_a[bound] + snapshot.margin_a[bound] + (help_a[bound] if bound <= TOTAL else 0.0)
    }
    return max(
        (
            outlet
            for outlet in culprits
            if consumers[outlet].reachable
            and now - culprits[outlet] >= _STOP_AFTER_S
            and any(bound in overloaded for bound, _ in consumers[outlet].loads)
        ),
        key=lambda outlet: consumers[outlet].draw.low_a,
        default=None,
    )


def review_health(fleet: Fleet, alarms: Alarms, now: float) -> None:
    for name, charger in fleet.chargers.items():
        problem = None
        if not charger.online:
            problem = f"charger {name} is offline, and is budgeted at {charger.default_a:.3g} A or its lease"
        elif charger.link and not charger.link.keeps_time:
            problem = f"charger {name} may not end its leases, so it gets {charger.endless_a:.3g} A at most"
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
