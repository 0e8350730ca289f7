"""The guard's decision: a pure function from a snapshot to limits and set-points."""

import math
from collections.abc import Sequence

from controller.guard.phases import better_phasings
from controller.guard.reasons import Reasons
from controller.guard.sharing import EPSILON, Sharing, round_down
from controller.guard.snapshot import Consumer, Decision, Limit, Snapshot
from controller.guard.sources import battery_setpoint_kw, pv_limit_kw
from controller.site.file import MIN_CURRENT_A
from controller.site.limits import Cause, Reason
from controller.site.wiring import TOTAL, Wiring

_SETTLING = Reason(Cause.SETTLING)
#: A car that waits for no more than this has its share, as far as a driver cares.
_CLOSE_A = 1.0
#: A battery is never exactly on its set-point, so it makes this much more room than a raise needs.
_BATTERY_SLACK_A = 0.3
#: An offer that a car does not use is changed only by this much, because chargers write each one to flash.
_SPARE_STEP_A = 2.0


def decide(snapshot: Snapshot, wiring: Wiring, gain: float) -> Decision:
    consumers = snapshot.consumers
    discharge_a = _discharges_a(snapshot, wiring)
    firm_kw = snapshot.battery.firm_kw if snapshot.battery else 0.0
    room_a = _less_battery(snapshot.room_a, -firm_kw, wiring)
    room_a += _soft_limits_a(snapshot, wiring, discharge_a)

    # A charger that is not following is still asked for its fair share, while the others make room for it.
    fair_a = _fair_shares_a(snapshot, room_a)
    sharing = _share(snapshot, consumers, room_a, fair_a)
    why = Reasons(snapshot, sharing, room_a)
    reasons = [why.of(index) for index in range(len(consumers))]
    switches = better_phasings(sharing, lambda cars: _share(snapshot, cars, room_a, fair_a), snapshot.number)

    battery_kw = _battery_kw(snapshot, sharing, wiring, gain)
    _offer_spare_current(snapshot, sharing)

    wanted_a = sharing.given_a
    for index, current_a in fair_a.items():
        wanted_a[index] = min(wanted_a[index], current_a)
    drawing_kw = max(battery_kw, snapshot.battery.power_kw) if snapshot.battery else 0.0
    limits = _lower_first(snapshot, _less_battery(snapshot.room_a, drawing_kw, wiring), wanted_a, reasons)
    is_settling = any(limit.current_a < current_a for limit, current_a in zip(limits, wanted_a, strict=True))
    for index, current_a in discharge_a.items():
        limits[index] = Limit(-current_a, snapshot.directive.reason)
    return Decision(limits, battery_kw, pv_limit_kw(snapshot, battery_kw, wiring.site), switches, is_settling)


def _battery_kw(snapshot: Snapshot, sharing: Sharing, wiring: Wiring, gain: float) -> float:
    """The battery comes after the cars, and makes room for a raise before the raise is sent.

    What it wants is taken from `sharing`, so that it is not offered to cars as spare current.
    """
    if snapshot.battery is None:
        return 0.0
    consumers, firm_kw = snapshot.consumers, snapshot.battery.firm_kw
    needed_a = [
        given_a + _BATTERY_SLACK_A if given_a > one.held_a + EPSILON else one.held_a
        for one, given_a in zip(consumers, sharing.given_a, strict=True)
    ]
    shared_kw = wiring.battery_room_kw(sharing.free_a) - firm_kw
    held_kw = wiring.battery_room_kw(_less_cars(snapshot.room_a, consumers, needed_a))
    wanted_kw = battery_setpoint_kw(snapshot, gain, shared_kw, math.inf)
    sharing.free_a = _less_battery(sharing.free_a, firm_kw + max(0.0, wanted_kw), wiring)
    return battery_setpoint_kw(snapshot, gain, shared_kw, held_kw)


