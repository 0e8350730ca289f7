"""The guard's decision: a pure function from a snapshot to limits and set-points."""

import math

from controller.guard.sharing import EPSILON, Sharing, round_down
from controller.guard.snapshot import Claim, Decision, Limit, Snapshot
from controller.guard.sources import battery_setpoint_kw, pv_limit_kw
from controller.site.limits import Cause, Reason
from controller.site.wiring import TOTAL, Wiring

_CHARGER, _CAR, _SETTLING = Reason(Cause.CHARGER), Reason(Cause.CAR), Reason(Cause.SETTLING)


def decide(snapshot: Snapshot, wiring: Wiring, gain: float) -> Decision:
    claims = snapshot.claims
    discharge_a = _discharges_a(snapshot, wiring)
    firm_kw = snapshot.battery.firm_kw if snapshot.battery else 0.0
    room_a = _less_battery(snapshot.room_a, -firm_kw, wiring)
    room_a += _wishes_a(snapshot, wiring, discharge_a)

    sharing = _share(snapshot, room_a, [claim.fixed is None for claim in claims])
    reasons = [_reason(snapshot, sharing, index) for index in range(len(claims))]

    # The battery comes after the cars, and makes room for a raise before the raise is sent.
    needed_a = [max(claim.held_a, given_a) for claim, given_a in zip(claims, sharing.given_a, strict=True)]
    battery_kw = battery_setpoint_kw(
        snapshot,
        gain,
        wiring.battery_room_kw(sharing.free_a) - firm_kw,
        wiring.battery_room_kw(_less_cars(snapshot.room_a, claims, needed_a)),
    )
    sharing.free_a = _less_battery(sharing.free_a, firm_kw + max(0.0, battery_kw), wiring)
    _offer_leftovers(snapshot, sharing)

    wanted_a = sharing.given_a
    if any(claim.fixed and claim.reachable for claim in claims):
        # Others make room for a charger that is not following, while it is still asked for its fair share.
        fair = _share(snapshot, room_a, [claim.reachable for claim in claims])
        wanted_a = [
            min(given_a, fair_a) if claim.fixed else given_a
            for claim, given_a, fair_a in zip(claims, wanted_a, fair.given_a, strict=True)
        ]
    drawing_kw = max(battery_kw, snapshot.battery.power_kw) if snapshot.battery else 0.0
    limits = _lower_first(snapshot, _less_battery(snapshot.room_a, drawing_kw, wiring), wanted_a, reasons)
    for index, current_a in discharge_a.items():
        limits[index] = Limit(-current_a, snapshot.directive.reason)
    return Decision(limits, battery_kw, pv_limit_kw(snapshot, battery_kw, wiring.site))


def _share(snapshot: Snapshot, room_a: list[float], steered: list[bool]) -> Sharing:
    claims = snapshot.claims
    sharing = Sharing(claims, list(room_a), strict=snapshot.directive.goal_kw is not None)
    for index, claim in enumerate(claims):
        if not steered[index]:
            sharing.give(index, claim.held_a)
            # A reserve that is not drawn costs nothing.
            for wish in (sharing.peak, sharing.budget):
                sharing.free_a[wish] += (claim.held_a - max(0.0, claim.draw.likely_a)) * claim.phases
    sharing.share(index for index in range(len(claims)) if steered[index])
    return sharing


def _wishes_a(snapshot: Snapshot, wiring: Wiring, discharge_a: dict[int, float]) -> list[float]:
    """What the peak and the plan's budget leave for cars. These follow readings, not worst cases."""
    directive, battery, claims = snapshot.directive, snapshot.battery, snapshot.claims
    cars_a = sum(claim.draw.likely_a * claim.phases for claim in claims)
    peak_kw, budget_kw = math.inf, math.inf if directive.cars_kw is None else directive.cars_kw
    if snapshot.import_kw is not None:
        other_kw = snapshot.import_kw - wiring.kw(cars_a) - (battery.power_kw if battery else 0.0)
        charge_kw, discharge_kw = (battery.charge_kw, battery.discharge_kw) if battery else (0.0, 0.0)
        peak_kw = snapshot.peak_kw - other_kw + discharge_kw
        if directive.goal_kw is not None:
            # The cars make up what the battery cannot.
            left_kw = directive.goal_kw - (other_kw if snapshot.other_kw is None else snapshot.other_kw)
            budget_kw = min(max(budget_kw, left_kw - charge_kw), left_kw + discharge_kw)
    credit_a = sum(claim.unused_a * claim.phases for claim in claims)
    credit_a += sum(current_a * claims[index].phases for index, current_a in discharge_a.items())
    return [wiring.amps(peak_kw) + credit_a, wiring.amps(budget_kw) + credit_a]


