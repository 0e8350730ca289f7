"""Turns the guard's limits into the leases that chargers are sent, and takes their answers."""

import math
from typing import NamedTuple

from controller.chargers.allowance import Allowance
from controller.chargers.charger import Habit
from controller.chargers.connector import READING_AFTER_S, RETRY_S, Connector
from drivers.charger import Lease, Outcome

#: After a change of this size, the charger is asked for readings.
_LARGE_CHANGE_A = 2.0
#: A smaller change of the limit, as a share of it, does not spoil a mean of the register.
_STEADY_SHARE = 0.03


class Order(NamedTuple):
    """A lease to send. Its outcome goes back to `Station.answered`."""

    lease: Lease
    allowance: Allowance
    serial: int


def orders_due(connectors: list[Connector], now: float, most_routine: float) -> list[Order]:
    """Reductions first. All that a limit needs go out now; of the rest, those that have waited longest."""
    orders, routine = [], 0
    for connector in sorted(
        connectors, key=lambda one: one.allowance.last.sent if one.allowance.last else -math.inf
    ):
        if (connector.limit.urgent or routine < most_routine) and (order := _order(connector, now)):
            orders.append(order)
            routine += not connector.limit.urgent
    return sorted(orders, key=lambda order: not order.lease.urgent)


def answered(connector: Connector, order: Order, outcome: Outcome, now: float) -> None:
    allowance = connector.allowance
    if order.allowance is not allowance:
        return  # that session has ended
    before_a, is_first = allowance.accepted.current_a, not allowance.confirmed
    allowance.answer(order.serial, outcome, now)
    if outcome is not Outcome.ACCEPTED:
        return
    allowance.fallback_a = connector.charger.failsafe_a
    change_a = abs(allowance.accepted.current_a - before_a)
    if is_first or change_a >= _LARGE_CHANGE_A:
        connector.ask_for_readings(now + READING_AFTER_S)
    follows = connector.metering.relies_on_register and not connector.ignores_limit
    if follows and change_a > _STEADY_SHARE * abs(before_a):
        connector.metering.register.restart(now + connector.timing.react_s)


def _order(connector: Connector, now: float) -> Order | None:
    """The lease that puts the connector's limit in force, if one is due."""
    current_a, allowance, timing = connector.limit.current_a, connector.allowance, connector.timing
    if connector.session is None or not _is_due(connector, now):
        return None
    is_urgent = current_a < allowance.most_a(now)
    if (current_a > 0) != connector.is_on:
        connector.switched, connector.ever_on = now, True
    failsafe_a, phases = connector.charger.failsafe_a, _phases_to_name(connector)
    steps = [connector.step(0, current_a, phases)]
    if current_a < 0:
        steps.append(connector.step(timing.lease_s, 0.0, phases))
    if steps[-1].current_a != failsafe_a:
        after_s = timing.lease_s if current_a > failsafe_a else timing.rise_s
        steps.append(connector.step(after_s, failsafe_a, phases))
    age_s = None if connector.started is None else now - connector.started
    lease = Lease(connector.outlet, connector.session.transaction, tuple(steps), phases, is_urgent, age_s)
    connector.resend = False
    return Order(lease, allowance, allowance.send(current_a, now, timing.lease_s))


def _phases_to_name(connector: Connector) -> int:
    """A charger turns watts into a current by this number, and one that can switch goes by it."""
    charger = connector.charger
    if charger.settings.phase_switching:
        return 1 if connector.switch.on_one_phase else charger.settings.phases
    spreads = Habit.SPREADS_WATTS in charger.habits and connector.limit.current_a >= 0
    return charger.settings.phases if spreads else connector.phases


def _is_due(connector: Connector, now: float) -> bool:
    limit, allowance, timing, last = (
        connector.limit,
        connector.allowance,
        connector.timing,
        connector.allowance.last,
    )
    if last is None or connector.resend:
        return True
    age_s, change_a = now - last.sent, limit.current_a - last.current_a
    if age_s >= timing.renew_s or (allowance.failed and age_s >= RETRY_S):
        return True
    # Some chargers ignore the first limit after a pause, and take the same one when it comes again.
    if connector.ignores_limit and (connector.obedience.since > last.sent or age_s >= timing.lazy_s):
        return True
    if change_a == 0:
        return False
    worthwhile = abs(change_a) >= timing.deadband_a or age_s >= timing.lazy_s
    if change_a < 0:
        return limit.urgent or worthwhile or limit.current_a == 0
    return worthwhile and age_s >= timing.raise_gap_s and not allowance.silent(now, 0)