def _fair_shares_a(snapshot: Snapshot, room_a: list[float]) -> dict[int, float]:
    """What each consumer that can be reached but does not follow would get if it did."""
    consumers = snapshot.consumers
    astray = [index for index, consumer in enumerate(consumers) if consumer.fixed and consumer.reachable]
    if not astray:
        return {}
    unreachable_a = {index: one.held_a for index, one in enumerate(consumers) if not one.reachable}
    given_a = _share_around(snapshot, consumers, room_a, unreachable_a).given_a
    return {index: given_a[index] for index in astray}


def _share(
    snapshot: Snapshot, consumers: Sequence[Consumer], room_a: list[float], fair_a: dict[int, float]
) -> Sharing:
    """Share among those that follow. A disputed charger may be following, so it keeps its fair share."""
    reserved_a = {
        index: max(consumer.held_a, fair_a[index]) if consumer.disputed else consumer.held_a
        for index, consumer in enumerate(consumers)
        if consumer.fixed
    }
    return _share_around(snapshot, consumers, room_a, reserved_a)


def _share_around(
    snapshot: Snapshot, consumers: Sequence[Consumer], room_a: list[float], reserved_a: dict[int, float]
) -> Sharing:
    sharing = Sharing(consumers, list(room_a), strict=snapshot.directive.goal_kw is not None)
    for index, current_a in reserved_a.items():
        consumer = consumers[index]
        sharing.give(index, current_a)
        # A reserve that is not drawn costs nothing.
        for soft in (sharing.peak, sharing.budget):
            sharing.free_a[soft] += (current_a - max(0.0, consumer.draw.likely_a)) * consumer.phases
    sharing.share(index for index in range(len(consumers)) if index not in reserved_a)
    return sharing


def _soft_limits_a(snapshot: Snapshot, wiring: Wiring, discharge_a: dict[int, float]) -> list[float]:
    """What the peak and the plan's budget leave for cars. These follow readings, not worst cases."""
    directive, battery, consumers = snapshot.directive, snapshot.battery, snapshot.consumers
    cars_a = sum(consumer.draw.likely_a * consumer.phases for consumer in consumers)
    peak_kw, budget_kw = math.inf, math.inf if directive.cars_kw is None else directive.cars_kw
    if snapshot.import_kw is not None:
        other_kw = snapshot.import_kw - wiring.kw(cars_a) - (battery.power_kw if battery else 0.0)
        charge_kw, discharge_kw = (battery.charge_kw, battery.discharge_kw) if battery else (0.0, 0.0)
        peak_kw = snapshot.peak_kw - other_kw + discharge_kw
        if directive.goal_kw is not None:
            # The cars make up what the battery cannot.
            left_kw = directive.goal_kw - (other_kw if snapshot.other_kw is None else snapshot.other_kw)
            budget_kw = min(max(budget_kw, left_kw - charge_kw), left_kw + discharge_kw)
    credit_a = sum(consumer.unused_a * consumer.phases for consumer in consumers)
    credit_a += sum(current_a * consumers[index].phases for index, current_a in discharge_a.items())
    return [wiring.amps(peak_kw) + credit_a, wiring.amps(budget_kw) + credit_a]


def _discharges_a(snapshot: Snapshot, wiring: Wiring) -> dict[int, float]:
    """Discharge by consumer. It fits each bound by itself, and no other car is given what it supplies."""
    planned = {index: consumer for index, consumer in enumerate(snapshot.consumers) if consumer.planned_a < 0}
    if not planned or snapshot.import_kw is None:
        return {}
    free_a = list(wiring.limits_a)
    flowing_a = sum(max(0.0, -consumer.draw.likely_a) * consumer.phases for consumer in planned.values())
    free_a[TOTAL] = min(free_a[TOTAL], wiring.amps(snapshot.export_limit_kw + snapshot.import_kw) + flowing_a)
    discharge_a = {}
    for index, consumer in planned.items():
        fits_a = min(free_a[bound] / weight for bound, weight in consumer.loads)
        discharge_a[index] = round_down(max(0.0, min(-consumer.planned_a, fits_a)), consumer.step_a)
        for bound, weight in consumer.loads:
            free_a[bound] -= discharge_a[index] * weight
    return discharge_a


