"""What a charger's calls, and the replies to them, mean for billing. No I/O."""

import hashlib
import json
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from drivers.ocpp import lenient
from drivers.ocpp.frames import Call, Payload
from drivers.ocpp.settings import Version

_ROUTINE_TRIGGERS = ("MeterValuePeriodic", "Trigger", "ChargingRateChanged")


class Worth(IntEnum):
    """How much a message matters for billing. A full queue drops the lowest first."""

    READING = 0
    RECORD = 1  # signed or clock-aligned readings, and changes of state
    BILL = 2


@dataclass(frozen=True, slots=True)
class Billing:
    """A call that must reach the back office. In OCPP 1.6, `transaction` is the id that the charger knows."""

    version: Version
    action: str
    payload: Payload = field(repr=False)
    #: The same for a repeat.
    key: str
    transaction: str | None
    starts: bool
    worth: Worth


class Verdict(NamedTuple):
    status: str
    expires: float | None

    @property
    def accepted(self) -> bool:
        return self.status == "accepted"


def billing(call: Call, local: Payload, version: Version) -> Billing | None:
    """The call as a billing message, or None if it is not one. `local` is our own reply to the call."""
    payload, transaction, starts = call.payload, None, False
    same: object = payload
    worth = Worth.BILL
    match call.action:
        case "StartTransaction":
            transaction = same = str(local["transactionId"])
            starts = True
        case "StopTransaction":
            transaction = _number(payload)
            same = [transaction, payload.get("meterStop"), payload.get("timestamp")]
        case "MeterValues":
            transaction, worth = _number(payload), _worth_of_readings(payload)
        case "TransactionEvent":
            kind = lenient.text(payload.get("eventType")).lower()
            transaction = lenient.text(
                lenient.record(payload.get("transactionInfo")).get("transactionId"), 64
            )
            same, starts = payload | {"offline": None}, kind == "started"
            if kind == "updated" and "idToken" not in payload:
                routine = payload.get("triggerReason") in _ROUTINE_TRIGGERS
                worth = _worth_of_readings(payload) if routine else Worth.RECORD
        case "SecurityEventNotification":
            worth = Worth.RECORD
        case "NotifySettlement":
            pass
        case _:
            return None
    key = hashlib.sha256(json.dumps([call.action, same], sort_keys=True).encode()).hexdigest()[:28]
    return Billing(version, call.action, payload, key, transaction, starts, worth)


def awaits_answer(message: Billing) -> bool:
    """Whether the back office's reply can tell the charger anything: a tag's status, or the final cost."""
    payload = message.payload
    if payload.get("triggerReason") == "MeterValuePeriodic":
        return False
    return "idTag" in payload or "idToken" in payload or payload.get("eventType") == "Ended"


def _number(payload: Payload) -> str | None:
    number = lenient.integer(payload.get("transactionId"))
    return None if number is None else str(number)


def _worth_of_readings(payload: Payload) -> Worth:
    for entry in lenient.records(payload.get("meterValue")):
        for sample in lenient.records(entry.get("sampledValue")):
            signed = "signedMeterValue" in sample or sample.get("format") == "SignedData"
            if signed or sample.get("context") not in (None, "Sample.Periodic", "Trigger"):
                return Worth.RECORD
    return Worth.READING


def tag_in(payload: Payload) -> str | None:
    token = payload.get("idToken", payload.get("idTag"))
    return lenient.text(token.get("idToken") if isinstance(token, dict) else token) or None


def verdict_key(version: Version) -> str:
    return "idTagInfo" if version == "1.6" else "idTokenInfo"


def verdict_in(payload: Payload) -> Verdict | None:
    info = lenient.record(payload.get("idTokenInfo", payload.get("idTagInfo")))
    expires = lenient.moment(info.get("cacheExpiryDateTime", info.get("expiryDate")))
    status = lenient.text(info.get("status")).lower()
    return Verdict(status, expires) if status else None


def status_place(call: Call) -> tuple[int | None, int | None] | None:
    """The EVSE and connector whose status the call gives, if it does."""
    place = call.payload
    if call.action == "NotifyEvent":
        events = lenient.records(call.payload.get("eventData"))
        component, variable = (
            lenient.record((events or [{}])[0].get(key)) for key in ("component", "variable")
        )
        if len(events) != 1 or (component.get("name"), variable.get("name")) != (
            "Connector",
            "AvailabilityState",
        ):
            return None
        place = lenient.record(component.get("evse"))
    elif call.action != "StatusNotification":
        return None
    return lenient.integer(place.get("evseId", place.get("id"))), lenient.integer(place.get("connectorId"))
