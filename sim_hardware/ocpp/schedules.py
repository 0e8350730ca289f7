"""Charging profiles on the wire, in any version."""

import math
from datetime import UTC, datetime
from typing import Any

from sim_hardware.equipment.cars import DC_VOLTAGE_V
from sim_hardware.equipment.chargers import Charger
from sim_hardware.equipment.profiles import Period, Profile, Purpose

Payload = dict[str, Any]
PURPOSES = {
    "ChargePointMaxProfile": Purpose.MAXIMUM,
    "ChargingStationMaxProfile": Purpose.MAXIMUM,
    "TxDefaultProfile": Purpose.DEFAULT,
    "TxProfile": Purpose.TRANSACTION,
}
REPEATS_S = {"Daily": 86400.0, "Weekly": 7 * 86400.0}
KINDS = ("Absolute", "Relative", "Recurring")


def parse_time(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def format_time(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"


def read_profile(connector: int, wire: Payload) -> Profile | None:
    """None for a profile that is well formed but not supported."""
    schedule, kind = wire["chargingSchedule"], wire["chargingProfileKind"]
    schedule = schedule[0] if isinstance(schedule, list) else schedule
    purpose, start = PURPOSES.get(wire["chargingProfilePurpose"]), schedule.get("startSchedule")
    if purpose is None or kind not in KINDS or schedule["chargingRateUnit"] not in ("A", "W"):
        return None
    return Profile(
        id=int(wire["id"] if "id" in wire else wire["chargingProfileId"]),
        connector=int(connector),
        purpose=purpose,
        periods=tuple(map(_period, schedule["chargingSchedulePeriod"])),
        unit=schedule["chargingRateUnit"],
        stack_level=int(wire["stackLevel"]),
        start=parse_time(start) if start and kind != "Relative" else None,
        duration_s=int(schedule["duration"]) if "duration" in schedule else math.inf,
        repeat_s=REPEATS_S[wire["recurrencyKind"]] if kind == "Recurring" else None,
        valid_from=parse_time(wire["validFrom"]) if "validFrom" in wire else -math.inf,
        valid_to=parse_time(wire["validTo"]) if "validTo" in wire else math.inf,
        transaction=str(wire["transactionId"]) if "transactionId" in wire else None,
    )


def _period(wire: Payload) -> Period:
    mode = wire.get("operationMode", "ChargingOnly")
    follows = mode == "CentralSetpoint"
    return Period(
        start_s=int(wire["startPeriod"]),
        limit=0.0 if mode == "Idle" else float(wire.get("limit", math.inf) if follows else wire["limit"]),
        phases=wire.get("numberPhases"),
        setpoint=_all_phases(wire, "setpoint") if follows else None,
        discharge_limit=_all_phases(wire, "dischargeLimit") if "dischargeLimit" in wire else -math.inf,
    )


def _all_phases(wire: Payload, key: str) -> float:
    """OCPP 2.1: the plain field is the sum of all phases, unless L2 and L3 have their own."""
    total = float(wire[key]) + float(wire.get(f"{key}_L2", 0)) + float(wire.get(f"{key}_L3", 0))
    if not math.isfinite(total):
        raise ValueError(key)
    return total


def composite(charger: Charger, number: int, duration_s: int, unit: str) -> list[Payload]:
    """The periods that one connector would follow from now on; for connector 0, their sum."""
    connectors = [charger.connectors[number]] if number else list(charger.connectors.values())
    now = time = charger.world.now
    periods: list[Payload] = []
    for _ in range(1000):
        offers, changes = zip(*(charger.offer(one, time) for one in connectors), strict=True)
        limit = sum(max(offer.current_a, 0) * offer.phases for offer in offers) * charger.kw_per_a * 1000
        if unit == "A":
            limit = (
                limit / DC_VOLTAGE_V if charger.is_dc else sum(max(offer.current_a, 0) for offer in offers)
            )
        if not periods or periods[-1]["limit"] != round(limit, 1):
            periods.append({"startPeriod": math.ceil(time - now), "limit": round(limit, 1)})
        if (time := min(changes)) >= now + duration_s:
            break
    return periods