def _offer_spare_current(snapshot: Snapshot, sharing: Sharing) -> None:
    """Rule 7: what nobody wants goes to cars that take little or nothing, so that they can take more.

    Each first gets its minimum, whatever the price. Beyond that, the plan's budget and the peak hold, and
    cars that take nothing go first, as their minimum may be higher than we know.
    """
    modest = [
        (index, consumer)
        for index, consumer in enumerate(snapshot.consumers)
        if consumer.useful_a <= sharing.given_a[index] < consumer.spare_a
        and not consumer.fixed
        and consumer.planned_a >= 0
    ]
    for index, consumer in modest:
        sharing.raise_to(index, min(consumer.spare_a, max(consumer.floor_a, MIN_CURRENT_A)), consumer.loads)
    for index, consumer in sorted(modest, key=lambda pair: pair[1].draw.likely_a >= 1):
        offer_a = min(consumer.spare_a, sharing.given_a[index] + sharing.room_a(sharing.loads[index]))
        if offer_a < consumer.limit_a - EPSILON:
            offer_a -= _SPARE_STEP_A / 2
        elif offer_a < min(consumer.spare_a, consumer.limit_a + _SPARE_STEP_A):
            offer_a = consumer.limit_a
        sharing.raise_to(index, offer_a)


def _lower_first(
    snapshot: Snapshot, room_a: list[float], wanted_a: list[float], reasons: list[Reason]
) -> list[Limit]:
    """Let a car rise only into current that no other is still budgeted at, and that the meter has shown."""
    consumers = snapshot.consumers
    free_a = _less_cars(room_a, consumers, [consumer.held_a for consumer in consumers])
    overdrawn = {
        bound for bound, margin_a in enumerate(snapshot.margin_a) if free_a[bound] + margin_a < -EPSILON
    }
    for_raises_a = list(free_a)
    for bound, withheld_a in snapshot.withheld_a.items():
        for_raises_a[bound] = for_raises_a[bound] - withheld_a if withheld_a < math.inf else -math.inf
    for consumer in consumers:
        for bound, weight in consumer.unswitched_loads:
            for_raises_a[bound] -= consumer.held_a * weight
    limits = [Limit(current_a, reason) for current_a, reason in zip(wanted_a, reasons, strict=True)]
    for index in sorted(range(len(consumers)), key=lambda index: consumers[index].tier):
        consumer, current_a = consumers[index], wanted_a[index]
        if not consumer.reachable:
            continue
        if current_a > consumer.limit_a:
            fits_a = consumer.held_a + min([for_raises_a[bound] / weight for bound, weight in consumer.loads])
            if fits_a < current_a - EPSILON:
                current_a = max(consumer.limit_a, round_down(max(0.0, fits_a), consumer.step_a))
                current_a = current_a if current_a >= consumer.floor_a else consumer.limit_a
                is_served = current_a >= consumer.useful_a or 0 < current_a >= wanted_a[index] - _CLOSE_A
                limits[index] = Limit(current_a, reasons[index] if is_served else _SETTLING)
            for bound, weight in consumer.loads:
                for_raises_a[bound] -= max(0.0, limits[index].current_a - consumer.held_a) * weight
        elif overdrawn and any(bound in overdrawn for bound, _ in consumer.loads):
            limits[index] = Limit(current_a, reasons[index], urgent=True)
    return limits


def _less_cars(room_a: list[float], consumers: list[Consumer], currents_a: list[float]) -> list[float]:
    free_a = list(room_a)
    for consumer, current_a in zip(consumers, currents_a, strict=True):
        for bound, weight in consumer.loads:
            free_a[bound] -= current_a * weight
    return free_a


def _less_battery(room_a: list[float], power_kw: float, wiring: Wiring) -> list[float]:
    free_a = list(room_a)
    for bound, current_a in enumerate(wiring.spread_a(wiring.amps(power_kw))):
        free_a[bound] -= current_a
    return free_a
