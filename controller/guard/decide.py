"""The guard's decision: a pure function from a snapshot to limits and set-points."""

import math

from controller.guard.sharing import EPSILON, Sharing, round_down
from controller.guard.snapshot import Consumer, Decision, Limit, Snapshot
from controller.guard.sources import battery_setpoint_kw, pv_limit_kw
from controller.site.limits import Cause, Reason
from controller.site.wiring import TOTAL, Wiring

_CHARGER, _CAR, _SETTLING = Reason(Cause.CHARGER), Reason(Cause.CAR), Reason(Cause.SETTLING)


def decide(snapshot: Snapshot, wiring: Wiring, gain: float) -> Decision:
    consumers = snapshot.consumers
    discharge_a = _discharges_a(snapshot, wiring)
    firm_kw = snapshot.battery.firm_kw if snapshot.battery else 0.0
    room_a = _less_battery(snapshot.room_a, -firm_kw, wiring)
    room_a += _soft_limits_a(snapshot, wiring, discharge_a)

    sharing = _share(snapshot, room_a, [consumer.fixed is None for consumer in consumers])
    reasons = [_reason(snapshot, sharing, index) for index in range(len(consumers))]

    # The battery comes after the cars, and makes room for a raise before the raise is sent.
    needed_a = [
        max(consumer.held_a, given_a) for consumer, given_a in zip(consumers, sharing.given_a, strict=True)
    ]
    battery_kw = battery_setpoint_kw(
        snapshot,
        gain,
        wiring.battery_room_kw(sharing.free_a) - firm_kw,
        wiring.battery_room_kw(_less_cars(snapshot.room_a, consumers, needed_a)),
    )
    sharing.free_a = _less_battery(sharing.free_a, firm_kw + max(0.0, battery_kw), wiring)
    _offer_leftovers(snapshot, sharing)

    wanted_a = sharing.given_a
    if any(consumer.fixed and consumer.reachable for consumer in consumers):
        # Others make room for a charger that is not following, while it is still asked for its fair share.
        fair = _share(snapshot, room_a, [consumer.reachable for consumer in consumers])
        wanted_a = [
            min(given_a, fair_a) if consumer.fixed else given_a
            for consumer, given_a, fair_a in zip(consumers, wanted_a, fair.given_a, strict=True)
        ]
    drawing_kw = max(battery_kw, snapshot.battery.power_kw) if snapshot.battery else 0.0
    limits = _lower_first(snapshot, _less_battery(snapshot.room_a, drawing_kw, wiring), wanted_a, reasons)
    for index, current_a in discharge_a.items():
        limits[index] = Limit(-current_a, snapshot.directive.reason)
    return Decision(limits, battery_kw, pv_limit_kw(snapshot, battery_kw, wiring.site))


def _share(snapshot: Snapshot, room_a: list[float], steered: list[bool]) -> Sharing:
    consumers = snapshot.consumers
    sharing = Sharing(consumers, list(room_a), strict=snapshot.directive.goal_kw is not None)
    for index, consumer in enumerate(consumers):
        if not steered[index]:
            sharing.give(index, consumer.held_a)
            # A reserve that is not drawn costs nothing.
            for soft in (sharing.peak, sharing.budget):
                sharing.free_a[soft] += (consumer.held_a - max(0.0, consumer.draw.likely_a)) * consumer.phases
    sharing.share(index for index in range(len(consumers)) if steered[index])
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


def _offer_leftovers(snapshot: Snapshot, sharing: Sharing) -> None:
    """Offer what nobody wants to cars that take little or nothing, in whole pieces so that it is steady."""
    generous = snapshot.directive.cars_kw is None and snapshot.directive.peak_kw is None
    modest = [
        (index, consumer)
        for index, consumer in enumerate(snapshot.consumers)
        if not consumer.fixed
        and consumer.planned_a >= 0
        and consumer.useful_a <= sharing.given_a[index] < consumer.most_a
    ]
    for whole in (False, True) if generous else (False,):
        for index, consumer in modest:
            offer_a = consumer.most_a if whole else min(consumer.most_a, max(consumer.floor_a, 6.0))
            if sharing.given_a[index] + sharing.room_a(consumer.loads) >= offer_a - EPSILON:
                sharing.raise_to(index, offer_a, consumer.loads)


def _lower_first(
    snapshot: Snapshot, room_a: list[float], wanted_a: list[float], reasons: list[Reason]
) -> list[Limit]:
    """Let a car rise only into current that no other is still budgeted at."""
    consumers = snapshot.consumers
    free_a = _less_cars(room_a, consumers, [consumer.held_a for consumer in consumers])
    limits = [Limit(current_a, reason) for current_a, reason in zip(wanted_a, reasons, strict=True)]
    for index in sorted(range(len(consumers)), key=lambda index: consumers[index].tier):
        consumer, current_a = consumers[index], wanted_a[index]
        if not consumer.reachable:
            continue
        if current_a > consumer.limit_a:
            fits_a = consumer.held_a + min([free_a[bound] / weight for bound, weight in consumer.loads])
            if fits_a < current_a - EPSILON:
                current_a = max(consumer.limit_a, round_down(fits_a, consumer.step_a))
                limits[index] = Limit(current_a if current_a >= consumer.floor_a else 0.0, _SETTLING)
            for bound, weight in consumer.loads:
                free_a[bound] -= max(0.0, limits[index].current_a - consumer.held_a) * weight
        elif any(free_a[bound] + snapshot.margin_a[bound] < -EPSILON for bound, _ in consumer.loads):
            limits[index] = Limit(current_a, reasons[index], urgent=True)
    return limits


def _reason(snapshot: Snapshot, sharing: Sharing, index: int) -> Reason:
    consumer, given_a = snapshot.consumers[index], sharing.given_a[index]
    if consumer.fixed:
        return consumer.fixed
    if given_a > consumer.useful_a - consumer.step_a + EPSILON:
        return _CAR if consumer.useful_a < consumer.most_a else consumer.most_reason or _CHARGER
    next_a = max(consumer.step_a, consumer.floor_a - given_a)
    for bound, weight in sharing.loads[index]:
        if sharing.free_a[bound] < next_a * weight - EPSILON:
            if bound == sharing.budget:
                break
            if bound == sharing.peak:
                return Reason(Cause.PEAK)
            reason = snapshot.reasons[bound]
            wired = reason.cause in (Cause.SITE, Cause.CIRCUIT)
            waits = given_a == 0 and wired and snapshot.room_a[bound] >= consumer.floor_a * weight
            return Reason(Cause.TURN, reason.subject) if waits else reason
    return snapshot.directive.reason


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