def _discharges_a(snapshot: Snapshot, wiring: Wiring) -> dict[int, float]:
    """Discharge by claim. It fits each bound by itself, and nothing else is allowed to rest on it."""
    planned = {index: claim for index, claim in enumerate(snapshot.claims) if claim.planned_a < 0}
    if not planned or snapshot.import_kw is None:
        return {}
    free_a = list(wiring.limits_a)
    flowing_a = sum(max(0.0, -claim.draw.likely_a) * claim.phases for claim in planned.values())
    free_a[TOTAL] = min(free_a[TOTAL], wiring.amps(snapshot.export_limit_kw + snapshot.import_kw) + flowing_a)
    discharge_a = {}
    for index, claim in planned.items():
        fits_a = min(free_a[bound] / weight for bound, weight in claim.loads)
        discharge_a[index] = round_down(max(0.0, min(-claim.planned_a, fits_a)), claim.step_a)
        for bound, weight in claim.loads:
            free_a[bound] -= discharge_a[index] * weight
    return discharge_a


def _offer_leftovers(snapshot: Snapshot, sharing: Sharing) -> None:
    """Offer what nobody wants to cars that take little or nothing, in whole pieces so that it is steady."""
    generous = snapshot.directive.cars_kw is None and snapshot.directive.peak_kw is None
    modest = [
        (index, claim)
        for index, claim in enumerate(snapshot.claims)
        if not claim.fixed
        and claim.planned_a >= 0
        and claim.useful_a <= sharing.given_a[index] < claim.most_a
    ]
    for whole in (False, True) if generous else (False,):
        for index, claim in modest:
            offer_a = claim.most_a if whole else min(claim.most_a, max(claim.floor_a, 6.0))
            if sharing.given_a[index] + sharing.room_a(claim.loads) >= offer_a - EPSILON:
                sharing.raise_to(index, offer_a, claim.loads)


def _lower_first(
    snapshot: Snapshot, room_a: list[float], wanted_a: list[float], reasons: list[Reason]
) -> list[Limit]:
    """Let a car rise only into current that no other is still budgeted at."""
    claims = snapshot.claims
    free_a = _less_cars(room_a, claims, [claim.held_a for claim in claims])
    limits = [Limit(current_a, reason) for current_a, reason in zip(wanted_a, reasons, strict=True)]
    for index in sorted(range(len(claims)), key=lambda index: claims[index].tier):
        claim, current_a = claims[index], wanted_a[index]
        if not claim.reachable:
            continue
        if current_a > claim.limit_a:
            fits_a = claim.held_a + min([free_a[bound] / weight for bound, weight in claim.loads])
            if fits_a < current_a - EPSILON:
                current_a = max(claim.limit_a, round_down(fits_a, claim.step_a))
                limits[index] = Limit(current_a if current_a >= claim.floor_a else 0.0, _SETTLING)
            for bound, weight in claim.loads:
                free_a[bound] -= max(0.0, limits[index].current_a - claim.held_a) * weight
        elif any(free_a[bound] + snapshot.margin_a[bound] < -EPSILON for bound, _ in claim.loads):
            limits[index] = Limit(current_a, reasons[index], urgent=True)
    return limits


def _reason(snapshot: Snapshot, sharing: Sharing, index: int) -> Reason:
    claim, given_a = snapshot.claims[index], sharing.given_a[index]
    if claim.fixed:
        return claim.fixed
    if given_a > claim.useful_a - claim.step_a + EPSILON:
        return _CAR if claim.useful_a < claim.most_a else claim.most_reason or _CHARGER
    next_a = max(claim.step_a, claim.floor_a - given_a)
    for bound, weight in sharing.loads[index]:
        if sharing.free_a[bound] < next_a * weight - EPSILON:
            if bound == sharing.budget:
                break
            if bound == sharing.peak:
                return Reason(Cause.PEAK)
            reason = snapshot.reasons[bound]
            wired = reason.cause in (Cause.SITE, Cause.CIRCUIT)
            waits = given_a == 0 and wired and snapshot.room_a[bound] >= claim.floor_a * weight
            return Reason(Cause.TURN, reason.subject) if waits else reason
    return snapshot.directive.reason


def _less_cars(room_a: list[float], claims: list[Claim], currents_a: list[float]) -> list[float]:
    free_a = list(room_a)
    for claim, current_a in zip(claims, currents_a, strict=True):
        for bound, weight in claim.loads:
            free_a[bound] -= current_a * weight
    return free_a


def _less_battery(room_a: list[float], power_kw: float, wiring: Wiring) -> list[float]:
    free_a = list(room_a)
    for bound, current_a in enumerate(wiring.spread_a(wiring.amps(power_kw))):
        free_a[bound] -= current_a
    return free_a
