"""The limits that are in force at one tick, and the room that they leave for cars."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from controller.guard.circuit import Trust
from controller.guard.plant import Plant
from controller.guard.snapshot import Consumer
from controller.site.limits import Cap, Cause, Reason
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring, bounds_of


class Supply(NamedTuple):
    """Lists have one entry for each bound."""

    limits_a: list[float]
    reasons: list[Reason]
    export_kw: float


def supply_at(wiring: Wiring, caps: Iterable[Cap], utc: float, early_s: float) -> Supply:
    """A cap applies `early_s` before its start, so that the cars have followed when it begins."""
    connection, limits_a = wiring.site.site, list(wiring.limits_a)
    reasons = [node.reason for node in wiring.nodes for _ in range(BOUNDS_PER_NODE)]
    export_kw = math.inf if connection.export_limit_kw is None else connection.export_limit_kw
    export_kw = min(export_kw, wiring.kw(limits_a[0] * connection.phases))
    for cap in caps:
        if cap.start - early_s <= utc < cap.end:
            export_kw = min(export_kw, cap.export_kw)
            if wiring.amps(cap.import_kw) < limits_a[TOTAL]:
                limits_a[TOTAL], reasons[TOTAL] = wiring.amps(cap.import_kw), cap.reason
    return Supply(limits_a, reasons, export_kw)


def room_a(supply: Supply, plant: Plant, consumers: Iterable[Consumer]) -> list[float]:
    rooms_a = [
        limit_a - other_a - margin_a
        for limit_a, other_a, margin_a in zip(supply.limits_a, plant.other_a, plant.margin_a, strict=True)
    ]
    for consumer in consumers:
        for bound, weight in consumer.loads if consumer.excess_a else ():
            if not plant.believes(bound // BOUNDS_PER_NODE):  # rule 4: a meter shows what is true of it
                rooms_a[bound] -= consumer.excess_a * weight
    return rooms_a


def reasons_of(supply: Supply, plant: Plant) -> list[Reason]:
    """Where a meter is not believed, it is the meter and not the wiring that holds cars back."""
    reasons = list(supply.reasons)
    for node, circuit in plant.circuits.items():
        if circuit.trust is Trust.BELIEVED:
            continue
        doubt = Reason(Cause.FAILSAFE, f"{circuit.name} {'doubted' if circuit.measures else 'silent'}")
        for bound in bounds_of(node):
            if reasons[bound].cause in (Cause.SITE, Cause.CIRCUIT):
                reasons[bound] = doubt
    return reasons
