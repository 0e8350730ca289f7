"""The short times in which running cars are lowered but not paused, because the evidence is thin."""

from collections.abc import Mapping
from enum import Enum, auto

from controller.chargers.connector import Connector
from controller.guard.snapshot import Consumer, Limit
from controller.site.limits import Cause, Reason
from drivers.charger import Outlet

#: After a restart the old leases still hold, and chargers take this long to come back and report.
RESTART_S = 15.0
#: A reading that has not been contradicted by then is acted on in full.
_REPEAT_S = 30.0
_RESTARTING = Reason(Cause.FAILSAFE, "restarting")


class Grace(Enum):
    NONE = auto()
    RESTART = auto()
    #: One reading shows a charger over its limit, and may be a spike.
    POSSIBLE_SPIKE = auto()


def awaits_repeat(
    connectors: Mapping[Outlet, Connector], consumers: Mapping[Outlet, Consumer], now: float
) -> bool:
    return any(
        consumer.disputed and now - connectors[outlet].unrepeated_since < _REPEAT_S
        for outlet, consumer in consumers.items()
    )


def without_pause(limit: Limit, consumer: Consumer, grace: Grace) -> Limit:
    """Keep a running car on its minimum, unless the car or its session is the reason for the pause."""
    if grace is Grace.NONE or limit.current_a or not (consumer.limit_a and consumer.useful_a):
        return limit
    reason = _RESTARTING if grace is Grace.RESTART else limit.reason
    return Limit(min(consumer.most_a, max(consumer.floor_a, consumer.step_a)), reason, limit.urgent)


def may_pause_unheard_car(connector: Connector, consumer: Consumer, started: float) -> bool:
    """After a restart, a car that has not been heard from may be running for all we know."""
    is_unheard = connector.inherited and connector.metering.at < started
    return is_unheard and consumer.useful_a > 0 and not connector.limit.current_a
