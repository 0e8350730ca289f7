"""Quirks that break JSON or the schemas. They are applied last, to a frame that was correct."""

import copy
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from typing import Any

from ocpp.messages import Call

from sim_hardware.equipment.chargers import Charger
from sim_hardware.site.faults import Quirk

Payload = dict[str, Any]
LOCAL = timezone(timedelta(hours=1))


def garbled(message: Any, charger: Charger) -> str:
    message = copy.deepcopy(message)
    for part in list(_objects(message.payload)):
        for quirk, garble in GARBLES.items():
            if quirk in charger.quirks:
                garble(part)
    text: str = message.to_json()
    if Quirk.BROKEN_JSON not in charger.quirks:
        return text
    if not isinstance(message, Call) and message.action in ("GetConfiguration", "GetVariables"):
        return text[:-2]
    return text.replace("Simulated", "Simu\0lated").replace('"NoError"', '"NoError","info":"\0"')


def _objects(value: object) -> Iterator[Payload]:
    if isinstance(value, dict):
        yield value
    for child in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _objects(child)


def _long_strings(part: Payload) -> None:
    for vendor, model in (("chargePointVendor", "chargePointModel"), ("vendorName", "model")):
        if vendor in part:
            part[vendor], part[model] = "", part[model] + " Wallbox Deluxe 22 kW with a very long name"
    if "configurationKey" in part:
        part["configurationKey"].append({"key": "VendorNotes", "readonly": True, "value": "x" * 900})


def _wrong_types(part: Payload) -> None:
    for sample in part.get("sampledValue", ()):
        value = sample["value"]
        sample["value"] = float(value) if isinstance(value, str) else str(value)
    if "sampledValue" in part:
        part["sampledValue"].append({"value": "", "measurand": "Current.Offered"})
    if "key" in part and part.get("value", "").isdecimal():
        part["value"] = int(part["value"])
    for key in ("connectorId", "meterStart", "meterStop"):
        if key in part:
            part[key] = str(part[key])


def _unknown_enums(part: Payload) -> None:
    if "sampledValue" in part:
        number = type(part["sampledValue"][0]["value"])
        part["sampledValue"].insert(0, {"value": number(50), "measurand": "Frequency", "unit": "Hz"})
        part["sampledValue"].append({"value": number(31), "measurand": "Temp", "unit": "C"})
    if part.get("errorCode") == "OtherError":
        part["errorCode"] = "Error"


def _local_timestamps(part: Payload) -> None:
    if "timestamp" in part:
        part["timestamp"] = f"{datetime.fromisoformat(part['timestamp']).astimezone(LOCAL):%Y-%m-%dT%H:%M:%S}"


def _short_offsets(part: Payload) -> None:
    if part.get("timestamp", "").endswith("Z"):
        _local_timestamps(part)
        part["timestamp"] += "+01"


def _odd_capabilities(part: Payload) -> None:
    if "key" in part and isinstance(value := part.get("value"), str):
        part["key"] = part["key"][0].lower() + part["key"][1:]
        names = [name for name in value.replace("Current", "A").split(",") if name != "SmartCharging"]
        if part["key"].endswith(("RateUnit", "Profiles")):
            part["value"] = ", ".join(f"'{name.replace('Power', 'W')}'" for name in names)


GARBLES = {
    Quirk.LONG_STRINGS: _long_strings,
    Quirk.WRONG_TYPES: _wrong_types,
    Quirk.UNKNOWN_ENUMS: _unknown_enums,
    Quirk.LOCAL_TIMESTAMPS: _local_timestamps,
    Quirk.SHORT_OFFSETS: _short_offsets,
    Quirk.ODD_CAPABILITIES: _odd_capabilities,
}
