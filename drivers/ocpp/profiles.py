"""Steps in time, turned into the schedule of a charging profile. No I/O."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from drivers.charger import Step
from drivers.ocpp.frames import Payload
from drivers.ocpp.settings import ChargerLink, ProfileKind, Unit

#: IEC 61851 cannot signal less.
MIN_AC_CURRENT_A = 6
_SLACK = 1e-6  # so that 61 * 0.1 rounds down to 6.1
_OFF = Step(0, 0, 0)


class Form(NamedTuple):
    """The choices on which chargers contradict each other."""

    unit: Unit
    kind: ProfileKind
    whole_amps: bool = False

    def __str__(self) -> str:
        return f"{self.kind} profiles in {'whole ' * self.whole_amps}{self.unit}"


class Profile(NamedTuple):
    id: int
    connector: int
    stack_level: int
    #: None makes it a default profile.
    transaction: str | None
    schedule: Payload

    def common_fields(self) -> Payload:
        return {
            "stackLevel": self.stack_level,
            "chargingProfilePurpose": "TxDefaultProfile" if self.transaction is None else "TxProfile",
            "chargingProfileKind": "Absolute" if "startSchedule" in self.schedule else "Relative",
        }


def timestamp(utc: float) -> str:
    return datetime.fromtimestamp(max(0, int(utc)), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def without_discharge(steps: Sequence[Step]) -> list[Step]:
    return [_OFF._replace(after_s=step.after_s) if step.power_kw < 0 else step for step in steps]


def shortened(steps: Sequence[Step], most: int) -> list[Step]:
    """At most `most` steps, never above the original ones. The last steps are replaced by their lowest."""
    if len(steps) <= most:
        return list(steps)
    tail = without_discharge(steps[most - 1 :])
    return [*steps[: most - 1], min(tail, key=lambda step: step.power_kw)._replace(after_s=tail[0].after_s)]


def amount(step: Step, form: Form, link: ChargerLink) -> float:
    """The step in the form's unit, rounded towards zero."""
    current_a = abs(step.current_a if link.kind == "ac" else step.power_kw * 1000 / link.dc_voltage_v)
    if link.kind == "ac" and step.power_kw >= 0 and current_a + _SLACK < MIN_AC_CURRENT_A:
        return 0
    size: float
    if form.unit == "W":
        size = math.floor(abs(step.power_kw) * 1000 + _SLACK)
    else:
        tenths = math.floor(current_a * 10 + _SLACK)
        size = tenths // 10 if link.whole_amps or form.whole_amps or tenths % 10 == 0 else tenths / 10
    return -size if step.power_kw < 0 else size


def schedule(
    steps: Sequence[Step], form: Form, link: ChargerLink, phases: int, start: int | None, elapsed_s: float
) -> Payload:
    """A schedule that begins at `start`, or with the transaction, `elapsed_s` before the steps' time 0."""
    begins_s = [0.0, *(elapsed_s + step.after_s for step in steps[1:])]
    spans = list(zip(begins_s, [*begins_s[1:], math.inf], steps, strict=True))
    # Periods begin on whole seconds, and each second gets the lowest step that touches it.
    amounts: list[tuple[int, float]] = []
    for at_s in sorted({whole(begin_s) for begin_s in begins_s for whole in (math.floor, math.ceil)}):
        value = min(
            amount(step, form, link) for from_s, to_s, step in spans if from_s < at_s + 1 and to_s > at_s
        )
        if not amounts or value != amounts[-1][1]:
            amounts.append((at_s, value))
    # Watts become a current by the number of phases. With amperes, the number only asks for switching.
    names_phases = link.phase_switching or (form.unit == "W" and link.kind == "ac")
    shared = {"numberPhases": phases} if names_phases else {}
    per_phase = phases if form.unit == "A" and link.kind == "ac" else 1
    periods = [{"startPeriod": at_s, **_period(value, per_phase), **shared} for at_s, value in amounts]
    begin = {} if start is None else {"startSchedule": timestamp(start)}
    return {**begin, "chargingRateUnit": form.unit, "chargingSchedulePeriod": periods}


def _period(value: float, phases: int) -> Payload:
    """`value` holds on each of `phases`."""
    if value >= 0:
        return {"limit": value}
    # Unlike a `limit` in amperes, a set-point is the sum of all phases unless L2 and L3 have their own.
    # Naming each phase is right too for a charger that takes the plain field to be per phase.
    parts = {"": value} | ({"_L2": value, "_L3": value if phases == 3 else 0} if phases > 1 else {})
    # `limit` and `dischargeLimit` bound the overshoot around a set-point.
    fields = {key + phase: part for key in ("setpoint", "dischargeLimit") for phase, part in parts.items()}
    return {"operationMode": "CentralSetpoint", **fields, "limit": 0}
